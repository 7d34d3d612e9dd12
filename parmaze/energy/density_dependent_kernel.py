"""A nonlocal term whose kernel ω(q/Ξ) has a scale Ξ that follows the local density, as Huang and Carter's does.

The kernel is separated by a truncated singular value decomposition:

    ω(q/Ξ) ≈ Σ_j U_j(z) V_j(q),   z = Ξ/(Ξ + Ξ₀)
    E = ∫ A Σ_j U_j(z) φ_j,        φ_j = V_j ∗ n^β

A is the term's amplitude, and Ξ₀ a fixed scale. The decomposition is made once, for no cell in particular, and is
smooth in z. So the energy is a fixed and smooth function of the density. Each factor j costs two FFTs.

At fixed φ this is a semilocal term, e = A·S(z) with S = Σ U_j φ_j. The potential of n^β is Σ_j V_j ∗ (A U_j). The
Hessian also has the two parts that mix these.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from parmaze.energy.density_gradient import (
    BATCH,
    DensityGradient,
    GradientCurvatures,
    differentiated_field,
    new_curvatures,
    strain_through_gradient,
)
from parmaze.energy.evaluator import Accumulator, BytesPerPoint, Curvatures, Representation, TermEvaluator
from parmaze.functionals.term_types import ROOT, DensityDependentKernel, Power, differentiated
from parmaze.grid.grid import Grid
from parmaze.grid.kernels import GridKernel, convolve, strained_overlap
from parmaze.numerics.arrays import Array, RealField
from parmaze.numerics.jit import compiled
from parmaze.numerics.radial import Kernel, Profile
from parmaze.numerics.semilocal_table import SemilocalTable

RANK = 20
# The factors in a truncated Hessian product. They steer Newton's step as well as all do, unless the minimum is shallow.
_TRUNCATED_RANK, _TRUNCATED_RANK_IN_VACUUM = 3, 6
# In 1/bohr, about 2k_F of a metal or a semiconductor. The factors are most accurate near it.
_MIDDLE = 2.0
_INTERVALS = 256


@lru_cache(maxsize=4)
def factorise(profile: Profile) -> tuple[Array, list[Kernel]]:
    """The U_j as cubic splines, laid out as [j, interval, power], and the V_j as kernels."""
    from scipy.interpolate import CubicSpline

    z, y = np.linspace(0, 1, _INTERVALS + 1), np.linspace(0, 1, 1025)

    def unbounded(scale_z: Array) -> Array:
        return _MIDDLE * np.clip(scale_z, 1e-9, None) / np.clip(1 - scale_z, 1e-9, None)

    values = profile.function(unbounded(y) / unbounded(z)[:, None])
    values[:, 0] = profile.function(np.zeros(1))
    # The fit is weighted towards the scales of bulk matter, and the waves that carry its density.
    by_z = 0.01 + 1 / (1 + (2 * np.log(unbounded(z) / _MIDDLE)) ** 8)
    by_y = (0.001 + 1 / (1 + (unbounded(y) / 2.5) ** 4)) * np.minimum(1, 0.02 + unbounded(y))
    left, singular, right = np.linalg.svd(by_z[:, None] * values * by_y, full_matrices=False)
    u, v = left[:, :RANK] / by_z[:, None], singular[:RANK, None] * right[:RANK] / by_y
    pieces = np.ascontiguousarray(CubicSpline(z * _INTERVALS, u).c[::-1].T)
    return pieces, [Kernel(Profile(lambda q, s=CubicSpline(y, row): s(q / (q + _MIDDLE)))) for row in v]  # type: ignore[misc]  # noqa: B008


@dataclass
class KernelCurvatures(GradientCurvatures):
    """The fields of a semilocal term, and what the convolutions add."""

    factors: Array
    """factors[j, 0 or 1, point]: U_j and dU_j/dz."""
    rates: Array
    """Four rows: ∂A/∂x and 2∂A/∂σ, and A times the same two derivatives of z."""
    amplitude_and_z: tuple[RealField, ...] = ()
    """A and z. They lie in work arrays, so they last only until the evaluation ends."""


class DensityDependentKernelEvaluator(TermEvaluator):
    """The one term of this type that a functional may have."""

    def __init__(self, grid: Grid, terms: Sequence[DensityDependentKernel], representation: Representation) -> None:
        super().__init__(grid, terms, representation)
        (self._term,) = terms
        self._differentiated, scale = self.powers(terms, representation)[1], self._term.scale
        self._amplitude = SemilocalTable([differentiated(self._term.amplitude)])
        self._scale_z = SemilocalTable([differentiated(lambda n, square: 1 - _MIDDLE / (scale(n, square) + _MIDDLE))])
        self._pieces, self._factors = factorise(self._term.profile)
        self._kernels = [GridKernel(grid) for _ in self._factors]
        self._truncated_rank = _TRUNCATED_RANK_IN_VACUUM if representation.vacuum else _TRUNCATED_RANK
        self._d = np.empty((3, 6, BATCH))

    @classmethod
    def powers(cls, terms: Sequence[DensityDependentKernel], representation: Representation) -> list[Power]:
        return [terms[0].power, ROOT if terms[0].by_root else differentiated_field(representation, False)]

    @classmethod
    def bytes_per_point(cls, terms: Sequence[DensityDependentKernel], representation: Representation) -> BytesPerPoint:
        return BytesPerPoint(RANK * representation.kernel_bytes, hessian=40 + 8 * RANK, evaluation=88, product=40)

    def follow_cell(self, mean_density: float) -> None:
        for kernel, factor in zip(self._kernels, self._factors, strict=True):
            kernel.set([factor])

    def new_curvatures(self, precision: type) -> Curvatures:
        points, semilocal = np.prod(self.grid.real_shape), new_curvatures(self.grid, precision)
        factors, rates = np.zeros((RANK, 2, points), precision), np.zeros((4, points), precision)
        return KernelCurvatures(semilocal.fields, semilocal.moments, factors, rates)

    def _amplitude_and_z(self, gradient: DensityGradient, amplitude: RealField, scale_z: RealField) -> None:
        for batch in gradient.batches():
            for table, out in ((self._amplitude, amplitude), (self._scale_z, scale_z)):
                table.evaluate(batch.n, batch.p, self._d[0])
                out.reshape(-1)[batch.points] = self._d[0, 0, : len(batch.n)]

    def _convolved(self, at: Accumulator, kernel: GridKernel, out: RealField) -> RealField:
        convolve(self.grid, at.spare, 0.0, [(1.0, kernel, at.fields[self._term.power])])
        self.grid.backward(at.spare, out)
        return out

    def evaluate(self, at: Accumulator, curvatures: KernelCurvatures) -> float:
        grid, work, total = self.grid, self.grid.workspace, 0.0
        potential, divergence = work.reciprocal(at.precision), work.reciprocal(at.precision)
        amplitude, scale_z = curvatures.amplitude_and_z = work.real(), work.real()
        curvatures.moments.fill(0)
        with work:
            gradient, field = (
                DensityGradient(at, self._differentiated, self.representation.root),
                work.real(at.precision),
            )
            sums = work.real().reshape(-1), work.real().reshape(-1), work.real().reshape(-1)
            self._amplitude_and_z(gradient, amplitude, scale_z)
            for j, (pieces, kernel) in enumerate(zip(self._pieces, self._kernels, strict=True)):
                _evaluate_factor(
                    pieces,
                    amplitude,
                    scale_z,
                    self._convolved(at, kernel, field),
                    j > 0,
                    *sums,
                    curvatures.factors[j],
                )
                grid.forward(field, at.spare)
                convolve(grid, potential, float(j > 0), [(1 / grid.points, kernel, at.spare)])
            a, z, d = self._d
            for batch in gradient.batches():
                for table, out in ((self._amplitude, a), (self._scale_z, z)):
                    table.evaluate(batch.n, batch.p, out)
                    gradient.to_variables(batch, out)
                _combine(batch.points.start, len(batch.n), a, z, *sums, d, curvatures.rates)
                total += gradient.accumulate(batch, d, curvatures)
            at.add_source(self._differentiated, gradient.divergence(divergence))
        at.add_source(self._term.power, potential)
        return total / grid.points

    def apply(self, along: Accumulator, curvatures: KernelCurvatures) -> None:
        grid, work, precision = self.grid, self.grid.workspace, along.precision
        potential, divergence = work.reciprocal(precision), work.reciprocal(precision)
        with work:
            gradient, field = (
                DensityGradient(along, self._differentiated, self.representation.root),
                work.real(precision),
            )
            changes, sums = ((work.real(precision).reshape(-1), work.real(precision).reshape(-1)) for _ in range(2))
            _first_changes(along.x_real.reshape(-1), *gradient.flat, curvatures.fields, curvatures.rates, *changes)
            gradient.hessian_product(curvatures)
            for j, kernel in enumerate(self._kernels[: self._truncated_rank if along.truncated else RANK]):
                _hessian_factor(
                    curvatures.factors[j], *changes, self._convolved(along, kernel, field).reshape(-1), j > 0, *sums
                )
                grid.forward(field, along.spare)
                convolve(grid, potential, float(j > 0), [(1 / grid.points, kernel, along.spare)])
            _add_mixed_part(*sums, curvatures.fields, curvatures.rates, along.pointwise().reshape(-1), *gradient.flat)
            along.add_source(self._differentiated, gradient.divergence(divergence))
        along.add_source(self._term.power, potential)

    def _factor_sums(self, at: Accumulator, amplitude: RealField, scale_z: RealField) -> tuple[float, Array]:
        """The energy per volume, and its derivative in a strain that changes only |G|."""
        energy, strain = 0.0, np.zeros((3, 3))
        with self.grid.workspace as work:
            field, weights = work.real(), work.reciprocal()
            for pieces, factor in zip(self._pieces, self._factors, strict=True):
                _weights(pieces, amplitude, scale_z, 1 / self.grid.points, field)
                self.grid.forward(field, weights)
                part, by_wave_vectors = strained_overlap(self.grid, weights, factor, at.fields[self._term.power])
                energy, strain = energy + part, strain + by_wave_vectors
        return energy, strain

    def strain(self, at: Accumulator, curvatures: KernelCurvatures) -> Array:
        by_wave_vectors = self._factor_sums(at, *curvatures.amplitude_and_z)[1]
        return strain_through_gradient(self.grid, [curvatures]) + self.grid.volume * by_wave_vectors

    def energies(self, at: Accumulator) -> dict[str, float]:
        with self.grid.workspace as work:
            amplitude, scale_z = work.real(), work.real()
            self._amplitude_and_z(
                DensityGradient(at, self._differentiated, self.representation.root), amplitude, scale_z
            )
            return {self._term.name: self._factor_sums(at, amplitude, scale_z)[0]}


@compiled
def _spline(pieces: Array, z: float) -> tuple[float, float, float]:
    """U and two derivatives."""
    place = z * _INTERVALS if 0 < z < 1 else 0.0
    at = np.uint64(place)
    d, c1, c2, c3 = place - at, pieces[at, 1], pieces[at, 2], pieces[at, 3]
    value, slope = pieces[at, 0] + d * (c1 + d * (c2 + d * c3)), c1 + d * (2 * c2 + 3 * d * c3)
    return value, slope * _INTERVALS, (2 * c2 + 6 * d * c3) * _INTERVALS**2


@compiled
def _weights(pieces: Array, amplitude: RealField, scale_z: RealField, scale: float, out: RealField) -> None:
    """out = scale·A·U."""
    a, z, y = amplitude.reshape(-1), scale_z.reshape(-1), out.reshape(-1)
    for i in range(y.size):
        y[i] = scale * a[i] * _spline(pieces, z[i])[0]


@compiled
def _evaluate_factor(
    pieces: Array,
    amplitude: RealField,
    scale_z: RealField,
    field: RealField,
    add: bool,
    s: RealField,
    s1: RealField,
    s2: RealField,
    kept: Array,
) -> None:
    """S, S′ and S″ gain this factor's part, and `field` goes from φ to A·U."""
    a, z, y, plain, first, second = amplitude.ravel(), scale_z.ravel(), field.ravel(), s.ravel(), s1.ravel(), s2.ravel()
    if not add:
        plain[:] = first[:] = second[:] = 0.0
    for i in range(y.size):
        u, slope, curvature = _spline(pieces, z[i])
        plain[i], first[i], second[i] = plain[i] + u * y[i], first[i] + slope * y[i], second[i] + curvature * y[i]
        kept[0, i], kept[1, i], y[i] = u, slope, a[i] * u


