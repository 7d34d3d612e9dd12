"""The FFT between a reciprocal field and a mesh that is finer along the first two axes, for `ions/nufft.py`.

The third axis stays in reciprocal space. So this is the second half of the path in `transform.py`, with the wave
numbers that the grid lacks dropped after each axis.
"""

import math

import numpy as np
from mpi4py_fft.pencil import Pencil

from parmaze.fft.serial import plan_pair
from parmaze.fft.transform import Transform
from parmaze.fft.workspace import complex_type, view_as
from parmaze.numerics.arrays import Array, ReciprocalField
from parmaze.numerics.jit import compiled


class OversampledTransform:
    """That FFT, and the finer mesh itself, which lies in the work arrays."""

    def __init__(
        self, transform: Transform, sizes: tuple[int, int], filters: tuple[Array, Array], precision: type
    ) -> None:
        """`filters` multiply the coefficients along each of the two axes, in the whole grid's order. Collective."""
        self._transform, reciprocal = transform, transform.reciprocal_pencil
        after = Pencil(reciprocal.subcomm, (sizes[0], *reciprocal.shape[1:]), 0)
        before = after.pencil(1)
        self.first_plane = before.substart[0]
        shape = (before.subshape[0], sizes[1], before.subshape[2])
        # One piece of memory serves in turn, and is the solvers' between calls, so that it is in the cache.
        memory = transform.workspace.past_first_slot(16 * max(math.prod(shape), math.prod(after.subshape)))
        self.mesh = view_as(memory, shape, kind := complex_type(precision))
        """This rank's planes of the finer mesh, by its wave numbers along the third axis."""
        self._columns = view_as(memory, after.subshape, kind)
        self._transpose = transform.new_transpose(before, after) if after.subcomm[1].size > 1 else None
        self._rows = self._columns if self._transpose is None else self._transpose.arrays[kind]
        self._x, self._y = (
            _Resampling(size, factors.astype(precision)) for size, factors in zip(sizes, filters, strict=True)
        )
        self._along_x = plan_pair(self._columns, self._columns, (0,), transform.planning)
        self._along_y = plan_pair(self.mesh, self.mesh, (1,), transform.planning)

    def forward(self, out: ReciprocalField) -> None:
        """out = filters · Σ mesh exp(−iG·r) over the first two axes. It overwrites `mesh`."""
        transform = self._transform
        assert transform.workspace.slots_taken <= 1
        transform.run(self._along_y[0], self.mesh, self.mesh)
        _pick(self.mesh, *self._y.coarse, self._rows)
        if self._transpose is not None:
            transform.run_transpose(self._transpose, self._transpose.forward, self._columns)
        transform.run(self._along_x[0], self._columns, self._columns)
        _pick(_planes(self._columns), *self._x.coarse, _planes(out))
        transform.count(single=out.itemsize == 8)

    def backward(self, field: ReciprocalField) -> None:
        """The adjoint of `forward`, into `mesh`."""
        transform = self._transform
        assert transform.workspace.slots_taken <= 1
        _pick(_planes(field), *self._x.fine, _planes(self._columns))
        transform.run(self._along_x[1], self._columns, self._columns)
        if self._transpose is not None:
            transform.run_transpose(self._transpose, self._transpose.backward, self._columns)
        _pick(self._rows, *self._y.fine, self.mesh)
        transform.run(self._along_y[1], self.mesh, self.mesh)
        transform.count(single=field.itemsize == 8)


class _Resampling:
    """The map between the wave numbers of the grid's axis and those of the finer one.

    `coarse` has, for each of the grid's, its place on the finer axis and its factor. `fine` is the inverse map, with a
    factor of zero for those that the grid lacks.
    """

    def __init__(self, size: int, factors: Array) -> None:
        n = len(factors)
        places = np.where(2 * np.arange(n) <= n, np.arange(n), np.arange(n) + size - n)
        self.coarse = places, factors
        self.fine = np.zeros(size, np.int64), np.zeros(size, factors.dtype)
        self.fine[0][places], self.fine[1][places] = np.arange(n), factors


def _planes(field: Array) -> Array:
    return field.reshape(1, len(field), -1)


@compiled
def _pick(source: Array, places: Array, factors: Array, out: Array) -> None:
    """out[:, j] = factors[j]·source[:, places[j]]. The two may start at one address."""
    x, y = source.view(factors.dtype), out.view(factors.dtype)
    blocks, rows, length = y.shape
    grows = rows > x.shape[1]
    for n in range(blocks):
        for m in range(rows):
            i, j = (blocks - 1 - n, rows - 1 - m) if grows else (n, m)
            block, row, place, factor = np.uint64(i), np.uint64(j), np.uint64(places[j]), factors[j]
            for k in range(length):
                y[block, row, k] = factor * x[block, place, k] if factor else factor
