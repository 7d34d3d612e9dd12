"""The grid of one cell: fields, wave vectors and sums over G.

Real fields are divided along the first axis, and along the second in pencils. Reciprocal fields are
divided along the second axis, and along the halved third in pencils.

On a Nyquist plane the sign of an index is arbitrary. There, whatever is odd in that index is zero:
its part of a gradient, and its cross terms in |G|².
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parmaze.fft.layout import process_mesh
from parmaze.fft.pipelined import PipelinedTransform
from parmaze.fft.transform import Transform, is_pipelined
from parmaze.fft.workspace import aligned_bytes, complex_type, view_as, zeros
from parmaze.grid.hermitian import HermitianSymmetry
from parmaze.grid.vectors import overlap, tile_copies
from parmaze.numerics.arrays import Array, RadialField, RealField, ReciprocalField, Shape
from parmaze.numerics.radial import SQUARE, Profile
from parmaze.numerics.radial_table import WaveVectors, fill, fill_profile, new_table
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.orphans import close_when_orphaned

# In low-memory mode, kernels are looked up for about this many points at a time, which stay in the cache.
_BATCH = 2**14


class Divisible(NamedTuple):
    """A reciprocal field in the grid's precision, and two in single precision that share its memory."""

    whole: ReciprocalField
    first: ReciprocalField
    second: ReciprocalField


