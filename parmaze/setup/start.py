"""The atoms that a new calculation starts from, and an outline of those that would take long to build."""

import math
from collections import Counter
from dataclasses import replace

from ase import Atoms
from ase.data import atomic_numbers

from parmaze.grid.cell import cell_heights
from parmaze.input.settings import Settings
from parmaze.io.structures.common import check_count
from parmaze.io.structures.crystal import repeat_of
from parmaze.io.structures.read import load_atoms
from parmaze.io.structures.stand_in import StandIn, atoms_to_build, mass_in_u, stand_in_for
from parmaze.numerics.arrays import Shape
from parmaze.setup.geometry import MOSTLY_FILLED, check_atoms, filled_fraction
from parmaze.setup.restart_checks import Start
from parmaze.setup.system import Supercell, System
from parmaze.units import ANGSTROM
from parmaze.values.isotopes import element_of

# A mixture of this many atoms takes about a second to build.
_QUICKLY_BUILT = 20_000
# An outline reads a structure file a second time. From this many copies of it, that is a small part of the start.
_MANY_COPIES = 27


def _as_slab(atoms: Atoms, copies: int, vacuum: float) -> Atoms:
    """So many copies along the third edge, in the middle of a cell that is higher by `vacuum`, in Å."""
    slab = atoms.copy()
    slab.wrap(pbc=(False, False, True))
    slab = slab.repeat((1, 1, copies))
    if copies > 1:
        slab.info["parmaze_repeated"] = True
    added = slab.cell[2] * vacuum / cell_heights(slab.cell.array)[2]
    slab.cell[2], slab.positions = slab.cell[2] + added, slab.positions + added / 2
    return slab


def _checked_atoms(settings: Settings, atoms: Atoms | None) -> tuple[Atoms, float]:
    """One copy of the cell, and the fraction of it that matter fills."""
    loaded = load_atoms(settings.system, settings.pseudopotentials, atoms, settings.schedule[0].seed)
    hottest = max(*settings.electron_temperatures, *(settings.schedule[0].temperature or [0.0]))
    check_atoms(loaded, settings.pseudopotentials, hottest, bool(settings.average_atoms))
    filled = filled_fraction(loaded, settings.electron_temperatures[0] > 0)
    if vacuum := settings.system.vacuum:
        copies = _repeat(settings, atoms)[2]
        check_count(len(loaded) * copies)
        matter, loaded = filled * copies * loaded.get_volume(), _as_slab(loaded, copies, vacuum / ANGSTROM)
        filled = float(matter / loaded.get_volume())
    return loaded, min(filled, MOSTLY_FILLED) if settings.may_tear else filled


def _copies(settings: Settings, atoms: Atoms | None) -> Shape:
    """How often the result of `_checked_atoms` is still to be repeated."""
    nx, ny, nz = _repeat(settings, atoms)
    return nx, ny, 1 if settings.system.vacuum else nz


def _repeat(settings: Settings, atoms: Atoms | None) -> Shape:
    if atoms is not None:
        return settings.system.repeat
    is_built_whole = settings.system.crystal and settings.system.composition
    return (1, 1, 1) if is_built_whole else repeat_of(settings.system)


def _warnings(settings: Settings, loaded: Atoms, from_script: bool) -> list[str]:
    name, notes = None if from_script else settings.system.structure, list(loaded.info["parmaze_notes"])
    if not loaded.pbc.all():
        notes.append("it is not marked periodic along every axis, but is treated so")
    return [f"{f'structure file {name}' if name else 'the structure'}: {note}" for note in notes]


def fresh_start(settings: Settings, atoms: Atoms | None) -> Start:
    """The atoms that the input names, or those that a script gives, checked."""
    loaded, filled = _checked_atoms(settings, atoms)
    supercell = Supercell(loaded, _copies(settings, atoms))
    return Start(supercell, filled, supercell.fingerprint(), _warnings(settings, loaded, atoms is not None))


class _Piece(Supercell):
    """The atoms of a stand-in, which describe the system as the whole would."""

    def __init__(self, atoms: Atoms, stand_in: StandIn) -> None:
        super().__init__(atoms)
        self._stand_in = stand_in

    def system(self, filled: float) -> System:
        piece, whole = super().system(filled), self._stand_in
        counts = Counter[str]()
        for symbol in sorted(whole.counts, key=lambda symbol: atomic_numbers[element_of(symbol)]):
            counts[element_of(symbol)] += whole.counts[symbol]
        cell = piece.cell * whole.stretch[:, None]
        return replace(piece, counts=dict(counts), cell=cell, mass=mass_in_u(whole.counts))


def outline_start(settings: Settings, atoms: Atoms | None) -> Start | None:
    """A start that describes a large system without building it, and so has no fingerprint. None for a small system."""
    if atoms is None and settings.system.composition:
        if atoms_to_build(settings.system) <= _QUICKLY_BUILT or settings.system.vacuum:
            return None
        stand_in = stand_in_for(settings.system)
        loaded, filled = _checked_atoms(replace(settings, system=stand_in.piece), None)
        return Start(_Piece(loaded, stand_in), filled, [], [])
    if math.prod(copies := _copies(settings, atoms)) < _MANY_COPIES:
        return None
    loaded, filled = _checked_atoms(settings, atoms)
    supercell, warnings = Supercell(loaded, copies), _warnings(settings, loaded, atoms is not None)
    return Start(supercell, filled, [], warnings) if supercell.count > _QUICKLY_BUILT else None
