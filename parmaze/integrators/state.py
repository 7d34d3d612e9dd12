"""The ions' state, and the forces and conditions that move it. Everything is in atomic units.

An array with one row per atom holds only this rank's atoms. Every other quantity is that of the whole system.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from parmaze.integrators.noise import Noise
from parmaze.numerics.arrays import Array

# The start, two states, and the arrays of a step between them.
BYTES_PER_ATOM = 330


class Configuration(NamedTuple):
    """All that a force may depend on."""

    positions: Array
    cell: Array
    time: float = 0.0
    electron_temperature: float = 0.0


class Forces(NamedTuple):
    """What a force field returns. All but the forces are this rank's parts of sums, which the integrator completes."""

    potential: float
    forces: Array
    stress: Array | None = None
    heat: float = 0.0
    """The electrons' TS."""
    power: float = 0.0
    """The potential's derivative in time at fixed positions, which is the rate of work from outside."""
    readings: Mapping[str, float] = {}
    """Values for columns of `thermo.csv`, by their names."""


ForceField = Callable[[Configuration], Forces]
InnerForce = Callable[[Configuration], Array]
"""The cheap force of the substeps."""


class Particles(NamedTuple):
    """What does not change of this rank's atoms, and how to sum over all atoms."""

    masses: Array
    free: Array
    """free[atom, axis] is False where a coordinate is fixed."""
    indices: Array
    """Their places in the whole system."""
    total: Callable[[Array], Array] = lambda sums: sums
    """From sums over these atoms to those over all."""
    leads: bool = True
    """Whether these atoms' copy of what is common to all is the one that counts."""
    pushed: bool = False
    """Whether a force from outside changes their momentum."""


@dataclass(frozen=True)
class State:
    """The ions at one step, with their forces. A step makes a new one."""

    step: int
    positions: Array
    """Never wrapped into the cell."""
    velocities: Array
    cell: Array
    potential: float
    forces: Array
    stress: Array | None = None
    bath: dict[str, Array] = field(default_factory=dict)
    """The variables of the thermostat and the barostat."""
    kinetic_tensor: Array = field(default_factory=lambda: np.zeros((3, 3)))
    """Σ m v ⊗ v over all atoms."""
    momentum: Array = field(default_factory=lambda: np.zeros(3))
    """Σ m v over all atoms."""
    time: float = 0.0
    electron_temperature: float = 0.0
    heat: float = 0.0
    power: float = 0.0
    readings: Mapping[str, float] = field(default_factory=dict)
    """These three are the sums of those in `Forces`."""

    @property
    def configuration(self) -> Configuration:
        return Configuration(self.positions, self.cell, self.time, self.electron_temperature)

    @property
    def entropy(self) -> float:
        """The electrons' entropy."""
        return self.heat / self.electron_temperature if self.electron_temperature else 0.0

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.cell)))

    @property
    def kinetic(self) -> float:
        return float(self.kinetic_tensor[0, 0] + self.kinetic_tensor[1, 1] + self.kinetic_tensor[2, 2]) / 2

    def scaled(self, factor: float) -> "State":
        """With every velocity multiplied."""
        tensor, momentum = self.kinetic_tensor * factor * factor, self.momentum * factor
        return replace(self, velocities=factor * self.velocities, kinetic_tensor=tensor, momentum=momentum)


@dataclass(frozen=True)
class Conditions:
    """The time step and the targets of one step. The temperature is an energy, k_B T."""

    timestep: float
    temperature: float = 0.0
    friction: float = 0.0
    noise: Noise | None = None
    thermostat_time: float = 0.0
    pressure: float = 0.0
    barostat_time: float = 0.0
    cell: str = "isotropic"
    substeps: int = 1
    removes_net_force: bool = False
    """For forces whose errors would otherwise set the whole system moving."""
    time: float = 0.0
    electron_temperature: float = 0.0
    """These two are those at the step's end."""
    own: Mapping[str, Any] = field(default_factory=dict)
    """The values of the integrator's `parameters`, by their names."""
