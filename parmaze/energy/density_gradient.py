"""The density's gradient, for the terms that depend on it (Appendix A of the MaZe paper).

N is the density n, or n + core. The field that is differentiated is y = N. With vacuum it is y = √N, which stays
accurate where N is tiny. The tables take N and p = |∇N|²/N^(8/3). That is p = r·σ with σ = |∇y|², where r = N^(−8/3)
for y = N and r = 4N^(−5/3) for y = √N.

For an energy density e(x, σ), define a = 2e_σ, b = 2e_xσ, c = 4e_σσ and t = ∇y·∇δy. The flux is ∂e/∂∇y = a∇y, and

    gradient:         e_x − ∇·flux
    Hessian product:  e_xx δx + b t − ∇·[(b δx + c t)∇y + a ∇δy]

In each, the divergence is a potential of y.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parmaze.energy.evaluator import Accumulator, Curvatures, Representation
from parmaze.functionals.term_types import Power
from parmaze.grid.derivatives import differentiate, negative_divergence
from parmaze.grid.grid import Grid
from parmaze.numerics.arrays import Array
from parmaze.numerics.bits import inverse_cube_root
from parmaze.numerics.jit import compiled
from parmaze.numerics.semilocal_table import THINNEST

# Points at a time. What is computed for them stays in the core's own cache.
BATCH = 4096
# Within single precision's range.
_LARGEST = 1e30


class Batch(NamedTuple):
    """A run of grid points, with their N, p and r."""

    points: slice
    n: Array
    p: Array
    r: Array


def differentiated_field(representation: Representation, with_core: bool) -> Power:
    """The power y whose gradient is taken."""
    return Power(0.5 if representation.vacuum else 1.0, None, with_core)


@dataclass
class GradientCurvatures(Curvatures):
    """What the Hessian and the stress of a term in ∇y need."""

    fields: Array
    """Six rows of one value per grid point: the three components of ∇y, and a, b and c."""
    moments: Array
    """The upper triangle of the sum of flux ⊗ ∇y over the points."""


def new_curvatures(grid: Grid, precision: type) -> GradientCurvatures:
    return GradientCurvatures(np.zeros((6, np.prod(grid.real_shape)), precision), np.zeros((3, 3)))


class DensityGradient:
    """∇y, or its change, in three work arrays. The methods turn those arrays into the flux, in place."""

    def __init__(self, at: Accumulator, power: Power, root: bool) -> None:
        self._at, self._power, self._root, self._half = at, power, root, power.exponent != 1
        self._fields = [at.grid.workspace.real(at.precision) for _ in range(3)]
        differentiate(at.grid, at.fields[power], at.spare, self._fields)
        gx, gy, gz = (field.reshape(-1) for field in self._fields)
        self.flat, self._x = (gx, gy, gz), at.x_real.reshape(-1)

    def batches(self) -> Iterator[Batch]:
        n, p, r = np.empty((3, BATCH))
        core = self._at.core.reshape(-1) if self._power.with_core and self._at.core is not None else np.zeros(0)
        for start in range(0, self._x.size, BATCH):
            count = min(BATCH, self._x.size - start)
            batch = Batch(slice(start, start + count), n[:count], p[:count], r[:count])
            _reduce(start, self._x, core, self._root, self._half, *self.flat, *batch[1:])
            yield batch

    def to_variables(self, batch: Batch, d: Array, by_density: bool = False) -> None:
        """Turn the rows of `d` from the table's F and its derivatives in N and p into e, e_x, e_xx, a, b and c.

        With `by_density`, N takes the place of x.
        """
        _change_variables(batch.points.start, self._x, self._root and not by_density, self._half, *batch[1:], d)

    def accumulate(self, batch: Batch, d: Array, curvatures: GradientCurvatures) -> float:
        """Add these points to the gradient and the Hessian. Returns their Σe."""
        sums = self._at.pointwise().reshape(-1), self._at.curvature.reshape(-1)
        return _accumulate(
            batch.points.start, len(batch.n), d, *self.flat, *sums, curvatures.fields, curvatures.moments
        )

    def hessian_product(self, curvatures: GradientCurvatures) -> None:
        """In a Hessian product: add b t, and make the change of the flux."""
        _hessian_product(self._x, *self.flat, curvatures.fields, self._at.pointwise().reshape(-1))

    def divergence(self, out: Array) -> Array:
        """−∇·flux."""
        negative_divergence(self._at.grid, self._fields, self._at.spare, out)
        return out


def strain_through_gradient(grid: Grid, curvatures: Sequence[GradientCurvatures]) -> Array:
    """The part of dE/dε that comes from straining the gradient, −∫ flux ⊗ ∇y."""
    upper = np.sum([kept.moments for kept in curvatures], axis=0)
    return -grid.volume / grid.points * (upper + np.triu(upper, 1).T)


@compiled
def _reduce(
    start: int,
    x: Array,
    core: Array,
    root: bool,
    half: bool,
    gx: Array,
    gy: Array,
    gz: Array,
    n: Array,
    p: Array,
    r: Array,
) -> None:
    """N, p and r of the points from `start`."""
    first = np.uint64(start)
    for i in range(np.uint64(len(n))):
        n[i] = x[first + i] * x[first + i] if root else x[first + i]
    for i in range(np.uint64(len(n) if len(core) else 0)):
        n[i] += core[first + i]
    for i in range(np.uint64(len(n))):
        total = n[i] if n[i] > THINNEST else THINNEST
        square = inverse_cube_root(total) ** 2
        r[i] = square * square * square * square * (4 * total if half else 1.0)
        p[i] = r[i] * (gx[first + i] ** 2 + gy[first + i] ** 2 + gz[first + i] ** 2)


@compiled
def _change_variables(start: int, x: Array, root: bool, half: bool, n: Array, p: Array, r: Array, d: Array) -> None:
    """The chain rule of `DensityGradient.to_variables`, with p ∝ σ/N^m."""
    m, first = 5 / 3 if half else 8 / 3, np.uint64(start)
    by_n, by_nn, by_p, by_np, by_pp = d[1], d[2], d[3], d[4], d[5]
    for i in range(np.uint64(len(n))):
        inverse = 1 / (n[i] if n[i] > THINNEST else THINNEST)
        fall = m * p[i] * inverse  # −∂p/∂N
        e_n = by_n[i] - fall * by_p[i]
        e_nn = by_nn[i] + fall * (fall * by_pp[i] - 2 * by_np[i] + (m + 1) * inverse * by_p[i])
        e_ns = r[i] * (by_np[i] - fall * by_pp[i] - m * inverse * by_p[i])
        slope = 2 * x[first + i] if root else 1.0
        by_n[i], by_nn[i] = slope * e_n, slope * slope * e_nn + (2 * e_n if root else 0.0)
        by_p[i], by_np[i], by_pp[i] = 2 * r[i] * by_p[i], 2 * slope * e_ns, 4 * r[i] * r[i] * by_pp[i]


@compiled
def _accumulate(
    start: int,
    count: int,
    d: Array,
    gx: Array,
    gy: Array,
    gz: Array,
    gradient: Array,
    curvature: Array,
    kept: Array,
    moments: Array,
) -> float:
    """gradient += e_x and curvature += e_xx. It keeps ∇y, a, b and c, turns g into the flux, and returns Σe."""
    # Few arrays to a loop, or LLVM gives up proving that they do not overlap.
    first, size = np.uint64(start), np.uint64(count)
    energy = xx = yy = zz = yz = xz = xy = 0.0
    for i in range(size):
        a, x, y, z = d[3, i], gx[first + i], gy[first + i], gz[first + i]
        energy, xx, yy, zz = energy + d[0, i], xx + a * x * x, yy + a * y * y, zz + a * z * z
        yz, xz, xy = yz + a * y * z, xz + a * x * z, xy + a * x * y
    moments += np.array([[xx, xy, xz], [0.0, yy, yz], [0.0, 0.0, zz]])
    for i in range(size):
        gradient[first + i] += d[1, i]
        curvature[first + i] += d[2, i]
    for axis, g in enumerate((gx, gy, gz)):
        for i in range(size):
            kept[axis, first + i] = g[first + i]
            g[first + i] *= d[3, i]
        for i in range(size):
            value = d[3 + axis, i] if d[3 + axis, i] < _LARGEST else _LARGEST
            kept[3 + axis, first + i] = value if value > -_LARGEST else -_LARGEST
    return energy


@compiled
def _hessian_product(change: Array, gx: Array, gy: Array, gz: Array, kept: Array, out: Array) -> None:
    """out += b t, and g goes from ∇δy to (b δx + c t)∇y + a ∇δy. `change` is δx."""
    push = np.empty(512, kept.dtype)
    sx, sy, sz, a, b, c = kept[0], kept[1], kept[2], kept[3], kept[4], kept[5]
    for start in range(0, change.size, 512):
        first, size = np.uint64(start), np.uint64(min(512, change.size - start))
        for i in range(size):
            at = first + i
            push[i] = sx[at] * gx[at] + sy[at] * gy[at] + sz[at] * gz[at]
        for i in range(size):
            at = first + i
            out[at] += b[at] * push[i]
            push[i] = b[at] * change[at] + c[at] * push[i]
        for axis, g in enumerate((gx, gy, gz)):
            for i in range(size):
                g[first + i] = push[i] * kept[axis, first + i] + a[first + i] * g[first + i]
