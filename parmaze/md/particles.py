"""The atoms as one stage's integrator and force terms see them: which are free, and what of their motion is flow."""

import numpy as np

from parmaze.integrators.flow import Parcels, Slices
from parmaze.integrators.state import Particles
from parmaze.md.course import Course
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.units import AMU


def streaming_axis(plan: Plan, index: int, of_structure: int | None) -> int | None:
    """The edge along which the flow varies, once anything up to this stage has set the matter streaming.

    That is a piston, the structure's own flow, a kick, or a pulse in a film.
    """
    settings, system = plan.settings, plan.system
    stages = settings.schedule[index::-1]
    axes = [int(np.argmax(np.abs(system.cell[:, axis]))) for stage in stages for axis, _ in stage.pistons]
    axes += [] if of_structure is None else [of_structure]
    kicked = [settings.groups.get(name) for stage in stages for name, _ in stage.kick or ()]
    axes += [2 - place for group in kicked for place, axis in enumerate("zyx") if getattr(group, axis, None)]
    if kicked or (system.vacuum and any(map(settings.electrons_move, range(index + 1)))):
        longest = 2 - int(np.argmax(np.linalg.norm(system.cell[::-1], axis=1).round(6)))
        axes.append(system.slabs[0] if system.slabs else longest)
    return next(iter(axes), None)


def particles_of(plan: Plan, partition: Partition, course: Course, electrons: float = 0.0) -> Particles:
    """Collective."""
    own, system, comm, stage = plan.own, plan.system, partition.comm, course.timetable.stage
    axis, forced = (
        streaming_axis(plan, course.timetable.index, course.flow_axis),
        bool(stage.forces) or plan.extra is not None,
    )
    slices = Slices() if axis is None else Slices.across(axis, system.cell, system.count, system.filled)
    has_flow = axis is not None or forced or bool(course.groups)
    return Particles(
        masses=own.masses * AMU,
        free=own.free if course.held is None else own.free & ~course.held.atoms[:, None],
        indices=partition.indices,
        total=comm.sum_in_place,
        leads=comm.is_root,
        pushed=forced or plan.model.external is not None,
        groups=course.groups,
        parcels=Parcels(len(own.masses), course.groups, slices, comm.gather) if has_flow else None,
        streaming=axis is not None,
        electrons=electrons,
        filled=system.filled,
    )
