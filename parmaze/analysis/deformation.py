"""The stress against the strain in a stage with a strain rate, and the force against the way of a spring that pulls.

The stress is the true one, and positive in tension.
"""

import numpy as np
from scipy.integrate import cumulative_trapezoid

from parmaze.analysis.results import Results
from parmaze.analysis.segments import Segment
from parmaze.analysis.statistics import LEAST_ROWS, correlated_mean
from parmaze.numerics.arrays import Array
from parmaze.units import FS
from parmaze.values.quantities import STRAIN_RATE

# The modulus is the slope at zero of a parabola through this much strain. A line would be 5% off in aluminium.
_ELASTIC = 0.02
_LEAST_STEPS = 8
# Matter with a smaller crystalline fraction has a viscosity, and no stress that is worth calling a peak.
_DISORDERED = 0.1
# One GPa fs.
_MPA_S = 1e-3
_COMPONENTS = ("xx", "yy", "zz", "yz", "xz", "xy")


def strain_rates(segment: Segment) -> dict[str, float]:
    """In 1/fs, by their names."""
    return {name: STRAIN_RATE.parse(rate) * FS for name, rate in segment.dynamics.get("strain_rate", {}).items()}


def _slope(strains: Array, stresses: Array) -> tuple[float, float]:
    """With an error that allows for the correlation of the residuals in time."""
    inverse = np.linalg.pinv(design := np.vander(strains, 3))
    residuals = stresses - design @ (fit := inverse @ stresses)
    return float(fit[1]), correlated_mean(residuals).error * float(np.sqrt(len(strains) * inverse[1] @ inverse[1]))


def add_deformation(results: Results, segment: Segment) -> None:
    """The strain is that of the component with the highest rate, from the stage's start."""
    rates, table = strain_rates(segment), segment.table
    if not rates or "pzz_GPa" not in table:
        return
    name = max(rates, key=lambda own: abs(rates[own]))
    strains, driven = rates[name] * (segment.times - segment.start), "".join(sorted(name[0] + name[-1]))
    stresses = {own: -table[f"p{own}_GPa"] for own in _COMPONENTS}
    shown = [driven, *(own for own in _COMPONENTS[:3] if own != driven)]
    results.tables["stress_strain"] = {"strain": strains} | {f"stress_GPa_{own}": stresses[own] for own in shown}
    peak, elastic = int(np.argmax(np.sign(rates[name]) * stresses[driven])), np.abs(strains) <= _ELASTIC * (1 + 1e-9)
    moduli: dict[str, float | None] = {}
    for own in _COMPONENTS:
        known = elastic.sum() >= _LEAST_STEPS
        moduli[own], moduli[f"{own}_error"] = (
            _slope(strains[elastic], stresses[own][elastic]) if known else (None, None)
        )
    late = stresses[driven][len(strains) // 2 :]
    error, order = (
        correlated_mean(late).error if len(late) >= LEAST_ROWS else None,
        results.numbers["crystalline_fraction"],
    )
    per_stress = _MPA_S / rates[name] if len(name) == 2 and order is not None and order < _DISORDERED else None
    results.numbers["deformation"] = {
        "late_stress_GPa": float(late.mean()),
        "late_stress_GPa_error": error,
        "viscosity_mPa_s": per_stress and per_stress * float(late.mean()),
        "viscosity_mPa_s_error": per_stress and error and abs(per_stress) * error,
        "component": driven,
        "strain": float(strains[-1]),
        "peak_stress_GPa": float(stresses[driven][peak]),
        "peak_strain": float(strains[peak]),
        "modulus_GPa": moduli,
    }
    if per_stress:
        return
    if moduli[driven] is None:
        results.notes.append(f"No modulus: it needs {_LEAST_STEPS} steps within a strain of {_ELASTIC:g}.")
    elif (segment.summary.get("accuracy") or {}).get("level") == "fast":
        results.notes.append('At the level "fast" a modulus can be off by several percent; "normal" has it to 1%.')
    if segment.summary.get("vacuum"):
        results.notes.append("The stress is the force over the whole cell's area, of which vacuum is a part.")


def add_pulling(results: Results, segment: Segment) -> None:
    """For the stage's first spring whose sites move."""
    if not segment.pulling:
        return
    name, velocity = next(iter(segment.pulling.items()))
    speed = float(np.linalg.norm(velocity))
    forces = np.column_stack([segment.table[f"{name}_f{axis}_eV_per_A"] for axis in "xyz"]) @ velocity / speed
    way = speed / 100 * (segment.times - segment.start)  # 1 Å/fs is 100 km/s.
    work = cumulative_trapezoid(forces, way, initial=0) + forces[0] * way[0] / 2
    results.tables["pulling"] = {"way_A": way, "force_eV_per_A": forces, "work_eV": work}
