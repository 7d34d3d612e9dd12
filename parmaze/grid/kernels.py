"""Functions of |G| on a grid, and their products with reciprocal fields, which are convolutions in real space.

A low-memory grid stores no kernel. It looks each one up again at every use, a few planes at a time.
"""

from collections.abc import Sequence

import numpy as np

from parmaze.grid import vectors
from parmaze.grid.grid import Grid
from parmaze.numerics.arrays import Array, RadialField, ReciprocalField
from parmaze.numerics.radial import Kernel
from parmaze.numerics.radial_table import fill_profile, moments, tabulate_profile


def kernel_bytes(low_memory: bool, precision: type) -> float:
    """The memory of one `GridKernel`, in bytes per grid point."""
    return 0 if low_memory else np.dtype(precision).itemsize / 2


class GridKernel:
    """A sum of kernels on this rank's block."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._kernels, self._mix = grid, list[Kernel](), np.array([1.0, 0, 0])
        self._values: RadialField = np.zeros((grid.plane_groups[0].stop, *grid.reciprocal_shape[1:]), grid.precision)

    def set(self, kernels: Sequence[Kernel], mix: Sequence[float] | Array = (1.0, 0.0, 0.0)) -> "GridKernel":
        """Make it the sum of these kernels, in the grid's present cell.

        `mix` gives the weights of K, tK′ and t²K″, where t ∝ q². The last two serve derivatives in a kernel's scale.
        It may have a row for each kernel.
        """
        self._kernels, self._mix = list(kernels), np.broadcast_to(np.array(mix, float), (len(kernels), 3))
        if not self._grid.low_memory:
            self._fill(self._grid.plane_groups[0], self._values)
        return self

    def _fill(self, planes: slice, out: RadialField) -> RadialField:
        for index, kernel in enumerate(self._kernels):
            wave_vectors = self._grid.wave_vectors(planes, kernel.unit)
            fill_profile(kernel.profile, wave_vectors, kernel.amplitude * self._mix[index], index > 0, out)
        return out

    def on(self, planes: slice) -> RadialField:
        """Its values on one of the grid's `plane_groups`, until the next call."""
        return self._fill(planes, self._values[: planes.stop - planes.start]) if self._grid.low_memory else self._values

    def whole(self) -> RadialField:
        return self._fill(slice(None), np.empty(self._grid.reciprocal_shape))


Product = tuple[float, GridKernel, ReciprocalField]
"""A weight, a kernel and the field that they multiply."""


def add_products(
    grid: Grid, out: ReciprocalField, keep: float, products: Sequence[Product], partner: ReciprocalField
) -> list[float]:
    """out = keep·out + Σ products. Returns this block's overlap of each product with `partner`.

    The sums are in double precision.
    """
    if not products:
        vectors.combine(out, keep, 0.0, partner)
    overlaps = [0.0] * (len(products) + 1)
    for planes in grid.plane_groups:
        parts = [(weight, kernel.on(planes), field[planes]) for weight, kernel, field in products]
        for index in range(0, len(parts), 2):  # Two in each pass over memory. A last one is paired with a zero.
            one = parts[index]
            other = parts[index + 1] if index + 1 < len(parts) else (0.0, *one[1:])
            kept = 1.0 if index else keep
            sums = vectors.add_two_products(out[planes], kept, *one, *other, partner[planes], grid.copies)
            overlaps[index], overlaps[index + 1] = overlaps[index] + sums[0], overlaps[index + 1] + sums[1]
    return overlaps[:-1]


def convolve(grid: Grid, out: ReciprocalField, keep: float, products: Sequence[Product]) -> None:
    """out = keep·out + Σ products, in any precision."""
    for planes in grid.plane_groups:
        for index, (weight, kernel, field) in enumerate(products):
            vectors.multiply(out[planes], 1.0 if index else keep, weight, kernel.on(planes), field[planes])
    if not products and keep != 1:
        vectors.combine(out, keep, 0.0, out)


def kernel_overlap(grid: Grid, a: ReciprocalField, kernel: GridKernel, b: ReciprocalField) -> float:
    """This block's Σ_G K Re(a* b)."""
    return sum(vectors.weighted_overlap(a[p], kernel.on(p), b[p], grid.copies) for p in grid.plane_groups)


def strained_overlap(grid: Grid, a: ReciprocalField, kernel: Kernel, b: ReciprocalField) -> tuple[float, Array]:
    """This block's Σ_G K Re(a* b), and the derivative of that sum in a strain ε that changes only |G|."""
    sums, wave_vectors = np.zeros((3, 3)), grid.wave_vectors(slice(None), kernel.unit)
    total = moments(tabulate_profile(kernel.profile), wave_vectors, grid.multiplicity, a, b, sums)
    sums[[1, 2, 2], [0, 0, 1]] = sums[[0, 0, 1], [1, 2, 2]]
    by_wave_vectors = -2 * kernel.amplitude / kernel.unit**2 * grid.reciprocal_cell.T @ sums @ grid.reciprocal_cell
    return kernel.amplitude * total, by_wave_vectors
