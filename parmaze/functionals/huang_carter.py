"""Huang and Carter's functional, Phys. Rev. B 81, 045206 (2010), and its revision by Shao, Mi and Pavanello, Phys. Rev.
B 104, 045118 (2021).

    E = 24π² C_TF ∫ n^(8/3−β)(r) Ξ⁻³ Σ_G ω(|G|/Ξ) (n^β)_G exp(iG·r),   Ξ(r) = 2k_F(r) F

In `hc`, F = 1 + λ|∇n|²/n^(8/3). In `revhc`, F = 1 + 0.45s²/(1 + bs²). Lindhard's response requires

    −βη ω′ + β(5 − 3β) ω = (5/3) G(η)

with G from `response.py`.
"""

import math
from collections.abc import Callable
from functools import lru_cache

from parmaze.errors import InputError
from parmaze.functionals.kernel_ode import solve_kernel_ode
from parmaze.functionals.kinetic import FunctionalInput, KineticFunctional
from parmaze.functionals.term_types import NONLOCAL, DensityDependentKernel, Power, Term, fermi_wave_number
from parmaze.functionals.thomas_fermi import C_TF, TF_WEIGHT, thomas_fermi
from parmaze.functionals.wang_teter import wang_teter
from parmaze.numerics.autodiff import Dual
from parmaze.numerics.radial import Profile
from parmaze.values.types import Choice, Number, Parameter

LAMBDA = Parameter("hc_lambda", Number("non-negative", 10), "The λ of the kernel's scale", 0.01177)
BETA = Parameter("beta", Number(most=3), "Exponent", 0.7143)
SATURATION = Parameter("revhc_b", Number("non-negative", 100), "The b of the kernel's scale", 0.1)
GRADIENT = Parameter("hc_gradient", Choice(("density", "sqrt-density")), "Whose gradient gives s", "density")
REVISED_BETA = BETA._replace(default=2 / 3)


@lru_cache(maxsize=8)
def _profile(beta: float, weight: float) -> Profile:
    solution = solve_kernel_ode((3 * beta - 5,), -5 / (3 * beta), weight)
    return Profile(lambda x: solution(x)[0], peak=True)


def _terms(given: FunctionalInput, beta: float, enhancement: Callable[[Dual], Dual]) -> list[Term]:
    if not 0.4 <= beta <= 1.2:
        raise InputError("functional.beta must be from 0.4 to 1.2 in Huang-Carter's functional")

    def scale(n: Dual, square: Dual) -> Dual:
        return 2 * fermi_wave_number(1.0) * n ** (1 / 3) * enhancement(square)

    def amplitude(n: Dual, square: Dual) -> Dual:
        return 24 * math.pi**2 * C_TF * n ** (8 / 3 - beta) * scale(n, square) ** -3

    profile, like = _profile(beta, given[TF_WEIGHT]), wang_teter(given, 1.0, 1.0)
    by_root = given[GRADIENT] == "sqrt-density"
    return [
        thomas_fermi(given),
        DensityDependentKernel(NONLOCAL, amplitude, scale, profile, Power(beta), like, by_root),
    ]


def _dynamics_warning(given: FunctionalInput) -> str | None:
    """With the gradient of n, the shortest waves of dense regions leak into thin ones, where this term rewards a
    gradient.
    """
    if given.vacuum or given.values.get(GRADIENT.name):
        return None
    return (
        "with the gradient of n, as DFTpy takes it, Huang-Carter's energy has many close minima, so dynamics is slow "
        'and can jump between them; set functional.hc_gradient = "sqrt-density"'
    )


HC = KineticFunctional(
    lambda given: _terms(given, given[BETA], lambda s2: 1 + 4 * fermi_wave_number(1.0) ** 2 * given[LAMBDA] * s2),
    (TF_WEIGHT, LAMBDA, BETA, GRADIENT),
    nonconvex=True,
    dynamics_warning=_dynamics_warning,
)
REVHC = KineticFunctional(
    lambda given: _terms(given, given[REVISED_BETA], lambda s2: 1 + 0.45 * s2 / (1 + given[SATURATION] * s2)),
    (TF_WEIGHT, REVISED_BETA, SATURATION, GRADIENT),
    nonconvex=True,
    dynamics_warning=_dynamics_warning,
)
