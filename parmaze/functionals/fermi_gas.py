"""The ideal Fermi gas at the reduced temperature t = 2T/k_F².

With I_a(η) = ∫ y^a dy/(1 + e^(y−η)), η solves I_½ = (2/3) t^(−3/2). In units of the cold energy, the free
energy is κ = (5/2) t^(5/2) [η I_½ − (2/3) I_(3/2)], T times the entropy is ζ = −tκ′, and the energy is ξ = κ + ζ.
A gradient weighs h = −3 I_½ I_(−3/2)/I_(−½)² times what it does when cold.

Below t = 0.025 Sommerfeld's expansion is right to round-off. Above, the integrals are summed by the trapezoid
rule in √y, which converges exponentially. Both are interpolated in ln t, each quantity divided by its power of t.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from parmaze.numerics.arrays import Array
from parmaze.numerics.autodiff import Dual, log
from parmaze.numerics.chebyshev import PiecewiseChebyshev

# In ln t. Beyond its ends the gas is cold or classical to round-off.
_COLDEST, _SEAM, _HOTTEST = -20.0, -3.75, 26.0
_ORDERS = 14


class FermiGas(NamedTuple):
    """The functions of t above, each with its derivatives in the density."""

    kappa: Dual
    xi: Dual
    zeta: Dual
    h: Dual
    t_dh_dt: Dual


def _sommerfeld(t: Array) -> Array:
    """η, ξ, ζ, h and t h′ of a nearly degenerate gas, by Sommerfeld's expansion."""
    from scipy.special import zeta

    def series(a: float) -> Polynomial:
        """(a + 1) I_a/η^(a+1) in powers of 1/η²."""
        falling = np.cumprod(a + 1 - np.arange(2 * _ORDERS))[1::2]
        even = 2 * np.arange(1, _ORDERS + 1)
        return Polynomial([1, *(2 * (1 - 2.0 ** (1 - even)) * zeta(even) * falling)])

    up, half, down, lowest = (series(a) for a in (1.5, 0.5, -0.5, -1.5))
    mu = np.ones_like(t)
    for _ in range(12):
        mu = half((t / mu) ** 2) ** (-2 / 3)
    u = (t / mu) ** 2
    entropy = 5 / 3 * mu**2.5 * Polynomial((up - half).coef[1:])(u) * u
    h = half(u) * lowest(u) / down(u) ** 2
    by_u = sum(weight * s.deriv()(u) / s(u) for weight, s in ((1, half), (1, lowest), (-2, down)))
    return np.array([mu / t, mu**2.5 * up(u), entropy, h, 2 * u * h * by_u * half(u) / down(u)])


def _quadrature(t: Array) -> Array:
    """η, ξ, ζ, h and t h′ by the trapezoid rule in √y."""
    step = 0.03
    squares = (step * (np.arange(320) + 0.5)) ** 2
    target = 2 / 3 * t**-1.5
    eta = np.where(t < 0.5, 1 / t, np.log(target / math.gamma(1.5)))
    for _ in range(8):  # Newton's method on ln I_½
        f = 1 / (1 + np.exp(squares - eta[..., None]))
        half, down = 2 * step * f @ squares, 2 * step * f.sum(axis=-1)
        eta = eta - 2 * half / down * np.log(half / target)
    # The derivatives of I_(−½) in η give the integrals below it. The first is kept apart from the classical part.
    pairs = 2 * step * (f * f).sum(axis=-1)
    first, second = down - pairs, 2 * step * (f * (1 - f) * (1 - 2 * f)).sum(axis=-1)
    xi, h = 2.5 * t**2.5 * 2 * step * (f @ squares**2), 6 * half * first / down**2
    by_eta = down / (2 * half) + second / first - 2 * first / down
    return np.array([eta, xi, 5 / 3 * (xi - 1.5 * t**2.5 * eta * half), h, -3 * h * by_eta * half / down])


def _trend(log_t: Array) -> Array:
    """Positive functions by which η, ξ, ζ, h and t h′ are divided to be of order one at every t."""
    t = np.exp(log_t)
    return np.array([1 + 1 / t, 1 + t, t * t / (1 + t), t**0, t * t / (1 + t * t)])


@cache
def _table() -> PiecewiseChebyshev:
    def scaled(log_t: Array) -> Array:
        values, cold = np.empty((5, *log_t.shape)), log_t < _SEAM
        values[:, cold], values[:, ~cold] = _sommerfeld(np.exp(log_t[cold])), _quadrature(np.exp(log_t[~cold]))
        return values / _trend(log_t)

    edges = [np.linspace(_COLDEST, _SEAM, 14)[:-1], np.arange(_SEAM, 2, 0.25), np.arange(2, _HOTTEST + 1)]
    return PiecewiseChebyshev(scaled, np.concatenate(edges), 13)


def reduced_temperature(n: float, temperature: float) -> float:
    return float(2 * temperature / (3 * math.pi**2 * n) ** (2 / 3))


def chemical_potential(t: float) -> float:
    """η = μ/T."""
    log_t = np.array(math.log(t))
    return float((_table()(log_t) * _trend(log_t))[0] - 1.5 * max(log_t - _HOTTEST, 0))


def fermi_gas(n: Dual, temperature: float) -> FermiGas:
    t = 2 * temperature / (3 * math.pi**2) ** (2 / 3) * n ** (-2 / 3)
    log_t = log(t)
    inside = (log_t.value > _COLDEST) & (log_t.value < _HOTTEST)
    values, slopes, curvatures = (_table()(log_t.value, nu) * (inside if nu else 1) for nu in range(3))
    xi, zeta, h, rise = (log_t.through(values[i], slopes[i], curvatures[i]) for i in range(1, 5))
    beyond = (log_t - _HOTTEST) * (2.5 * (log_t.value >= _HOTTEST))  # The classical entropy goes on as ln t.
    xi, zeta = xi * (1 + t), (zeta + beyond) * t * t / (1 + t)
    return FermiGas(xi - zeta, xi, zeta, h, rise * t * t / (1 + t * t))


def thermal_energy_and_entropy(n: float, temperature: float) -> Array:
    """Of one electron of the uniform gas. The energy is counted from that at 0 K."""
    log_t = np.array(math.log(t := reduced_temperature(n, temperature)))
    _, xi, zeta, *_ = _table()(log_t) * _trend(log_t)
    return 0.6 / t * np.array([temperature * (xi - 1), zeta])
