"""The force terms and the integrator that make a run's steps. Every method is collective."""

import math
from collections.abc import Callable
from dataclasses import replace

from parmaze.errors import RunError
from parmaze.forces.born_oppenheimer import BornOppenheimerTerm
from parmaze.forces.term import Host
from parmaze.forces.total import AddedTerms
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.integrator import Integrator
from parmaze.integrators.noise import Noise
from parmaze.integrators.state import Conditions, Configuration, Forces, State
from parmaze.integrators.two_temperatures import with_two_temperatures
from parmaze.ions.pair_force import PairForce
from parmaze.levels.model import solves_loosely
from parmaze.md.course import Course
from parmaze.md.particles import particles_of
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.solvers.options import IterationLog
from parmaze.solvers.surface import BornOppenheimerSurface, check_finite
from parmaze.values.tables import EVERY_ATOM


class Engine:
    """It holds what is dear to build. `prepare` makes that fit any course, so nothing here needs to be undone."""

    electrons: BornOppenheimerTerm
    pair: PairForce
    integrator: Integrator

    def __init__(self, plan: Plan, partition: Partition, log: IterationLog | None, vote: Callable[[], None]) -> None:
        """What `vote` posts with `Communicator.sum_later` shares the integrator's reduction."""
        self._plan, self._partition, self._log, self._vote = plan, partition, log, vote
        self.terms = AddedTerms(None if plan.extra is None else {"calculator": plan.extra, "atoms": plan.whole})
        self._prepared: Course | None = None
        self.loose = False

    @property
    def surface(self) -> BornOppenheimerSurface:
        return self.electrons.surface

    def close(self) -> None:
        self.terms.close()
        if self._prepared is not None:
            self._prepared = None
            self.surface.close()

    def __call__(self, at: Configuration) -> Forces:
        forces = self.terms.added_to(self.electrons(at), at)
        self._vote()
        return forces

    def prepare(self, course: Course) -> bool:
        """Make the terms and the integrator those of this course. Returns whether the forces are no longer the same."""
        last, measured, index = self._prepared, course.measured, course.timetable.index
        changed, settings = last is None or measured != last.measured, self._plan.settings
        if changed or (last and course.tightening != last.tightening):
            changed = self._prepare_surface(course, changed)
        if measured and (changed or measured.pair.coefficients is not self.pair.coefficients):
            self.pair = PairForce(self.surface.ions, measured.pair.cutoff) if changed else self.pair
            self.pair.use(measured.pair.coefficients)
        self.electrons.on_ramp = settings.electron_ramps[index].changes or settings.electrons_move(index)
        self._prepared = course
        if last is None or index != last.timetable.index or course.held is not last.held:
            changed |= self._prepare_stage(course)
        self.integrator.conditions = self.conditions(course, course.state.step)
        return changed

    def _prepare_surface(self, course: Course, new: bool) -> bool:
        plan, measured, state = self._plan, course.measured, course.state
        model = plan.model_with(measured, course.tightening) if measured else plan.model
        if not new and model.options.precision is self.surface.grid.precision:
            self.surface.solver.set_tolerance(model.options.tolerance)
            return False
        cell, temperature = (state.cell if self._prepared else plan.cell), state.electron_temperature
        if self._prepared:
            self.surface.close()
            del self.electrons, self.pair  # Their memory goes first.
        surface = BornOppenheimerSurface(self._partition.comm, replace(model, temperature=temperature), cell)
        surface.log, surface.wants_stress = self._log, plan.settings.needs_stress
        self.electrons = BornOppenheimerTerm(surface, state.basis)
        self.loose = measured is not None and solves_loosely(plan.given, measured)
        return True

    def _prepare_stage(self, course: Course) -> bool:
        settings, stage, index = self._plan.settings, course.timetable.stage, course.timetable.index
        atoms = particles_of(self._plan, self._partition, course, self.surface.ions.electrons)
        temperature = settings.ion_ramps(self._plan.given.first_temperature)[index].first
        host = Host(self._partition, settings.output.directory, stage.timestep, temperature, settings.needs_stress)
        changed = self.terms.begin_stage(stage.forces or (), atoms, course.state.configuration, host)
        ensemble = ENSEMBLES[stage.ensemble]
        self.integrator = (with_two_temperatures(ensemble) if settings.electrons_move(index) else ensemble)(
            atoms,
            self.conditions(course, course.state.step),
            self,
            lambda at: self.terms.in_substeps(self.pair(at.positions, at.cell), at),
        )
        return changed

    def conditions(self, course: Course, step: float, part: int = 0, parts: int = 1) -> Conditions:
        """Those of the step, or of the part of a step, that ends at `step`."""
        timetable, settings, count = course.timetable, self._plan.settings, self._partition.count
        stage, progress, index = timetable.stage, timetable.progress(step), timetable.index
        own = {key.name: (getattr(stage, key.name), key.default) for key in ENSEMBLES[stage.ensemble].parameters}
        return Conditions(
            timestep=stage.timestep / parts,
            temperature=stage.temperature.at(progress) if stage.temperature else 0.0,
            friction=stage.friction,
            noise=Noise(stage.seed, course.digest, count).of_part(part),
            thermostat_time=stage.thermostat_time,
            pressure=stage.pressure.at(progress) if stage.pressure else 0.0,
            barostat_time=stage.barostat_time,
            cell=stage.cell,
            substeps=stage.substeps,
            removes_net_force=self.loose,
            time=timetable.time(step),
            electron_temperature=None
            if settings.electrons_move(index)
            else settings.electron_ramps[index].at(progress),
            thermostat_group=stage.thermostat_group or EVERY_ATOM,
            velocity_gradient=stage.velocity_gradient if stage.strains else None,
            coupling=math.inf if stage.electron_coupling == "instant" else float(stage.electron_coupling or 0.0),
            absorbed=count * (stage.absorbed_energy or 0.0) * (progress - timetable.progress(step - 1 / parts)),
            own={name: default if value is None else value for name, (value, default) in own.items()},
        )

    def solved_again(self, state: State) -> State:
        self.surface.solver.expect_jump()
        return self.integrator.with_new_forces(state)

    def advance(self, course: Course, parts: int = 1) -> tuple[State, float]:
        """The next step's state, and the change of the conserved quantity. The course must be prepared."""
        state, integrator, change = course.state, self.integrator, 0.0
        for part in range(parts):
            integrator.conditions = self.conditions(course, course.state.step + (part + 1) / parts, part, parts)
            if parts > 1:
                self.surface.solver.expect_jump()
            before, state = state, integrator.step(replace(state, step=course.state.step) if part else state)
            check_finite(state.potential + state.kinetic)
            if not state.volume > 0:
                raise RunError("the cell has collapsed; dynamics.barostat_time may be too short")
            change += integrator.imbalance(before, state)
        return state, change
