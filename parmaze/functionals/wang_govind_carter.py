"""Wang, Govind and Carter's density-dependent kernel, Phys. Rev. B 60, 16350 (1999).

E = C_TF ∫∫ n^α(r) w(ξ, r − r′) n^β(r′), where ξ^γ is the mean of k_F^γ at r and r′. With D = η d/dη,
Lindhard's response requires D²w + (γ − 6(α+β)) Dw + 36αβ w = 20 n₀^(5/3−α−β) R(η), and w(0) = 0.

w is expanded to second order in θ = n/n₀ − 1 at both points. Multiplied out, that is six
convolutions between powers of n.
"""

import math
from functools import partial

import numpy as np

from parmaze.arrays import Array
from parmaze.errors import InputError
from parmaze.functionals.lindhard import remainder, scaled_convolution
from parmaze.functionals.shapes import Convolution, Parameters, or_default
from parmaze.functionals.thomas_fermi import C_TF
from parmaze.potentials.pseudopotential import Radial

_LOG_RANGE = 10.0


def _solve(damping: float, stiffness: float) -> Radial:
    """(w, Dw) against ln η. The free solutions grow with η, so integrating inward removes them."""
    from scipy.interpolate import CubicHermiteSpline

    # Points crowd towards η = 1, where R has an infinite slope.
    t = np.sinh(np.linspace(-1, 1, 6001) * math.asinh(_LOG_RANGE / 0.01)) * 0.01
    source = (20 * remainder(np.exp(t))).tolist()
    halfway = (20 * remainder(np.exp((t[1:] + t[:-1]) / 2))).tolist()

    def rate(y: complex, drive: float) -> complex:
        """The equation for w + i Dw: two numbers are quicker as one complex than as an array."""
        return complex(y.imag, drive - damping * y.imag - stiffness * y.real)

    path = [complex(source[-1] / stiffness)]
    for i, h in reversed(list(enumerate((-np.diff(t)).tolist()))):  # Runge-Kutta, on the spline's own mesh
        y = path[-1]
        k1 = rate(y, source[i + 1])
        k2 = rate(y + h / 2 * k1, halfway[i])
        k3 = rate(y + h / 2 * k2, halfway[i])
        path.append(y + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(y + h * k3, source[i])))
    values = np.array(path[::-1])
    rates = np.array([rate(y, drive) for y, drive in zip(path[::-1], source, strict=True)])
    return CubicHermiteSpline(t, values.view(float).reshape(-1, 2), rates.view(float).reshape(-1, 2))


def wang_govind_carter(parameters: Parameters) -> list[Convolution]:
    alpha = or_default(parameters.alpha, (5 + math.sqrt(5)) / 6)
    beta = or_default(parameters.beta, (5 - math.sqrt(5)) / 6)
    gamma = or_default(parameters.gamma, 2.7)
    damping, stiffness = gamma - 6 * (alpha + beta), 36 * alpha * beta
    if damping >= 0:
        raise InputError(f"functional.gamma must be below 6(alpha + beta) = {6 * (alpha + beta):g}")
    table = _solve(damping, stiffness)

    def profile(mix: Array, eta: Array, nu: int) -> Array:
        """mix · (w, Dw, D²w), or D of that."""
        pair = table(np.clip(np.log(np.maximum(eta, 1e-300)), -_LOG_RANGE, _LOG_RANGE))
        series = [pair[..., 0], pair[..., 1]]
        for order in range(nu + 1):
            series.append(20 * remainder(eta, order) - damping * series[-1] - stiffness * series[-2])
        return np.where(eta > 0, sum(weight * term for weight, term in zip(mix, series[nu:], strict=True)), 0.0)

    # w, n ∂w/∂n, n² ∂²w/∂n² and n n′ ∂²w/∂n∂n′, each as a mix of w, Dw and D²w.
    w, w1, w2, w11 = np.array([[36, 0, 0], [0, -6, 0], [0, 6 - gamma, 1], [0, gamma, 1]]) / 36
    mixes = {(0, 0): w - 2 * w1 + w2 + w11, (1, 1): w11}
    mixes[1, 0] = mixes[0, 1] = w1 - w2 - w11
    mixes[2, 0] = mixes[0, 2] = w2 / 2
    return [
        scaled_convolution((alpha + i, beta + j), 2 * C_TF, partial(profile, mix), parameters.reference_density)
        for (i, j), mix in mixes.items()
    ]
