"""Crystals built from the input."""

import math

import numpy as np
from ase import Atoms

from parmaze.errors import InputError
from parmaze.input.schema import SystemSettings
from parmaze.io.structures.common import check_count, set_symbols
from parmaze.io.structures.mixture import scale_to_density, shuffled_symbols
from parmaze.numerics.arrays import Shape
from parmaze.units import AMU, ANGSTROM
from parmaze.values.isotopes import element_of, mass_of

ATOMS_PER_CELL = {"sc": 1, "bcc": 2, "fcc": 4, "diamond": 8, "hcp": 4}


def repeat_of(system: SystemSettings) -> Shape:
    """`repeat`, or the copies of a crystal's cell that give its number of `atoms` in the most compact box."""
    if system.crystal is None or system.atoms is None:
        return system.repeat
    check_count(system.atoms)
    per_cell = ATOMS_PER_CELL[system.crystal]
    cells, left = divmod(system.atoms, per_cell)
    if left or math.prod(system.repeat) not in (1, cells):
        raise InputError(
            f"system.atoms = {system.atoms} does not fit: a cell of {system.crystal} has {per_cell} atoms"
            + ("" if left else f", and system.repeat makes {math.prod(system.repeat)} cells")
        )
    if math.prod(system.repeat) == cells:
        return system.repeat
    divisors = [n for n in range(1, math.isqrt(cells) + 1) if cells % n == 0]
    return min(((cells // (a * b), a, b) for a in divisors for b in divisors if cells % (a * b) == 0), key=sum)


def build_crystal(system: SystemSettings, random: np.random.Generator) -> Atoms:
    """One cell of an element's crystal, or the whole of a solid solution."""
    from ase.build import bulk

    if system.crystal is None:
        raise InputError(
            "the input needs system.structure, system.composition, or system.crystal with its element and size"
        )
    if system.element is None and system.composition is None:
        raise InputError("system.crystal needs system.element or system.composition")
    if system.lattice_constant is None and system.density is None:
        raise InputError("system.crystal needs system.lattice_constant or system.density")
    hexagonal, element = system.crystal == "hcp", system.element or "H"
    if system.density is not None:
        volume = ATOMS_PER_CELL[system.crystal] * mass_of(element) * AMU / system.density
    a = system.lattice_constant or (volume / (math.sqrt(8) if hexagonal else 1)) ** (1 / 3)
    shape = {"orthorhombic": True, "covera": math.sqrt(8 / 3)} if hexagonal else {"cubic": True}
    atoms = bulk(element_of(element), system.crystal, a=a / ANGSTROM, **shape)
    if system.composition is None:
        set_symbols(atoms, [element] * len(atoms))
    else:
        check_count(len(atoms) * math.prod(repeat := repeat_of(system)))
        atoms = atoms.repeat(repeat)
        set_symbols(atoms, shuffled_symbols(dict(system.composition), len(atoms), random))
        if system.density is not None:
            scale_to_density(atoms, system.density)
    return atoms
