"""E = C ∫ n^(5/3), with C = (3/10)(3π²)^(2/3)."""

import math

import numpy as np

from parmaze.arrays import Array
from parmaze.functionals.shapes import Derivatives, Pointwise

C_TF = 0.3 * (3 * math.pi**2) ** (2 / 3)


def _formula(n: Array, _: Array) -> Derivatives:
    root = np.cbrt(n)
    return Derivatives(C_TF * n * root**2, 5 / 3 * C_TF * root**2, 10 / 9 * C_TF / root)


THOMAS_FERMI = Pointwise("thomas_fermi", _formula)
