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


def standard_form(cell: Array) -> tuple[Array, Array]:
    """Lower-triangular edges with a positive diagonal, and the rotation R that takes a row vector v there as v R.

    A left-handed cell has its third edge reversed, which is the same lattice.
    """
    edges = cell * np.c_[[1, 1, np.sign(np.linalg.det(cell))]]
    if not np.triu(edges, 1).any() and np.all(np.diag(edges) > 0):
        return edges, np.eye(3)
    rotation, upper = np.linalg.qr(edges.T)
    signs = np.sign(np.diag(upper))
    return upper.T * signs, rotation * signs


def gaps_between(occupied: Array, least: int) -> list[float]:
    """The middle of each run of at least so many empty slices of a periodic cell, in slices, from the longest run."""
    full = np.flatnonzero(occupied)
    lengths = np.diff(full, append=full[:1] + len(occupied)) - 1
    order = np.argsort(-lengths, kind="stable")
    return ((full + 1 + lengths / 2) % len(occupied))[order][lengths[order] >= least].tolist()
