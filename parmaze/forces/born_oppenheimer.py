"""The Born-Oppenheimer surface as a term of the force."""

from parmaze.integrators.state import Configuration, Forces
from parmaze.solvers.surface import BornOppenheimerSurface, EnergyAndForces


class BornOppenheimerTerm:
    """It keeps the results of its last solve, for the output and for probes."""

    point: EnergyAndForces
    last: Forces

    def __init__(self, surface: BornOppenheimerSurface) -> None:
        self.surface, self.on_ramp = surface, False
        """`on_ramp` says that the electrons' temperature changes at every step."""

    def __call__(self, at: Configuration) -> Forces:
        surface = self.surface
        surface.set_temperature(at.electron_temperature, self.on_ramp)
        self.point = surface.solve_local(at.positions, at.cell)
        stress = surface.local_stress() if surface.wants_stress else None
        self.last = Forces(self.point.energy, self.point.forces, stress, surface.local_heat())
        return self.last
