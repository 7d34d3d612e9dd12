"""Wang-Teter in a form that is bounded below (Witt, Shires, Tan, Jankowski and Pickard, J. Phys. Chem. A 125, 1650
(2021)).

    T = T_vW + T_TF exp(T_NL/T_TF)

T_vW and T_TF are von Weizsäcker's and Thomas and Fermi's energies, and T_NL is the nonlocal one of `wang_teter.py`.
"""

from collections.abc import Sequence

from parmaze.functionals.kinetic import FunctionalInput, KineticFunctional
from parmaze.functionals.response import REFERENCE, mean_density_warning
from parmaze.functionals.smooth_kernel import KERNEL
from parmaze.functionals.term_types import NONLOCAL, FunctionOfIntegrals, Term
from parmaze.functionals.thomas_fermi import C_TF, thomas_fermi
from parmaze.functionals.wang_teter import ALPHA, BETA, wang_teter
from parmaze.numerics.autodiff import Dual, expm1


def _beyond_thomas_fermi(means: Sequence[Dual], nonlocal_energy: Dual) -> Dual:
    return C_TF * means[0] * expm1(nonlocal_energy / (C_TF * means[0]))


def _terms(given: FunctionalInput) -> list[Term]:
    convolution = wang_teter(given, given[ALPHA], given[BETA])
    return [thomas_fermi(given), FunctionOfIntegrals(NONLOCAL, (5 / 3,), convolution, _beyond_thomas_fermi)]


WT_EXP = KineticFunctional(_terms, (ALPHA, BETA, REFERENCE, KERNEL), warning=mean_density_warning)
