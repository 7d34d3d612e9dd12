"""Which atoms are crystalline: their fraction against time, profiles along an axis, and the melting point.

An atom is crystalline if Steinhardt's q₆, averaged over its neighbours as by Lechner and Dellago, is large. Twelve
neighbours find fcc, hcp and bcc, and four find diamond. freud computes it.
"""

import numpy as np

from parmaze.analysis.findings import Findings
from parmaze.analysis.spans import Span
from parmaze.analysis.statistics import FEW_SAMPLES, correlated_mean
from parmaze.arrays import Array
from parmaze.io.frames import Frames
from parmaze.io.h5md import standard_form

_THRESHOLDS = {12: 0.28, 4: 0.5}
_MOST_FRAMES, _MOST_ATOM_FRAMES, _LEAST_ATOMS = 200, 300_000, 100
# Below and above these crystalline fractions there is one phase.
_LIQUID, _CRYSTAL = 0.1, 0.9
_SLICES_AN_ATOM, _ATOMS_A_SLAB = 4, 40
_KEY = "melting_point_K"


def crystalline(positions: Array, cell: Array) -> Array:
    import freud

    if len(positions) < _LEAST_ATOMS:  # A neighbour must lie within half the cell.
        copies = np.indices((3, 3, 3)).reshape(3, -1, 1).T[0] @ cell
        return crystalline((copies[:, None] + positions).reshape(-1, 3), 3 * cell)[: len(positions)]
    edges, rotation = standard_form(cell)
    box = freud.Box.from_matrix(edges.T)
    system = freud.AABBQuery(box, box.wrap(positions @ rotation))
    found = np.zeros(len(positions), bool)
    for count, threshold in _THRESHOLDS.items():
        order = freud.order.Steinhardt(6, average=True).compute(system, {"num_neighbors": count})
        found |= order.particle_order > threshold
    return found


def _separated(fractions: Array, solid: Array) -> bool:
    """Whether one slab along the axis is nearly all crystal, and another has nearly none."""
    slabs = int(np.clip(len(solid) // _ATOMS_A_SLAB, 1, 16))
    shares = [part.mean() for part in np.array_split(solid[np.argsort(fractions)], slabs)]
    return max(shares) > 0.8 and min(shares) < 0.2


def add_order(findings: Findings, frames: Frames, axis: int | None) -> None:
    """Without an axis, the profiles are along the longest."""
    lengths = np.linalg.norm(frames.cells, axis=2).mean(axis=0)
    axis = 2 - int(np.argmax(lengths[::-1].round(6))) if axis is None else axis
    volume = np.abs(np.linalg.det(frames.cells)).mean()
    slices = int(np.clip(_SLICES_AN_ATOM * lengths[axis] / (volume / frames.atoms) ** (1 / 3), 8, 2000))
    chosen, counts = frames.sample(min(_MOST_FRAMES, _MOST_ATOM_FRAMES // frames.atoms)), np.zeros((2, slices))
    shares, separated = [], []
    for index in chosen:
        positions, cell = frames.read("position", slice(index, index + 1))[0], frames.cells[index]
        solid, fractions = crystalline(positions, cell), (positions @ np.linalg.inv(cell))[:, axis] % 1
        counts += [np.histogram(fractions, slices, (0, 1), weights=weights)[0] for weights in (None, 1.0 * solid)]
        shares.append(solid.mean())
        separated.append(_separated(fractions, solid))
    findings.tables["order"] = {"time_ps": frames.times[chosen] / 1e3, "crystalline_fraction": np.array(shares)}
    findings.tables["profile"] = {
        "place_A": (np.arange(slices) + 0.5) / slices * lengths[axis],
        "atoms_per_A3": counts[0] * slices / (len(chosen) * volume),
        "crystalline_fraction": np.divide(counts[1], counts[0], out=np.full(slices, np.nan), where=counts[0] > 0),
    }
    mean = float(np.mean(shares))
    coexisting = np.mean(separated) > 0.9 and _LIQUID < min(shares) <= max(shares) < _CRYSTAL
    findings.numbers |= {
        "crystalline_fraction": mean,
        "profile_axis": "xyz"[axis],
        "phase": "solid and liquid"
        if coexisting
        else "liquid"
        if mean < _LIQUID
        else "crystal"
        if mean > _CRYSTAL
        else "mixed",
    }


def add_melting_point(findings: Findings, span: Span) -> None:
    """Where solid and liquid share a cell with no thermostat, one grows until the temperature is the melting point."""
    phase = findings.numbers.get("phase")
    if phase not in ("solid and liquid", "mixed"):
        return findings.refuse(_KEY)
    if span.ensemble not in ("nph", "nve") or span.dynamics.get("fixed"):
        return findings.refuse(_KEY, "No melting point: it needs nph, with no thermostat and no fixed region.")
    if phase == "mixed":
        return findings.refuse(_KEY, "No melting point: solid and liquid do not both persist, side by side.")
    mean = correlated_mean(span.table["temperature_K"])
    if mean.samples >= FEW_SAMPLES:
        return findings.give(_KEY, mean.value, mean.error)
    first, second = (half.mean() for half in np.array_split(span.table["temperature_K"], 2))
    findings.notes.append(
        f"The temperature still moves, from {first:.1f} to {second:.1f} K between the halves of this stretch. "
        "The melting point is that of the second half, with that change in its error; run longer."
    )
    return findings.give(_KEY, float(second), float(np.hypot(mean.error, second - first)))
