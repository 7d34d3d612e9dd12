"""The bond order q̄₆ of each atom, and whether it is that of a crystal.

Steinhardt's q₆ is (4π/13 Σ_m |q_6m|²)^½, where q_6m is the mean of Y_6m over an atom's bonds. For q̄₆ that is averaged
again over its neighbours, as by Lechner and Dellago, J. Chem. Phys. 129, 114707 (2008). Twelve neighbours find fcc, hcp
and bcc, and four find diamond. freud computes it.
"""

from typing import NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce

from parmaze.grid.cell import cell_heights, standard_form
from parmaze.numerics.arrays import Array

# By the number of neighbours: the q̄₆ that parts a hot crystal's atoms from a liquid's.
_THRESHOLDS = {12: 0.28, 4: 0.5}
# In spacings of the atoms: how far a neighbour may be. That takes in the second shell, which a surface's atoms need.
REACH = 1.7
# In Å. No metal's atoms are further apart.
_LARGEST_SPACING = 5.0


class BondOrder(NamedTuple):
    """For each atom: its q̄₆ over twelve neighbours, and whether it is crystalline."""

    q6: Array
    crystalline: Array


def bond_order(positions: Array, cell: Array, spacing: float | None = None) -> BondOrder:
    """In Å. `spacing` is the cube root of an atom's volume, and is by default that of the cell.

    An atom that lacks its neighbours, as in a vapour, has no order. A thin cell is repeated, since freud sees only the
    nearest image of an atom.
    """
    import freud

    count, cell = len(positions), np.array(minkowski_reduce(cell)[0])
    if not count:
        return BondOrder(np.zeros(0), np.zeros(0, bool))
    reach = REACH * (spacing or min(np.cbrt(abs(np.linalg.det(cell)) / count), _LARGEST_SPACING))
    repeat = np.ceil(2.05 * reach / cell_heights(cell)).astype(int)
    shifts = np.indices(repeat.tolist()).reshape(3, -1).T @ cell
    positions = (shifts[:, None] + positions).reshape(-1, 3)
    edges, rotation = standard_form(repeat[:, None] * cell)
    box = freud.Box.from_matrix(edges.T)
    system, orders = freud.AABBQuery(box, box.wrap(positions @ rotation)), {}
    for neighbours in _THRESHOLDS:
        query = {"mode": "nearest", "num_neighbors": neighbours, "r_max": reach, "exclude_ii": True}
        bonds = system.query(system.points, query).toNeighborList()
        order = freud.order.Steinhardt(6, average=True).compute(system, bonds).particle_order
        orders[neighbours] = np.where(bonds.neighbor_counts == neighbours, np.nan_to_num(order), 0.0)[:count]
    return BondOrder(orders[12], np.any([orders[number] > least for number, least in _THRESHOLDS.items()], axis=0))
