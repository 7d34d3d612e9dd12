"""The types of term that a functional can have. A functional only states its formula as terms of these types.

The gradient, the Hessian product and the stress are written once for each type, in `energy/`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parmaze.numerics.arrays import Array
from parmaze.numerics.autodiff import Dual, variables
from parmaze.numerics.formulas import Derivatives, Formula
from parmaze.numerics.radial import Kernel, Profile

NONLOCAL = "nonlocal_kinetic"


def fermi_wave_number(n: float) -> float:
    return float((3 * math.pi**2 * n) ** (1 / 3))


def differentiated(function: Callable[[Dual, Dual], Dual]) -> Formula:
    """The `Formula` of an energy density that is given as a function of n and s², by automatic derivatives."""

    def formula(density: Array, sigma: Array) -> Derivatives:
        n, square = variables([density, sigma])
        e = function(n, square * n ** (-8 / 3) / (4 * (3 * math.pi**2) ** (2 / 3)))
        return Derivatives(e.value, e.first[0], e.second[0, 0], e.first[1], e.second[0, 1], e.second[1, 1])

    return formula


class Power(NamedTuple):
    """A function of the density that is transformed: n^exponent, times `damping(n)` if there is one."""

    exponent: float
    damping: Callable[[Dual], Dual] | None = None
    with_core: bool = False
    """Whether n includes the core density."""


DENSITY, ROOT = Power(1.0), Power(0.5)


@dataclass(frozen=True)
class Term:
    """One term of the energy. Terms with the same `name` are reported together."""

    name: str

    def uniform_hessian(self, q: Array, n: float) -> Array:
        """δ²E/δn² of a uniform gas of density n, which is diagonal in G."""
        raise NotImplementedError


@dataclass(frozen=True)
class Local(Term):
    """E = ∫ e(n). Exchange and correlation see the core density too."""

    formula: Formula
    sees_core: bool = False

    def uniform_hessian(self, q: Array, n: float) -> Array:
        # Not at ς = 0 exactly, where some of libxc's formulas are singular.
        d = self.formula(np.array([n]), np.array([1e-3 * n ** (8 / 3)]))
        return np.nan_to_num(d.f_nn + 2 * d.v_s * q * q)


@dataclass(frozen=True)
class Semilocal(Local):
    """E = ∫ e(n, ς), with ς = |∇n|²."""


@dataclass(frozen=True)
class Convolution(Term):
    """E = (Ω/2) Σ_G K(G) Re[a_G* b_G], with a and b two powers of n (the paper's Appendix B)."""

    powers: tuple[Power, Power]
    kernel: Callable[[float], Kernel]
    """From the cell's mean density."""
    stress_kernel: Callable[[float], Kernel] | None = None
    """If the kernel's slope is singular, a smooth kernel whose slope the stress takes in its place."""

    def uniform_hessian(self, q: Array, n: float) -> Array:
        a, b = (power.exponent for power in self.powers)
        return a * b * n ** (a + b - 2) * self.kernel(n)(q)


@dataclass(frozen=True)
class FunctionOfIntegrals(Term):
    """E = Ω·outer(means, T/Ω): a function of the cell's means of n^k for a few `exponents` k, and
    of one convolution T.
    """

    exponents: tuple[float, ...]
    convolution: Convolution
    outer: Callable[[Sequence[Dual], Dual], Dual]
    density: Callable[[Sequence[Dual]], Dual] | None = None
    """From the means: what stands in the kernel for the cell's mean density."""

    def uniform_hessian(self, q: Array, n: float) -> Array:
        return self.convolution.uniform_hessian(q, n)


@dataclass(frozen=True)
class DensityDependentKernel(Term):
    """E = ∫ A(r) Σ_G ω(|G|/Ξ(r)) b_G exp(iG·r), where ω is the `profile` and b the `power`.

    The kernel's scale Ξ follows the density and its gradient at one of the two points.
    """

    amplitude: Callable[[Dual, Dual], Dual]
    """A, from n and s²."""
    scale: Callable[[Dual, Dual], Dual]
    """Ξ, from n and s²."""
    profile: Profile
    power: Power
    like: Convolution
    """A term with the same response in the uniform gas."""
    by_root: bool = False
    """Whether s comes from the gradient of √n even without vacuum."""

    def uniform_hessian(self, q: Array, n: float) -> Array:
        return self.like.uniform_hessian(q, n)


def is_nonlocal(terms: Sequence[Term]) -> bool:
    return any(term.name == NONLOCAL for term in terms)
