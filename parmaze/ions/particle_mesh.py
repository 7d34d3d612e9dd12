"""The structure factor by smooth particle-mesh Ewald (Essmann et al., J. Chem. Phys. 103, 8577).

Atoms are spread on the density's own grid with B-splines, and the splines' transform is divided
out. A rank handles only the atoms that touch its block. S is zero on Nyquist planes.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from parmaze.grid.grid import Grid
from parmaze.numerics.arrays import Array, RealField, ReciprocalField
from parmaze.numerics.jit import compiled, inlined
from parmaze.numerics.lanes import load, store, total, zeros_like

# A pseudopotential, unlike Ewald's Gaussians, reaches the edge of the grid, where aliases fall off
# only as a power of this order. It is a constant so that the inner loops unroll.
ORDER = 16
# Atoms are sorted into boxes of this many grid points along each axis, so that each finds its points in the cache.
_BOX = 8


class Located(NamedTuple):
    """Of `among` atoms, those that touch this rank's block, in the order of their boxes."""

    among: int
    atoms: Array
    corners: Array
    """Each one's first point, counted from the block's corner."""
    offsets: Array
    """Its place within a grid spacing, from −½ to ½."""


class ParticleMeshSum:
    """The structure factor by B-splines, which divides among ranks. It has the methods of `ExactSum`."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._precision = grid, grid.precision
        self._shape, self._block = np.array(grid.shape), np.array(grid.real_shape)
        self._origin = np.array([block.start for block in grid.real_block])
        self._pieces: Array = _spline_pieces().astype(grid.precision)
        self._unspread = [
            (~nyquist / np.sinc(index / n) ** ORDER).astype(grid.precision)
            for index, nyquist, n in zip(grid.indices, grid.nyquist, grid.shape, strict=True)
        ]
        # A spline is moved as one vector. A row that is shorter than that is repeated.
        self._repeats = math.ceil(ORDER / grid.shape[2])

    def locate(self, fractions: Array) -> Located:
        """The splines themselves are not worth their memory."""
        return Located(len(fractions), *_locate(fractions, self._shape, self._origin, self._block, self._pieces))

    def structure_factor(self, located: Located, out: ReciprocalField) -> None:
        grid = self._grid
        with grid.workspace as work:
            charge = work.real(self._precision)
            charge.fill(0)
            repeated = charge if self._repeats == 1 else np.tile(charge, self._repeats)
            _spread(located.corners, located.offsets, self._pieces, self._shape, repeated)
            if self._repeats > 1:
                repeated.reshape(*charge.shape[:2], self._repeats, -1).sum(axis=2, out=charge)
            grid.forward(charge, out)
        grid.comm.clock.counts["atoms_spread"] += len(located.atoms)
        _scale(out, *self._unspread)

    def gradients(self, located: Located, overwritten: ReciprocalField) -> Array:
        """This rank's part of ∂/∂s Σ_G Re(f* S) for each atom's fractional coordinates s. f is `overwritten`."""
        _scale(overwritten, *self._unspread)
        with self._grid.workspace as work:
            potential, gradients = work.real(self._precision), np.zeros((located.among, 3))
            self._grid.backward(overwritten, potential)
            repeated = potential if self._repeats == 1 else np.tile(potential, self._repeats)
            _gather(*located[1:], self._pieces, self._shape, repeated, gradients)
        return gradients


@compiled
def _scale(field: ReciprocalField, x: Array, y: Array, z: Array) -> None:
    for i in range(len(x)):
        for j in range(len(y)):
            row, factor = field[i, j], x[i] * y[j]
            for k in range(len(z)):
                row[k] = complex(row[k].real * (factor * z[k]), row[k].imag * (factor * z[k]))


@cache
def _spline_pieces() -> Array:
    """pieces[power, j]: the weight of an atom's j-th point as a polynomial in its offset t − ½."""
    t = np.polynomial.Polynomial([0.5, 1.0])
    weights = [t**0]
    for n in range(2, ORDER + 1):
        padded = [0 * t, *weights, 0 * t]
        weights = [((t + n - 1 - j) * padded[j] + (1 + j - t) * padded[j + 1]) / (n - 1) for j in range(n)]
    return np.ascontiguousarray(np.array([weight.coef for weight in weights]).T)


