"""The functionals by name."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from typing import NamedTuple

from parmaze.errors import InputError
from parmaze.functionals.hartree import HARTREE
from parmaze.functionals.libxc import libxc_term
from parmaze.functionals.luo_karasiev_trickey import luo_karasiev_trickey
from parmaze.functionals.mi_genova_pavanello import mi_genova_pavanello
from parmaze.functionals.shapes import Parameters, Term
from parmaze.functionals.thomas_fermi import THOMAS_FERMI
from parmaze.functionals.von_weizsacker import von_weizsacker
from parmaze.functionals.wang_govind_carter import wang_govind_carter
from parmaze.functionals.wang_teter import wang_teter


class Kinetic(NamedTuple):
    pauli: Callable[[Parameters, float], Sequence[Term]]
    """The terms beside von Weizsäcker's, from the parameters and the number of electrons."""
    parameters: tuple[str, ...] = ()
    survives_vacuum: bool = True
    """False where a kernel acts on n^½ or a lower power, which drives √n through zero in vacuum."""


_KERNEL = ("alpha", "beta", "reference_density")
KINETIC = {
    "tfvw": Kinetic(lambda p, _: [THOMAS_FERMI]),
    "perrot": Kinetic(lambda p, _: [THOMAS_FERMI, wang_teter(p, 1.0)], ("reference_density",)),
    "wt": Kinetic(lambda p, _: [THOMAS_FERMI, wang_teter(p, 5 / 6)], _KERNEL),
    "sm": Kinetic(lambda p, _: [THOMAS_FERMI, wang_teter(p, 0.5)], ("reference_density",), survives_vacuum=False),
    "wgc": Kinetic(lambda p, _: [THOMAS_FERMI, *wang_govind_carter(p)], (*_KERNEL, "gamma"), survives_vacuum=False),
    "mgp": Kinetic(lambda p, n: [THOMAS_FERMI, *mi_genova_pavanello(p, n)], ("mgp_a", "mgp_b", "reference_density")),
    "lkt": Kinetic(lambda p, _: [luo_karasiev_trickey(p)], ("lkt_a",)),
}
XC = {"lda": ("lda_x", "lda_c_pz"), "pbe": ("gga_x_pbe", "gga_c_pbe")}


def make_terms(kinetic: Sequence[str], xc: Sequence[str], parameters: Parameters, electrons: float) -> list[Term]:
    """Every term that depends on the density alone. libxc's kinetic ones get vW only if it is given a weight."""
    for key, names, table in (("kinetic", kinetic, KINETIC), ("xc", xc, XC)):
        if len(set(names)) < len(names) or (len(names) > 1 and any(name in table for name in names)):
            raise InputError(f"functional.{key}: a list must hold different libxc names, and nothing else")
    named = KINETIC.get(kinetic[0])
    for key, value in asdict(parameters).items():
        if value is not None and key not in ("vw_weight", *(named.parameters if named else ())):
            users = ", ".join(name for name, entry in KINETIC.items() if key in entry.parameters)
            raise InputError(f"functional.{key} is a parameter of {users}, not of {' + '.join(kinetic)}")
    terms: list[Term] = [HARTREE]
    terms += named.pauli(parameters, electrons) if named else [libxc_term(n, True, tuple(KINETIC)) for n in kinetic]
    if parameters.vw_weight or (named and parameters.vw_weight is None):
        terms.append(von_weizsacker(parameters))
    return terms + [libxc_term(name, False, tuple(XC)) for name in XC.get(xc[0], xc)]
