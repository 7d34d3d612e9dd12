"""Wang, Govind and Carter's density-dependent kernel, Phys. Rev. B 60, 16350 (1999).

E = C_TF ∫∫ n^α(r) w(ξ, r − r′) n^β(r′), where ξ^γ is the mean of k_F^γ at r and r′. With D = η d/dη,
Lindhard's response requires D²w + (γ − 6(α+β)) Dw + 36αβ w = 20 n₀^(5/3−α−β) G(η).

w is expanded to second order in θ = n/n₀ − 1 at both points. Multiplied out, that is six convolutions
between powers of n. In vacuum n^β is damped, since its potential would diverge there.
"""

import math
from functools import lru_cache

import numpy as np

from parmaze.errors import InputError
from parmaze.functionals.kernel_ode import solve_kernel_ode
from parmaze.functionals.kinetic import FunctionalInput, KineticFunctional
from parmaze.functionals.lindhard import remainder
from parmaze.functionals.response import REFERENCE, scaled_convolution, vacuum_damping
from parmaze.functionals.smooth_kernel import KERNEL
from parmaze.functionals.term_types import Power, Term
from parmaze.functionals.thomas_fermi import C_TF, TF_WEIGHT, thomas_fermi
from parmaze.numerics.arrays import Array
from parmaze.numerics.radial import Profile
from parmaze.values.types import Number, Parameter

ALPHA = Parameter("alpha", Number(most=3), "First exponent", (5 + math.sqrt(5)) / 6)
BETA = Parameter("beta", Number(most=3), "Second exponent", (5 - math.sqrt(5)) / 6)
GAMMA = Parameter("gamma", Number(), "Averaging exponent", 2.7)


@lru_cache(maxsize=8)
def _profiles(alpha: float, beta: float, gamma: float, weight: float) -> dict[tuple[int, int], Profile]:
    """By the powers of n/n₀ that they multiply at the two points."""
    damping, stiffness = gamma - 6 * (alpha + beta), 36 * alpha * beta
    if damping >= 0:
        raise InputError(f"functional.gamma must be below 6(alpha + beta) = {6 * (alpha + beta):g}")
    solution = solve_kernel_ode((stiffness, damping), 20.0, weight)

    def mixed(mix: Array) -> Profile:
        def function(eta: Array) -> Array:
            w, slope = solution(eta)
            curvature = 20 * (remainder(eta) + 1 - weight) - damping * slope - stiffness * w
            return mix[0] * w + mix[1] * slope + mix[2] * curvature

        return Profile(function, peak=True)

    # w, n ∂w/∂n, n² ∂²w/∂n² and n n′ ∂²w/∂n∂n′, each as a mix of w, Dw and D²w.
    w, w1, w2, w11 = np.array([[36, 0, 0], [0, -6, 0], [0, 6 - gamma, 1], [0, gamma, 1]]) / 36
    profiles = {(0, 0): mixed(w - 2 * w1 + w2 + w11), (1, 1): mixed(w11)}
    profiles[1, 0] = profiles[0, 1] = mixed(w1 - w2 - w11)
    profiles[2, 0] = profiles[0, 2] = mixed(w2 / 2)
    return profiles


def _terms(given: FunctionalInput) -> list[Term]:
    alpha, beta, damping = given[ALPHA], given[BETA], vacuum_damping if given.vacuum else None
    return [
        thomas_fermi(given),
        *(
            scaled_convolution(given, (Power(alpha + i), Power(beta + j, damping)), 2 * C_TF, lambda _, p=profile: p)  # type: ignore[misc]
            for (i, j), profile in _profiles(alpha, beta, given[GAMMA], given[TF_WEIGHT]).items()
        ),
    ]


WGC = KineticFunctional(
    _terms, (TF_WEIGHT, ALPHA, BETA, GAMMA, REFERENCE, KERNEL), survives_vacuum=lambda given: bool(given[REFERENCE])
)
