"""Makes a run's next step: with a new stage or new choices if they are due, and again if it fails or jumps."""

from dataclasses import replace

from parmaze.errors import RunError
from parmaze.integrators.state import State
from parmaze.job.observer import Observer
from parmaze.levels.given import ROOM_TEMPERATURE
from parmaze.levels.model import PROBE
from parmaze.md import stages
from parmaze.md.course import Course
from parmaze.md.engine import Engine
from parmaze.md.jumps import PARTS, cause_of_jump
from parmaze.md.steering import Steering, said_once
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.solvers.surface import check_finite
from parmaze.units import EV


class Runner:
    """Takes a course and returns the next. Every method is collective."""

    def __init__(self, plan: Plan, partition: Partition, engine: Engine, observer: Observer) -> None:
        self._plan, self._partition, self._engine, self._observer = plan, partition, engine, observer
        self._steering = Steering(plan, partition, engine, observer)

    def start(self) -> Course:
        self._engine.prepare(course := stages.first_course(self._plan, self._partition))
        state, integrator = course.state, self._engine.integrator
        state = integrator.start(state.positions, state.velocities, state.cell, state.electron_temperature)
        state = stages.kicked(course.timetable.stage, integrator, state)
        check_finite(state.potential + state.kinetic)
        self._engine.terms.accept(state.configuration)
        return replace(course, state=state, conserved=integrator.conserved(state))

    def step(self, course: Course) -> Course:
        while True:
            try:
                ready = self._next_stage(course) if course.state.step == course.timetable.end else self._ready(course)
                return self._advanced(ready)
            except RunError as error:
                course = self._steering.at_next_level(course, error)

    def _ready(self, course: Course) -> Course:
        cell, course = course.state.cell, self._steering.reviewed(stages.straightened(course), starts_stage=False)
        if self._engine.prepare(course) or course.state.cell is not cell:
            return replace(course, state=self._engine.solved_again(course.state))
        return course

    def _next_stage(self, course: Course) -> Course:
        plan, engine, warn, before = self._plan, self._engine, self._observer.warn, course
        changed, last = engine.prepare(course), engine.integrator
        course = stages.next_stage(plan, self._partition.comm, course, warn)
        changed |= engine.prepare(course)
        course = stages.at_mean_cell(plan, course, last, engine.integrator, warn)
        course = self._steering.reviewed(course, starts_stage=True)
        changed |= engine.prepare(course)
        state, electrons = course.state, stages.electrons_at_start(plan.settings, course.timetable.index, course.state)
        if (
            changed
            or state.cell is not before.state.cell
            or abs(state.electron_temperature - electrons) > 1e-12 * electrons
        ):
            state = engine.solved_again(replace(state, electron_temperature=electrons))
        drifting = before.held is not None or not last.stops_drift or last.particles.streaming or last.particles.pushed
        state = stages.kicked(course.timetable.stage, engine.integrator, engine.integrator.take_over(state, drifting))
        engine.terms.accept(state.configuration)
        return replace(course, state=state, scatter=course.scatter._replace(steps=0))

    def _jumps(self, course: Course, after: State, change: float) -> bool:
        temperature = max(self._engine.integrator.temperature_with_flow(course.state), ROOM_TEMPERATURE)
        exchange = after.potential - course.state.potential
        return course.scatter.is_jump(change, exchange, temperature, self._partition.count)

    def _advanced(self, course: Course) -> Course:
        before, (state, change) = course.state, self._engine.advance(course)
        unusual = course.scatter.is_unusual(change)
        if redone := self._jumps(course, state, change):
            course, state, change = self._redone(course, state, change)
        self._engine.terms.accept(state.configuration)
        moves_cell = self._engine.integrator.needs_stress
        course = replace(
            course,
            state=state,
            conserved=course.conserved + change,
            scatter=course.scatter.including(change),
            mean_cell=course.mean_cell.including(state.cell, state.volume) if moves_cell else course.mean_cell,
        )
        return self._steering.observed(course, before, unusual, redone)

    def _in_parts(self, course: Course) -> tuple[State, float] | None:
        """Make the step in parts, with tighter solves if they are loose. Returns None if that fails."""
        surface, tighter = self._engine.surface, self._engine.loose and self._plan.settings.solver.tolerance == "auto"
        tolerance = surface.solver.options.tolerance
        surface.solver.set_tolerance(tolerance * (PROBE if tighter else 1))
        try:
            return self._engine.advance(course, PARTS)
        except RunError:
            return None
        finally:
            surface.solver.set_tolerance(tolerance)

    def _redone(self, course: Course, state: State, jump: float) -> tuple[Course, State, float]:
        """Make the step again in parts, and then from a new density. Warn if it still jumps."""
        engine, settings, index = self._engine, self._plan.settings, course.timetable.index
        seen = f"at step {state.step} the conserved quantity jumps by {jump / EV:.3g} eV"
        course = replace(course, redone=course.redone + 1)
        if (again := self._in_parts(course)) and not self._jumps(course, *again):
            if settings.schedule[index].timestep != "auto":
                key = f"{settings.labels[index]}.timestep"
                advice = f"Such steps are made again in {PARTS} parts; if many are, shorten {key}"
                course = said_once(course, self._observer, "redone", f"{seen}. {advice}")
            return course, *again
        engine.surface.forget_density(state.positions, state.cell)  # √n may have got a node, which no solve removes.
        if (afresh := self._in_parts(course)) and not self._jumps(course, *afresh):
            return course, *afresh
        if afresh is None:
            engine.surface.forget_density(state.positions, state.cell)
        cause = cause_of_jump(self._plan, engine, course, state, jump, lambda *tried: not self._jumps(course, *tried))
        state, jump = again or (state, jump)
        engine.integrator.conditions = engine.conditions(course, state.step)
        return said_once(course, self._observer, cause, f"{seen}: {cause}"), engine.solved_again(state), jump
