"""The choices of `accuracy.level`: what each promises, and the rules by which it sets the time step and the solver."""

import math
from typing import NamedTuple

from parmaze.units import GPA


class Level(NamedTuple):
    """One level. The first four members are its promise, and the others were measured to keep it.

    Time steps are in units of the time scale of `levels/measurements.py`.
    """

    force: float
    """The RMS error of the forces, over the RMS force. Zero stands for the grid of `cutoff = "auto"`."""
    pressure: float
    relative_pressure: float
    """The pressure is right to the larger of these two."""
    drift: float
    """In k_B T per atom, while an atom at its thermal speed crosses the spacing of the atoms."""
    plain_step: float
    """The step of plain velocity Verlet."""
    longest_step: float
    """The longest with substeps. Near π/2 the highest frequencies would resonate with the solves."""
    tolerance: float
    """The solver's, over the potential of an RMS force across a Wigner-Seitz radius. Zero stands for the default."""


# Liquid aluminium at 1000 K has k_B T = 86 meV and crosses its spacing in 0.28 ps. So 0.1 meV/ps is 3.2·10⁻⁴.
LEVELS = {
    "fast": Level(0.025, 0.1 * GPA, 0.005, 3.2e-4, 0.2, 0.65, 0.06),
    "normal": Level(0.003, 0.02 * GPA, 0.001, 3.2e-5, 0.13, 0.45, 0.015),
    "tight": Level(0.0, 0.0, 0.0, math.inf, 0.1, 0.1, 0.0),
}

# With no level, the grid and the solver are the input's. An automatic step is then as careful as that of "normal", and
# only a drift beyond that of "fast" is worth a cure.
_NO_LEVEL = LEVELS["normal"]._replace(force=0.0, drift=LEVELS["fast"].drift, tolerance=0.0)


def level_named(name: str | None) -> Level:
    return LEVELS[name] if name else _NO_LEVEL


def tighter(level: str) -> str | None:
    """The next level, if there is one."""
    names = [*LEVELS, None]
    return names[names.index(level) + 1]
