"""Density waves: the intermediate scattering function F(k,t), its spectrum S(k,ω), and the speed of sound.

F(k,t) = ⟨ρ_k(t) ρ_k(0)*⟩/N, with ρ_k = Σ exp(ik·R) for k on the reciprocal lattice. Sound is the peak in the spectrum
of the longitudinal mass current, Σ m v_∥ exp(ik·R), at the smallest k. Without the masses, a mixture's light atoms
would put their optical mode in its place.
"""

import math

import numpy as np
from scipy import fft

from parmaze.analysis.even_times import EvenTimes
from parmaze.analysis.results import Results
from parmaze.analysis.scales import spacing_of
from parmaze.analysis.statistics import jackknife, lagged_products
from parmaze.io.frames import Frames
from parmaze.numerics.arrays import Array

_KEY = "sound_speed_m_per_s"
_LONG_SHELLS, _VECTORS_A_SHELL, _BLOCKS = 3, 12, 10
_MOST_ATOM_FRAMES, _ATOM_FRAMES_AT_ONCE = 10_000_000, 2**16


def _shells(cell: Array, peak: float | None) -> list[Array]:
    """Miller indices, one of each ± pair: the longest waves, and those at the peak of S(k)."""
    reciprocal = 2 * math.pi * np.linalg.inv(cell).T
    reach = np.clip((peak or 0) * np.linalg.norm(cell, axis=1) / (2 * math.pi) + 1, 3, 40).astype(int)
    indices = np.indices(2 * reach + 1).reshape(3, -1).T - reach
    indices = indices[len(indices) // 2 + 1 :]
    k = np.linalg.norm(indices @ reciprocal, axis=1)
    chosen, left = [], np.ones(len(k), bool)
    for _ in range(_LONG_SHELLS):
        chosen.append(left & (k < 1.01 * k[left].min()))
        left &= ~chosen[-1]
    shells = [indices[shell][:_VECTORS_A_SHELL] for shell in chosen]
    near = np.argsort(np.abs(k - (peak or 0)), kind="stable")[:_VECTORS_A_SHELL]
    return shells + [indices[near]] * bool(peak and peak > 1.1 * k[left].min())


def _modes(frames: Frames, chosen: range, indices: Array) -> Array:
    """ρ_k, the same weighted by mass, and the longitudinal mass current: each [frame, k], and over √N."""
    rho, mass, current = modes = np.zeros((3, len(chosen), len(indices)), complex)
    count = max(1, _ATOM_FRAMES_AT_ONCE // frames.atoms)
    for start in range(0, len(chosen), count):
        part = slice(chosen[start], min(chosen[start] + count, chosen.stop))
        k = 2 * math.pi * np.linalg.inv(frames.cells[part]) @ indices.T
        for first in range(0, frames.atoms, _ATOM_FRAMES_AT_ONCE):
            atoms = slice(first, first + _ATOM_FRAMES_AT_ONCE)
            phases = np.exp(1j * (frames.read("position", part, atoms) @ k))
            along = frames.read("velocity", part, atoms) @ (k / np.linalg.norm(k, axis=1, keepdims=True))
            rho[start : start + count] += phases.sum(axis=1)
            mass[start : start + count] += frames.masses[atoms] @ phases
            current[start : start + count] += frames.masses[atoms] @ (along * phases)
    return modes / math.sqrt(frames.atoms)


def _correlate(modes: Array, lags: int) -> Array:
    """The mean over a shell's vectors and all time origins."""
    return (
        lagged_products(np.hstack([modes.real, modes.imag]), lags) / modes.shape[1] / (len(modes) - np.arange(lags + 1))
    )


def spectrum(correlation: Array, spacing: float, padding: int = 4) -> tuple[Array, Array]:
    """Frequencies in THz, and ∫ C(t) cos(ωt) dt over all t in ps, under Hann's window."""
    lags = len(correlation) - 1
    windowed = np.pad(correlation * np.cos(np.pi * np.arange(lags + 1) / (2 * lags)) ** 2, (0, (padding - 1) * lags))
    return np.linspace(0, 500 / spacing, len(windowed)), 1e-3 * spacing * fft.dct(windowed, type=1)


def _add_sound(results: Results, k: float, rho: Array, current: Array, spacing: float) -> str | None:
    """Add the speed of sound, from the mass density and the current of the longest waves. Returns the reason if there
    is none.
    """
    # The second sum rule gives the isothermal frequency, however sparse the frames.
    period = 2 * math.pi / k * math.sqrt(np.mean(np.abs(rho - rho.mean(axis=0)) ** 2) / np.mean(np.abs(current) ** 2))
    if not period > 5 * spacing:
        return "the frames are too sparse for its period; lower output.trajectory_every"
    length = len(current) // _BLOCKS
    lags = min(round(4 * period / spacing), length // 2)
    if lags * spacing < period:
        return f"it needs {2 * _BLOCKS} periods of the longest wave, or {2 * _BLOCKS * period / 1e3:.2g} ps"

    def speed(blocks: Array) -> float:
        frequencies, strength = spectrum(blocks.mean(axis=0), spacing, 256)
        return float(2 * math.pi * frequencies[np.argmax(strength)] / k * 100)

    value, error = jackknife(speed, np.array([_correlate(part, lags) for part in np.array_split(current, _BLOCKS)]))
    if not value > 5 * error:
        return "the longest wave has no clear peak"
    results.give(_KEY, value, error)
    results.numbers["sound_at_per_A"] = k
    return None


def add_dynamic_structure(results: Results, frames: Frames, all_free: bool, first: int, lags: int) -> None:
    """It uses the frames from `first` on."""
    chosen = range(max(first, len(frames) - _MOST_ATOM_FRAMES // frames.atoms), len(frames))
    if len(chosen) < 4 * lags:
        return results.refuse(_KEY, "No F(k,t) or speed of sound: for so many atoms they need a shorter --window.")
    even = EvenTimes(frames.times, chosen.start)
    cell, spacing = frames.cells[first:].mean(axis=0), even.spacing
    liquid = results.numbers.get("phase") == "liquid"
    shells = _shells(cell, results.numbers["structure_factor"]["peak_per_A"] if liquid else None)
    sizes = np.cumsum([len(shell) for shell in shells])[:-1]
    rho, mass, current = (
        np.split(even.of(modes), sizes, axis=1) for modes in _modes(frames, chosen, np.vstack(shells))
    )
    k = [2 * math.pi * float(np.linalg.norm(shell @ np.linalg.inv(cell).T, axis=1).mean()) for shell in shells]
    scattering, dynamic = {"time_fs": spacing * np.arange(lags + 1)}, {}
    for number, modes in zip(k, rho, strict=True):
        scattering[f"F_{number:.3f}_per_A"] = correlation = _correlate(modes, lags)
        dynamic["frequency_THz"], dynamic[f"S_ps_{number:.3f}_per_A"] = spectrum(correlation, spacing)
    results.tables |= {"scattering": scattering, "dynamic_structure_factor": dynamic}

    if results.numbers.get("phase") not in ("liquid", "crystal"):
        obstacle: str | None = "the cell is not known to hold one phase"
    elif not all_free:
        obstacle = "fixed atoms pin the longest waves"
    elif k[0] * spacing_of(frames) > 2:
        obstacle = "the cell is too small for a long wave"
    else:
        obstacle = _add_sound(results, k[0], mass[0], current[0], spacing)
    return results.refuse(_KEY, f"No speed of sound: {obstacle}.") if obstacle else None
