"""A slab's surface tension, and the bulk's numbers that vacuum spoils.

    γ = L (P_n − P_t)/s

L is the cell's height, P_n and P_t the pressures across and along the slab, and s the number of surfaces (Kirkwood and
Buff, J. Chem. Phys. 17, 338 (1949)). In a crystal it is the surface stress, which differs from the surface's energy.
"""

from dataclasses import replace

import numpy as np

from parmaze.analysis.results import PEAK_KEYS, Results
from parmaze.analysis.segments import Segment
from parmaze.analysis.statistics import FEW_SAMPLES, LEAST_ROWS, correlated_mean
from parmaze.analysis.thermodynamics import VACUUM_NOTE
from parmaze.io.folder import TRAJECTORY
from parmaze.io.frames import Frames
from parmaze.setup.geometry import filled_fraction

_KEY = "surface_tension_mN_per_m"
_OF_THE_BULK = ("pressure_GPa", "density_g_per_cm3", "enthalpy_eV_per_atom", "viscosity_mPa_s")
_TOO_HIGH = (
    "Orbital-free functionals are least accurate at a surface. They make the surface tension of liquid sodium 25 to "
    '65% too high; see "Driven matter" in the manual\'s validation.'
)
_COMPONENTS = ("xx", "xy", "xz", "xy", "yy", "yz", "xz", "yz", "zz")
# One GPa Å.
_MILLINEWTON_PER_METRE = 100.0


def _why_no_tension(segment: Segment) -> str | None:
    held = segment.dynamics.get("fixed") or any(map(segment.summary.get, ("fixed_atoms", "partly_fixed_atoms")))
    if segment.dynamics.get("forces") or held:
        return "it needs free surfaces, with no fixed atoms or forces from outside"
    if segment.controls("pressure"):
        return "a barostat takes it up; use a fixed cell"
    if not np.allclose(segment.table.get("volume_A3", segment.summary["volume_A3"]), segment.summary["volume_A3"]):
        return "an earlier stage has changed the cell; start a new run from final.xyz"
    if "pzz_GPa" not in segment.table:
        return "it needs the pressure tensor; set output.stress = true"
    return f"it needs {LEAST_ROWS} steps" if len(segment.times) < LEAST_ROWS else None


def add_surface_tension(results: Results, segment: Segment) -> None:
    if segment.is_driven or not (slabs := segment.summary.get("slabs")):
        return results.refuse(_KEY)
    if reason := _why_no_tension(segment):
        return results.refuse(_KEY, f"No surface tension: {reason}.")
    tensors = np.column_stack([segment.table[f"p{axes}_GPa"] for axes in _COMPONENTS]).reshape(-1, 3, 3)
    across = tensors @ slabs["normal"] @ slabs["normal"]
    along = (np.trace(tensors, axis1=1, axis2=2) - across) / 2
    heights = segment.table["volume_A3"] / slabs["area_A2"]
    mean = correlated_mean(_MILLINEWTON_PER_METRE * heights * (across - along) / (2 * slabs["count"]))
    results.give(_KEY, mean.value, mean.error)
    results.notes.append(_TOO_HIGH)
    if mean.samples < FEW_SAMPLES:
        results.notes.append("The surface tension has few independent samples, so its error may be too small.")
    if results.numbers["phase"] != "liquid":
        results.notes.append(
            "Unless the slab is liquid, its surface tension is a surface stress, and holds any strain's."
        )
    return None


def with_own_vacuum(segment: Segment) -> Segment:
    """Matter that fills its cell at first has vacuum only once it has torn. The stage's last frame tells."""
    if not segment.summary.get("expects_vacuum"):
        return segment
    path = segment.directory / TRAJECTORY
    if frames := Frames(path, segment.times[0], segment.times[-1]) if path.exists() else None:
        vacuum = filled_fraction(frames.as_atoms(len(frames) - 1)) < 1
    else:
        vacuum = any(replace(segment, dynamics=keys).is_struck for keys in (*segment.earlier, segment.dynamics))
    return replace(segment, summary=segment.summary | {"vacuum": vacuum})


def drop_bulk_numbers(results: Results) -> None:
    """For a cell with vacuum. They are all taken over the cell's volume, which the user is free to choose."""
    numbers = results.numbers
    for key in _OF_THE_BULK:
        results.refuse(key)
    for shell in (numbers["rdf"], *numbers["rdf"]["partials"].values()):
        shell["first_peak_height"] = None
    for factor in (numbers["structure_factor"], *numbers["structure_factor"]["partials"].values()):
        factor |= dict.fromkeys(PEAK_KEYS)
    results.notes.remove(VACUUM_NOTE)
    results.tables.pop("structure_factor", None)
    results.notes.append(
        "The cell has vacuum, so it has no density, pressure, enthalpy, viscosity or S(k), and g(r) has no scale."
    )
