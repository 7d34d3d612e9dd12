"""The Pauli term of LKT, Phys. Rev. B 98, 041111 (2018): E = C_TF ∫ n^(5/3) / cosh(as).

s = |∇n|/(2 k_F n). The formulas use z = (as)², in which 1/cosh is smooth.
"""

import math

import numpy as np

from parmaze.arrays import Array
from parmaze.functionals.shapes import Derivatives, Parameters, Pointwise, or_default
from parmaze.functionals.thomas_fermi import C_TF


def _enhancement(z: Array) -> tuple[Array, Array, Array]:
    """1/cosh(√z) and its first two derivatives."""
    small = z < 1e-4
    y = np.sqrt(np.where(small, 1.0, z))
    sech, tanh = 1 / np.cosh(np.minimum(y, 300)), np.tanh(y)
    return (
        np.where(small, 1 - z / 2 + 5 / 24 * z * z - 61 / 720 * z * z * z, sech),
        np.where(small, -1 / 2 + 5 / 12 * z - 61 / 240 * z * z, -sech * tanh / (2 * y)),
        np.where(small, 5 / 12 - 61 / 120 * z, sech * (2 * tanh * tanh - 1 + tanh / y) / (4 * y * y)),
    )


def luo_karasiev_trickey(parameters: Parameters) -> Pointwise:
    kappa = or_default(parameters.lkt_a, 1.3) ** 2 / (4 * (3 * math.pi**2) ** (2 / 3))

    def formula(n: Array, sigma: Array) -> Derivatives:
        root = np.cbrt(n)
        z_per_sigma = kappa / (n * root) ** 2
        z = z_per_sigma * sigma
        f, f1, f2 = _enhancement(z)
        return Derivatives(
            e=C_TF * n * root**2 * f,
            v_n=C_TF * root**2 * (5 * f - 8 * z * f1) / 3,
            f_nn=C_TF / root * (10 * f + 8 * z * f1 + 64 * z * z * f2) / 9,
            v_s=C_TF * kappa / n * f1,
            f_ns=-C_TF * kappa / n**2 * (f1 + 8 / 3 * z * f2),
            f_ss=C_TF * kappa / n * z_per_sigma * f2,
        )

    return Pointwise("pauli_kinetic", formula, uses_gradient=True)