class Grid:
    """The points and wave vectors of one cell, and this rank's block of them.

    With `low_memory`, kernels are not stored, and `plane_groups` are the few planes for which they are looked up at a
    time. Otherwise it has one group with every plane.
    """

    def __init__(
        self,
        comm: Communicator,
        cell: Array,
        shape: Shape,
        decomposition: str = "auto",
        transpose: str = "auto",
        planning: str = "estimate",
        low_memory: bool = False,
        precision: type = np.float64,
    ) -> None:
        self.comm, self.shape, self.points = comm, shape, math.prod(shape)
        self.precision = precision
        """That of the stored kernels, and of the fields in which the gradient and the forces are evaluated."""
        self.mesh = process_mesh(shape, comm.size, decomposition)
        kind = PipelinedTransform if is_pipelined(self.mesh, transpose, low_memory) else Transform
        self.transform = kind(comm, shape, self.mesh, transpose, planning)
        close_when_orphaned(comm, self, self.transform.close)
        self.forward, self.backward = self.transform.forward, self.transform.backward
        self.backward_from = self.transform.backward_from
        self.transform_each, self.workspace = self.transform.each, self.transform.workspace
        real, reciprocal = self.transform.real_pencil, self.transform.reciprocal_pencil
        self.real_shape, self.real_block = real.subshape, _block(real.substart, real.subshape)
        self.reciprocal_shape = reciprocal.subshape
        self.reciprocal_block = _block(reciprocal.substart, reciprocal.subshape)
        self.whole_reciprocal_shape = reciprocal.shape
        self.holds_origin = not any(reciprocal.substart)

        signed = [(np.arange(n) + (n - 1) // 2) % n - (n - 1) // 2 for n in shape]
        self.indices = [index[block] for index, block in zip(signed, self.reciprocal_block, strict=True)]
        self.nyquist = [2 * index == n for index, n in zip(self.indices, shape, strict=True)]
        self._whole = [index.astype(float) for index in self.indices]
        self._odd = [np.where(flag, 0.0, index) for index, flag in zip(self.indices, self.nyquist, strict=True)]
        self.multiplicity = np.where(self._odd[2] == 0, 1.0, 2.0)
        self.copies = tile_copies(self.multiplicity)
        self.symmetrise = HermitianSymmetry(reciprocal, np.flatnonzero(self._odd[2] == 0), comm.clock).symmetrise
        self.low_memory = low_memory
        count = max(1, _BATCH // math.prod(self.reciprocal_shape[1:])) if low_memory else shape[0]
        self.plane_groups = [slice(start, min(start + count, shape[0])) for start in range(0, shape[0], count)]
        self.set_cell(cell)

    def set_cell(self, cell: Array) -> None:
        self.cell = np.array(cell, dtype=float)
        self.volume = abs(float(np.linalg.det(self.cell)))
        self.inverse_cell = np.linalg.inv(self.cell)
        self.reciprocal_cell = 2 * math.pi * self.inverse_cell.T
        self._wave_parts: dict[tuple[int, type, float], tuple[Array, Array, Array]] = {}
        self._metric = self.reciprocal_cell @ self.reciprocal_cell.T

    def close(self) -> None:
        """Free the communicators and windows. Collective."""
        self.transform.close()

    def new_real(self, precision: type = np.float64) -> RealField:
        return zeros(self.real_shape, precision)

    def new_reciprocal(self, precision: type = np.float64) -> ReciprocalField:
        return zeros(self.reciprocal_shape, complex_type(precision))

    def new_divisible(self) -> Divisible:
        memory, shape = aligned_bytes(2 * (half := self.workspace.half_slot)), self.reciprocal_shape
        whole = view_as(memory, shape, complex_type(self.precision))
        return Divisible(whole, view_as(memory, shape, np.complex64), view_as(memory[half:], shape, np.complex64))

    def to_real(self, field: ReciprocalField, out: RealField | None = None) -> RealField:
        """The inverse transform, leaving `field` as it is."""
        precision = field.real.dtype.type
        out = self.new_real(precision) if out is None else out
        with self.workspace as work:
            self.backward_from(field, work.reciprocal(precision), out)
        return out

    def to_reciprocal(self, field: RealField, out: ReciprocalField | None = None) -> ReciprocalField:
        """The coefficients a_G of a real array, leaving that array as it is."""
        out = self.new_reciprocal(field.dtype.type) if out is None else out
        with self.workspace as work:
            self.forward(np.multiply(field, 1 / self.points, out=work.real(field.dtype.type)), out)
        return out

    def dot(self, a: ReciprocalField, b: ReciprocalField) -> float:
        """Σ_G a* b, which is the mean over space of a(r) b(r)."""
        return self.comm.sum(overlap(a, b, self.copies))[0]

    def set_origin(self, field: ReciprocalField | RadialField, value: float) -> None:
        if self.holds_origin:
            field[0, 0, 0] = value

    def clear_nyquist(self, field: ReciprocalField) -> None:
        field[self.nyquist[0]] = field[:, self.nyquist[1]] = field[:, :, self.nyquist[2]] = 0

    def wave_parts(self, axis: int, precision: type = np.float64, divisor: float = 1.0) -> tuple[Array, Array, Array]:
        """What each of the three indices adds to G_axis/divisor, such that iG is a Cartesian derivative."""
        if (key := (axis, precision, divisor)) not in self._wave_parts:
            parts = zip(self.reciprocal_cell[:, axis], self._odd, strict=True)
            x, y, z = ((b * odd / divisor).astype(precision) for b, odd in parts)
            self._wave_parts[key] = x, y, z
        return self._wave_parts[key]

    def wave_component(self, axis: int) -> Array:
        x, y, z = np.ix_(*self.wave_parts(axis))
        return x + y + z

    def wave_vectors(self, planes: slice, unit: float = 1.0, cell: Array | None = None) -> WaveVectors:
        """Those of some planes, with |G| in this unit. They belong to `cell`, or else to the present one."""
        (x, y, z), (ox, oy, oz) = self._whole, self._odd
        metric = self._metric if cell is None else 4 * math.pi**2 * np.linalg.inv(cell @ cell.T)
        return WaveVectors((x[planes], y, z), (ox[planes], oy, oz), metric / unit**2)

    def wave_numbers(self, planes: slice, cell: Array) -> RadialField:
        wave_vectors = self.wave_vectors(planes, cell=cell)
        out = np.empty((len(wave_vectors.whole[0]), *self.reciprocal_shape[1:]))
        fill_profile(SQUARE, wave_vectors, np.array([1.0, 0, 0]), False, out)
        return np.sqrt(out, out=out)

    def waves_within(self, reach: Array) -> tuple[Array, Array]:
        """The flat places and the indices of this block's waves within `reach`, off the Nyquist planes."""
        near = [np.flatnonzero((abs(m) <= r) & ~n) for m, r, n in zip(self.indices, reach, self.nyquist, strict=True)]
        places = [axis.ravel() for axis in np.meshgrid(*near, indexing="ij")]
        miller = np.stack([m[place] for m, place in zip(self.indices, places, strict=True)], axis=1)
        return np.ravel_multi_index(places, self.reciprocal_shape), miller

    def radial(
        self, function: Callable[[Array], Array], precision: type = np.float64, cell: Array | None = None
    ) -> RadialField:
        """`function(|G|)` on this block, in this cell or the present one. It must be smooth, and finite at zero."""
        wave_vectors = self.wave_vectors(slice(None), cell=cell)
        out: Array = np.empty(self.reciprocal_shape, precision)
        least, *_, most = np.linalg.eigvalsh(
            wave_vectors.metric
        )  # Bounds on |G|² over the sum of the indices' squares.
        table = new_table(Profile(function), least / 2, most * float(np.square(self.shape).sum()) / 2)
        fill(table, wave_vectors, np.array([1.0, 0, 0]), False, out)
        return out


def _block(starts: tuple[int, ...], counts: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(start, start + count) for start, count in zip(starts, counts, strict=True))
