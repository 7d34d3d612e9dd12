"""Langevin dynamics by the second-order integrator of Vanden-Eijnden and Ciccotti, Chem. Phys. Lett. 429, 310 (2006).

    m dv = F dt − γ m v dt + √(2mγT) dW

γ is `friction`, and T is k_B times the target temperature. With s = √(2γT/m), and two standard normal vectors ξ and η
for each atom, a step of length h is

    v ← v + c₁F/m − c₂v + c₃ξ − c₄η,   r ← r + hv + c₅η,   and the first line again with the new F.

The coefficients are in `step`. The conserved quantity is the energy less the heat from the bath, which is the gain in
kinetic energy that the work of the forces does not explain.

That scheme has no room for substeps, a strain rate, groups or a flow. With any of them, a step is velocity Verlet
between two exact half steps of the friction and the noise, as in Bussi and Parrinello, Phys. Rev. E 75, 056707 (2007).
In matter that streams, the bath moves with the flow, and leaves it as it is.
"""

import math
from dataclasses import replace

import numpy as np

from parmaze.integrators.integrator import Integrator
from parmaze.integrators.state import State
from parmaze.numerics.arrays import Array


class Langevin(Integrator):
    """The ensemble `langevin`."""

    keys = ("temperature", "friction", "thermostat_group", "seed")
    needs = ("temperature", "friction")
    conserves_momentum = False

    def new_bath(self, state: State) -> dict[str, Array]:
        return {"heat": np.zeros(1)}

    def _half_bath(self, state: State, noise: Array) -> Array:
        """The velocities after half a step of the friction and the noise."""
        kept = math.exp(-self.conditions.friction * self.conditions.timestep / 2)
        spread = np.sqrt((1 - kept**2) * self.conditions.temperature * self.inverse_masses)
        change = self.thermostatted * ((kept - 1) * state.velocities + spread * noise)
        if self.particles.streaming:
            change = self.thermal_velocities(self.with_velocities(state, change))
        return state.velocities + change

    def _split_step(self, state: State) -> State:
        assert self.conditions.noise is not None
        first, second = self.conditions.noise.of_atoms(state.step + 1, self.particles.indices)
        start = self._half_bath(state, first)
        after = self.verlet(replace(state, velocities=start))
        end = self._half_bath(after, second)
        heat = float(np.sum(self.masses * (start**2 - state.velocities**2 + end**2 - after.velocities**2))) / 2
        after, heat = self.summed(replace(after, velocities=end), heat)
        return replace(after, bath=after.bath | {"heat": after.bath["heat"] + heat})

    def step(self, state: State) -> State:
        if self.inner_force or self.particles.parcels or self.conditions.velocity_gradient is not None:
            return self._split_step(state)
        h, gamma = self.conditions.timestep, self.conditions.friction
        s = np.sqrt(2 * self.conditions.temperature * gamma * self.inverse_masses)
        c1 = h / 2 - h * h * gamma / 8
        c2 = gamma * c1
        c3 = s * (math.sqrt(h) / 2 - gamma * h**1.5 / 8)
        c5 = s * h**1.5 / (2 * math.sqrt(3))
        c4 = gamma * c5 / 2
        assert self.conditions.noise is not None
        xi, eta = self.conditions.noise.of_atoms(state.step + 1, self.particles.indices)

        def half_step(velocities: Array, forces: Array) -> Array:
            return velocities + c1 * self.inverse_masses * forces - c2 * velocities + c3 * xi - c4 * eta

        velocities = half_step(state.velocities, state.forces)
        displacement = h * velocities + c5 * eta
        after = self.moved(state, state.positions + displacement, state.cell)
        work = float(np.vdot(state.forces + after.forces, displacement)) / 2
        after, work = self.summed(replace(after, velocities=half_step(velocities, after.forces)), work)
        return replace(after, bath=after.bath | {"heat": after.bath["heat"] + after.kinetic - state.kinetic - work})

    def conserved(self, state: State) -> float:
        return super().conserved(state) - float(state.bath["heat"][0])
