"""The heat capacity and the isothermal compressibility, from the fluctuations in `thermo.csv`.

With f degrees of freedom, kinetic energy K and potential energy U:

    with a thermostat    C/k_B = f/2 + var(U + PV)/(k_B T)², where PV counts only under a barostat
    without one          C/k_B = 1/(1 − (1 − 2/f)⟨K⟩⟨1/K⟩)     Pearson, Halicioglu and Tiller, Phys. Rev. A 32, 3030
    in npt               κ_T = var V/(⟨V⟩ k_B T)

All three hold for any number of atoms. C is given for three degrees of freedom, that is for each atom that moves.
"""

import numpy as np
from ase import units

from parmaze.analysis.results import Results
from parmaze.analysis.segments import Segment
from parmaze.analysis.statistics import LEAST_ROWS, correlated_mean, correlated_variance, samples_of_variance
from parmaze.analysis.thermodynamics import degrees_of_freedom

_CAPACITY, _COMPRESSIBILITY = "heat_capacity_kB_per_atom", "compressibility_per_GPa"
# A variance from fewer independent samples is off by over a third.
_SAMPLES = 20
# A thermostat or a barostat sets the size of the fluctuations only over this many of its time constants.
_TIME_CONSTANTS = 20


def _too_short(segment: Segment, key: str) -> str | None:
    """What the segment needs, if it is too short for the time constant of this key."""
    time = segment.time_constant(key)
    if time is None or np.ptp(segment.times) >= _TIME_CONSTANTS * time:
        return None
    return f"it needs {_TIME_CONSTANTS} times the {key}, or {_TIME_CONSTANTS * time / 1e3:.3g} ps"


def _add_heat_capacity(results: Results, segment: Segment) -> str | None:
    """Returns the reason if there is none."""
    table, pressure, half = segment.table, segment.target("pressure"), degrees_of_freedom(segment) / 2
    heat = units.kB * table["temperature_K"]
    if np.any(table.get("internal_eV", table["potential_eV"]) != table["potential_eV"]):
        return "that of hot electrons is not in the fluctuations. Compare two runs"
    if "flow_eV" in table and (segment.dynamics.get("thermostat_group") or not segment.controls("temperature")):
        return "with groups or a flow, it needs a thermostat on all atoms"
    if reason := _too_short(segment, "thermostat_time") or _too_short(segment, "barostat_time"):
        return reason
    if segment.controls("temperature"):
        work = 0.0 if pressure is None else pressure * units.GPa * table["volume_A3"]
        variance = correlated_variance(table["potential_eV"] + work)
        value, error = half + variance.value / heat.mean() ** 2, variance.error / heat.mean() ** 2
    elif half > 2 and heat.min() > 0:
        variance = correlated_variance(heat)
        product = (1 - 1 / half) * heat.mean() * np.mean(1 / heat)
        value = 1 / (1 - product)
        error = value**2 * product * correlated_mean(heat / heat.mean() + 1 / heat / np.mean(1 / heat)).error
    else:
        return "without a thermostat it needs more atoms, which never all stand still"
    if variance.samples < _SAMPLES or not 0 <= 2 * error < value:
        return f"it needs {_SAMPLES} independent samples of the energy"
    if pressure is not None and samples_of_variance(table["volume_A3"]) < _SAMPLES:
        return "the barostat's swings are not in equilibrium with the atoms; run longer, or at constant volume"
    results.give(_CAPACITY, float(value / (2 * half / 3)), float(error / (2 * half / 3)))
    results.numbers["heat_capacity_at_constant"] = "volume" if pressure is None else "pressure"
    return None


def _add_compressibility(results: Results, segment: Segment) -> str | None:
    """Returns the reason if there is none."""
    if not segment.controls("pressure"):
        return "it needs a volume that fluctuates, in npt"
    if not segment.controls("temperature"):
        return "in nph nothing brings the cell's swings to equilibrium; use npt"
    if segment.summary.get("vacuum"):
        return "the cell has vacuum"
    all_axes = segment.dynamics.get("cell", "isotropic") in ("isotropic", "full", "xyz")
    if not all_axes and results.numbers["phase"] != "liquid":
        return "a solid must be free along all three axes"
    if reason := _too_short(segment, "barostat_time"):
        return reason
    volumes = segment.table["volume_A3"]
    variance = correlated_variance(volumes)
    if variance.samples < _SAMPLES:
        return f"it needs {_SAMPLES} independent samples of the size of the volume's swings; run longer"
    scale = units.GPa / float(volumes.mean() * units.kB * segment.table["temperature_K"].mean())
    results.give(_COMPRESSIBILITY, scale * variance.value, scale * variance.error)
    return None


def add_responses(results: Results, segment: Segment) -> None:
    results.refuse(_CAPACITY)
    results.refuse(_COMPRESSIBILITY)
    results.numbers["heat_capacity_at_constant"] = None
    if segment.is_driven:  # Another note says so.
        return
    steady = (
        segment.ensemble and "kinetic_eV" in segment.table and segment.is_steady and len(segment.times) >= LEAST_ROWS
    )
    if not (steady and segment.table["temperature_K"].mean() > 0):
        results.notes.append("No heat capacity or compressibility: they need one steady state.")
        return
    for name, add in (("heat capacity", _add_heat_capacity), ("compressibility", _add_compressibility)):
        if reason := add(results, segment):
            results.notes.append(f"No {name}: {reason}.")
