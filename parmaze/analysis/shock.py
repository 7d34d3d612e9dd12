"""A shock's speed and the state behind it: from a stage of `msst`, or from the profiles of a piston or an impact.

A steady shock of the speed U, which sets matter of the density ρ₀ moving at u, obeys the jump conditions

    ρ/ρ₀ = U/(U − u),   P − P₀ = ρ₀ U u,   E − E₀ = (P + P₀)(1/ρ₀ − 1/ρ)/2

P is the pressure along the shock. Each side of these is measured on its own, so their ratios tell whether it is steady.
"""

from typing import Any

import numpy as np
from ase import units

from parmaze.analysis.fronts import WINDOW, Front, leading_front
from parmaze.analysis.profiles import Profiles
from parmaze.analysis.results import SHOCK_KEYS, Results, with_errors
from parmaze.analysis.segments import Segment
from parmaze.analysis.statistics import LEAST_ROWS, correlated_mean, mean_and_error
from parmaze.integrators.msst import MultiScaleShock
from parmaze.numerics.arrays import Array
from parmaze.units import KM_PER_S
from parmaze.values.quantities import SPEED

# A jump condition that is missed by more than this fraction, and by two errors, gets a note.
_STEADY = 0.03
# The part of the shocked matter that counts, from the front to where it was pushed. Both ends have edges of their own.
_BEHIND = 0.15, 0.85
# A release wave begins where the flow behind the front has lost this part of its highest value.
_RELEASED = 0.1
# The times of a front are pooled into this many blocks, for the errors.
_BLOCKS = 4
_CONDITIONS = {"mass_jump": "mass", "momentum_jump": "momentum", "energy_jump": "energy"}


def _give(results: Results, values: dict[str, tuple[float, float | None]]) -> None:
    shock: dict[str, Any] = with_errors(*SHOCK_KEYS)
    for key, (value, error) in values.items():
        shock |= {key: float(value), f"{key}_error": error} if np.isfinite(value) else {}
    results.numbers["shock"] = shock
    missed = [
        f"{name} by {shock[key] - 1:+.1%}"
        for key, name in _CONDITIONS.items()
        if shock[key] is not None and abs(shock[key] - 1) > max(_STEADY, 2 * (shock[f"{key}_error"] or 0.0))
    ]
    if missed:
        results.notes.append(
            f"The jump conditions miss the {' and the '.join(missed)}, so it may not be one steady shock. It may need "
            "a longer way or time to settle, have split into an elastic wave and a plastic one, or have been overtaken "
            "by a release."
        )


def add_shock_of_cell(results: Results, whole: Segment, settled: Segment) -> None:
    """For `msst`. `settled` is the part of the stage in which the cell has come to rest."""
    table, atoms, mass = settled.table, results.numbers["atoms"], whole.summary.get("mass_u")
    if not mass or not set(MultiScaleShock.columns) <= table.keys():
        return
    speed, compression = SPEED.parse(whole.dynamics["shock_speed"]) / KM_PER_S, table["compression"]
    if compression.mean() < 1 + _STEADY:
        results.notes.append("No shock has formed. Its speed may be below that of sound.")
        return
    density, lost = 1e27 / units.kg * mass / table["volume_A3"], 1 - 1 / compression
    rise = density / compression * speed**2 * lost
    first_pressure, pressure = table["rayleigh_GPa"] - rise, table[f"p{whole.dynamics['cell'] * 2}_GPa"]
    gain = (pressure + first_pressure) / 2 * units.GPa * table["volume_A3"] * (compression - 1)
    energy = table.get("internal_eV", table["potential_eV"]) + table["kinetic_eV"]
    series = {
        "particle_km_per_s": speed * lost,
        "pressure_GPa": pressure,
        "density_g_per_cm3": density,
        "compression": compression,
        "temperature_K": table["temperature_K"],
        "energy_eV_per_atom": energy / atoms,
        "first_pressure_GPa": first_pressure,
        "momentum_jump": 1 + (pressure - table["rayleigh_GPa"]) / rise.mean(),
        "energy_jump": 1 + (table["shock_energy_eV"] - gain) / gain.mean(),
    }
    has_errors = len(settled.times) >= LEAST_ROWS
    means: dict[str, Any] = {
        key: correlated_mean(own)[:2] if has_errors else (own.mean(), None) for key, own in series.items()
    }
    _give(results, {"speed_km_per_s": (speed, 0.0)} | means)


def _means(profiles: Profiles, chosen: Array) -> dict[str, float]:
    """Over the slices and times with these weights. The flow and the temperature are means over their atoms."""
    columns = profiles.columns

    def mean(values: Array, weights: Array) -> float:
        known = np.isfinite(values) & (weights > 0)
        return float(np.average(values[known], weights=weights[known])) if known.any() else np.nan

    return {
        "density": mean(columns["density_g_cm3"], chosen),
        "flow": mean(profiles.flow, chosen * columns["density_g_cm3"]),
        "temperature": mean(columns["temperature_K"], chosen * columns["atoms"]),
        "pressure": mean(columns["normal_pressure_GPa"], chosen),
    }


def _between(profiles: Profiles, one: Array, other: Array) -> Array:
    """weights[time, slice] of Hann's window between these two places at each time.

    A window with sharp ends would hold one layer of a crystal too many or too few.
    """
    places = profiles.columns["position_A"]
    width, half, middle = 2 * places[:, :1], np.abs(other - one)[:, None] / 2, (one + other)[:, None] / 2
    period = width * places.shape[1]
    distances = np.abs((places - middle + period / 2) % period - period / 2)
    return np.sin(np.pi / 2 * np.maximum(1 - distances / np.maximum(half, width), 0)) ** 2


