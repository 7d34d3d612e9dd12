"""A term that is a nonlinear function of a few integrals, as `wt-exp` and `ext-wt` are.

    E = Ω·outer(m, τ)

The m_k are means of powers of n over the cell, and τ is one convolution per volume. Its kernel may follow the means,
through λ = ln density(m). To second order τ = τ₀ + τ₁δλ + τ₂δλ²/2, where τ_j has the j-th derivative of the kernel in
λ.

So E is a function of the few numbers v = (m, τ₀, τ₁). Its Hessian is that of each number, plus a part of low rank, Σ
∂v_i E_ij ∂v_j. That costs a reduction, and no FFT.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from parmaze.energy.convolution import convolution_strain, kernel_growth, profile_growth
from parmaze.energy.evaluator import Accumulator, BytesPerPoint, Curvatures, Representation, TermEvaluator
from parmaze.energy.powers import power_table
from parmaze.functionals.term_types import FunctionOfIntegrals, Power
from parmaze.grid.grid import Grid
from parmaze.grid.kernels import GridKernel, kernel_overlap, strained_overlap
from parmaze.grid.vectors import combine
from parmaze.numerics.arrays import Array, RealField, ReciprocalField
from parmaze.numerics.autodiff import Dual, log, variables
from parmaze.numerics.jit import compiled
from parmaze.numerics.local_table import add_power, sum_local


@dataclass
class IntegralCurvatures(Curvatures):
    """What the low-rank part of the Hessian needs."""

    derivatives: list[RealField]
    """The derivative in x of each power whose mean is taken."""
    fields: list[ReciprocalField]
    """The coefficients of the convolution's powers."""
    first: Array = field(default_factory=lambda: np.zeros(0))
    second: Array = field(default_factory=lambda: np.zeros(0))
    """The gradient and the Hessian of E/Ω in v."""
    density: float = 0.0
    """The one for which the kernel was made."""


