"""The numbers of one state of a scan, from the analysis of its last stage."""

from pathlib import Path

from ase import units

from parmaze.analysis.analyze import Choices, analyze_segment
from parmaze.analysis.profiles import read_profiles
from parmaze.analysis.segments import Segment, read_segments
from parmaze.analysis.statistics import LEAST_ROWS, correlated_mean
from parmaze.scans.state import Row

_PLAIN = (
    "enthalpy_eV_per_atom",
    "heat_capacity_kB_per_atom",
    "compressibility_per_GPa",
    "viscosity_mPa_s",
    "mutual_diffusion_cm2_per_s",
    "darken_diffusion_cm2_per_s",
    "sound_speed_m_per_s",
    "melting_point_K",
)


def _at_target(segment: Segment, atoms: int, temperature: float) -> Row:
    """The pressure and the energy, with the ions' kinetic parts at the thermostat's target.

    Those parts are known exactly. This removes their noise, and adds the centre of mass, which a small cell lacks.
    """
    table, row = segment.table, Row()
    lacking = 1.5 * atoms * units.kB * temperature - table["kinetic_eV"]
    series = {
        "energy_eV_per_atom": table.get("internal_eV", table["potential_eV"]) / atoms + 1.5 * units.kB * temperature
    }
    if not segment.controls("pressure") and "pressure_GPa" in table:
        series["pressure_GPa"] = table["pressure_GPa"] + 2 * lacking / (3 * table["volume_A3"] * units.GPa)
    for name, values in series.items():
        row |= {
            name: float(values.mean()),
            f"{name}_error": correlated_mean(values).error if len(values) >= LEAST_ROWS else None,
        }
    return row


def _with_error(name: str, numbers: Row, key: str) -> Row:
    return {name: numbers.get(key), f"{name}_error": numbers.get(f"{key}_error")}


def _of_driving(numbers: Row) -> Row:
    """The columns of a shock, a strain rate and a slab, for the states that have them."""
    shock, deformation, row = numbers["shock"], numbers["deformation"], Row()
    if shock["speed_km_per_s"] is not None:
        row |= _with_error("shock_km_per_s", shock, "speed_km_per_s")
        row |= _with_error("particle_km_per_s", shock, "particle_km_per_s")
        for key in ("pressure_GPa", "density_g_per_cm3", "temperature_K"):
            row |= _with_error(f"shocked_{key}", shock, key)
    if deformation:
        row |= _with_error("modulus_GPa", deformation["modulus_GPa"], deformation["component"])
        row |= {"peak_stress_GPa": deformation["peak_stress_GPa"]}
        row |= _with_error("late_stress_GPa", deformation, "late_stress_GPa")
    if numbers["surface_tension_mN_per_m"] is not None:
        row |= _with_error("surface_tension_mN_per_m", numbers, "surface_tension_mN_per_m")
    return row


def measure(folder: Path) -> Row:
    whole = read_segments(folder)[-1]
    results = analyze_segment(whole, Choices(), read_profiles(whole))
    assert results is not None
    numbers, target, pressure = results.numbers, whole.target("temperature"), whole.target("pressure")
    steady = target is not None and whole.is_steady and not whole.dynamics.get("thermostat_group")
    row = {"density_g_cm3": numbers.get("density_g_per_cm3"), "temperature_K": numbers["temperature_K"]}
    for name in ("pressure_GPa", "energy_eV_per_atom"):
        row |= _with_error(name, numbers, name)
    if steady and target is not None:
        row["temperature_K"] = float(f"{target[0]:.12g}")
        if not (whole.dynamics.get("fixed") or any(map(whole.summary.get, ("fixed_atoms", "partly_fixed_atoms")))):
            settled = whole.rows(whole.times >= whole.times[0] + 1e3 * numbers["skipped_ps"] * (1 - 1e-9))
            row |= _at_target(settled, numbers["atoms"], target[0])
    row |= {"density_g_cm3_error": numbers.get("density_g_per_cm3_error")}
    row |= {"target_pressure_GPa": float(pressure[0]) if pressure is not None and steady else None}
    row |= {"volume_A3_per_atom": numbers["volume_A3"] / numbers["atoms"], "phase": numbers["phase"]}
    diffusion = numbers["diffusion_cm2_per_s"]
    row |= _with_error("diffusion_cm2_per_s", diffusion, "einstein")
    for element, own in diffusion["by_element"].items():
        row |= _with_error(f"diffusion_{element}_cm2_per_s", own, "einstein")
    for name in _PLAIN:
        row |= _with_error(name, numbers, name)
    row |= _of_driving(numbers)
    row |= {"rdf_peak_A": numbers["rdf"]["first_peak_A"], "rdf_peak_height": numbers["rdf"]["first_peak_height"]}
    row |= {"coordination": numbers["rdf"]["coordination"], "drift_eV_per_atom_ps": numbers["drift_eV_per_atom_ps"]}
    row |= {key: value for key, value in (numbers["average_atom"] or {}).items() if key != "elements"}
    return row | {"warnings": numbers["warnings"], "notes": results.notes}
