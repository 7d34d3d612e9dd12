"""The lengths and times of a run's matter, which set the ranges of its analysis."""

import numpy as np
from ase import units

from parmaze.io.frames import Frames


def spacing_of(frames: Frames) -> float:
    """The cube root of an atom's volume, in Å."""
    return float(np.abs(np.linalg.det(frames.cells)).mean() / frames.atoms) ** (1 / 3)


def shrinkage(frames: Frames) -> float:
    """1 for ordinary matter, and less for matter so dense that the ranges must shrink with it."""
    return 1.0 if spacing_of(frames) > 2 else round(spacing_of(frames) / 2.5, 2)


def flight_time(frames: Frames, temperature: float) -> float:
    """In fs: how long the heaviest atom's thermal speed takes for the spacing."""
    return spacing_of(frames) / np.sqrt(units.kB * max(temperature, 1e-9) / frames.masses.max()) / units.fs
