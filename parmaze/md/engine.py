"""The force terms and the integrator that make a run's steps. Every method is collective."""

import pickle
from collections.abc import Callable
from dataclasses import replace

from parmaze.errors import RunError
from parmaze.forces.born_oppenheimer import BornOppenheimerTerm
from parmaze.forces.catalogue import FORCES, ForceEntry
from parmaze.forces.term import ForceTerm
from parmaze.forces.total import in_substeps, total
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.integrator import Integrator
from parmaze.integrators.noise import Noise
from parmaze.integrators.state import Conditions, Configuration, Forces, Particles, State
from parmaze.ions.pair_force import PairForce
from parmaze.levels.model import solves_loosely
from parmaze.md.course import Course
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.solvers.options import IterationLog
from parmaze.solvers.surface import BornOppenheimerSurface, check_finite
from parmaze.units import AMU


class Engine:
    """It holds what is dear to build. `prepare` makes that fit any course, so nothing here needs to be undone."""

    electrons: BornOppenheimerTerm
    pair: PairForce
    integrator: Integrator

    def __init__(self, plan: Plan, partition: Partition, log: IterationLog | None, vote: Callable[[], None]) -> None:
        """What `vote` posts with `Communicator.sum_later` shares the integrator's reduction."""
        self._plan, self._partition, self._log, self._vote = plan, partition, log, vote
        self.terms: dict[tuple[int, ForceEntry], ForceTerm] = {}
        """The stage's `forces`, by their places and entries."""
        self._prepared: Course | None = None
        self.loose = False

    @property
    def surface(self) -> BornOppenheimerSurface:
        return self.electrons.surface

    def close(self) -> None:
        if self._prepared is not None:
            self._prepared = None
            self.surface.close()

    def __call__(self, at: Configuration) -> Forces:
        forces = total([self.electrons(at), *(term(at) for term in self.terms.values())])
        self._vote()
        return forces

    def prepare(self, course: Course) -> bool:
        """Make the terms and the integrator those of this course. Returns whether the forces are no longer the same."""
        last, measured, index = self._prepared, course.measured, course.timetable.index
        changed = last is None or measured != last.measured
        if changed or (last and course.tightening != last.tightening):
            changed = self._prepare_surface(course, changed)
        if measured and (changed or measured.pair.coefficients is not self.pair.coefficients):
            self.pair = PairForce(self.surface.ions, measured.pair.cutoff) if changed else self.pair
            self.pair.use(measured.pair.coefficients)
        self.electrons.on_ramp, self._prepared = self._plan.settings.electron_ramps[index].changes, course
        if last is None or index != last.timetable.index or course.held is not last.held:
            changed |= self._prepare_stage(course)
        self.integrator.conditions = self.conditions(course, course.state.step)
        return changed

    def _prepare_surface(self, course: Course, new: bool) -> bool:
        plan, measured = self._plan, course.measured
        model = plan.model_with(measured, course.tightening) if measured else plan.model
        if not new and model.options.precision is self.surface.grid.precision:
            self.surface.solver.set_tolerance(model.options.tolerance)
            return False
        cell, temperature = (course.state.cell if self._prepared else plan.cell), course.state.electron_temperature
        if self._prepared:
            self.surface.close()
            del self.electrons, self.pair  # Their memory goes first.
        surface = BornOppenheimerSurface(self._partition.comm, replace(model, temperature=temperature), cell)
        surface.log, surface.wants_stress = self._log, plan.settings.needs_stress
        self.electrons = BornOppenheimerTerm(surface)
        self.loose = measured is not None and solves_loosely(plan.given, measured)
        return True

    def _prepare_stage(self, course: Course) -> bool:
        own, comm, stage, before = self._plan.own, self._partition.comm, course.timetable.stage, self.terms
        free = own.free if course.held is None else own.free & ~course.held.atoms[:, None]
        pushed = self._plan.model.external is not None or bool(stage.forces)
        atoms = Particles(own.masses * AMU, free, self._partition.indices, comm.sum_in_place, comm.is_root, pushed)
        self.terms = {
            (place, entry): before.get((place, entry)) or self._new_term(entry, atoms, course.state.configuration)
            for place, entry in enumerate(stage.forces or ())
        }
        self.integrator = ENSEMBLES[stage.ensemble](
            atoms,
            self.conditions(course, course.state.step),
            self,
            lambda at: in_substeps(self.pair, self.terms.values(), at),
        )
        return self.terms != before

    def _new_term(self, entry: ForceEntry, atoms: Particles, start: Configuration) -> ForceTerm:
        term = FORCES[entry.kind](dict(entry.values), atoms, start)
        if len(set(self._partition.comm.gather(pickle.dumps(term.memory)))) > 1:
            raise RunError(f"the memory of {entry.kind} differs between ranks; keep rows of atoms in its per_atom")
        return term

    def conditions(self, course: Course, step: float, part: int = 0, parts: int = 1) -> Conditions:
        """Those of the step, or of the part of a step, that ends at `step`."""
        timetable = course.timetable
        stage, progress = timetable.stage, timetable.progress(step)
        own = {key.name: (getattr(stage, key.name), key.default) for key in ENSEMBLES[stage.ensemble].parameters}
        return Conditions(
            timestep=stage.timestep / parts,
            temperature=stage.temperature.at(progress) if stage.temperature else 0.0,
            friction=stage.friction,
            noise=Noise(stage.seed, course.digest, self._partition.count).of_part(part),
            thermostat_time=stage.thermostat_time,
            pressure=stage.pressure.at(progress) if stage.pressure else 0.0,
            barostat_time=stage.barostat_time,
            cell=stage.cell,
            substeps=stage.substeps,
            removes_net_force=self.loose,
            time=timetable.time(step),
            electron_temperature=self._plan.settings.electron_ramps[timetable.index].at(progress),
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
            warming = state.electron_temperature - before.electron_temperature  # Its work is dF = −S dT.
            work = (before.power + state.power) * integrator.conditions.timestep
            work -= (before.entropy + state.entropy) * warming
            change += integrator.conserved(state) - integrator.conserved(before) - work / 2
        return state, change
