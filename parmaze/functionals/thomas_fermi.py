"""The Thomas-Fermi term (Thomas, Proc. Camb. Phil. Soc. 23, 542 (1927)), and the functional `tfvw`.

    E = C_TF ∫ n^(5/3),   C_TF = (3/10)(3π²)^(2/3)

With hot electrons it is the free energy C_TF ∫ n^(5/3) κ(t) of Feynman, Metropolis and Teller, Phys. Rev. 75, 1561
(1949). `fermi_gas.py` defines κ and t.
"""

import math
from functools import lru_cache

import numpy as np

from parmaze.functionals.fermi_gas import fermi_gas
from parmaze.functionals.kinetic import FunctionalInput, KineticFunctional
from parmaze.functionals.term_types import Local, differentiated
from parmaze.numerics.autodiff import Dual
from parmaze.values.types import Number, Parameter

NAME = "thomas_fermi"
C_TF = 0.3 * (3 * math.pi**2) ** (2 / 3)
TF_WEIGHT = Parameter("tf_weight", Number("non-negative", 100), "Weight of the Thomas-Fermi term", 1.0)


@lru_cache(maxsize=8)
def _term(weight: float, temperature: float) -> Local:
    def energy(n: Dual, _: Dual) -> Dual:
        return weight * C_TF * n ** (5 / 3) * (fermi_gas(n, temperature).kappa if temperature else 1.0)

    return Local(NAME, differentiated(energy))


def warming(n: float, temperature: float) -> float:
    """What a temperature adds to the free energy of a unit volume of the uniform gas. It is never positive."""
    hot, cold = (_term(1.0, t).formula(np.array([n]), np.zeros(1)).e[0] for t in (temperature, 0.0))
    return float(hot - cold)


def thomas_fermi(given: FunctionalInput) -> Local:
    return _term(given[TF_WEIGHT], given.temperature)


TFVW = KineticFunctional(lambda given: [thomas_fermi(given)], (TF_WEIGHT,), hot=True)
