"""Measures of a periodic cell, whose rows are its three edges."""

import numpy as np

from parmaze.numerics.arrays import Array


def cell_heights(cell: Array) -> Array:
    """The distances between opposite faces."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def largest_strain(first: Array, cell: Array) -> float:
    """The principal strain of largest size that takes the cell `first` to `cell`. It is negative for compression."""
    strains = np.linalg.svd(np.linalg.solve(first, cell), compute_uv=False) - 1
    return float(strains[np.argmax(np.abs(strains))])


def wigner_seitz_radius(volume: float, atoms: float) -> float:
    return float((3 * volume / (4 * np.pi * atoms)) ** (1 / 3))
