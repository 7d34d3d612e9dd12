"""The atoms of a calculation: what all ranks know of the whole system, and each rank's own atoms."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols
from ase.formula import Formula
from ase.units import kB

from parmaze.grid.cell import wigner_seitz_radius
from parmaze.io.structures.common import check_count
from parmaze.numerics.arrays import Array, Shape
from parmaze.parallel.partition import PIECE
from parmaze.setup.first_flow import FirstFlow, first_flow
from parmaze.setup.geometry import slabs_in
from parmaze.units import AMU, ANGSTROM, ASE_VELOCITY, EV, KELVIN, KG_PER_M3

# Tables of standard atomic weights differ by less than this fraction.
_UNUSUAL_MASS = 0.003
# An atom of caesium, the largest, has 115 Å³. Matter with this much for each is a gas, or has a wrong unit.
_THIN_VOLUME = 1e4 * ANGSTROM**3


class StructureFacts(NamedTuple):
    """What a structure holds beside its positions. The names are keys of `summary.json`."""

    unusual_masses_u: dict[str, list[float]]
    """By element: up to five masses that differ from its standard one."""
    fixed_atoms: int
    partly_fixed_atoms: int
    velocities_K: float | None
    """The temperature of its velocities, if it has any. A flow does not count."""


@dataclass(frozen=True)
class System:
    """What every rank knows of all the atoms: how many there are of each element, their cell in bohr, and more."""

    counts: dict[str, int]
    cell: Array
    filled: float
    """The fraction of the cell that is not vacuum."""
    facts: StructureFacts
    lightest: float
    mass: float
    """The least mass and the sum of all, in u."""
    copied: bool = False
    """Whether it repeats a cell with velocities, whose copies would move alike for ever."""
    fastest: float = 0.0
    """The largest kinetic energy of an atom, in Hartree."""
    flow: FirstFlow | None = None
    slabs: tuple[int, int] | None = None
    """If its matter lies in slabs: the edge that crosses them, and their number."""

    @property
    def count(self) -> int:
        return sum(self.counts.values())

    @property
    def formula(self) -> str:
        return Formula.from_dict(self.counts).format("hill")

    @property
    def flow_axis(self) -> int | None:
        return self.flow.axis if self.flow else None

    @property
    def vacuum(self) -> bool:
        return self.filled < 1

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @property
    def radius(self) -> float:
        """The Wigner-Seitz radius of an atom, not counting vacuum."""
        return wigner_seitz_radius(self.volume * self.filled, self.count)


def thinness_hint(system: System) -> str:
    """A sentence to end the refusal of a grid that is too large, if the cause is that the cell is nearly empty."""
    if system.volume < _THIN_VOLUME * system.count:
        return ""
    density, spacing = system.mass * AMU / system.volume, (system.volume / system.count) ** (1 / 3)
    return (
        f". The matter has only {density / (1e3 * KG_PER_M3):.2g} g/cm³, with {spacing / ANGSTROM:.3g} Å from atom to "
        "atom, and the grid must fill all that space: check system.density, system.lattice_constant or the cell"
    )


class LocalAtoms(NamedTuple):
    """A range of the atoms, such as those that one rank owns, in ASE's units."""

    numbers: Array
    masses: Array
    free: Array
    positions: Array
    momenta: Array


class Supercell:
    """A cell and its repeats, on the root rank. It gives any range of atoms without ever holding all the copies."""

    def __init__(self, atoms: Atoms, repeat: Shape = (1, 1, 1)) -> None:
        self.atoms, self.repeat, self.copies = atoms, repeat, math.prod(repeat)
        self.count = len(atoms) * self.copies
        check_count(self.count)
        self._one = LocalAtoms(
            atoms.numbers, atoms.get_masses(), atoms.arrays["free"], atoms.positions, atoms.get_momenta()
        )

    def rows(self, rows: slice) -> LocalAtoms:
        copy, atom = np.divmod(np.arange(rows.start, rows.stop), len(self.atoms))
        picked = LocalAtoms(*(values[atom] for values in self._one))
        shifts = np.column_stack(np.unravel_index(copy, self.repeat)) @ self.atoms.cell.array
        return picked._replace(positions=picked.positions + shifts)

    def whole(self) -> Atoms:
        atoms = self.atoms.repeat(self.repeat)
        for key in ("parmaze_notes", "parmaze_origin", "parmaze_repeated"):
            atoms.info.pop(key, None)
        return atoms

    def fingerprint(self) -> list[float]:
        """Numbers that tell these atoms from any others. They depend on content alone, so a file may move or be saved
        anew between jobs.
        """
        sums = np.zeros((3, 11))
        for start in range(0, self.count, PIECE):
            rows = self.rows(slice(start, min(start + PIECE, self.count)))
            columns = np.column_stack([rows.positions, rows.momenta, rows.numbers, rows.masses, rows.free])
            sums += fingerprint_weights(start, len(columns)) @ columns
        return [
            self.count,
            *(self.atoms.cell.array * np.c_[list(self.repeat)]).ravel().tolist(),
            *sums.ravel().tolist(),
        ]

    def system(self, filled: float) -> System:
        numbers, masses, free, positions, momenta = self._one
        flow, velocities = None, momenta / masses[:, None] * ASE_VELOCITY
        if momenta.any():
            flow = first_flow(positions, self.atoms.cell.array, velocities, masses * AMU, free, filled)
        slabs = slabs_in(self.atoms) if filled < 1 else None
        counts = {
            chemical_symbols[z]: int(n) * self.copies
            for z, n in zip(*np.unique(numbers, return_counts=True), strict=True)
        }
        odd = np.abs(masses / atomic_masses[numbers] - 1) > _UNUSUAL_MASS
        unusual = {
            chemical_symbols[z]: np.unique(masses[odd & (numbers == z)].round(4))[:5].tolist()
            for z in np.unique(numbers[odd])
        }
        facts = StructureFacts(
            unusual_masses_u=unusual,
            fixed_atoms=int(np.sum(~free.any(axis=1))) * self.copies,
            partly_fixed_atoms=int(np.sum(free.any(axis=1) & ~free.all(axis=1))) * self.copies,
            velocities_K=flow.temperature / KELVIN if flow else _temperature(masses, free, momenta),
        )
        return System(
            counts=counts,
            cell=self.atoms.cell.array * np.c_[list(self.repeat)] * ANGSTROM,
            filled=filled,
            facts=facts,
            lightest=float(masses.min()),
            mass=float(masses.sum()) * self.copies,
            copied=(self.copies > 1 or "parmaze_repeated" in self.atoms.info) and facts.velocities_K is not None,
            fastest=float(np.max(np.sum(free * momenta**2, axis=1) / (2 * masses))) * EV,
            flow=flow,
            slabs=slabs and (slabs[0], slabs[1] * self.repeat[slabs[0]]),
        )


def _temperature(masses: Array, free: Array, momenta: Array) -> float | None:
    """In K, without the drift of the centre of mass along axes where nothing is fixed. None for atoms at rest."""
    moving, drifts = free * momenta, free.all(axis=0)
    if not moving.any():
        return None
    twice_kinetic = np.sum(moving**2 / masses[:, None]) - np.sum((drifts * moving.sum(axis=0)) ** 2) / masses.sum()
    return max(float(twice_kinetic / kB / max(free.sum() - drifts.sum(), 1)), 0.0)


def fingerprint_weights(start: int, count: int) -> Array:
    """Three rows of weights for these atoms. Each atom has its own, so that moving or swapping any of them shows."""
    return np.cos(np.arange(start + 1, start + count + 1) * np.c_[[0.0, 1.0, math.sqrt(2)]])
