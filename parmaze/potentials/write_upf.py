"""Writes a local potential as UPF 2, in the form that Quantum ESPRESSO reads."""

import math
from collections.abc import Callable
from xml.sax.saxutils import escape

import numpy as np

from parmaze.numerics.arrays import Array

# pw.x takes at most 3,500 points, and Simpson's rule needs an odd number.
_POINTS = 3401
# In bohr. pw.x takes Z erf(r)/r off the potential and integrates the rest over the mesh, which must therefore reach
# beyond 4 bohr however small the atom is. It stops integrating at `LARGEST_RADIUS`.
_LEAST_END = 6.0
LARGEST_RADIUS = 10.0


def upf_mesh(radius: float) -> Array:
    """A mesh for a potential that is Coulomb's beyond this radius, in bohr.

    It is r = radius × sinh(x) at even x: nearly even within the radius, and logarithmic far beyond it.
    """
    return radius * np.sinh(np.linspace(0, math.asinh(max(8.0, _LEAST_END / radius)), _POINTS))


def _section(tag: str, values: Array, attributes: str = "") -> str:
    rows = "\n".join(
        " ".join(f"{value: .14e}" for value in values[start : start + 4]) for start in range(0, len(values), 4)
    )
    return f'<{tag} type="real" size="{len(values)}" columns="4"{attributes}>\n{rows}\n</{tag}>'


def upf_text(
    element: str,
    valence: float,
    r: Array,
    potential: Callable[[Array], Array],
    description: str,
    functional: str = "PZ",
) -> str:
    """`r` is a smooth mesh, and the potential is in Hartree. `functional` is the `espresso_name` of its own.

    The format wants a projector and an atomic density. The first is zero, and the second only starts an iteration.
    """
    guess, steps = r**2 * np.exp(-r), np.gradient(r, edge_order=2)
    header = {
        "element": element,
        "pseudo_type": "NC",
        "relativistic": "no",
        **dict.fromkeys(
            ("is_ultrasoft", "is_paw", "is_coulomb", "has_so", "has_wfc", "has_gipaw", "core_correction"), "F"
        ),
        "functional": functional,
        "z_valence": f"{valence:g}",
        **dict.fromkeys(("l_max", "l_max_rho", "number_of_wfc"), 0),
        "l_local": -1,
        "mesh_size": len(r),
        "number_of_proj": 1,
    }
    attributes = "\n".join(f'  {name}="{value}"' for name, value in header.items())
    projector = _section("PP_BETA.1", 0 * r, f' index="1" angular_momentum="0" cutoff_radius_index="{len(r) // 4}"')
    parts = [
        f'<UPF version="2.0.1">\n<PP_INFO>\n{escape(description)}\n</PP_INFO>\n<PP_HEADER\n{attributes}/>',
        f"<PP_MESH>\n{_section('PP_R', r)}\n{_section('PP_RAB', steps)}\n</PP_MESH>",
        _section("PP_LOCAL", 2 * potential(r)),
        f"<PP_NONLOCAL>\n{projector}\n{_section('PP_DIJ', np.zeros(1))}\n</PP_NONLOCAL>\n<PP_PSWFC>\n</PP_PSWFC>",
        _section("PP_RHOATOM", valence * guess / (guess @ steps)),
    ]
    return "\n".join([*parts, "</UPF>\n"])