def _power_per_area(stage: Segment, part: Profiles) -> float:
    """The rate at which the cell gains energy over the times of this part, in GPa km/s.

    No slice has an energy of its own. But with one piston, and no other source, all that gain is at the front.
    """
    others = stage.controls("temperature") or stage.dynamics.get("kick") or stage.dynamics.get("absorbed_energy")
    if stage.pistons != 1 or others:
        return np.nan
    first, last = np.searchsorted(stage.times, 1e3 * part.times[[0, -1]] - 1e-5)
    table, places = stage.rows(slice(first, last + 1)).table, part.columns["position_A"][0]
    energy = table.get("internal_eV", table["potential_eV"]) + table["kinetic_eV"]
    area = np.mean(table.get("volume_A3", stage.summary.get("volume_A3", np.nan))) / (places[0] + places[-1])
    return float(100 * np.polyfit(table["time_fs"], energy, 1)[0] / area / units.GPa)  # 1 Å/fs is 100 km/s.


def _depth_to_release(part: Profiles, front: Front, places: Array, deepest: float) -> float:
    """How far behind the front at these `places` the matter keeps its speed. It is infinite if all of it does."""
    depths = np.arange(WINDOW / 2, deepest - WINDOW / 2, WINDOW / 4)
    windows = (places - front.direction * (depth + np.c_[[-0.7, 0.7]] * WINDOW) for depth in depths)
    gains = front.direction * (
        np.array([_means(part, _between(part, *ends))["flow"] for ends in windows]) - front.flow_ahead
    )
    slower = gains < (1 - _RELEASED) * np.fmax.accumulate(gains)
    return float(depths[slower.argmax()]) if slower.any() and slower[-1] else np.inf


def _state_behind(
    stage: Segment, profiles: Profiles, front: Front, block: Array, ahead: dict[str, float], speed: float
) -> dict[str, float]:
    """At the front's times in this `block`. `speed` is its own in the cell's frame."""
    times, places = profiles.times[front.indices[block]], front.places[block]
    part = profiles.at(front.indices[block])
    pushed = front.origin + 10 * front.flow_behind * (times - profiles.times[front.indices[0]])
    released = _depth_to_release(part, front, places, np.abs(pushed - places).min())
    depths = front.direction * np.minimum(np.abs(pushed - places), released)
    behind = _means(part, _between(part, *(places - share * depths for share in _BEHIND)))
    shock, particle = (front.direction * (own - ahead["flow"]) for own in (speed, behind["flow"]))
    compression = behind["density"] / ahead["density"]
    # In GPa: the internal and the kinetic energy that the front adds, per volume that it sweeps.
    added = (behind["pressure"] + ahead["pressure"]) / 2 * (1 - 1 / compression)
    added += ahead["density"] * (behind["flow"] ** 2 - ahead["flow"] ** 2) / 2
    power = _power_per_area(stage, profiles.at(front.indices[[block[0] - 1, block[-1]]]))
    return {
        "speed_km_per_s": shock,
        "particle_km_per_s": particle,
        "pressure_GPa": behind["pressure"],
        "density_g_per_cm3": behind["density"],
        "compression": compression,
        "temperature_K": behind["temperature"],
        "first_pressure_GPa": ahead["pressure"],
        "mass_jump": compression * (1 - particle / shock),
        "momentum_jump": (behind["pressure"] - ahead["pressure"]) / (ahead["density"] * shock * particle),
        "energy_jump": power / (shock * added),
        "released": released,
    }


def add_shock_of_profiles(results: Results, stage: Segment, profiles: Profiles | None) -> None:
    """For a piston or an impact. The front counts over the second half of its way. If the stage itself strikes the
    matter, a note says why there is none.
    """
    notes = results.notes if stage.is_struck else []
    if profiles is None:
        notes.append('No shock speed: it needs profiles; set output.profile = { axis = "z" }, along the shock.')
        return
    if (front := leading_front(profiles)) is None or len(front.indices) < 2 * _BLOCKS:
        notes.append(
            f"No shock speed: no front was found along {profiles.axis} in {2 * _BLOCKS} profiles in a row. It needs a "
            "longer cell, a stronger push, or a lower output.profile.every."
        )
        return
    late = np.arange(len(front.indices) // 2, len(front.indices))
    times, places = profiles.times[front.indices], front.places
    (speed, _), covariance = np.polyfit(times[late], places[late] / 10, 1, cov=True)  # From Å/ps to km/s.
    # Before the shock: the matter that the front goes on to cross, at the times when it is still well ahead.
    early = profiles.at(front.indices[: len(late) // 2 + 1])
    carried = 10 * front.flow_ahead * (early.times[:, None] - times[late[[0, -1]]]) + places[late[[0, -1]]]
    ahead = _means(early, _between(early, *carried.T))
    blocks = [_state_behind(stage, profiles, front, block, ahead, speed) for block in np.array_split(late, _BLOCKS)]
    if np.isfinite(released := np.median([block.pop("released") for block in blocks])):
        results.notes.append(
            f"A release wave follows about {released:.0f} Å behind the front, and the shocked state is that between "
            "them. It weakens the shock once it has caught up; a thicker flyer delays that."
        )
    values = {key: mean_and_error([block[key] for block in blocks]) for key in blocks[0]}
    halves = [np.polyfit(times[part], places[part] / 10, 1)[0] for part in np.array_split(late, 2)]
    error = max(float(np.sqrt(covariance[0, 0])), abs(float(halves[1] - halves[0])) / 2)
    _give(results, values | {"speed_km_per_s": (values["speed_km_per_s"][0], error)})
    results.tables["front"] = {"time_ps": times, "front_A": places}
