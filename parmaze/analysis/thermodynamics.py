"""Means and drift from `thermo.csv`, and notes where they are not what the input led the user to expect."""

import numpy as np
from ase import units

from parmaze.analysis.results import Results
from parmaze.analysis.segments import Segment
from parmaze.analysis.statistics import FEW_SAMPLES, LEAST_ROWS, correlated_mean
from parmaze.numerics.arrays import Array

_PLOTTED = ("temperature_K", "pressure_GPa", "volume_A3")
_G_PER_CM3 = 1e27 / units.kg  # One u/Å³.
# A mean has missed a target if it is off by three error bars, and by this fraction of a temperature or these GPa.
_MISS, _PRESSURE_MISS = 0.1, 0.1
# The fraction of the 3N degrees of freedom that may be missing without a note.
_FEW_DEGREES = 0.02
# A ramp's energy and temperature are averaged over this many stretches of time.
_STRETCHES = 60
VACUUM_NOTE = "The cell has vacuum, which counts in the density, the pressure, g(r) and S(k)."


def drift(table: dict[str, Array], atoms: int) -> float:
    """The slope of a straight line through the conserved energy, in eV/atom/ps."""
    energy = table["conserved_eV"]
    return float(np.polyfit(table["time_fs"] / 1e3, (energy - energy[0]) / atoms, 1)[0])


def _series(segment: Segment, atoms: int, mass: float | None, volume: float | None) -> dict[str, Array]:
    """The energy is the ions' kinetic one and the internal one. The enthalpy takes a barostat's target pressure."""
    table = segment.table
    series = {name: table[name] for name in (*_PLOTTED, "potential_eV", "internal_eV") if name in table}
    volumes = table.get("volume_A3", volume and np.full(len(segment.times), volume))
    if mass and volumes is not None:
        series["density_g_per_cm3"] = mass * _G_PER_CM3 / volumes
    if "kinetic_eV" in table:
        energy = table.get("internal_eV", table["potential_eV"]) + table["kinetic_eV"]
        series["energy_eV_per_atom"], target = energy / atoms, segment.target("pressure")
        if "pressure_GPa" in table:
            pressure = target if target is not None and len(target) == 1 else table["pressure_GPa"]
            series["enthalpy_eV_per_atom"] = (energy + pressure * units.GPa * volumes) / atoms
    return series


def degrees_of_freedom(segment: Segment) -> float:
    """f, from K = (f/2) k_B T + the constant kinetic energy of any drift."""
    kinetic, heat = segment.table["kinetic_eV"], units.kB * segment.table["temperature_K"]
    if min(np.ptp(kinetic), np.ptp(heat)) > 0 and np.corrcoef(kinetic, heat)[0, 1] > 1 - 1e-9:
        return 2 * float(kinetic.std() / heat.std())
    return 2 * float(kinetic.mean() / heat.mean())


def add_means(results: Results, segment: Segment, atoms: int, mass: float | None, volume: float | None) -> None:
    table, enough, scarce = segment.table, len(segment.times) >= LEAST_ROWS, []
    every_series = _series(segment, atoms, mass, volume)
    if "pressure_GPa" not in table and (part := segment.having("pressure_GPa")):
        every_series = _series(part, atoms, mass, volume) | every_series
        results.notes.append(
            f"The pressure was written only from {part.times[0]:g} to {part.times[-1]:g} fs, so what needs it is from "
            f"those {len(part.times)} steps."
        )
    for name, series in every_series.items():
        mean = correlated_mean(series) if len(series) >= LEAST_ROWS else None
        results.give(name, float(series.mean()), mean.error if mean else None)
        scarce += [name.partition("_")[0]] if mean and mean.samples < FEW_SAMPLES and name in segment.columns else []
    results.numbers["drift_eV_per_atom_ps"] = drift(table, atoms) if enough else None
    if segment.is_driven:
        results.notes.append(
            "The matter is driven, so its means are not those of one state, and its fluctuations give no heat "
            "capacity, diffusion or viscosity."
        )
    elif not enough:
        results.notes.append(f"The run is too short for error bars or a drift: they need {LEAST_ROWS} steps.")
    elif segment.ramps:
        results.notes.append("A target follows a ramp, so these are means along it, and not those of one state.")
    elif scarce:
        results.notes.append(
            f"Under {FEW_SAMPLES} independent samples of {', '.join(scarce)}: the run has not settled, or is too "
            "short, so those error bars may be too small."
        )
    _add_groups(results, segment)
    _note_thermostat(results, segment)
    if segment.is_steady and "absorbed_eV" not in table:
        _note_inherited_targets(results, segment)
        _note_missing_degrees(results, segment, atoms)
    if segment.summary.get("vacuum"):
        results.notes.append(VACUUM_NOTE)


