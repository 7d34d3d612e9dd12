"""E = (Ω/2) Σ 4π/G² |n_G|². G = 0 is left out: it cancels against the ions."""

import math

from parmaze.arrays import inverse_square
from parmaze.functionals.shapes import Convolution

HARTREE = Convolution(
    "hartree",
    (1.0, 1.0),
    kernel=lambda q, _: 4 * math.pi * inverse_square(q),
    slope=lambda q, _: -8 * math.pi * inverse_square(q),
)
