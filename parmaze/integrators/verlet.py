"""Velocity Verlet, at constant energy (Swope, Andersen, Berens and Wilson, J. Chem. Phys. 76, 637 (1982)).

    v ← v + (h/2) F/m,   r ← r + h v,   v ← v + (h/2) F/m

h is the time step, and the last force is that at the new positions.
"""

from dataclasses import replace

from parmaze.integrators.integrator import Integrator
from parmaze.integrators.state import State


class VelocityVerlet(Integrator):
    """The ensemble `nve`."""

    def step(self, state: State) -> State:
        positions, velocities = self.flight(state.positions, state.velocities + self.half_kick(state), state.cell)
        state = self.moved(state, positions, state.cell)
        return self.summed(replace(state, velocities=velocities + self.half_kick(state)))[0]
