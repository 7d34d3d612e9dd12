"""Velocity autocorrelation, its spectrum, mean squared displacement, and the diffusion coefficient.

The run is cut into blocks of time, whose scatter gives the error bars. Within a block every frame
is a time origin, by FFT. Fixed atoms are left out. If there are none, the centre of mass is taken
out of positions and velocities.
"""

from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from parmaze.analysis.findings import Findings
from parmaze.analysis.scales import spacing_of
from parmaze.analysis.statistics import lagged_products, mean_and_error
from parmaze.analysis.waves import spectrum
from parmaze.arrays import Array
from parmaze.io.frames import Frames

CM2_PER_S = 0.1  # One Å²/fs.
_LEAST_BLOCKS, _MOST_BLOCKS, _LEAST_LAGS = 4, 10, 6
_VALUES_AT_ONCE = 2**22
# The trapezoid rule is good to about 2% while the first frame keeps this much correlation.
_RESOLVED = 0.6
_DECAYED = 0.1
_DIFFUSIVE_EXPONENTS = (0.75, 1.25)
# Of the squared distance between neighbours. An atom that has not moved further may only have rattled in its cage.
_CAGE = 0.15


def _squared_displacements(positions: Array, lags: int) -> Array:
    """Σ_t |r(t + lag) − r(t)|² for each atom."""
    positions = positions - positions.mean(axis=0)
    squares = np.cumsum(np.pad((positions**2).sum(axis=2), ((1, 0), (0, 0))), axis=0)
    return squares[::-1][: lags + 1] + squares[-1] - squares[: lags + 1] - 2 * lagged_products(positions, lags)