class FunctionOfIntegralsEvaluator(TermEvaluator):
    """The one term of this type that a functional may have."""

    def __init__(self, grid: Grid, terms: Sequence[FunctionOfIntegrals], representation: Representation) -> None:
        super().__init__(grid, terms, representation)
        (self._term,) = terms
        a, b = self._term.convolution.powers
        self._sides = [(a, b)] if a == b else [(a, b), (b, a)]
        self._kernels = [GridKernel(grid) for _ in range(3 if self._term.density else 1)]

    @classmethod
    def powers(cls, terms: Sequence[FunctionOfIntegrals], representation: Representation) -> list[Power]:
        return list(terms[0].convolution.powers)

    @classmethod
    def bytes_per_point(cls, terms: Sequence[FunctionOfIntegrals], representation: Representation) -> BytesPerPoint:
        hessian = 4 * (len(terms[0].exponents) + len(set(terms[0].convolution.powers)))
        return BytesPerPoint(representation.kernel_bytes * (3 if terms[0].density else 1), hessian)

    def follow_cell(self, mean_density: float) -> None:
        self._kernels[0].set([self._term.convolution.kernel(mean_density)])

    def new_curvatures(self, precision: type) -> Curvatures:
        slopes = [self.grid.new_real(precision) for _ in self._term.exponents]
        return IntegralCurvatures(slopes, [self.grid.new_reciprocal(precision) for _ in self._sides])

    def _expand(self, at: Accumulator) -> tuple[Dual, float]:
        """E/Ω as a function of v, and the kernel's density."""
        grid, term, density = self.grid, self._term, at.mean_density
        tables = (power_table(Power(exponent), False, at.precision) for exponent in term.exponents)
        means = [sum_local(table, at.x_real, self.representation.root, None) / grid.points for table in tables]
        if term.density is not None:
            means = grid.comm.sum(*means)
            density = float(term.density(variables(means)).value)
            kernel, (u, w) = term.convolution.kernel(density), kernel_growth(term.convolution, density)
            # K and its first two derivatives in λ, each as a mix of K, tK′ and t²K″.
            mixes = (1, 0, 0), (u, w, 0), (u * u, w * (2 * u + w), w * w)
            # With hot electrons the profile follows λ too. Its own second derivative is left out of the Hessian.
            growth, of_growth = profile_growth(term.convolution, density), (None, (1, 0, 0), (2 * u, 2 * w, 0))
            for radial, mix, other in zip(self._kernels, mixes, of_growth, strict=True):
                radial.set(*(([kernel, growth], np.array([mix, other])) if growth and other else ([kernel], mix)))
        a, b = (at.fields[power] for power in self._sides[0])
        taus = [kernel_overlap(grid, a, kernel, b) / 2 for kernel in self._kernels]
        if term.density is None:
            *m, tau = variables(grid.comm.sum(*means, *taus))
            return term.outer(m, tau), density
        *firsts, second = grid.comm.sum(*taus)
        *m, tau, slope = variables([*means, *firsts])
        shift = log(term.density(m) / density)
        return term.outer(m, tau + slope * shift + second / 2 * shift * shift), density

    def evaluate(self, at: Accumulator, curvatures: IntegralCurvatures) -> float:
        energy, curvatures.density = self._expand(at)
        curvatures.first, curvatures.second = energy.first, energy.second
        for exponent, weight, slope in zip(self._term.exponents, energy.first, curvatures.derivatives, strict=False):
            table = power_table(Power(exponent), self.representation.root, at.precision)
            add_power(table, at.x_real, weight, slope, at.pointwise(), at.curvature)
        for (_, other), kept in zip(self._sides, curvatures.fields, strict=True):
            combine(kept, 0.0, 1.0, at.fields[other])
        self._add_convolution(at, curvatures)
        return float(energy.value) / self.grid.comm.size

    def _add_convolution(self, at: Accumulator, curvatures: IntegralCurvatures) -> None:
        weight = curvatures.first[len(self._term.exponents)] / len(self._sides)
        for one, other in self._sides:
            at.add_product(one, (weight, self._kernels[0], at.fields[other]))

    def apply(self, along: Accumulator, curvatures: IntegralCurvatures) -> None:
        grid, kernels = self.grid, self._kernels[:2]
        sides = [(one, kept) for (one, _), kept in zip(self._sides, curvatures.fields, strict=True)]
        changes = [_dot(slope, along.x_real) / grid.points for slope in curvatures.derivatives]
        for kernel in kernels:
            changes.append(
                sum(kernel_overlap(grid, along.fields[one], kernel, kept) for one, kept in sides) / len(sides)
            )
        weights = curvatures.second @ grid.comm.sum(*changes)
        for weight, slope in zip(weights, curvatures.derivatives, strict=False):
            _add_multiple(slope.dtype.type(weight), slope, along.pointwise())
        for weight, kernel in zip(weights[-len(kernels) :], kernels, strict=True):
            for one, kept in sides:
                along.add_product(one, (weight / len(sides), kernel, kept))
        self._add_convolution(along, curvatures)

    def strain(self, at: Accumulator, curvatures: IntegralCurvatures) -> Array:
        convolution, weight = self._term.convolution, curvatures.first[len(self._term.exponents)]
        if self._term.density is None:
            return weight * convolution_strain(at, convolution)
        a, b = (at.fields[power] for power in convolution.powers)
        _, by_wave_vectors = strained_overlap(self.grid, a, convolution.kernel(curvatures.density), b)
        return weight * self.grid.volume / 2 * by_wave_vectors

    def energies(self, at: Accumulator) -> dict[str, float]:
        return {self._term.name: float(self._expand(at)[0].value) / self.grid.comm.size}


@compiled
def _dot(a: RealField, b: RealField) -> float:
    x, y, total = a.reshape(-1), b.reshape(-1), 0.0
    for i in range(x.size):
        total += np.float64(x[i] * y[i])
    return total


@compiled
def _add_multiple(weight: float, a: RealField, out: RealField) -> None:
    x, y = a.reshape(-1), out.reshape(-1)
    for i in range(x.size):
        y[i] += weight * x[i]
