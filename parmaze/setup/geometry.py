"""Checks and measures of a configuration: atoms that overlap, vacuum, and a cell that has strained."""

from collections.abc import Collection

import numpy as np
from ase import Atoms
from ase.data import covalent_radii

from parmaze.errors import InputError
from parmaze.grid.cell import cell_heights, gaps_between, largest_strain, wigner_seitz_radius
from parmaze.ions.neighbours import count_lonely, first_pair, make_bins
from parmaze.numerics.arrays import Array
from parmaze.potentials.shipped import advice_for
from parmaze.units import ANGSTROM, KELVIN

# In Å. No two atoms of cold matter are so near, not even in H₂.
_CLOSEST = 0.5
# A point this many covalent radii from every atom is in vacuum. A vacancy's centre is nearer.
_VACUUM_RADII, _PROBES = 2.6, 4096
# Matter ends about this many covalent radii from its outermost atoms.
_MATTER_RADII = 1.45
# In a gas of random points, one place in 40,000 is this many Wigner-Seitz radii from all of them.
_GAS_RADII = 2.2
# Matter with a Wigner-Seitz radius under this many Å is compressed, and has no vacuum in it.
_DENSE = 1.0
# The largest filled fraction of a cell that counts as having vacuum.
MOSTLY_FILLED = 0.99
# Beyond this change in an axis, the grid's cutoff is off by a fifth.
_LARGEST_STRAIN = 0.1


def closest_approach(atoms: Atoms, temperature: float) -> float:
    """In Å, the distance below which two atoms are taken for a mistake.

    It is less for small atoms, and where 20 k_B T would bring two protons nearer.
    """
    hottest = max(temperature, atoms.get_temperature() * KELVIN)
    return min(_CLOSEST, covalent_radii[atoms.numbers].min(), 1 / (20 * hottest * ANGSTROM) if hottest else np.inf)


def check_atoms(atoms: Atoms, elements: Collection[str], temperature: float = 0.0, compressible: bool = False) -> None:
    """Raise an InputError if these atoms cannot be run. `temperature` is the highest k_B T of the ions or the
    electrons. Matter that is `compressible` has all its electrons, so it may have any density.
    """
    if len(atoms) == 0:
        raise InputError("the structure has no atoms")
    for element in sorted(atoms.symbols.species() - set(elements)):
        raise InputError(
            f"the structure has {element}, but [pseudopotentials] has no entry for it; {advice_for(element)}"
        )
    cell = atoms.cell.array
    for name, values in (("cell", cell), ("positions", atoms.positions), ("momenta", atoms.get_momenta())):
        if not np.all(np.abs(values) < 1e9):
            raise InputError(f"a value in the structure's {name} is not finite, or is beyond 10⁹")
    if not np.all((atoms.get_masses() > 0) & np.isfinite(atoms.get_masses())):
        raise InputError("a mass in the structure is not a positive number")
    if atoms.cell.rank < 3:
        raise InputError("the structure has no cell in three dimensions; parmaze needs a periodic one")
    if abs(np.linalg.det(cell)) < 1e-9 or cell_heights(cell).min() < _CLOSEST / 5:
        raise InputError("the structure's cell is flat, so atoms overlap their own images")
    limit = closest_approach(atoms, temperature)
    if compressible:
        limit = min(limit, wigner_seitz_radius(atoms.get_volume(), len(atoms)) / 20)
    first, second, distance = first_pair(make_bins(atoms.positions, cell, limit))
    if first >= 0:
        first, second = sorted((first + 1, second + 1))
        pair = f"atom {first} and its own image" if first == second else f"atoms {first} and {second}"
        raise InputError(f"{pair} (counting from 1) overlap: they are {distance:.3f} Å apart, under {limit:.2g} Å")


def filled_fraction(atoms: Atoms, hot: bool = False) -> float:
    """The fraction of the cell that matter fills, which is exactly 1 without vacuum.

    It is found by counting the sample points that are far from every atom. A `hot` gas has holes by chance, which are
    not vacuum.
    """
    # Multiples of the inverse powers of the root of x⁴ = x + 1 cover a cube evenly.
    probes = np.arange(_PROBES)[:, None] * 1.2207440846057595 ** -np.arange(1.0, 4.0) % 1
    radius, spacing = covalent_radii[atoms.numbers].max(), wigner_seitz_radius(atoms.get_volume(), len(atoms))

    def lonely(reach: float) -> float:
        return count_lonely(make_bins(atoms.positions, atoms.cell.array, reach), probes) / _PROBES

    if lonely(max(_VACUUM_RADII * radius, _GAS_RADII * spacing * (hot or spacing < _DENSE))) <= 1 / 500:
        return 1.0
    return min(max(1 - lonely(_MATTER_RADII * radius), (_MATTER_RADII * radius / spacing) ** 3 / 3), MOSTLY_FILLED)


def slabs_in(atoms: Atoms) -> tuple[int, int] | None:
    """The only edge that vacuum cuts, and how many slabs it leaves. None for bulk matter, a wire or a cluster."""
    width, found = _VACUUM_RADII * covalent_radii[atoms.numbers].max(), []
    for axis, (places, height) in enumerate(
        zip(atoms.get_scaled_positions().T, cell_heights(atoms.cell.array), strict=True)
    ):
        slices = int(8 * height / width) + 1
        if gaps := gaps_between(np.histogram(places, slices, (0, 1))[0] > 0, 8):
            found.append((axis, len(gaps)))
    return found[0] if len(found) == 1 else None


def strain_warning(first: Array, cell: Array) -> str | None:
    """A warning if `cell` is far from the one that the grid was chosen for."""
    strain = largest_strain(first, cell)
    if abs(strain) <= _LARGEST_STRAIN:
        return None
    return (
        f"the cell has strained by {strain:+.0%} since its grid was chosen, which changes the cutoff by "
        f"{(1 + strain) ** -2 - 1:+.0%}; start again from final.xyz for a new grid"
    )