def _block_curves(frames: Frames, block: slice, lags: int, moving: Array) -> Array:
    """curves[0 for ⟨v·v⟩ or 1 for the MSD, element, lag], summed over each element's atoms."""
    length = block.stop - block.start
    count = max(1, _VALUES_AT_ONCE // (3 * length))
    groups = [slice(start, start + count) for start in range(0, frames.atoms, count)]
    # Taken to the mean cell, so that a barostat's breathing is no displacement.
    to_mean_cell = np.linalg.solve(frames.cells[block], frames.cells[block].mean(axis=0, keepdims=True))
    curves = np.zeros((2, len(frames.elements), lags + 1))
    for curve, quantity, function in zip(
        curves, ("velocity", "position"), (lagged_products, _squared_displacements), strict=True
    ):
        centre = (
            sum(frames.masses[atoms] @ frames.read(quantity, block, atoms) for atoms in groups) / frames.masses.sum()
        )
        for atoms in groups:
            values = frames.read(quantity, block, atoms) - centre[:, None] * moving.all()
            per_atom = function(values @ to_mean_cell if quantity == "position" else values, lags)
            curve += (per_atom * moving[atoms] @ np.eye(len(frames.elements))[frames.kinds[atoms]]).T
    return curves / (length - np.arange(lags + 1))


def _squared_journeys(frames: Frames, first: int, moving: Array) -> Array:
    """Of each atom, from the first frame to the last."""
    start, end = (
        frames.read("position", slice(i, i + 1))[0] @ np.linalg.inv(frames.cells[i]) for i in (first, len(frames) - 1)
    )
    journeys = (end - start) @ frames.cells[-1]
    return np.sum((journeys - moving.all() * frames.masses @ journeys / frames.masses.sum()) ** 2, axis=1)


def _diffusion(t: Array, vacf: Array, msd: Array, caged: bool, notes: list[str]) -> dict[str, Any]:
    """Both estimates use the second half of the window. The curves have one row a block."""
    late = t >= t[-1] / 2
    normalised, spread = vacf.mean(axis=0) / vacf[:, 0].mean(), msd.mean(axis=0)
    exponent = np.polyfit(np.log(t[late]), np.log(np.maximum(spread[late], 1e-300)), 1)[0]
    diffusive = not caged and _DIFFUSIVE_EXPONENTS[0] < exponent < _DIFFUSIVE_EXPONENTS[1]
    estimates: dict[str, Any] = {"green_kubo": (None, None), "einstein": (None, None)}
    if diffusive:
        estimates["einstein"] = mean_and_error(CM2_PER_S * np.polyfit(t[late], msd[:, late].T, 1)[0] / 6)
    elif caged:
        notes.append(
            "No diffusion coefficient: the atoms stay in their cages, so they are bound, or the run is too short."
        )
    else:
        cause = ("" if exponent > 1 else "the atoms are bound, or ") + "the run or --window is too short"
        notes.append(f"No diffusion coefficient: up to {t[-1]:.0f} fs the MSD grows as t^{exponent:.2f}, so {cause}.")
    if diffusive and normalised[1] >= _RESOLVED:
        if np.abs(normalised[late]).max() < _DECAYED:
            running = cumulative_trapezoid(vacf, t, initial=0) / 3
            estimates["green_kubo"] = mean_and_error(CM2_PER_S * running[:, late].mean(axis=1))
        else:
            notes.append(
                f"No Green-Kubo D: the VACF has not decayed by {t[-1] / 2:.0f} fs, so the run or --window is too short."
            )
    return {f"{name}{suffix}": pair[i] for name, pair in estimates.items() for i, suffix in enumerate(("", "_error"))}


def _add_velocity_tables(findings: Findings, t: Array, vacf: Array) -> None:
    normalised = vacf / vacf[0]
    if normalised[1] < _RESOLVED:
        findings.notes.append(
            f"Frames {t[1]:g} fs apart are too sparse for the VACF, its spectrum and Green-Kubo; "
            "lower output.trajectory_every."
        )
        return
    running = CM2_PER_S * cumulative_trapezoid(vacf, t, initial=0) / 3
    findings.tables["vacf"] = {"time_fs": t, "vacf": normalised, "running_D_cm2_per_s": running}
    frequencies, strength = spectrum(normalised, t[1])
    findings.tables["spectrum"] = {
        "frequency_THz": frequencies,
        "states_per_THz": 2 * strength,
    }  # It integrates to one.
    lowest = int(np.argmin(normalised))
    if lowest < len(t) - 1:
        findings.numbers["vacf"] = {"minimum": float(normalised[lowest]), "minimum_fs": float(t[lowest])}


def even_frames(findings: Findings, frames: Frames, asked: float | None, default: float) -> tuple[int, int]:
    """The first of the evenly spaced frames, and the lags in the window. No lags if there are too few."""
    spacings = np.diff(frames.times)
    changes = np.flatnonzero(~np.isclose(spacings, spacings[-1:], rtol=1e-6))
    first = int(changes[-1]) + 1 if len(changes) else 0
    if first:
        findings.notes.append(
            f"The spacing of frames changes, so time correlations start at {frames.times[first]:g} fs."
        )
    longest = (len(frames) - first) // (2 * _LEAST_BLOCKS)
    if longest < _LEAST_LAGS or frames.atoms < 2:
        findings.notes.append(
            f"The run is too short or too sparsely saved for time correlations: they need "
            f"{2 * _LEAST_BLOCKS * _LEAST_LAGS} frames of several atoms, and it has {len(frames) - first}."
        )
        return first, 0
    lags = max(round((asked or default) / spacings[-1]), _LEAST_LAGS)
    if asked and lags > longest:
        findings.notes.append(f"The run is too short for that --window, so it is {longest * spacings[-1]:g} fs.")
    return first, min(lags, longest)


def add_transport(findings: Findings, frames: Frames, first: int, lags: int) -> bool:
    """After `add_pair_distribution`. Returns whether any atom moves."""
    moving = np.any(frames.read("velocity", slice(len(frames) - 2, None)) != 0, axis=(0, 2))
    if not moving.any():
        findings.notes.append("The atoms are at rest, so there are no time correlations.")
        return False
    if not moving.all():
        findings.notes.append(f"{np.sum(~moving)} fixed atoms are left out of the VACF, the MSD and D.")
    blocks = int(np.clip((len(frames) - first) // (4 * lags), _LEAST_BLOCKS, _MOST_BLOCKS))
    length = (len(frames) - first) // blocks
    starts = range(len(frames) - blocks * length, len(frames), length)
    sums = np.array([_block_curves(frames, slice(start, start + length), lags, moving) for start in starts])
    t, sizes = (frames.times[-1] - frames.times[-2]) * np.arange(lags + 1), np.bincount(frames.kinds, moving)
    vacf, msd = sums.sum(axis=2).transpose(1, 0, 2) / moving.sum()
    journeys = _squared_journeys(frames, first, moving)
    cage = _CAGE * (findings.numbers["rdf"]["first_peak_A"] or spacing_of(frames)) ** 2

    _add_velocity_tables(findings, t, vacf.mean(axis=0))
    findings.tables["msd"] = {"time_fs": t, "msd_A2": msd.mean(axis=0)}
    diffusion = _diffusion(t, vacf, msd, journeys[moving].mean() < cage, findings.notes)
    diffusion |= {"blocks": blocks, "window_fs": float(t[-1]), "by_element": {}}
    for index in np.flatnonzero(sizes) if len(sizes) > 1 else ():
        own_vacf, own_msd = sums[:, :, index].transpose(1, 0, 2) / sizes[index]
        element, caged = frames.elements[index], journeys[moving & (frames.kinds == index)].mean() < cage
        findings.tables["msd"][f"msd_A2_{element}"] = own_msd.mean(axis=0)
        diffusion["by_element"][element] = _diffusion(t, own_vacf, own_msd, caged, [])
    findings.numbers["diffusion_cm2_per_s"] = diffusion
    if diffusion["einstein"] is not None and findings.numbers["phase"] in ("mixed", "solid and liquid"):
        findings.notes.append("Part of the cell is crystalline, so D is a mean over solid and liquid.")
    return True