@compiled
def _combine(
    start: int, count: int, a: Array, z: Array, s: Array, s1: Array, s2: Array, e: Array, rates: Array
) -> None:
    """e = A·S(z). All three are a value, two derivatives in x, and a, b and c as `density_gradient.py` defines them."""
    for i in range(count):
        at = np.uint64(start + i)
        plain, first, second = s[at], s1[at], a[0, i] * s2[at]
        e[0, i] = a[0, i] * plain
        for k in (1, 3):
            e[k, i] = a[k, i] * plain + a[0, i] * first * z[k, i]
            rates[k // 2, at], rates[2 + k // 2, at] = a[k, i], a[0, i] * z[k, i]
        for k, u, v in ((2, 1, 1), (4, 1, 3), (5, 3, 3)):
            mixed = a[u, i] * z[v, i] + a[v, i] * z[u, i] + a[0, i] * z[k, i]
            e[k, i] = a[k, i] * plain + mixed * first + second * z[u, i] * z[v, i]


@compiled
def _first_changes(
    p: Array, gx: Array, gy: Array, gz: Array, kept: Array, rates: Array, of_a: Array, of_z: Array
) -> None:
    """δA and A·δz, from the direction p and its gradient g. `kept` begins with ∇y."""
    for i in range(p.size):
        t = kept[0, i] * gx[i] + kept[1, i] * gy[i] + kept[2, i] * gz[i]
        of_a[i], of_z[i] = rates[0, i] * p[i] + rates[1, i] * t, rates[2, i] * p[i] + rates[3, i] * t


@compiled
def _hessian_factor(factor: Array, of_a: Array, of_z: Array, field: Array, add: bool, s: Array, s1: Array) -> None:
    """δS and δS′ gain this factor's part, and `field` goes from δφ to δ(A·U)."""
    if not add:
        s[:] = s1[:] = 0
    for i in range(field.size):
        s[i] += factor[0, i] * field[i]
        s1[i] += factor[1, i] * field[i]
    for i in range(field.size):
        field[i] = factor[0, i] * of_a[i] + factor[1, i] * of_z[i]


@compiled
def _add_mixed_part(
    s: Array, s1: Array, kept: Array, rates: Array, out: Array, gx: Array, gy: Array, gz: Array
) -> None:
    """What δS and δS′ add to the change of e_x, and to that of the flux."""
    for i in range(out.size):
        out[i] += rates[0, i] * s[i] + rates[2, i] * s1[i]
        s[i] = rates[1, i] * s[i] + rates[3, i] * s1[i]
    for axis, g in enumerate((gx, gy, gz)):
        for i in range(out.size):
            g[i] += s[i] * kept[axis, i]