@compiled
def _locate(fractions: Array, shape: Array, origin: Array, block: Array, like: Array) -> tuple[Array, Array, Array]:
    """The arrays of `Located`, sorted by counting. The offsets have the precision of `like`."""
    boxes, firsts = np.zeros(len(fractions), np.int64), np.empty((len(fractions), 3), np.int32)
    sides = shape // _BOX + 1
    starts = np.zeros(sides[0] * sides[1] * sides[2] + 1, np.int32)
    for atom in range(len(fractions)):
        touches = True
        for axis in range(3):
            point = math.floor(fractions[atom, axis] * shape[axis]) + 1 - ORDER // 2 - origin[axis]
            while point < 0:
                point += shape[axis]
            firsts[atom, axis], boxes[atom] = point, boxes[atom] * sides[axis] + point // _BOX
            touches &= point < block[axis] or point + ORDER > shape[axis]
        boxes[atom] = boxes[atom] if touches else -1
        starts[boxes[atom] + 1] += touches
    for box in range(1, len(starts)):
        starts[box] += starts[box - 1]
    atoms, corners = np.empty(starts[-1], np.int32), np.empty((starts[-1], 3), np.int32)
    offsets = np.empty((starts[-1], 3), like.dtype)
    for atom in range(len(fractions)):
        if boxes[atom] >= 0:
            place = starts[boxes[atom]]
            starts[boxes[atom]] += 1
            atoms[place] = atom
            for axis in range(3):
                t = fractions[atom, axis] * shape[axis]
                corners[place, axis], offsets[place, axis] = firsts[atom, axis], t - math.floor(t) - 0.5
    return atoms, corners, offsets


@inlined
def _weigh(pieces: Array, offsets: Array, atom: int, weights: Array) -> None:
    """weights[0 or 1, axis, ORDER + j]: the weight of the atom's j-th point, or its slope. Beside them lie zeros."""
    for axis in range(3):
        value, t = load(pieces, (ORDER - 1) * ORDER, ORDER), offsets[atom, axis]
        slope = zeros_like(value)
        for power in range(ORDER - 2, -1, -1):
            slope, value = slope * t + value, value * t + load(pieces, power * ORDER, ORDER)
        store(weights, (3 * axis + 1) * ORDER, value)
        store(weights, (3 * axis + 10) * ORDER, slope)


@inlined
def _row_starts(first: int, whole: int, own: int, stride: int, starts: Array) -> None:
    """Along one axis: the flat index of each of the atom's points, or −1 if another rank holds it."""
    for j in range(ORDER):
        starts[j] = first * stride if first < own else -1
        first = first + 1 if first + 1 < whole else 0


@compiled
def _spread(corners: Array, offsets: Array, pieces: Array, shape: Array, charge: RealField) -> None:
    """charge += the B-spline of each atom, on this rank's block."""
    weights, planes, rows = (
        np.zeros((2, 3, 3 * ORDER), charge.dtype),
        np.empty(ORDER, np.int64),
        np.empty(ORDER, np.int64),
    )
    nx, ny, nz = charge.shape
    for atom in range(len(corners)):
        _weigh(pieces, offsets, atom, weights)
        _row_starts(corners[atom, 0], shape[0], nx, ny * nz, planes)
        _row_starts(corners[atom, 1], shape[1], ny, nz, rows)
        # A spline that passes the row's end is done in two parts, each padded with zeros.
        for first in range(corners[atom, 2], -ORDER, -nz):
            z = min(max(first, 0), nz - ORDER)
            along_z = load(weights, 7 * ORDER + z - first, ORDER)
            for i in range(ORDER):
                if planes[i] >= 0:
                    in_plane, corner = along_z * weights[0, 0, ORDER + i], planes[i] + z
                    for j in range(ORDER):
                        if rows[j] >= 0:
                            at = corner + rows[j]
                            store(charge, at, load(charge, at, ORDER) + in_plane * weights[0, 1, ORDER + j])


@compiled
def _gather(
    atoms: Array, corners: Array, offsets: Array, pieces: Array, shape: Array, potential: RealField, gradients: Array
) -> None:
    """Each atom gains the gradient of its spline's overlap with `potential`, in its fractional coordinates."""
    weights, planes, rows = (
        np.zeros((2, 3, 3 * ORDER), potential.dtype),
        np.empty(ORDER, np.int64),
        np.empty(ORDER, np.int64),
    )
    nx, ny, nz = potential.shape
    for atom in range(len(corners)):
        _weigh(pieces, offsets, atom, weights)
        _row_starts(corners[atom, 0], shape[0], nx, ny * nz, planes)
        _row_starts(corners[atom, 1], shape[1], ny, nz, rows)
        for first in range(corners[atom, 2], -ORDER, -nz):
            z = min(max(first, 0), nz - ORDER)
            along_z, slope_z = load(weights, 7 * ORDER + z - first, ORDER), load(weights, 16 * ORDER + z - first, ORDER)
            plain = by_x = by_y = zeros_like(along_z)
            for i in range(ORDER):
                if planes[i] >= 0:
                    value = slope = zeros_like(along_z)
                    for j in range(ORDER):
                        if rows[j] >= 0:
                            row = load(potential, planes[i] + z + rows[j], ORDER)
                            value, slope = (
                                value + row * weights[0, 1, ORDER + j],
                                slope + row * weights[1, 1, ORDER + j],
                            )
                    plain += value * weights[0, 0, ORDER + i]
                    by_x += value * weights[1, 0, ORDER + i]
                    by_y += slope * weights[0, 0, ORDER + i]
            gradients[atoms[atom], 0] += shape[0] * total(by_x * along_z)
            gradients[atoms[atom], 1] += shape[1] * total(by_y * along_z)
            gradients[atoms[atom], 2] += shape[2] * total(plain * slope_z)
