"""The Born-Oppenheimer surface as a term of the force."""

import numpy as np

from parmaze.integrators.state import Configuration, Forces
from parmaze.numerics.arrays import Array
from parmaze.solvers.surface import BornOppenheimerSurface, EnergyAndForces


class BornOppenheimerTerm:
    """It keeps the results of its last solve, for the output and for probes."""

    point: EnergyAndForces
    last: Forces

    def __init__(self, surface: BornOppenheimerSurface, basis: Array) -> None:
        self._basis = basis
        self.surface, self.on_ramp = surface, False
        """`on_ramp` says that the electrons' temperature changes at every step."""

    def __call__(self, at: Configuration) -> Forces:
        surface = self.surface
        surface.set_temperature(at.electron_temperature, self.on_ramp)
        if at.basis is not self._basis and not np.array_equal(at.basis, self._basis):
            surface.forget_density(at.positions, at.cell)  # Its coefficients belong to other waves now.
        self._basis = at.basis
        self.point = surface.solve_local(at.positions, at.cell)
        stress = surface.local_stress() if surface.wants_stress else None
        self.last = Forces(self.point.energy, self.point.forces, stress, surface.local_heat())
        return self.last
