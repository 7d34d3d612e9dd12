"""How a run starts, and how it goes from one stage to the next: with which velocities, held atoms and cell."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from parmaze.input.schema import Stage
from parmaze.input.settings import Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.flow import Flow, Parcels, Slices
from parmaze.integrators.integrator import Integrator
from parmaze.integrators.noise import digest_of, thermal_velocities
from parmaze.integrators.state import State
from parmaze.integrators.strain import straightening
from parmaze.levels.policy import Watch
from parmaze.md.course import Course, Held
from parmaze.md.mean_cell import MeanCell
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.setup.regions import inside, region_warning
from parmaze.units import AMU, ANGSTROM, ASE_VELOCITY

# A barostat's stage gives a mean cell if it lasts this many steps, and at least its barostat_time.
_LEAST_STEPS = 20
# A symmetric strain with no two elements alike, so that every barostat keeps a different part of it.
_ANY_STRAIN = np.array([[1.0, 6.0, 5.0], [6.0, 2.0, 4.0], [5.0, 4.0, 7.0]])
Warn = Callable[[str], None]


def _with_region_held(course: Course) -> Course:
    """Release the atoms that were held, and hold those of this stage's region."""
    state, region, held = course.state, course.timetable.stage.fixed, None
    velocities = state.velocities if course.held is None else state.velocities + course.held.velocities
    if region:
        atoms = inside(region, state.positions, state.cell)
        held, velocities = Held(atoms, velocities * atoms[:, None]), velocities * ~atoms[:, None]
    return replace(course, state=replace(state, velocities=velocities), held=held)


def first_course(plan: Plan, partition: Partition) -> Course:
    """The run before its first solve. The velocities are the structure's, or else are drawn. Collective."""
    own, stage, comm, settings = plan.own, plan.timetable.stage, partition.comm, plan.settings
    positions, velocities = own.positions * ANGSTROM, own.free * own.momenta / own.masses[:, None] * ASE_VELOCITY
    drawn = plan.given.first_temperature * plan.system.copied
    if plan.system.facts.velocities_K is None:
        drawn = settings.ion_ramps()[0].first
    flow_axis, flowing = plan.system.flow_axis, np.zeros(3)
    if drawn and flow_axis is not None:
        slices = Slices.across(flow_axis, plan.cell, partition.count, plan.system.filled)
        parcels, sums = Parcels(len(positions), {}, slices, comm.gather).sums(
            positions, plan.cell, velocities, own.masses, own.free
        )
        flowing = own.free * Flow.of(parcels, comm.sum_in_place(sums)).at_atoms()
    if drawn:
        drifts = not ENSEMBLES[stage.ensemble].conserves_momentum or plan.model.external is not None
        given = own.masses * AMU, own.free, partition.indices, comm.sum_in_place
        velocities = flowing + thermal_velocities(*given, drawn, stage.seed, drifts)
    digest = sum(comm.gather(digest_of(partition.indices, own.positions, own.momenta))) % 2**64
    electrons = settings.electron_ramps[0].first
    state = State(0, positions, velocities, plan.cell, 0.0, 0 * positions, electron_temperature=electrons)
    course = Course(state, plan.timetable, plan.measured, digest, watch=Watch.first(plan.given))
    return _with_region_held(replace(course, groups=plan.groups, flow_axis=flow_axis))


def kicked(stage: Stage, integrator: Integrator, state: State) -> State:
    """With the stage's kicks added. Collective."""
    if not stage.kick:
        return state
    atoms = integrator.particles
    added = sum(np.outer(atoms.in_group(name), velocity) for name, velocity in stage.kick)
    return integrator.with_velocities(state, state.velocities + atoms.free * added)


def electrons_at_start(settings: Settings, index: int, state: State) -> float:
    """Their k_B T as a stage starts. One that moves goes on from its last value, unless the stage sets it."""
    goes_on = settings.electrons_move(index) and not settings.sets_electrons(index)
    return state.electron_temperature if goes_on else settings.electron_ramps[index].first


def straightened(course: Course) -> Course:
    """With edges that lean less, if a shear has made them lean. The lattice and the atoms stay as they are."""
    state = course.state
    if not course.timetable.stage.shears or (change := straightening(state.cell)) is None:
        return course
    recent = course.recent._replace(cell=change @ course.recent.cell) if course.recent.steps else course.recent
    return replace(course, state=replace(state, cell=change @ state.cell, basis=change @ state.basis), recent=recent)


def next_stage(plan: Plan, comm: Communicator, course: Course, warn: Warn) -> Course:
    """With the next stage's timetable and held atoms. Collective."""
    region, course = course.timetable.stage.fixed, replace(course, timetable=course.timetable.next_stage())
    if course.timetable.stage.fixed == region:
        return course
    course, label = _with_region_held(course), plan.settings.labels[course.timetable.index]
    warning = course.held and region_warning(comm, label, course.held.atoms, plan.own.free)
    if warning and warning not in plan.warnings:
        warn(warning)
    return course


def _why_no_mean_cell(plan: Plan, course: Course) -> str | None:
    """Returns why the stage before the present one gives no mean cell, if it gives none."""
    index, steps = course.timetable.index - 1, course.mean_cell.steps
    stage = course.timetable.stages[index]
    if stage.strains:
        return "follows a strain rate; add a stage without one"
    if plan.settings.has_ramp(index):
        return "follows a ramp; add a stage at its final targets"
    if steps < _LEAST_STEPS or steps * stage.timestep < stage.barostat_time:
        return f"has only {steps} steps to average; let it last several times its barostat_time"
    return None


def at_mean_cell(plan: Plan, course: Course, last: Integrator, now: Integrator, warn: Warn) -> Course:
    """At a stage's start: take what the last stage's barostat moved, and this stage holds, to its mean."""
    state, moved, index = course.state, last.allowed_strain(_ANY_STRAIN), course.timetable.index
    if not np.allclose(moved, now.allowed_strain(moved)):
        if reason := _why_no_mean_cell(plan, course):
            before, label = plan.settings.labels[index - 1 : index + 1]
            warn(
                f"{label} starts from the last cell of {before}, not from a mean, so its pressure may be far from the "
                f"target. That stage {reason}"
            )
        else:
            strain = np.linalg.solve(state.cell, course.mean_cell.cell()) - np.eye(3)
            stretch = np.eye(3) + strain - now.allowed_strain(strain)
            state = replace(state, positions=state.positions @ stretch, cell=state.cell @ stretch)
    return replace(course, state=state, mean_cell=MeanCell())
