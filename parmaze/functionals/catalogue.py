"""The choices of `functional.kinetic` and the short names of `functional.xc`. A new functional is one file, and one
line here.
"""

from collections.abc import Sequence

from parmaze.errors import InputError
from parmaze.functionals import von_weizsacker
from parmaze.functionals.extended_wang_teter import EXT_WT
from parmaze.functionals.hartree import HARTREE
from parmaze.functionals.huang_carter import HC, REVHC
from parmaze.functionals.kinetic import FunctionalInput, KineticFunctional
from parmaze.functionals.libxc import is_thermal, libxc_term
from parmaze.functionals.luo_karasiev_trickey import LKT
from parmaze.functionals.mi_genova_pavanello import MGP
from parmaze.functionals.smooth_kernel import KERNEL
from parmaze.functionals.term_types import Term
from parmaze.functionals.thomas_fermi import TFVW
from parmaze.functionals.vt84f import VT84F
from parmaze.functionals.wang_govind_carter import WGC
from parmaze.functionals.wang_teter import PERROT, SM, WT
from parmaze.functionals.wang_teter_exp import WT_EXP
from parmaze.functionals.xu_wang_ma import XWM
from parmaze.values.types import Parameter

KINETIC: dict[str, KineticFunctional] = {
    "tfvw": TFVW,
    "perrot": PERROT,
    "wt": WT,
    "sm": SM,
    "wgc": WGC,
    "mgp": MGP,
    "xwm": XWM,
    "wt-exp": WT_EXP,
    "ext-wt": EXT_WT,
    "hc": HC,
    "revhc": REVHC,
    "lkt": LKT,
    "vt84f": VT84F,
}
XC = {
    "lda": ("lda_x", "lda_c_pz"),
    "pbe": ("gga_x_pbe", "gga_c_pbe"),
    "pbesol": ("gga_x_pbe_sol", "gga_c_pbe_sol"),
    "revpbe": ("gga_x_pbe_r", "gga_c_pbe"),
    "rpbe": ("gga_x_rpbe", "gga_c_pbe"),
    "pw91": ("gga_x_pw91", "gga_c_pw91"),
    "am05": ("gga_x_am05", "gga_c_am05"),
    "blyp": ("gga_x_b88", "gga_c_lyp"),
}


def declared_parameters() -> dict[str, dict[Parameter, list[str]]]:
    """By key: each declaration of it, and the functionals that make it. `vw_weight` belongs to all."""
    found: dict[str, dict[Parameter, list[str]]] = {von_weizsacker.WEIGHT.name: {von_weizsacker.WEIGHT: []}}
    for name, kinetic in KINETIC.items():
        for parameter in kinetic.parameters:
            found.setdefault(parameter.name, {}).setdefault(parameter, []).append(name)
    return found


def _check(kinetic: Sequence[str], xc: Sequence[str], given: FunctionalInput) -> None:
    for key, names, table in (("kinetic", kinetic, KINETIC), ("xc", xc, XC)):
        if len(set(names)) < len(names) or (len(names) > 1 and any(name in table for name in names)):
            raise InputError(f"functional.{key}: a list must hold different libxc names, and nothing else")
    for key, declarations in declared_parameters().items():
        users = [name for names in declarations.values() for name in names]
        if given.values.get(key) is not None and users and kinetic[0] not in users and key != KERNEL.name:
            raise InputError(f"functional.{key} is a parameter of {', '.join(users)}, not of {' + '.join(kinetic)}")


def make_terms(kinetic: Sequence[str], xc: Sequence[str], given: FunctionalInput) -> list[Term]:
    """Every term that depends on the density alone. libxc's kinetic functionals get von Weizsäcker's term only if it is
    given a weight.
    """
    named, weight = KINETIC.get(kinetic[0]), given[von_weizsacker.WEIGHT]
    terms: list[Term] = [HARTREE, *(libxc_term(n, True, 0.0, tuple(KINETIC)) for n in kinetic if n not in KINETIC)]
    _check(kinetic, xc, given)
    if given.temperature and not (named and named.hot):
        raise InputError(
            f"{' + '.join(kinetic)} has no free-energy form, so its electrons cannot have a temperature; "
            f"use one of {', '.join(name for name, entry in KINETIC.items() if entry.hot)}"
        )
    if named:
        terms += named.terms(given)
        weight = 1.0 if weight is None else weight
    if weight:
        terms.append(von_weizsacker.von_weizsacker(weight))
    for name in XC.get(xc[0], xc):  # A term that ignores the temperature is one object at all of them, with one table.
        terms.append(libxc_term(name, False, given.temperature if is_thermal(name) else 0.0, tuple(XC)))
    return terms
