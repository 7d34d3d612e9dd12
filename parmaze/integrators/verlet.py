"""Velocity Verlet, at constant energy (Swope, Andersen, Berens and Wilson, J. Chem. Phys. 76, 637 (1982)).

    v ← v + (h/2) F/m,   r ← r + h v,   v ← v + (h/2) F/m

h is the time step, and the last force is that at the new positions.
"""

from parmaze.integrators.integrator import Integrator
from parmaze.integrators.state import State


class VelocityVerlet(Integrator):
    """The ensemble `nve`."""

    def step(self, state: State) -> State:
        return self.summed(self.verlet(state))[0]