def _note_inherited_targets(results: Results, segment: Segment) -> None:
    """A stage with no thermostat or barostat is expected to stay where the last one left it."""
    for key, name, unit in (("temperature", "temperature_K", "K"), ("pressure", "pressure_GPa", "GPa")):
        target, reached = segment.inherited_target(key), results.numbers.get(name)
        if segment.controls(key) or target is None or reached is None:
            continue
        least = _MISS * target if key == "temperature" else _PRESSURE_MISS
        if abs(reached - target) > max(least, 3 * (results.numbers[f"{name}_error"] or 0.0)):
            held = "energy" if key == "temperature" else "volume"
            results.notes.append(
                f"The {key} is {reached:.4g} {unit}, not the earlier target of {target:.4g} {unit}: this stage holds "
                f"the {held} that it began with, and lets the {key} follow."
            )


def _note_missing_degrees(results: Results, segment: Segment, atoms: int) -> None:
    heat = units.kB * results.numbers["temperature_K"]
    if "kinetic_eV" not in segment.table or not heat > 0:
        return
    degrees = round(degrees_of_freedom(segment))
    if (missing := 3 * atoms - degrees) > _FEW_DEGREES * 3 * atoms:
        more = f"{missing * heat / 2 / atoms:.2g} eV/atom"
        if results.numbers.get("pressure_GPa") is not None:
            more += f" and {missing * heat / 3 / results.numbers['volume_A3'] / units.GPa:.2g} GPa"
        results.notes.append(
            f"Only {degrees} of the {3 * atoms} degrees of freedom move, without fixed atoms or the centre of mass. "
            f"The kinetic part of the others would add {more}."
        )


def _note_thermostat(results: Results, segment: Segment) -> None:
    target, reached, error = (
        segment.target("temperature"),
        *map(results.numbers.get, ("temperature_K", "temperature_K_error")),
    )
    if target is None or segment.ramps or segment.dynamics.get("thermostat_group") or reached is None or error is None:
        return
    if abs(reached - target[0]) > min(max(_MISS * target[0], 3 * error), 0.4 * target[0]):
        results.notes.append(
            f"The thermostat missed its target: {reached:.4g} K for {target[0]:.4g} K. Run longer, or couple it "
            "more strongly."
        )


def _group_temperatures(segment: Segment) -> dict[str, Array]:
    """A group of one atom has none."""
    names = [name for name, size in segment.summary.get("groups", {}).items() if size > 1]
    return {name: segment.table[key] for name in names if (key := f"temperature_{name}_K") in segment.table}


def _add_groups(results: Results, segment: Segment) -> None:
    results.numbers["groups"] = {}
    for name, series in _group_temperatures(segment).items():
        error = correlated_mean(series).error if len(series) >= LEAST_ROWS else None
        results.numbers["groups"][name] = {"temperature_K": float(series.mean()), "temperature_K_error": error}


def _add_temperatures(results: Results, segment: Segment) -> None:
    """The table of the electrons' temperature, if it changes, and of each group's."""
    table = segment.table
    others = {f"temperature_K_group_{name}": series for name, series in _group_temperatures(segment).items()}
    if "absorbed_eV" in table or np.ptp(table.get("electron_temperature_K", 0.0)):
        others["temperature_K_electrons"] = table["electron_temperature_K"]
    if others:
        results.tables["temperatures"] = {"time_ps": segment.times / 1e3, "temperature_K_ions": table["temperature_K"]}
        results.tables["temperatures"] |= others


def _add_caloric_curve(results: Results, segment: Segment, atoms: int) -> None:
    """A ramp's energy against its temperature, in which a change of phase is a step."""
    if not (segment.ramps or segment.dynamics.get("strain_rate")) or "kinetic_eV" not in segment.table:
        return
    series, count = _series(segment, atoms, None, None), min(_STRETCHES, len(segment.times))
    names = ["temperature_K", "energy_eV_per_atom", *["enthalpy_eV_per_atom"] * segment.controls("pressure")]
    results.tables["caloric"] = {
        name: np.array([part.mean() for part in np.array_split(series[name], count)]) for name in names
    }


def add_history(results: Results, segment: Segment, atoms: int) -> None:
    table = segment.table
    results.tables["energy"] = {
        "time_ps": segment.times / 1e3,
        "potential_eV_per_atom": table["potential_eV"] / atoms,
        "conserved_change_eV_per_atom": (table["conserved_eV"] - table["conserved_eV"][0]) / atoms,
        **{name: table[name] for name in _PLOTTED if name in table},
    }
    _add_temperatures(results, segment)
    _add_caloric_curve(results, segment, atoms)
