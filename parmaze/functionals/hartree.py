"""E = (Ω/2) Σ 4π/G² |n_G|². G = 0 is left out: it cancels against the ions."""

import math

from parmaze.arrays import inverse_square
from parmaze.functionals.shapes import Convolution, Power
from parmaze.radial import Kernel, Profile

_COULOMB = Kernel(Profile(inverse_square), 4 * math.pi)
HARTREE = Convolution("hartree", (Power(1.0), Power(1.0)), lambda _: _COULOMB)
