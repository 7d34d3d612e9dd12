"""Random positions in which no two atoms are close."""

import numpy as np

from parmaze.ions.neighbours import make_bins
from parmaze.ions.pair_sums import soft_repulsion
from parmaze.numerics.arrays import Array

# In Wigner-Seitz radii. Spheres of this diameter fill 51% of space, which they can without any order.
_DIAMETER = 1.6
# Each round removes this fraction of every overlap from each of its two atoms.
_PUSH, _ROUNDS = 0.4, 60


def disordered_positions(count: int, cell: Array, random: np.random.Generator) -> Array:
    """Random points that are pushed apart until, as in a liquid, hardly any pair is within 1.5 Wigner-Seitz radii."""
    positions = random.random((count, 3)) @ cell
    diameter = _DIAMETER * np.cbrt(3 * abs(np.linalg.det(cell)) / (4 * np.pi * count))
    for _ in range(_ROUNDS):
        positions += _PUSH * soft_repulsion(make_bins(positions, cell, diameter))
    return positions @ np.linalg.inv(cell) % 1 @ cell
