"""What follows from the atoms' bond order: the phase, profiles along an axis, and the melting point."""

import numpy as np

from parmaze.analysis.mobility import Mobility
from parmaze.analysis.results import Results
from parmaze.analysis.scales import flight_time, spacing_of
from parmaze.analysis.segments import Segment
from parmaze.analysis.statistics import FEW_SAMPLES, correlated_mean
from parmaze.io.frames import Frames
from parmaze.ions.bond_order import bond_order
from parmaze.numerics.arrays import Array

_MOST_FRAMES, _MOST_ATOM_FRAMES = 200, 300_000
# Fewer atoms cannot hold two phases, and their periodic images make a fluid look ordered.
_LEAST_ATOMS = 100
# In this many flights from an atom to the next, a liquid's atoms leave their cages.
_FLIGHTS = 3
# Below and above these crystalline fractions there is one phase.
_LIQUID, _CRYSTAL = 0.1, 0.9
_SLICES_AN_ATOM, _ATOMS_A_SLAB = 4, 40
_KEY = "melting_point_K"
# What to do if one phase is left, once the region that was kept crystalline has been set free.
_ADVICE_FOR_ONE_PHASE = {
    "crystal": "no liquid is left, so start hotter",
    "liquid": "no crystal is left, so start cooler",
}


def _separated(fractions: Array, solid: Array) -> bool:
    """Whether one slab along the axis is nearly all crystal, and another has nearly none."""
    slabs = int(np.clip(len(solid) // _ATOMS_A_SLAB, 1, 16))
    by_slab = [part.mean() for part in np.array_split(solid[np.argsort(fractions)], slabs)]
    return max(by_slab) > 0.8 and min(by_slab) < 0.2


def _name_phase(results: Results, frames: Frames, flows: bool, fraction: float) -> str | None:
    """The phase, where the order and the motion agree on one. Otherwise None, with a note."""
    few = frames.atoms < _LEAST_ATOMS
    long_enough = np.ptp(frames.times) > _FLIGHTS * flight_time(frames, results.numbers["temperature_K"])
    if fraction < _LIQUID and flows:
        return "liquid"
    if (fraction > _CRYSTAL and not (few and flows)) or (fraction > 0.5 and long_enough and not flows):
        return "crystal"
    if flows and not few:
        return "mixed"
    if flows:
        reason = f"with only {frames.atoms} atoms, periodic images look like order"
    else:
        reason = (
            "the atoms have not left their cages. It may be a glass, a lattice other than fcc, hcp, bcc and diamond, "
            "or a liquid in too short a run"
        )
    results.notes.append(f"Cannot tell the phase: {fraction:.0%} of the atoms look crystalline, but {reason}.")
    return None


def add_bond_order(results: Results, frames: Frames, mobility: Mobility | None, axis: int | None) -> None:
    """The profiles are over the planes that the other two edges span. Without an axis, it is the longest edge.

    Driven matter has no `mobility`, since its atoms leave their neighbours in a solid too.
    """
    lengths = np.linalg.norm(frames.cells, axis=2).mean(axis=0)
    axis = 2 - int(np.argmax(lengths[::-1].round(6))) if axis is None else axis
    height = np.mean(1 / np.linalg.norm(np.linalg.inv(frames.cells)[:, :, axis], axis=1))
    volume = np.abs(np.linalg.det(frames.cells)).mean()
    slices = int(np.clip(_SLICES_AN_ATOM * height / spacing_of(frames), 8, 2000))
    chosen, counts = frames.sample(min(_MOST_FRAMES, _MOST_ATOM_FRAMES // frames.atoms)), np.zeros((2, slices))
    history, separated = [], []
    for index in chosen:
        positions, cell = frames.read("position", slice(index, index + 1))[0], frames.cells[index]
        solid, fractions = bond_order(positions, cell).crystalline, (positions @ np.linalg.inv(cell))[:, axis] % 1
        counts += [np.histogram(fractions, slices, (0, 1), weights=weights)[0] for weights in (None, 1.0 * solid)]
        history.append(solid.mean())
        separated.append(_separated(fractions, solid))
    results.tables["order"] = {
        "time_ps": frames.times[chosen] / 1e3,
        "crystalline_fraction": np.array(history),
    }
    results.tables["profile"] = {
        "place_A": (np.arange(slices) + 0.5) / slices * height,
        "atoms_per_A3": counts[0] * slices / (len(chosen) * volume),
        "crystalline_fraction": np.divide(counts[1], counts[0], out=np.full(slices, np.nan), where=counts[0] > 0),
    }
    mean = float(np.mean(history))
    coexisting = np.mean(separated) > 0.9 and _LIQUID < min(history) <= max(history) < _CRYSTAL
    if mobility is None:
        phase = "crystal" if mean > _CRYSTAL else None
    else:
        phase = "solid and liquid" if coexisting else _name_phase(results, frames, mobility.flows, mean)
    results.numbers |= {"crystalline_fraction": mean, "profile_axis": "xyz"[axis], "phase": phase}
    if phase == "mixed" and abs(history[-1] - history[0]) > 0.5:
        results.notes.append(
            f"The crystalline fraction goes from {history[0]:.0%} to {history[-1]:.0%}, so these are means over a "
            "change of phase."
        )


def add_melting_point(results: Results, segment: Segment) -> None:
    """Without a thermostat, the solid or the liquid grows until the temperature is the melting point.

    The latent heat then acts as a bath, so T has the canonical variance 2T²/3N. But the interfaces wander slowly, and a
    run may see only a part of that variance. The rest is the variance of its mean.
    """
    phase = results.numbers.get("phase")
    isolated = segment.ensemble and not segment.controls("temperature") and not segment.dynamics.get("fixed")
    if not segment.is_steady and not segment.ramps:
        return results.refuse(_KEY)
    if phase in _ADVICE_FOR_ONE_PHASE and isolated and segment.earlier and segment.earlier[-1].get("fixed"):
        return results.refuse(_KEY, f"No melting point: {_ADVICE_FOR_ONE_PHASE[phase]}.")
    if phase not in ("solid and liquid", "mixed"):
        return results.refuse(_KEY)
    if not isolated:
        return results.refuse(_KEY, "No melting point: it needs nph, with no thermostat and no fixed region.")
    if phase == "mixed":
        return results.refuse(_KEY, "No melting point: solid and liquid do not both persist, side by side.")
    mean = correlated_mean(segment.table["temperature_K"])
    unseen = 2 * mean.value**2 / (3 * results.numbers["atoms"]) - segment.table["temperature_K"].var()
    error = float(np.sqrt(max(unseen, mean.error**2)))
    if mean.samples >= FEW_SAMPLES:
        return results.give(_KEY, mean.value, error)
    first, second = (half.mean() for half in np.array_split(segment.table["temperature_K"], 2))
    results.notes.append(
        f"The temperature still moves, from {first:.1f} to {second:.1f} K between the halves of this stretch. "
        "The melting point is that of the second half, with that change in its error; run longer."
    )
    return results.give(_KEY, float(second), float(np.hypot(error, second - first)))
