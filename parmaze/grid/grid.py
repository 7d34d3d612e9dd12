"""The grid of one cell: fields, wave vectors and sums over G.

Real fields are divided along the first axis, and along the second in pencils. Reciprocal fields are
divided along the second axis, and along the halved third in pencils.

On a Nyquist plane the sign of an index is arbitrary. There, whatever is odd in that index is zero:
its part of a gradient, and its cross terms in |G|².
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from parmaze.arrays import Array, RadialField, RealField, ReciprocalField, Shape, inverse_square
from parmaze.grid.hermitian import Mirror
from parmaze.grid.layout import process_mesh
from parmaze.grid.transform import Transform
from parmaze.grid.vectors import overlap, tile_copies
from parmaze.grid.workspace import complex_type, zeros
from parmaze.parallel.orphans import close_when_orphaned
from parmaze.parallel.team import Team

RadialFunction = Callable[[Array], Array]
# Functions of |G| are evaluated on about this many points at a time, to bound their temporaries.
_BATCH = 2**16


class Grid:
    def __init__(
        self,
        team: Team,
        cell: Array,
        shape: Shape,
        decomposition: str = "auto",
        exchange: str = "auto",
        planning: str = "estimate",
    ) -> None:
        self.team, self.shape, self.points = team, shape, math.prod(shape)
        self.mesh = process_mesh(shape, team.size, decomposition)
        self.transform = Transform(team, shape, self.mesh, exchange, planning)
        close_when_orphaned(team, self, self.transform.close)
        self.forward, self.backward = self.transform.forward, self.transform.backward
        self.workspace = self.transform.workspace
        real, reciprocal = self.transform.real_pencil, self.transform.reciprocal_pencil
        self.real_shape, self.real_block = real.subshape, _block(real.substart, real.subshape)
        self.reciprocal_shape = reciprocal.subshape
        self.reciprocal_block = _block(reciprocal.substart, reciprocal.subshape)
        self.whole_reciprocal_shape = reciprocal.shape
        self.holds_origin = not any(reciprocal.substart)

        signed = [(np.arange(n) + (n - 1) // 2) % n - (n - 1) // 2 for n in shape]
        self.indices = [index[block] for index, block in zip(signed, self.reciprocal_block, strict=True)]
        self.nyquist = [2 * index == n for index, n in zip(self.indices, shape, strict=True)]
        self._odd = [np.where(flag, 0, index) for index, flag in zip(self.indices, self.nyquist, strict=True)]
        self.multiplicity = np.where(self._odd[2] == 0, 1.0, 2.0)
        self.copies = tile_copies(self.multiplicity)
        self.symmetrise = Mirror(reciprocal, np.flatnonzero(self._odd[2] == 0), team.clock).symmetrise
        self.set_cell(cell)

    def set_cell(self, cell: Array) -> None:
        self.cell = np.array(cell, dtype=float)
        self.volume = abs(float(np.linalg.det(self.cell)))
        self.inverse_cell = np.linalg.inv(self.cell)
        self.reciprocal_cell = 2 * math.pi * self.inverse_cell.T

    def close(self) -> None:
        """Free the communicators and windows. Collective."""
        self.transform.close()

    def new_real(self, precision: type = np.float64) -> RealField:
        return zeros(self.real_shape, precision)

    def new_reciprocal(self, precision: type = np.float64) -> ReciprocalField:
        return zeros(self.reciprocal_shape, complex_type(precision))

    def to_real(self, field: ReciprocalField, out: RealField | None = None) -> RealField:
        """The inverse transform, leaving `field` as it is."""
        precision = field.real.dtype.type
        out = self.new_real(precision) if out is None else out
        with self.workspace as work:
            spent = work.reciprocal(precision)
            spent[...] = field
            self.backward(spent, out)
        return out

    def to_reciprocal(self, field: RealField, out: ReciprocalField | None = None) -> ReciprocalField:
        """The coefficients of any real array."""
        out = self.new_reciprocal(field.dtype.type) if out is None else out
        with self.workspace as work:
            self.forward(np.multiply(field, 1 / self.points, out=work.real(field.dtype.type)), out)
        return out

    def dot(self, a: ReciprocalField, b: ReciprocalField) -> float:
        """Σ_G a* b, which is the mean over space of a(r) b(r)."""
        return self.team.sum(overlap(a, b, self.copies))[0]

    def set_origin(self, field: ReciprocalField | RadialField, value: float) -> None:
        if self.holds_origin:
            field[0, 0, 0] = value

    def clear_nyquist(self, field: ReciprocalField) -> None:
        field[self.nyquist[0]] = field[:, self.nyquist[1]] = field[:, :, self.nyquist[2]] = 0

    def wave_component(self, axis: int) -> Array:
        """The Cartesian component G_axis, such that iG is a derivative."""
        x, y, z = np.ix_(*self._odd)
        b = self.reciprocal_cell[:, axis]
        return b[0] * x + b[1] * y + b[2] * z

    def _index_products(self, rows: slice) -> dict[tuple[int, int], Array]:
        whole = np.ix_(self.indices[0][rows], *self.indices[1:])
        odd = np.ix_(self._odd[0][rows], *self._odd[1:])
        return {(i, j): whole[i] ** 2 if i == j else odd[i] * odd[j] for i in range(3) for j in range(i, 3)}

    def _batches(self) -> Iterator[tuple[slice, Array]]:
        """Groups of planes, with their |G|."""
        metric = self.reciprocal_cell @ self.reciprocal_cell.T
        count = max(1, _BATCH // math.prod(self.reciprocal_shape[1:]))
        for start in range(0, self.shape[0], count):
            rows = slice(start, start + count)
            products = self._index_products(rows).items()
            yield rows, np.sqrt(sum((1 + (i != j)) * metric[i, j] * p for (i, j), p in products))

    def radial(self, function: RadialFunction, precision: type = np.float64) -> RadialField:
        """`function(|G|)` on this block. The function must be finite at zero."""
        out: Array = np.empty(self.reciprocal_shape, precision)
        for rows, q in self._batches():
            out[rows] = function(q)
        return out

    def strain_sum(self, slope: RadialFunction, a: ReciprocalField, b: ReciprocalField) -> Array:
        """This block's part of d/dε Σ_G K(|G|) Re(a* b) at fixed a and b, where slope = q dK/dq."""
        moments = np.zeros((3, 3))
        for rows, q in self._batches():
            weight = slope(q) * inverse_square(q) * (a[rows].conj() * b[rows]).real * self.multiplicity
            marginals = [weight.sum(axis=axis, keepdims=True) for axis in range(3)]
            for (i, j), product in self._index_products(rows).items():
                moments[i, j] += np.sum(marginals[min({0, 1, 2} - {i, j})] * product)
        moments += np.triu(moments, 1).T
        return -self.reciprocal_cell.T @ moments @ self.reciprocal_cell


def _block(starts: tuple[int, ...], counts: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(start, start + count) for start, count in zip(starts, counts, strict=True))
