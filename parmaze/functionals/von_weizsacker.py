"""Von Weizsäcker's gradient term (Z. Phys. 96, 431 (1935)), with the weight λ.

    E = (λ/2) ∫ |∇√n|² = (Ω/2) Σ_G λG² |(√n)_G|²

G = 0 adds nothing.
"""

from parmaze.functionals.term_types import Convolution, Power
from parmaze.numerics.radial import SQUARE, Kernel
from parmaze.values.types import Number, Parameter

NAME = "von_weizsacker"
WEIGHT = Parameter(
    "vw_weight", Number("non-negative", 100), "Weight of von Weizsäcker's term: 1, or 0 beside libxc names"
)


def von_weizsacker(weight: float) -> Convolution:
    return Convolution(NAME, (Power(0.5), Power(0.5)), lambda _: Kernel(SQUARE, weight))
