"""Refuses the combinations of groups, kicks, strain rates, shocks, forces and electrons that have no meaning."""

from collections.abc import Iterator

from parmaze.errors import InputError
from parmaze.forces.catalogue import FORCES
from parmaze.input.schema import Stage
from parmaze.input.settings import Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.strain import barostat_axes
from parmaze.values.quantities import Ramp
from parmaze.values.suggestions import nearest
from parmaze.values.tables import EVERY_ATOM


def _stretched_axes(stage: Stage) -> set[str]:
    """The axes along which a barostat or a shock moves the atoms with the cell."""
    if not ENSEMBLES[stage.ensemble].needs_stress:
        return set()
    return set(barostat_axes(stage.cell, stage.velocity_gradient))


def _of_groups(settings: Settings, stage: Stage, label: str) -> Iterator[str]:
    named = [("thermostat_group", stage.thermostat_group), *(("kick", name) for name, _ in stage.kick or ())]
    named += [("forces", dict(values).get("group")) for _, values in stage.forces or ()]
    for key, name in named:
        if name and name not in (EVERY_ATOM, *settings.groups):
            known = nearest(name, settings.groups) if settings.groups else "define it in [groups]"
            yield f"{label}.{key} names the group '{name}', and there is none; {known}"


def _of_shock(settings: Settings, stage: Stage, label: str) -> Iterator[str]:
    named = f'{label}.ensemble = "msst"'
    if stage.cell not in ("x", "y", "z"):
        yield f'{named} needs the axis of the shock; set {label}.cell = "x", "y" or "z"'
    for key, present in (("strain_rate", stage.strains), ("kick", stage.kick), ("fixed", stage.fixed)):
        if present:
            yield f"{named} follows a uniform piece of matter through a shock, so it cannot have {label}.{key}"
    if settings.average_atoms:
        yield (
            f'{named} cannot heat the electrons of "average-atom" potentials, which take most of a shock\'s energy; '
            "find their shock by a scan with [hugoniot]"
        )


def _of_strain(stage: Stage, label: str) -> Iterator[str]:
    if "pressure" not in ENSEMBLES[stage.ensemble].needs:
        return
    driven = [axis for axis, rate in stage.strain_rate or () if rate and len(axis) == 1]
    if len(driven) == 3:
        yield f"{label}.strain_rate drives all three axes, and leaves none to the barostat of {stage.ensemble}"
    for axis in driven if stage.cell not in ("isotropic", "full") else ():
        if axis in stage.cell:
            yield f"{label}.strain_rate and the barostat both move {axis}; take that axis out of {label}.cell"


def _of_directions(stage: Stage, label: str) -> Iterator[str]:
    """A barostat would take a flow for pressure. A force that is fixed in space has no stress to give to the cell."""
    stretched = _stretched_axes(stage)
    for _, velocity in stage.kick or ():
        for axis in (axis for axis, part in zip("xyz", velocity, strict=True) if part and axis in stretched):
            yield (
                f"{label}.kick is along {axis}, where the barostat would take the flow for pressure; use another "
                f"ensemble, or give {label}.cell only the other axes"
            )
    moved = stretched | {axes[0] for axes, rate in stage.strain_rate or () if rate}
    for kind, values in stage.forces or ():
        for axis in sorted(moved & set(FORCES[kind].fixed_axes(dict(values)))):
            yield (
                f"the {kind} of {label}.forces needs a cell that stays still along {axis}; give {label}.cell and "
                f"{label}.strain_rate only the other axes, or use a stage in a fixed cell"
            )


def _of_electrons(settings: Settings, index: int) -> Iterator[str]:
    stage, label = settings.schedule[index], settings.labels[index]
    key = f"{label}.{'absorbed_energy' if stage.electron_coupling is None else 'electron_coupling'}"
    if settings.average_atoms:
        yield (
            f'{key} cannot move the temperature of "average-atom" potentials, whose cores are made for one; give '
            f"{label}.electron_temperature a ramp, or use a pseudopotential"
        )
    if isinstance(stage.electron_temperature, Ramp) and stage.electron_temperature.changes:
        yield f"{key} lets the electrons' temperature move, so {label}.electron_temperature cannot be a ramp"


def _faults(settings: Settings) -> Iterator[str]:
    for index, (stage, label) in enumerate(zip(settings.schedule, settings.labels, strict=True)):
        yield from _of_groups(settings, stage, label)
        if stage.shocks:
            yield from _of_shock(settings, stage, label)
        yield from _of_strain(stage, label)
        yield from _of_directions(stage, label)
        if settings.electrons_move(index):
            yield from _of_electrons(settings, index)
        if stage.pistons and settings.average_atoms:
            yield f'the moving wall of {label}.forces leaves vacuum behind, which "average-atom" potentials cannot have'


def check_combinations(settings: Settings) -> None:
    for fault in _faults(settings):
        raise InputError(fault)
