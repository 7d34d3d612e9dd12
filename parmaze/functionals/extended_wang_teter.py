"""Wang-Teter with a kernel density that does not depend on the amount of vacuum, as ABACUS implements it under the name
ext-WT.

The kernel of `wang_teter.py` is built for the density

    ζ = ∫ n^(κ+1) / ∫ n^κ,   κ = 1/(2(4/3)^(1/3) − 1)

in place of the cell's mean. With hot electrons it is the thermal kernel at that density, so uniform matter has
the response of the hot `wt`.
"""

from parmaze.functionals.kinetic import FunctionalInput, KineticFunctional
from parmaze.functionals.smooth_kernel import KERNEL
from parmaze.functionals.term_types import NONLOCAL, FunctionOfIntegrals, Term
from parmaze.functionals.thomas_fermi import TF_WEIGHT, thomas_fermi
from parmaze.functionals.wang_teter import ALPHA, BETA, wang_teter

_KAPPA = 1 / (2 * (4 / 3) ** (1 / 3) - 1)


def _terms(given: FunctionalInput) -> list[Term]:
    convolution = wang_teter(given, given[ALPHA], given[BETA])
    term = FunctionOfIntegrals(
        NONLOCAL, (_KAPPA + 1, _KAPPA), convolution, lambda _, energy: energy, lambda m: m[0] / m[1]
    )
    return [thomas_fermi(given), term]


EXT_WT = KineticFunctional(_terms, (TF_WEIGHT, ALPHA, BETA, KERNEL), hot=True)
