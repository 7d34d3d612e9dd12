"""Tells a flow from heat.

The atoms are divided into parcels: those that are in the same groups and, where matter streams, in the same slice of
the cell. A parcel's flow is the velocity u of its centre of mass, and the rest of its motion is heat:

    N_f k_B T = Σ m (v − u)²

Each parcel takes three degrees of freedom from N_f. So T is right on average also where nothing flows, as in the
profile-unbiased thermostat of Evans and Morriss, Phys. Rev. Lett. 56, 2172 (1986).
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from parmaze.grid.cell import cell_heights
from parmaze.numerics.arrays import Array
from parmaze.numerics.jit import compiled
from parmaze.values.tables import EVERY_ATOM

# A slice is as thick as the spacing of the atoms, or thicker if it would hold fewer than this many.
_LEAST_ATOMS = 4


class Slices(NamedTuple):
    """A division of the cell along one edge."""

    axis: int = 2
    number: int = 1

    @classmethod
    def across(cls, axis: int, cell: Array, atoms: int, filled: float) -> "Slices":
        """Those that resolve a shock. Matter fills the fraction `filled` of the cell."""
        spacing = np.cbrt(abs(np.linalg.det(cell)) * filled / atoms)
        return cls(axis, max(int(min(cell_heights(cell)[axis] / spacing, atoms / filled / _LEAST_ATOMS)), 1))

    def of(self, positions: Array, cell: Array) -> Array:
        """The slice of each atom."""
        return np.floor(positions @ (self.number * np.linalg.inv(cell)[:, self.axis])).astype(np.int64) % self.number


class Flow(NamedTuple):
    """The motion of each parcel at one step. Only coordinates that are free count."""

    parcels: Array
    """The parcel of each of this rank's atoms."""
    velocities: Array
    momenta: Array
    heat: Array
    """Σ m (v − u)²/2."""
    degrees: Array

    @classmethod
    def of(cls, parcels: Array, sums: Array) -> "Flow":
        """From `Parcels.sums`, summed over the ranks."""
        counts, masses, momenta, squares = sums.transpose(1, 0, 2)
        velocities = momenta / np.maximum(masses, 1e-300)
        heat = (np.maximum(squares - momenta * velocities, 0) * (counts > 1)).sum(axis=1) / 2
        return cls(parcels, velocities, momenta, heat, np.maximum(counts - 1, 0).sum(axis=1))

    @property
    def tensor(self) -> Array:
        """Σ M u ⊗ u over the parcels."""
        product = self.momenta.T @ self.velocities
        return (product + product.T) / 2

    def at_atoms(self) -> Array:
        """The flow's velocity at each of this rank's atoms."""
        return self.velocities.take(self.parcels, axis=0)


class Parcels:
    """How the atoms are divided. Making it is collective."""

    def __init__(
        self, count: int, groups: Mapping[str, Array], slices: Slices, gather: Callable[[Array], list[Array]]
    ) -> None:
        """`groups` mark this rank's `count` atoms. `gather` gives a value of every rank."""
        self.slices, marks = slices, np.array([np.ones(count, bool), *groups.values()]).T
        own, places = np.unique(marks, axis=0, return_inverse=True)
        kinds = np.unique(np.concatenate(gather(own)), axis=0)
        self._kinds = np.array([np.flatnonzero((kinds == row).all(axis=1))[0] for row in own], int)[places.ravel()]
        self.in_group = dict(zip([EVERY_ATOM, *groups], np.repeat(kinds, slices.number, axis=0).T, strict=True))
        """For each group, which parcels belong to it."""

    def sums(self, positions: Array, cell: Array, velocities: Array, masses: Array, free: Array) -> tuple[Array, Array]:
        """The parcel of each of this rank's atoms, and their sums[parcel, quantity, axis] of 1, m, m v and m v²."""
        parcels = self._kinds * self.slices.number
        if self.slices.number > 1:
            parcels += self.slices.of(positions, cell)
        return parcels, _sums(parcels, len(self.in_group[EVERY_ATOM]), velocities, masses, free)


@compiled
def _sums(parcels: Array, count: int, velocities: Array, masses: Array, free: Array) -> Array:
    sums = np.zeros((count, 4, 3))
    for atom, parcel in enumerate(parcels):
        for axis in range(3):
            if free[atom, axis]:
                mass, velocity = masses[atom], velocities[atom, axis]
                sums[parcel, 0, axis] += 1
                sums[parcel, 1, axis] += mass
                sums[parcel, 2, axis] += mass * velocity
                sums[parcel, 3, axis] += mass * velocity * velocity
    return sums
