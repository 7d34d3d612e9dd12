"""The MGP functional, J. Chem. Phys. 148, 184107 (2018), between two factors of n^(5/6).

Its kernel is Wang and Teter's integrated along the line t·n from vacuum, K = (4/3) C_TF ∫₀¹ t^(−1/6)
G(η/t^(1/3)) dt, plus the long-range "kinetic electron" 8πa erf²(q²) exp(−bq²)/q², which is zero at q = 0.

The form of that last term, and the integral as a sum over 1000 values of t, follow DFTpy 2.2.0.
"""

import math
from functools import lru_cache

import numpy as np

from parmaze.functionals.kinetic import FunctionalInput, KineticFunctional
from parmaze.functionals.lindhard import remainder
from parmaze.functionals.response import REFERENCE, mean_density_warning, scaled_convolution
from parmaze.functionals.smooth_kernel import KERNEL
from parmaze.functionals.term_types import NONLOCAL, Convolution, Power, Term
from parmaze.functionals.thomas_fermi import C_TF, TF_WEIGHT, thomas_fermi
from parmaze.numerics.arrays import Array, inverse_square
from parmaze.numerics.radial import Kernel, Profile
from parmaze.values.types import Number, Parameter

A = Parameter("mgp_a", Number("non-negative"), "Strength of the kinetic electron. Without it, 0.2/electrons^(2/3)")
B = Parameter("mgp_b", Number("non-negative"), "Its damping, in bohr². Without it, `mgp_a`")
_POWERS = (Power(5 / 6), Power(5 / 6))
_POINTS = 1000
# In ln η. The integral smooths G's kink, so this mesh resolves it.
_MESH = np.linspace(-9, 6, 3001)


@lru_cache(maxsize=8)
def _line_integral(weight: float) -> Profile:
    from scipy.interpolate import CubicSpline

    line = np.arange(1, _POINTS + 1) / _POINTS
    table = CubicSpline(_MESH, sum(remainder(np.exp(_MESH) / np.cbrt(t)) * t ** (-1 / 6) for t in line) / _POINTS)

    def function(eta: Array) -> Array:
        inside = np.clip(np.log(np.maximum(eta, 1e-300)), _MESH[0], _MESH[-1])
        return np.where(eta > 0, table(inside), 0.0) + 1.2 * (1 - weight)

    return Profile(function, peak=True)


def _terms(given: FunctionalInput) -> list[Term]:
    from scipy.special import erf

    a = 0.2 / given.electrons ** (2 / 3) if given[A] is None else given[A]
    b = a if given[B] is None else given[B]
    electron = Kernel(Profile(lambda q: erf(q * q) ** 2 * np.exp(-b * q * q) * inverse_square(q)), 8 * math.pi * a)
    return [
        thomas_fermi(given),
        scaled_convolution(given, _POWERS, 4 / 3 * C_TF, lambda _: _line_integral(given[TF_WEIGHT])),
        Convolution(NONLOCAL, _POWERS, lambda _: electron),
    ]


def _warning(given: FunctionalInput) -> str | None:
    if given[A] is not None:
        return mean_density_warning(given)
    return (
        "mgp's default kinetic electron depends on the number of electrons, so cells of different size cannot be "
        "compared, and aluminium gets a negative vacancy energy; set functional.mgp_a and mgp_b"
    )


MGP = KineticFunctional(_terms, (TF_WEIGHT, A, B, REFERENCE, KERNEL), warning=_warning)
