"""What LAMMPS's data and dump files share: units, and atom types that must be told as elements."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import atomic_masses, atomic_numbers, chemical_symbols

from parmaze.io.structures.common import Hints, element_in, note
from parmaze.numerics.arrays import Array


class Units(NamedTuple):
    """The sizes of one of LAMMPS's unit styles, in ASE's units."""

    length: float
    velocity: float
    mass: float
    force: float


_SECOND = 1e15 * units.fs
_NEWTON = units.J / units.m
UNITS = {
    "metal": Units(1.0, 1e-3 / units.fs, 1.0, 1.0),
    "real": Units(1.0, 1 / units.fs, 1.0, units.kcal / units.mol),
    "si": Units(1e10, 1e10 / _SECOND, units.kg, _NEWTON),
    "cgs": Units(1e8, 1e8 / _SECOND, 1e-3 * units.kg, 1e-5 * _NEWTON),
    # LAMMPS's manual names another time unit.
    "electron": Units(units.Bohr, units.Bohr / units.fs, 1.0, units.Hartree / units.Bohr),
    "micro": Units(1e4, 1e10 / _SECOND, 1e-15 * units.kg, 1e-9 * _NEWTON),
    "nano": Units(10.0, 1e10 / _SECOND, 1e-21 * units.kg, 1e-12 * _NEWTON),
}


def choose_units(named: str | None, hints: Hints) -> Units:
    name = (named or hints.units or "metal").lower()
    if name not in UNITS:
        raise ValueError(f"it is in {name} units, which have no physical scale")
    if hints.units not in (None, name):
        raise ValueError(f"it says that its units are {name}, and system.units says {hints.units}")
    return UNITS[name]


def set_velocities(atoms: Atoms, velocities: Array, stated: bool) -> None:
    atoms.set_velocities(velocities)
    if not stated and 0 < atoms.get_temperature() < 1:
        note(
            atoms,
            f"in metal units its velocities give {atoms.get_temperature():.2g} K; "
            "if they are in others, set system.units",
        )


def _by_mass(mass: float, hints: Hints) -> str | None:
    """The element with just this standard weight, or else the one of the input's that this can be an isotope of."""
    near = [name for name in hints.elements if abs(mass - atomic_masses[atomic_numbers[name]]) < 2.1 + 0.04 * mass]
    misses = np.abs(atomic_masses[1:104] - mass)
    if misses.min() < 0.011 + 3e-4 * mass:
        return chemical_symbols[1 + int(np.argmin(misses))]
    close = [name for name in near if abs(mass - atomic_masses[atomic_numbers[name]]) < 0.1]
    return (close or near)[0] if len(close or near) == 1 else None


def element_of_each_type(
    types: Array, hints: Hints, masses: Array | None, labels: Mapping[int, str] | None = None
) -> Array:
    """Each atom's element. It is taken from `system.species` if that is given, otherwise from the type's label, and
    otherwise from its mass.
    """
    present, first, kinds = np.unique(types, return_index=True, return_inverse=True)
    names = []
    for kind, atom in zip(present.tolist(), first, strict=True):
        if hints.species is not None and not 1 <= kind <= len(hints.species):
            raise ValueError(f"it has atoms of type {kind}, and system.species names {len(hints.species)}")
        name = hints.species[kind - 1] if hints.species else element_in((labels or {}).get(kind, ""))
        if name is None and masses is not None:
            name = _by_mass(float(masses[atom]), hints)
        elif name is None and len(present) == len(hints.elements) == 1:
            (name,) = hints.elements
        if name is None and masses is not None and masses[atom] < 1e-3:
            raise ValueError("its masses are not in u, so its units are not metal; name them in system.units")
        if name is None:
            raise ValueError(f"it does not tell the element of type {kind}; give the types' elements in system.species")
        names.append(name)
    return np.array(names)[kinds]


def triclinic_cell(lengths: Array, xy: float, xz: float, yz: float) -> Array:
    return np.diag(lengths) + np.array([[0, 0, 0], [xy, 0, 0], [xz, yz, 0]])
