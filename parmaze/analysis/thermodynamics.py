"""Means, drift, and the response functions that fluctuations give, from `thermo.csv`."""

import numpy as np
from ase import units

from parmaze.analysis.findings import Findings
from parmaze.analysis.spans import Span
from parmaze.analysis.statistics import FEW_SAMPLES, LEAST_ROWS, correlated_mean, jackknife
from parmaze.arrays import Array

_PLOTTED = ("temperature_K", "pressure_GPa", "volume_A3")
_G_PER_CM3 = 1e27 / units.kg  # One u/Å³.
# A variance from fewer independent samples is off by over a third.
_SAMPLES_FOR_VARIANCE = 20
_MISS = 0.1


def drift(table: dict[str, Array], atoms: int) -> float:
    """The slope of a straight line through the conserved energy, in eV/atom/ps."""
    energy = table["conserved_eV"]
    return float(np.polyfit(table["time_fs"] / 1e3, (energy - energy[0]) / atoms, 1)[0])


def _series(span: Span, atoms: int, mass: float | None, volume: float | None) -> dict[str, Array]:
    """The energy is the ions' kinetic one and the internal one. The enthalpy takes a barostat's target pressure."""
    table = span.table
    series = {name: table[name] for name in (*_PLOTTED, "potential_eV", "internal_eV") if name in table}
    volumes = table.get("volume_A3", volume and np.full(len(span.times), volume))
    if mass and volumes is not None:
        series["density_g_per_cm3"] = mass * _G_PER_CM3 / volumes
    if "kinetic_eV" in table:
        energy = table.get("internal_eV", table["potential_eV"]) + table["kinetic_eV"]
        series["energy_eV_per_atom"], target = energy / atoms, span.target("pressure")
        if "pressure_GPa" in table:
            pressure = target if target is not None and len(target) == 1 else table["pressure_GPa"]
            series["enthalpy_eV_per_atom"] = (energy + pressure * units.GPa * volumes) / atoms
    return series


def add_means(findings: Findings, span: Span, atoms: int, mass: float | None, volume: float | None) -> None:
    table, enough, scarce = span.table, len(span.times) >= LEAST_ROWS, []
    for name, series in _series(span, atoms, mass, volume).items():
        mean = correlated_mean(series) if enough else None
        findings.give(name, float(series.mean()), mean.error if mean else None)
        scarce += [name.partition("_")[0]] if mean and mean.samples < FEW_SAMPLES and name in table else []
    findings.numbers["drift_eV_per_atom_ps"] = drift(table, atoms) if enough else None
    if not enough:
        findings.notes.append(f"The run is too short for error bars or a drift: they need {LEAST_ROWS} steps.")
    elif span.ramps:
        findings.notes.append("A target follows a ramp, so these are means along it, and not those of one state.")
    elif scarce:
        findings.notes.append(
            f"Under {FEW_SAMPLES} independent samples of {', '.join(scarce)}: the run has not settled, or is too "
            "short, so those error bars may be too small."
        )
    target, reached, error = (
        span.target("temperature"),
        *map(findings.numbers.get, ("temperature_K", "temperature_K_error")),
    )
    if target is None or span.ramps or reached is None or error is None:
        return
    if abs(reached - target[0]) > min(max(_MISS * target[0], 3 * error), 0.4 * target[0]):
        findings.notes.append(
            f"The thermostat missed its target: {reached:.4g} K for {target[0]:.4g} K. Run longer, or couple it "
            "more strongly."
        )


def add_history(findings: Findings, span: Span, atoms: int) -> None:
    table = span.table
    findings.tables["energy"] = {
        "time_ps": span.times / 1e3,
        "potential_eV_per_atom": table["potential_eV"] / atoms,
        "conserved_change_eV_per_atom": (table["conserved_eV"] - table["conserved_eV"][0]) / atoms,
        **{name: table[name] for name in _PLOTTED if name in table},
    }


def _heat_capacity(findings: Findings, span: Span, atoms: int) -> None:
    """In k_B an atom. With f degrees of freedom, under a thermostat it is f/2 + var(U + PV)/(k_B T)².

    Without one, var K = (f/2)(k_B T)² (1 − f/2C), by Lebowitz, Percus and Verlet.
    """
    table, key, pressure = span.table, "heat_capacity_kB_per_atom", span.target("pressure")
    heat = units.kB * table["temperature_K"].mean()
    half, thermostat = table["kinetic_eV"].mean() / heat, span.controls("temperature")
    series = table["potential_eV"] if thermostat else table["kinetic_eV"]
    if thermostat and pressure is not None:
        series = series + pressure * units.GPa * table["volume_A3"]

    def capacity(values: Array) -> float:
        spread = values.var() / heat**2
        return float(half + spread if thermostat else half / (1 - spread / half)) / atoms

    value, error = jackknife(capacity, series)
    if np.any(table.get("internal_eV", table["potential_eV"]) != table["potential_eV"]):
        findings.refuse(key, "No heat capacity: that of hot electrons is not in the fluctuations. Compare two runs.")
    elif correlated_mean(series).samples < _SAMPLES_FOR_VARIANCE or not 0 <= 2 * error < value:
        findings.refuse(key, f"No heat capacity: it needs {_SAMPLES_FOR_VARIANCE} independent samples of the energy.")
    else:
        findings.give(key, value, error)
        findings.numbers["heat_capacity_at_constant"] = "volume" if pressure is None else "pressure"


def _compressibility(findings: Findings, span: Span) -> None:
    """The isothermal one, var V/(V k_B T)."""
    key, heat = "compressibility_per_GPa", units.kB * span.table["temperature_K"].mean()
    if not span.controls("pressure"):
        findings.refuse(key, "No compressibility: it needs a volume that fluctuates, in npt or nph.")
    elif span.dynamics.get("cell") not in ("isotropic", "full", "xyz") and findings.numbers.get("phase") != "liquid":
        findings.refuse(key, "No compressibility: a solid must be free along all three axes.")
    elif correlated_mean(span.table["volume_A3"]).samples < _SAMPLES_FOR_VARIANCE:
        findings.refuse(key, f"No compressibility: it needs {_SAMPLES_FOR_VARIANCE} independent samples of the volume.")
    elif not span.controls("temperature"):
        findings.refuse(key, "No compressibility: in nph nothing brings the cell's swings to equilibrium; use npt.")
    else:
        findings.give(key, *jackknife(lambda v: float(v.var() / v.mean() / heat * units.GPa), span.table["volume_A3"]))


def add_responses(findings: Findings, span: Span, atoms: int) -> None:
    steady = span.ensemble and not span.ramps and len(span.times) >= LEAST_ROWS
    if steady and span.table["temperature_K"].mean() > 0:
        _heat_capacity(findings, span, atoms)
        _compressibility(findings, span)
    else:
        findings.refuse("heat_capacity_kB_per_atom")
        findings.refuse("compressibility_per_GPa", "No heat capacity or compressibility: they need one steady state.")
