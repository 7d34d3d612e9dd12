"""The MGP functional, J. Chem. Phys. 148, 184107 (2018), between two factors of n^(5/6).

Its kernel is Wang and Teter's integrated along the line t·n from vacuum, K = (4/3) C_TF ∫₀¹ t^(−1/6)
R(η/t^(1/3)) dt, plus the long-range "kinetic electron" 8πa erf²(q²) exp(−bq²)/q². K(0) = 0.

The form of that last term, and the integral as a sum over 1000 values of t, follow DFTpy 2.2.0.
"""

import math

import numpy as np

from parmaze.arrays import Array, inverse_square
from parmaze.functionals.lindhard import remainder, scaled_convolution
from parmaze.functionals.shapes import NONLOCAL, Convolution, Parameters, or_default
from parmaze.functionals.thomas_fermi import C_TF

_POWERS = (5 / 6, 5 / 6)
_POINTS = 1000
# In ln η. The integral smooths R's kink, so this mesh resolves it.
_MESH = np.linspace(-9, 6, 3001)


def mi_genova_pavanello(parameters: Parameters, electrons: float) -> list[Convolution]:
    from scipy.interpolate import CubicSpline
    from scipy.special import erf

    line = np.arange(1, _POINTS + 1) / _POINTS
    table = CubicSpline(_MESH, sum(remainder(np.exp(_MESH) / np.cbrt(t)) * t ** (-1 / 6) for t in line) / _POINTS)
    a = or_default(parameters.mgp_a, 0.2 / electrons ** (2 / 3))
    b = or_default(parameters.mgp_b, a)

    def profile(eta: Array, nu: int) -> Array:
        return np.where(eta > 0, table(np.clip(np.log(np.maximum(eta, 1e-300)), _MESH[0], _MESH[-1]), nu), 0.0)

    def envelope(q: Array) -> Array:
        return 8 * math.pi * a * erf(q * q) * np.exp(-b * q * q) * inverse_square(q)

    def slope(q: Array, _: float) -> Array:
        square = q * q
        return envelope(q) * (
            8 / math.sqrt(math.pi) * square * np.exp(-(square**2)) - 2 * (1 + b * square) * erf(square)
        )

    return [
        scaled_convolution(_POWERS, 4 / 3 * C_TF, profile, parameters.reference_density),
        Convolution(NONLOCAL, _POWERS, lambda q, _: envelope(q) * erf(q * q), slope),
    ]
