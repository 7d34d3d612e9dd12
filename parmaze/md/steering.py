"""Measures on a run's own steps, asks the policy, and carries out its decisions. Every method is collective."""

from dataclasses import replace

import numpy as np
from ase.data import atomic_numbers
from scipy.linalg import expm

from parmaze.errors import RunError
from parmaze.forces.term import TermFailed
from parmaze.input.levels import tighter
from parmaze.integrators.state import State
from parmaze.job.observer import Observer
from parmaze.levels.balance import BLOCK, WINDOW, faded, least_temperature
from parmaze.levels.given import COLDEST, NoPotentials
from parmaze.levels.measure import Request, measure
from parmaze.levels.measurements import Motion, motion_sums
from parmaze.levels.model import PROBE, broken_promise
from parmaze.levels.policy import Seen, decide
from parmaze.md.course import Course, Recent
from parmaze.md.engine import Engine
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan


def said_once(course: Course, observer: Observer, kind: str, warning: str) -> Course:
    if kind in course.said:
        return course
    observer.warn(warning)
    return replace(course, said=(*course.said, kind))


class Steering:
    """Keeps the automatic choices right while the matter changes. It leaves a course without measurements as it is."""

    def __init__(self, plan: Plan, partition: Partition, engine: Engine, observer: Observer) -> None:
        self._plan, self._partition, self._engine, self._observer = plan, partition, engine, observer
        self._kinds = 1.0 * (np.c_[[atomic_numbers[name] for name in plan.system.counts]] == plan.own.numbers)

    def observed(self, course: Course, before: State, unusual: bool, redone: bool) -> Course:
        """After the step from `before`. Loose solves are probed now and then, and after an `unusual` change.

        While the predictor is young, the solves take out a little energy, once. That says nothing of the drift.
        """
        if course.measured is None:
            return course
        state, recent, watch, measured = course.state, course.recent, course.watch, course.measured
        integrator, age = self._engine.integrator, recent.age
        stage, both = course.timetable.stage, (before, state)
        thermal = [integrator.thermal_velocities(own) if own.flow else own.velocities for own in both]
        shifts = stage.timestep / 2 * (thermal[0] + thermal[1])
        motion = motion_sums(self._kinds, integrator.masses, shifts, before.forces, state.forces)
        carried = (
            recent.cell @ expm(stage.timestep * stage.velocity_gradient)
            if stage.strains and recent.steps
            else recent.cell
        )
        off = state.cell - (cell := faded(carried, state.cell, recent.steps))
        fastest = float((integrator.masses * state.velocities**2).sum(axis=1).max(initial=0)) / 2
        hottest = least_temperature(integrator.temperature_with_flow(state), fastest, self._partition.count)
        heat = integrator.heat_to_come(state, course.timetable.time_left(state.step))
        hottest += heat / integrator.degrees_of_freedom  # Half of it becomes potential energy.
        recent = Recent(
            steps=recent.steps + 1,
            cell=cell,
            swing=faded(recent.swing, float(np.vdot(off, off) / np.vdot(cell, cell)), recent.steps),
            hottest=max(hottest, faded(recent.hottest, 0.0, WINDOW)),
            age=age + 1,
            temperature=faded(recent.temperature, integrator.temperature(state), age),
            motion=faded(recent.motion, motion, age),
            block=(*recent.block, course.conserved),
            redone=recent.redone + redone,
            since_probe=recent.since_probe + 1,
        )
        if self._engine.surface.solver.predictor.young:
            recent = recent._replace(since_probe=0)
        elif self._engine.loose and not redone and (unusual or recent.since_probe >= watch.probe_after):
            watch, recent = (
                watch.with_probe(*self._probe(course, before), recent.since_probe),
                recent._replace(since_probe=0),
            )
        if len(recent.block) == BLOCK:
            watch = watch.with_block(sum(recent.block) / BLOCK, recent.redone)
            recent = recent._replace(block=(), redone=0)
        if state.step % (2 * BLOCK) == 0 and any(stage.substeps != 1 for stage in self._plan.settings.schedule):
            forces = self._engine.terms.between_atoms if self._engine.terms.by_name else state.forces
            pair = self._engine.pair.refitted(measured.pair, state.positions, state.cell, forces)
            measured = replace(measured, pair=pair)
        return replace(course, recent=recent, watch=watch, measured=measured)

    def _probe(self, course: Course, before: State) -> tuple[float, float]:
        """The work of the last solve's errors in a step, and the variance that chance would give it."""
        engine, state = self._engine, course.state
        _, forces, stress, *_ = engine.electrons.last
        errors = forces - engine.surface.refined_forces(PROBE)
        work = course.timetable.stage.timestep * errors * state.velocities
        on_cell = 0.0
        if course.timetable.stage.moves_cell:
            strain = np.linalg.solve(before.cell, state.cell) - np.eye(3)
            on_cell = state.volume * float(np.vdot(engine.surface.local_stress() - stress, strain))
        on_atoms, variance, on_cell = self._partition.comm.sum(float(work.sum()), float(np.vdot(work, work)), on_cell)
        return on_atoms + on_cell, variance + on_cell**2

    def reviewed(self, course: Course, starts_stage: bool) -> Course:
        """Before a step: the course with the policy's decision carried out, if there is news for it."""
        recent, state, comm = course.recent, course.state, self._partition.comm
        if course.measured is None or not (starts_stage or (recent.age and not (recent.block and recent.since_probe))):
            return course
        own = course.measured.motion
        if recent.age:
            own = Motion.of(max(recent.temperature, COLDEST), comm.sum_in_place(recent.motion.copy()))
        cell, swing = (state.cell, 0.0) if starts_stage else (recent.cell, recent.swing**0.5)
        age, (hottest,) = max(recent.age, 1), comm.max(recent.hottest)
        seen = Seen(course.timetable, state.step, starts_stage, cell, own, age, swing, hottest)
        return self._decided(course, seen._replace(electrons=state.electron_temperature, power=state.power))

    def _decided(self, course: Course, seen: Seen) -> Course:
        given, measured, comm = self._plan.given, course.measured, self._partition.comm
        assert measured is not None
        decision = comm.from_root(lambda: decide(given, measured, course.watch, seen))
        course = replace(course, watch=decision.watch, timetable=decision.timetable)
        if decision.warning:
            course = said_once(course, self._observer, decision.warning[1], ", ".join(decision.warning))
        if decision.request:
            return self._decided_anew(self._renewed(course, decision.request), seen)
        if seen.starts_stage or not seen.age or decision.timetable.stage != seen.timetable.stage:
            self._observer.chosen(seen.step, measured, course.timetable)
        return replace(course, recent=Recent(hottest=seen.hottest)) if seen.starts_stage else course

    def _decided_anew(self, course: Course, seen: Seen) -> Course:
        assert course.measured is not None
        return self._decided(
            course, seen._replace(motion=seen.motion if course.watch.failed else course.measured.motion, age=0)
        )

    def _measured(self, course: Course, request: Request) -> Course:
        plan, sample, state = self._plan, self._plan.sample, course.state
        assert sample is not None
        if len(sample.numbers) == plan.system.count:
            sample = sample._replace(fractions=self._partition.whole(state.positions) @ np.linalg.inv(state.cell))
        measured = self._partition.comm.from_root(lambda: measure(plan.given, sample, request))
        for warning in broken_promise(plan.given, measured) if not plan.trial_warnings else ():
            course = said_once(course, self._observer, "grid", f"from step {state.step}, {warning}")
        watch = course.watch._replace(failed=None)
        return replace(course, measured=measured, watch=watch, recent=course.recent.after_measuring())

    def _renewed(self, course: Course, request: Request) -> Course:
        try:
            return self._measured(course, request)
        except NoPotentials:
            raise
        except RunError as error:  # The run's own atoms may not fail where the sample did.
            warning = f"at step {course.state.step} a trial run failed, so the errors were not measured again: {error}"
            course = replace(
                course, watch=course.watch._replace(failed=request), recent=course.recent.after_measuring()
            )
            return said_once(course, self._observer, "trial", warning)

    def at_next_level(self, course: Course, failure: RunError) -> Course:
        """After a step has failed: the course to try it again with. It raises the `failure` if there is none."""
        measured, state, timetable = course.measured, course.state, course.timetable
        incurable = isinstance(failure, NoPotentials | TermFailed)
        if incurable or not (measured and measured.level and (level := tighter(measured.level))):
            raise failure
        temperatures = self._plan.given.temperatures(
            timetable.index, timetable.progress(state.step), 0.0, state.electron_temperature
        )
        try:
            course = self._measured(course, Request(level, state.cell.tolist(), temperatures))
        except RunError:
            raise failure from None
        warning = f'after step {state.step}: {failure}. The run goes on at the level "{level}"'
        course = said_once(course, self._observer, "failure", warning)
        if state.step == timetable.end:  # The next stage makes its own choices.
            return course
        (hottest,) = self._partition.comm.max(course.recent.hottest)
        seen = Seen(timetable, state.step, False, state.cell, measured.motion, 0, hottest=hottest)
        seen = seen._replace(electrons=state.electron_temperature)
        return self._decided_anew(course, seen)
