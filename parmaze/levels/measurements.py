"""What was found in the matter, as plain data. A checkpoint stores it, and every choice is derived from it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parmaze.atom.plasma import Core
from parmaze.ions.pair_force import PairFit
from parmaze.levels.grid_search import GridError
from parmaze.numerics.arrays import Array

# A plasma's atoms hardly oscillate. Their time scale is that of a flight over this fraction of a Wigner-Seitz radius,
# which for a liquid metal at its melting point is about 1/ω.
_FLIGHT = 0.22


class Temperatures(NamedTuple):
    """The k_B T that a choice must serve: the ions' lowest and highest, and the electrons'."""

    lowest: float
    highest: float
    electrons: float


def motion_sums(kinds: Array, masses: Array, shifts: Array, before: Array, after: Array) -> Array:
    """−ΔF·Δr, m Δr², F² and the number of coordinates that move, summed over each element, for one step.

    `kinds[element, atom]` is 1 for that element's atoms. `before` and `after` are the forces at the step's ends.
    """
    moving = shifts != 0
    return np.array([(before - after) * shifts, masses * shifts**2, after**2 * moving, moving]).sum(axis=2) @ kinds.T


class Motion(NamedTuple):
    """How the atoms moved at the k_B T `temperature`, in a trial run or in the run's own steps."""

    temperature: float
    force: float
    """The RMS of a force's components."""
    frequency: float
    """Einstein's, of the fastest element: ω² = −Σ ΔF·Δr / Σ m Δr²."""

    @classmethod
    def of(cls, temperature: float, sums: Array) -> "Motion":
        """From `motion_sums`, added over some steps."""
        squares = sums[0] / np.maximum(sums[1], 1e-300)
        return cls(temperature, math.sqrt(sums[2].sum() / (sums[3].sum() or 1)), math.sqrt(max(squares.max(), 0.0)))

    def force_at(self, temperature: float, radius: float) -> float:
        """The RMS force grows as √T, and symmetry cannot make it count as zero."""
        return max(self.force, self.temperature / radius) * math.sqrt(temperature / self.temperature)

    def time_scale(self, temperature: float, radius: float, mass: float) -> float:
        """The time in which the forces change: 1/ω, or a short flight of an atom of this mass if that takes less."""
        return 1 / max(self.frequency, math.sqrt(3 * temperature / mass) / (_FLIGHT * radius))


@dataclass(frozen=True)
class Measurements:
    """Those of the matter in this cell at these temperatures, for this level."""

    level: str | None
    cell: list[list[float]]
    temperatures: Temperatures
    radius: float
    """Wigner and Seitz's."""
    motion: Motion
    force: float
    """The RMS force against which the errors were judged."""
    grid: GridError
    cores: dict[str, Core]
    """The potentials that were made for this state, if any."""
    pair: PairFit = field(compare=False)
    """The run fits it again as it goes."""

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"pair": self.pair.as_lists()}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Measurements":
        shape, *errors = stored["grid"]
        parts: dict[str, Any] = {
            "temperatures": Temperatures(*stored["temperatures"]),
            "motion": Motion(*stored["motion"]),
        }
        parts |= {"grid": GridError(tuple(shape), *errors), "pair": PairFit.from_lists(stored["pair"])}
        parts |= {"cores": {name: Core(*core) for name, core in stored["cores"].items()}}
        return cls(**stored | parts)
