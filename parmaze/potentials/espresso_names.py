"""The name of `functional.xc` in a UPF file's header, from which Quantum ESPRESSO takes its own functional."""

import re
from collections.abc import Sequence

from parmaze.functionals.catalogue import XC
from parmaze.functionals.libxc import binding

# By libxc's names, exchange first: the functionals that pw.x has even if it is built without libxc.
BUILT_IN: dict[tuple[str, ...], str] = {
    XC["lda"]: "PZ",
    **{XC[name]: name.upper() for name in ("pbe", "pbesol", "revpbe", "rpbe", "pw91", "blyp")},
    ("lda_x",): "SLA NOC NOGX NOGC",
    ("lda_x", "lda_c_pw"): "SLA PW NOGX NOGC",
    ("lda_x", "lda_c_vwn"): "SLA VWN NOGX NOGC",
    ("gga_x_wc", "gga_c_pbe"): "WC",
}
# The parts of a functional in Quantum ESPRESSO's notation for libxc, in its order. The last two are meta-GGAs.
_PARTS = ("lda_x", "lda_c", "gga_x", "gga_c", "mgga_x", "mgga_c")


def espresso_name(xc: Sequence[str]) -> tuple[str, list[str]]:
    """The name, and a warning if not every pw.x knows it. `xc` has one short name, or libxc's names.

    libxc's own names would not do, since pw.x takes any of its own that it finds within a longer word.
    """
    names = XC.get(xc[0], tuple(xc))
    if name := next((name for known, name in BUILT_IN.items() if set(known) == set(names)), None):
        return name, []
    # Exchange and correlation in one functional take the place of the correlation.
    parts = {"_".join(re.sub("_xc_", "_c_", name).split("_")[:2]): name for name in names}
    summed = " + ".join(xc)
    if len(parts) < len(names):
        return "OTHER", [f"Quantum ESPRESSO has no name for {summed}, so pw.x needs input_dft to read the UPF file"]
    numbers = [binding().util.xc_functional_get_number(parts[part]) if part in parts else 0 for part in _PARTS]
    name = "-".join(["XC", *(f"{number:03d}{'L' if number else 'I'}" for number in numbers)])
    return name, [f"the UPF file names {summed} as {name}; a pw.x that is built without libxc needs input_dft"]
