"""The shear viscosity η, and with it the diffusion coefficient of an infinite liquid.

    η = V/(10 k_B T) ∫ ⟨Σ_ab P_ab(0) P_ab(t)⟩ dt

P is the traceless pressure tensor, whose mean in a liquid is zero. This is Green and Kubo's formula, averaged over all
shears as by Daivis and Evans, J. Chem. Phys. 100, 541 (1994).
"""

import math
from itertools import product

import numpy as np
from ase import units
from ase.geometry import minkowski_reduce
from scipy.integrate import cumulative_trapezoid
from scipy.special import erfc

from parmaze.analysis.even_times import EvenTimes
from parmaze.analysis.results import Results
from parmaze.analysis.segments import Segment
from parmaze.analysis.statistics import lagged_products, mean_and_error
from parmaze.numerics.arrays import Array

_KEY = "viscosity_mPa_s"
# The blocks of time, whose scatter gives the error. There are fewer if the stress is still correlated late in a block.
_BLOCKS, _FEWER_BLOCKS = 10, 4
_TENSOR = [f"p{axes}_GPa" for axes in ("xx", "yy", "zz", "yz", "xz", "xy")]
_MPA_S = 1e-3  # One GPa·fs.
_UNCORRECTED = (
    "D is that of this periodic cell. In an infinite liquid it is larger by 2.837 k_BT/(6πηL), with η the "
    "viscosity and L the side of a cubic cell, which can be over 10% for a hundred atoms."
)


def _correlations(segment: Segment, count: int) -> Array:
    """Of one shear component, in GPa², with a row for each of `count` blocks."""
    tensor = EvenTimes(segment.times).of(np.column_stack([segment.table[name] for name in _TENSOR])).T
    shear = np.vstack([tensor[:3] - tensor[:3].mean(axis=0), math.sqrt(2) * tensor[3:]])
    length = shear.shape[1] // count
    blocks, lags = shear[:, -length * count :].reshape(6, count, length), length // 2
    return lagged_products(blocks.T, lags - 1).T / (length - np.arange(lags)) / 10


def _first_in_noise(blocks: Array) -> int | None:
    """The lag at which their mean sinks below its error, if that is in the first half of their lags.

    That error is nearly the same at all lags, so it is pooled over them.
    """
    lags = np.flatnonzero(blocks.mean(axis=0) < math.sqrt(blocks.var(axis=0, ddof=1).mean() / len(blocks)))
    return int(lags[0]) if len(lags) and lags[0] < blocks.shape[1] / 2 else None


def _obstacle(results: Results, segment: Segment) -> str | None:
    if results.numbers["frames"] and results.numbers["phase"] != "liquid":
        return "the cell is not known to be filled with liquid"
    if (
        not segment.is_steady
        or segment.dynamics.get("fixed")
        or any(map(segment.summary.get, ("fixed_atoms", "partly_fixed_atoms")))
    ):
        return "it needs a steady state, with no fixed atoms"
    if segment.controls("pressure") and segment.dynamics.get("cell", "isotropic") != "isotropic":
        return "a barostat that changes the cell's shape relaxes the shear stress"
    return "the run is too short" if len(segment.times) < 30 * _BLOCKS else None


def add_viscosity(results: Results, whole: Segment) -> None:
    """The integral is averaged from where the correlation sinks into its noise to twice that time."""
    if whole.is_driven or whole.summary.get("vacuum"):  # Other notes say so.
        return results.refuse(_KEY)
    if (segment := whole.having(*_TENSOR)) is None:
        advice = "output.stress = true, which can also be set on a resume"
        return results.refuse(_KEY, f"No viscosity: it needs the pressure tensor, from {advice}.")
    if obstacle := _obstacle(results, segment):
        return results.refuse(_KEY, f"No viscosity: {obstacle}.")
    blocks, spacing = _correlations(segment, _BLOCKS), EvenTimes(segment.times).spacing
    if _first_in_noise(blocks) is None:
        blocks = _correlations(segment, _FEWER_BLOCKS)
    mean, end = blocks.mean(axis=0), _first_in_noise(blocks)
    if end is None or end < 3:
        cause = "within three steps" if end else "too slowly for so short a run"
        return results.refuse(_KEY, f"No viscosity: the stress decays {cause}.")
    scale = segment.table["volume_A3"].mean() * units.GPa / (units.kB * segment.table["temperature_K"].mean()) * _MPA_S
    running = scale * cumulative_trapezoid(blocks, dx=spacing, initial=0)
    shown = slice(4 * end)
    results.tables["viscosity"] = {
        "time_fs": spacing * np.arange(len(mean))[shown],
        "stress_correlation": mean[shown] / mean[0],
        "running_viscosity_mPa_s": running.mean(axis=0)[shown],
    }
    value, error = mean_and_error(running[:, end : 2 * end].mean(axis=1))
    if error > 0.4 * value:
        return results.refuse(_KEY, "No viscosity: its error would be over 40%, so the run is too short.")
    results.give(_KEY, value, error)
    if (friction := segment.target("friction")) is not None and friction[0] * spacing * end > 0.3:
        results.notes.append("Langevin's friction is strong enough to change the viscosity; measure in csvr or nve.")
    return None


def madelung(cell: Array) -> float:
    """Minus the potential of a unit charge's periodic images and their background: 2.837297/L for a cube."""
    cell = np.array(minkowski_reduce(cell)[0])
    volume, sides = abs(np.linalg.det(cell)), np.linalg.norm(cell, axis=1)
    alpha, reach = math.sqrt(math.pi) / volume ** (1 / 3), int(4 * (sides.max() / sides.min()) ** (2 / 3)) + 2
    indices = np.array([n for n in product(range(-reach, reach + 1), repeat=3) if any(n)])
    r, g = np.linalg.norm(indices @ cell, axis=1), 2 * math.pi * np.linalg.norm(indices @ np.linalg.inv(cell).T, axis=1)
    sums = np.sum(erfc(alpha * r) / r + 4 * math.pi / volume * np.exp(-((g / (2 * alpha)) ** 2)) / g**2)
    return float(2 * alpha / math.sqrt(math.pi) + math.pi / (alpha**2 * volume) - sums)


def correct_diffusion(results: Results, segment: Segment, cell: Array) -> None:
    """Add D of an infinite liquid, D + k_B T ξ/(6πη), after Yeh and Hummer, J. Phys. Chem. B 108, 15873 (2004).

    Averaged over directions, ξ is the cell's Madelung constant.
    """
    diffusion, viscosity = results.numbers["diffusion_cm2_per_s"], results.numbers[_KEY]
    known = [entry for entry in (diffusion, *diffusion["by_element"].values()) if entry["einstein"] is not None]
    if not known or segment.summary.get("vacuum"):
        return
    if viscosity is None:
        results.notes.append(_UNCORRECTED)
    elif segment.controls("friction"):
        results.notes.append("D is not corrected for the cell's size, since Langevin's friction screens the flow.")
    else:
        heat = units.kB * results.numbers["temperature_K"] / units.GPa  # GPa·Å³
        change = 0.1 * heat * madelung(cell) / (6 * math.pi * viscosity / _MPA_S)
        for entry in known:  # The flow carries every element alike.
            error = math.hypot(entry["einstein_error"], change * results.numbers[f"{_KEY}_error"] / viscosity)
            entry.update(infinite=entry["einstein"] + change, infinite_error=error)
