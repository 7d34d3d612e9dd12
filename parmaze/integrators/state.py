"""The ions' state, and the forces and conditions that move it. Everything is in atomic units.

An array with one row per atom holds only this rank's atoms. Every other quantity is that of the whole system.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from parmaze.integrators.flow import Flow, Parcels
from parmaze.integrators.noise import Noise
from parmaze.numerics.arrays import Array
from parmaze.values.tables import EVERY_ATOM

# The start, two states, and the arrays of a step between them.
BYTES_PER_ATOM = 330


class Configuration(NamedTuple):
    """All that a force may depend on."""

    positions: Array
    cell: Array
    time: float = 0.0
    electron_temperature: float = 0.0
    basis: Array = np.eye(3)
    """The cell's edges, in whole multiples of those that the run began with. A long shear changes it."""

    @property
    def first_edges(self) -> Array:
        """What has become of the edges that the run began with. They span the same lattice as `cell`."""
        return np.linalg.solve(self.basis, self.cell)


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
    work: float = 0.0
    """All work from outside so far, of a potential that changes in some way that gives no `power`."""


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
    groups: Mapping[str, Array] = {}
    """Which of these atoms are in each of the input's groups."""
    parcels: Parcels | None = None
    """Those whose flow is not heat. Without any, only the drift of the whole is not."""
    streaming: bool = False
    """Whether the matter has been set in motion, so that nothing may brake it."""
    electrons: float = 0.0
    """The number of all atoms' electrons."""
    filled: float = 1.0
    """The fraction of the cell that is not vacuum."""

    def in_group(self, name: str) -> Array:
        return np.ones(len(self.masses), bool) if name == EVERY_ATOM else self.groups[name]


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
    work: float = 0.0
    """These four are the sums of those in `Forces`."""
    basis: Array = field(default_factory=lambda: np.eye(3))
    flow: Flow | None = None

    @property
    def configuration(self) -> Configuration:
        return Configuration(self.positions, self.cell, self.time, self.electron_temperature, self.basis)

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
        """With every velocity multiplied. It is for a state without a `flow`."""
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
    electron_temperature: float | None = 0.0
    """These two are those at the step's end. None leaves the electrons at the state's own temperature."""
    thermostat_group: str = EVERY_ATOM
    velocity_gradient: Array | None = None
    """That of a strain rate, as `strain.py` defines it."""
    coupling: float = 0.0
    """Between the electrons and the ions. It is infinite if they share their heat at once."""
    absorbed: float = 0.0
    """The energy that the electrons absorb in this step."""
    own: Mapping[str, Any] = field(default_factory=dict)
    """The values of the integrator's `parameters`, by their names."""
