"""Velocity autocorrelation (VACF), vibrational spectrum, mean squared displacement (MSD) and diffusion coefficient.

    Green-Kubo: D = (1/3) ∫ ⟨v(0)·v(t)⟩ dt        Einstein: D = (1/6) d⟨|r(t) − r(0)|²⟩/dt

The spectrum is the cosine transform of Σ m v(0)·v(t). With the masses, every mode of a harmonic crystal has the
same weight, so it is the density of states (Allen and Tildesley, Computer Simulation of Liquids, chapter 2).

The run is cut into blocks of time, whose scatter gives the error bars. Within a block every frame is a time origin,
by FFT. A gas may keep its velocities for longer than a block. Its atoms are nearly independent, so groups of them
then stand in for the blocks, each over the whole run. Fixed coordinates are left out. Along an axis with none, the
centre of mass is taken out.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.integrate import cumulative_trapezoid

from parmaze.analysis.dynamic_structure import spectrum
from parmaze.analysis.even_times import EvenTimes
from parmaze.analysis.mobility import Mobility
from parmaze.analysis.mutual_diffusion import add_mutual_diffusion
from parmaze.analysis.results import Results
from parmaze.analysis.species import Species
from parmaze.analysis.statistics import jackknife_error, lagged_products, mean_and_error
from parmaze.io.frames import Frames
from parmaze.numerics.arrays import Array

CM2_PER_S = 0.1  # One Å²/fs.
_LEAST_BLOCKS, _MOST_BLOCKS, _LEAST_LAGS = 4, 10, 6
_VALUES_AT_ONCE = 2**22
# The trapezoid rule is good to about 2% while the first frame keeps this much correlation.
_RESOLVED = 0.6
_DECAYED = 0.1
# Atoms have forgotten their velocities once the VACF's mean, late in the window, is below this fraction of its start.
_FORGOTTEN = _DECAYED / 4
# Atoms count as diffusing if the MSD's exponent is within this of 1.
_EXPONENT_TOLERANCE = 0.25
# A few atoms give a noisy exponent. The tolerance then grows by twice its error, but by no more than this.
_MOST_NOISE = 0.5
_NO_D, _NO_GREEN_KUBO = "No diffusion coefficient", "No Green-Kubo D"


def _squared_displacements(positions: Array, lags: int) -> Array:
    """Σ_t |r(t + lag) − r(t)|² for each atom."""
    positions = positions - positions.mean(axis=0)
    squares = np.cumsum(np.pad((positions**2).sum(axis=2), ((1, 0), (0, 0))), axis=0)
    return squares[::-1][: lags + 1] + squares[-1] - squares[: lags + 1] - 2 * lagged_products(positions, lags)


def _block_curves(
    frames: Frames, even: EvenTimes, species: Species, block: slice, lags: int, mobility: Mobility, parts: int = 1
) -> Array:
    """curves[part, 0 for v·v, 1 for m v·v or 2 for the MSD, species, lag], summed over each species' atoms.

    Each species' atoms are dealt into so many `parts`, and each part's sums are scaled up to the whole species.
    That gives an atom in a small part more weight, so the parts are then shifted to have the whole species' mean.
    """
    columns = np.zeros(frames.atoms, int)
    for kind in range(len(species.names)):
        own = species.kinds == kind
        columns[own] = kind * parts + np.arange(own.sum()) % parts
    length = block.stop - block.start
    count = max(1, _VALUES_AT_ONCE // (3 * length))
    groups = [slice(start, start + count) for start in range(0, frames.atoms, count)]
    # Taken to the mean cell, so that a barostat's breathing is no displacement.
    cells = even.values(frames.cells.__getitem__, block)
    to_mean_cell = np.linalg.solve(cells, cells.mean(axis=0, keepdims=True))

    def read(quantity: str, atoms: slice) -> Array:
        return even.values(partial(frames.read, quantity, atoms=atoms), block)

    curves = np.zeros((3, len(species.names) * parts, lags + 1))
    for quantity in ("velocity", "position"):
        moment = sum(frames.masses[atoms] @ read(quantity, atoms) for atoms in groups)
        centre = mobility.drifts * moment / frames.masses.sum()
        for atoms in groups:
            values = read(quantity, atoms) - centre[:, None]
            to_species = np.eye(curves.shape[1])[columns[atoms]]
            if quantity == "velocity":
                products = lagged_products(values * mobility.free[atoms], lags)
                curves[0] += (products @ to_species).T
                curves[1] += (products * frames.masses[atoms] @ to_species).T
            else:
                squares = _squared_displacements(values @ to_mean_cell * mobility.free[atoms], lags)
                curves[2] += (squares @ to_species).T
    by_part = np.moveaxis(curves.reshape(3, -1, parts, lags + 1), 2, 0) / (length - np.arange(lags + 1))
    sizes = np.bincount(columns).reshape(-1, parts).T
    scaled = by_part * (sizes.sum(axis=0) / sizes)[:, None, :, None]
    return scaled - scaled.mean(axis=0) + by_part.sum(axis=0)


def _exponent(t: Array, msd: Array) -> float:
    """The power p for which the mean MSD of the blocks grows as t^p. It is 1 for diffusion, and 2 for free flight."""
    return float(np.polyfit(np.log(t), np.log(np.maximum(msd.mean(axis=0), 1e-300)), 1)[0])


def _diffusion(t: Array, vacf: Array, msd: Array, caged: bool) -> tuple[dict[str, Any], tuple[str, str] | None]:
    """The estimates that can be made, and what is missing and why. The curves have one row a block.

    Both estimates use the second half of the window.
    """
    late = t >= t[-1] / 2
    normalised = vacf.mean(axis=0) / vacf[:, 0].mean()
    if caged:
        return {}, (_NO_D, "the atoms stay in their cages, so they are bound, or the run is too short")
    exponent, tolerance = _exponent(t[late], msd[:, late]), _EXPONENT_TOLERANCE
    if abs(normalised[late].mean()) < _FORGOTTEN:  # Otherwise a high exponent is free flight, and not noise.
        error = jackknife_error(lambda blocks: _exponent(t[late], blocks), msd[:, late])
        tolerance += min(2 * error, _MOST_NOISE)
    if not abs(exponent - 1) < tolerance:
        cause = ("" if exponent > 1 else "the atoms are bound, or ") + "the run or --window is too short"
        return {}, (_NO_D, f"up to {t[-1]:.0f} fs the MSD grows as t^{exponent:.2f}, so {cause}")

    found = {}
    slopes = np.polyfit(t[late], msd[:, late].T, 1)[0]
    found["einstein"], found["einstein_error"] = mean_and_error(CM2_PER_S * slopes / 6)
    if normalised[1] < _RESOLVED:
        return found, (_NO_GREEN_KUBO, "the frames are too sparse; lower output.trajectory_every")
    if np.abs(normalised[late]).max() >= _DECAYED:
        cause = f"the VACF has not decayed by {t[-1] / 2:.0f} fs, so the run or --window is too short"
        return found, (_NO_GREEN_KUBO, cause)
    running = cumulative_trapezoid(vacf, t, initial=0) / 3
    found["green_kubo"], found["green_kubo_error"] = mean_and_error(CM2_PER_S * running[:, late].mean(axis=1))
    return found, None


def _add_velocity_tables(results: Results, species: Species, t: Array, vacf: Array, weighted: Array) -> None:
    """`weighted` has a row of Σ m v(0)·v(t) for each species."""
    normalised = vacf / vacf[0]
    if normalised[1] < _RESOLVED:
        results.notes.append(
            f"Frames {t[1]:g} fs apart are too sparse for the VACF and its spectrum; lower output.trajectory_every."
        )
        return
    running = CM2_PER_S * cumulative_trapezoid(vacf, t, initial=0) / 3
    results.tables["vacf"] = {"time_fs": t, "vacf": normalised, "running_D_cm2_per_s": running}
    total = weighted.sum(axis=0)
    frequencies, strength = spectrum(2 * total / total[0], t[1])  # It integrates to one.
    table = results.tables["spectrum"] = {"frequency_THz": frequencies, "states_per_THz": strength}
    for name, own in species.components.items():
        table[f"states_per_THz_{name}"] = spectrum(2 * weighted[own].sum(axis=0) / total[0], t[1])[1]
    lowest = int(np.argmin(normalised))
    if lowest < len(t) - 1:
        results.numbers["vacf"] = {"minimum": float(normalised[lowest]), "minimum_fs": float(t[lowest])}
    else:
        results.notes.append(f"The VACF has no minimum within {t[-1]:.0f} fs.")


def even_frames(
    results: Results, frames: Frames, species: Species, asked: float | None, default: float
) -> tuple[EvenTimes | None, int]:
    """The times for correlations, and the lags in the window. No times if there are too few frames."""
    strides = np.diff([facts.step for facts in frames.facts])
    first = int(np.flatnonzero(strides != strides[-1:]).max(initial=-1)) + 1
    if first:
        results.notes.append(
            f"output.trajectory_every changes, so time correlations start at {frames.times[first]:g} fs."
        )
    longest = (len(frames) - first) // (2 * _LEAST_BLOCKS)
    if longest < _LEAST_LAGS or frames.atoms < 2:
        results.notes.append(
            "The run is too short or too sparsely saved for time correlations, so it gives no VACF, spectrum, speed "
            f"of sound or diffusion coefficient for {' or '.join(species.names)}: they need "
            f"{2 * _LEAST_BLOCKS * _LEAST_LAGS} frames of several atoms, and it has {len(frames) - first}."
        )
        return None, 0
    even = EvenTimes(frames.times, first)
    lags = max(round((asked or default) / even.spacing), _LEAST_LAGS)
    if asked and lags > longest:
        results.notes.append(f"The run is too short for that --window, so it is {longest * even.spacing:g} fs.")
    elif asked and round(asked / even.spacing) < _LEAST_LAGS:
        results.notes.append(f"That --window holds under {_LEAST_LAGS} frames, so it is {lags * even.spacing:g} fs.")
    return even, min(lags, longest)


def _add_diffusion(results: Results, species: Species, mobility: Mobility, t: Array, sums: Array) -> None:
    """sums[block, curve, species, lag] are those of `_block_curves`."""
    sizes = np.bincount(species.kinds, mobility.free.sum(axis=1)) / 3
    diffusion, gaps = results.numbers["diffusion_cm2_per_s"], dict[tuple[str, str], list[str]]()
    vacf, _, msd = sums.sum(axis=2).transpose(1, 0, 2) / sizes.sum()
    results.tables["msd"] = {"time_fs": t, "msd_A2": msd.mean(axis=0)}
    found, gap = _diffusion(t, vacf, msd, mobility.caged())
    diffusion |= found | {"blocks": len(sums), "window_fs": float(t[-1])}
    if gap:
        gaps[gap] = ["the whole"] if len(sizes) > 1 else []
    for name, own in species.components.items():
        gap = _NO_D, "every such atom is fixed"
        if size := sizes[own].sum():
            vacf, _, msd = sums[:, :, own].sum(axis=2).transpose(1, 0, 2) / size
            results.tables["msd"][f"msd_A2_{name}"] = msd.mean(axis=0)
            found, gap = _diffusion(t, vacf, msd, mobility.caged(species.atoms_of(name)))
            diffusion["by_element"][name] |= found
        if gap:
            gaps.setdefault(gap, []).append(name)
    for (missing, reason), names in gaps.items():
        results.notes.append(f"{missing}{' for ' if names else ''}{' or '.join(names)}: {reason}.")
    if diffusion["einstein"] is not None and results.numbers["phase"] in ("mixed", "solid and liquid"):
        results.notes.append("Part of the cell is crystalline, so D is a mean over solid and liquid.")


def _still_ballistic(sums: Array) -> bool:
    """Whether any species' VACF is still high in the third quarter of the window."""
    vacfs, lags = sums[:, 0].mean(axis=0), sums.shape[-1]
    return bool(np.any(vacfs[:, lags // 2 : 3 * lags // 4].mean(axis=1) > _FORGOTTEN * vacfs[:, 0]))


def _curves_in_window(
    frames: Frames, species: Species, mobility: Mobility, even: EvenTimes, lags: int, may_widen: bool
) -> Array:
    """Those of `_block_curves`, with a row for each block of time, or for each group of atoms."""
    count = even.count
    longest = count // (2 * _LEAST_BLOCKS)
    while True:
        blocks = int(np.clip(count // (4 * lags), _LEAST_BLOCKS, _MOST_BLOCKS))
        length = count // blocks
        starts = range(len(frames) - blocks * length, len(frames), length)
        sums = np.vstack(
            [_block_curves(frames, even, species, slice(start, start + length), lags, mobility) for start in starts]
        )
        if not (may_widen and _still_ballistic(sums)):
            return sums
        if lags == longest:
            break
        lags = min(2 * lags, longest)
    groups = min(_MOST_BLOCKS, species.sizes.min())
    while _still_ballistic(sums) and lags < count // 2 and groups >= _LEAST_BLOCKS and mobility.free.all():
        lags = min(2 * lags, count // 2)
        sums = _block_curves(frames, even, species, even.whole, lags, mobility, groups)
    return sums


def add_transport(
    results: Results, frames: Frames, species: Species, mobility: Mobility, even: EvenTimes, lags: int, may_widen: bool
) -> bool:
    """Returns whether any atom moves.

    With `may_widen`, the window grows until the atoms have forgotten their velocities, which takes long in a gas.
    """
    axes = mobility.free.sum(axis=1)
    if not axes.any():
        results.notes.append("The atoms are at rest, so there are no time correlations and no diffusion coefficient.")
        return False
    if np.any(axes == 0):
        results.notes.append(f"{np.sum(axes == 0)} fixed atoms are left out of the VACF, the MSD and D.")
    if partly := np.sum((axes > 0) & (axes < 3)):
        results.notes.append(f"{partly} atoms are partly fixed; the VACF, the MSD and D are those of their free axes.")
    sums = _curves_in_window(frames, species, mobility, even, lags, may_widen)
    t = even.spacing * np.arange(sums.shape[-1])
    products, weighted, _ = sums.mean(axis=0)
    _add_velocity_tables(results, species, t, products.sum(axis=0) / (axes.sum() / 3), weighted)
    _add_diffusion(results, species, mobility, t, sums)
    add_mutual_diffusion(results, frames, species, mobility, even)
    return True
