"""Which atoms are in the input's groups, and the checks of a driven run that need to know the atoms."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from parmaze.errors import InputError
from parmaze.forces.catalogue import FORCES
from parmaze.input.schema import Group
from parmaze.input.settings import Settings
from parmaze.levels.given import Drive
from parmaze.numerics.arrays import Array
from parmaze.parallel.partition import Partition
from parmaze.setup.regions import inside
from parmaze.setup.survey import Survey
from parmaze.setup.system import LocalAtoms, System
from parmaze.units import AMU, ANGSTROM
from parmaze.values.tables import EVERY_ATOM

_HINT = "its ranges are fractions of the cell's edges, and an atom must meet all its keys"


def _members(group: Group, own: LocalAtoms, indices: Array, cell: Array) -> Array:
    members = np.ones(len(indices), bool)
    if region := tuple((axis, ends[0], ends[1]) for axis in "xyz" if (ends := getattr(group, axis))):
        members &= inside(region, own.positions * ANGSTROM, cell)
    if group.element:
        members &= np.isin(own.numbers, [atomic_numbers[name] for name in group.element])
    if group.indices:
        members &= np.isin(indices, group.indices)
    return members


def find_groups(settings: Settings, survey: Survey, partition: Partition) -> dict[str, Array]:
    """For each group, which of this rank's atoms it has. A resumed run takes those it had from its checkpoint."""
    system, own, stored = survey.system, survey.own, survey.stored.get("input", {}).get("groups", {})
    groups = {name: _members(group, own, partition.indices, system.cell) for name, group in settings.groups.items()}
    for name, group in settings.groups.items():
        if (last := max(group.indices or [0])) >= system.count:
            raise InputError(f"groups.{name}.indices has {last}, and the atoms count from 0 to {system.count - 1}")
        if not partition.comm.sum(groups[name].sum())[0] and name not in stored:
            raise InputError(f"groups.{name} has no atom; {_HINT}")
    return groups


class GroupFacts(NamedTuple):
    """The number of a group's atoms, and their mean mass."""

    size: int
    mass: float


def group_facts(groups: dict[str, Array], survey: Survey, partition: Partition) -> dict[str, GroupFacts]:
    """With those of all atoms. Collective."""
    facts = {EVERY_ATOM: GroupFacts(survey.system.count, survey.system.mass * AMU / survey.system.count)}
    for name, members in groups.items():
        size, mass = partition.comm.sum(members.sum(), float(survey.own.masses @ members))
        facts[name] = GroupFacts(int(size), float(mass * AMU / max(size, 1)))
    return facts


def drives_of(settings: Settings, system: System, facts: dict[str, GroupFacts]) -> tuple[Drive, ...]:
    """What sets the atoms in motion in each stage. A group that has no `facts` is taken for all atoms."""
    drives, whole = [], facts[EVERY_ATOM]
    for index, stage in enumerate(settings.schedule):
        pushed = [(facts.get(name, whole), math.hypot(*velocity)) for name, velocity in stage.kick or ()]
        pushed += [(whole, velocity) for _, velocity in stage.pistons]
        temperature = sum(group.size / whole.size * group.mass * speed**2 / 3 for group, speed in pushed)
        fastest = max((group.mass * speed**2 / 2 for group, speed in pushed), default=0.0)
        if index == 0:
            temperature, fastest = (
                temperature + (system.flow.with_flow if system.flow else 0),
                max(fastest, system.fastest),
            )
        drives.append(Drive(temperature, fastest))
    return tuple(drives)


def _faults(settings: Settings, system: System, facts: dict[str, GroupFacts]) -> Iterator[str]:
    is_warm = bool(
        system.facts.velocities_K if system.facts.velocities_K is not None else settings.ion_ramps()[0].first
    )
    for stage, label in zip(settings.schedule, settings.labels, strict=True):
        for kind, values in stage.forces or ():
            try:
                FORCES[kind].check(dict(values), system.cell, system.count)
            except ValueError as error:
                yield f"the {kind} of {label}.forces cannot act: {error}"
        if stage.shocks and system.vacuum:
            yield f'{label}.ensemble = "msst" needs matter that fills its cell; shock a slab with a moving wall'
        if stage.shocks and (system.facts.fixed_atoms or system.facts.partly_fixed_atoms):
            yield f'{label}.ensemble = "msst" needs atoms that are all free, and the structure fixes some'
        if (stage.shocks or stage.electron_coupling) and not is_warm:
            key = 'ensemble = "msst"' if stage.shocks else "electron_coupling"
            yield (
                f"{label}.{key} heats the ions by scaling their thermal velocities, and they have none; give "
                "dynamics.temperature, or a stage with a thermostat before"
            )
        is_single = (
            stage.thermostat_group in facts.keys() - {EVERY_ATOM} and facts[str(stage.thermostat_group)].size == 1
        )
        if stage.thermostat and is_single and stage.ensemble != "langevin":
            yield f'{label}.thermostat_group has one atom, whose motion is all flow; use ensemble = "langevin"'
        is_warm |= bool(stage.thermostat and any(stage.thermostat)) or bool(stage.driving_speed)


def check_kicks(settings: Settings, groups: dict[str, Array], survey: Survey, partition: Partition) -> None:
    """Refuse the kick of atoms that are all fixed, as far as the starting structure tells. Collective."""
    own, cell = survey.own, survey.system.cell
    for stage, label in zip(settings.schedule, settings.labels, strict=True):
        for name in (name for name, _ in stage.kick or () if name in groups and not survey.stored):
            free = own.free.any(axis=1) & ~inside(stage.fixed, own.positions * ANGSTROM, cell)
            if not partition.comm.sum((free & groups[name]).sum())[0]:
                raise InputError(
                    f"{label}.kick cannot move groups.{name}, whose atoms are all fixed; for a rigid piston, use a "
                    "wall or a stiff spring with a velocity"
                )


def check_driving(settings: Settings, system: System, facts: dict[str, GroupFacts]) -> None:
    """On the root rank."""
    for fault in _faults(settings, system, facts):
        raise InputError(fault)
