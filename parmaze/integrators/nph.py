"""Constant pressure and enthalpy, by the barostat of Martyna, Tobias and Klein, J. Chem. Phys. 101, 4177 (1994).

    ṙ = v + g r,   ḣ = g h,   v̇ = F/m − (g + tr g/N_f) v,   W ġ = Ω (P_int − P) + (2K/N_f) 1

h is the cell, Ω its volume and g its strain rate, a symmetric matrix. P_int is the pressure tensor and P the target. K
is the kinetic energy of N_f degrees of freedom. The cell's mass is W = (N_f + 3) k_B T τ²/3, where τ is
`barostat_time`.

An isotropic cell keeps only the trace of ġ, and one with named axes only their diagonal elements. The elements that
a strain rate drives are left out. The conserved quantity is the energy plus PΩ + W tr g²/2.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from parmaze.errors import RunError
from parmaze.integrators.integrator import Integrator
from parmaze.integrators.state import State
from parmaze.integrators.strain import barostat_axes
from parmaze.numerics.arrays import Array
from parmaze.units import KELVIN

CELLS = ("isotropic", "full", "x", "y", "z", "xy", "xz", "yz", "xyz")
# It sets the cell's mass where neither the input nor the atoms give a temperature.
_LEAST_TEMPERATURE = 10 * KELVIN
# A barostat strains condensed matter by under 1% in a step. One that reaches this has run away.
_LARGEST_STRAIN = 0.5


class ConstantEnthalpy(Integrator):
    """The ensemble `nph`."""

    keys: tuple[str, ...] = ("pressure", "barostat_time", "cell")
    needs: tuple[str, ...] = ("pressure",)
    times: tuple[str, ...] = ("barostat_time",)
    needs_stress = stops_drift = True

    @cached_property
    def _elements(self) -> Array:
        """Which elements of g the barostat moves."""
        cell, gradient = self.conditions.cell, self.conditions.velocity_gradient
        gradient = np.zeros((3, 3)) if gradient is None else gradient
        if cell == "full":
            return (gradient == 0) & (gradient.T == 0)
        return np.diag([axis in barostat_axes(cell, gradient) for axis in "xyz"])

    def allowed_strain(self, strain: Array) -> Array:
        allowed = strain * self._elements
        return (
            np.trace(allowed) / self._elements.sum() * self._elements
            if self.conditions.cell == "isotropic"
            else allowed
        )

    @property
    def cell_degrees(self) -> int:
        return 1 if self.conditions.cell == "isotropic" else int(np.triu(self._elements).sum())

    def _cell_temperature(self, state: State) -> float:
        return self.conditions.temperature or float(state.bath["first_temperature"][0])

    def _cell_mass(self, state: State) -> float:
        return (self.degrees_of_freedom + 3) / 3 * self._cell_temperature(state) * self.conditions.barostat_time**2

    def cell_kinetic(self, state: State) -> float:
        return self._cell_mass(state) * float(np.sum(state.bath["strain_rate"] ** 2)) / 2

    def new_bath(self, state: State) -> dict[str, Array]:
        first = max(self.temperature(state), _LEAST_TEMPERATURE)
        return {"strain_rate": np.zeros((3, 3)), "first_temperature": np.array([first])}

    def take_over(self, state: State, drifting: bool = True) -> State:
        state = super().take_over(state, drifting)
        return replace(state, bath=state.bath | {"strain_rate": self.allowed_strain(state.bath["strain_rate"])})

    def _half_barostat(self, state: State) -> State:
        assert state.stress is not None
        isotropic = 2 * state.kinetic / self.degrees_of_freedom - state.volume * self.conditions.pressure
        push = self.allowed_strain(state.kinetic_tensor - state.volume * state.stress + isotropic * np.eye(3))
        rate = state.bath["strain_rate"] + self.conditions.timestep / 2 * push / self._cell_mass(state)
        return replace(state, bath=state.bath | {"strain_rate": rate})

    def step(self, state: State) -> State:
        state = self._half_barostat(state)
        rate = state.bath["strain_rate"]
        if not self.conditions.timestep * np.abs(rate).max() < _LARGEST_STRAIN:
            raise RunError(
                f"the barostat would strain the cell by over {_LARGEST_STRAIN:.0%} in one step; lengthen "
                "barostat_time, or start nearer to the target pressure and temperature"
            )
        state = self.verlet(state, rate, np.trace(rate) / self.degrees_of_freedom)
        return self._half_barostat(self.summed(state)[0])

    def power(self, state: State) -> float:
        """A strain rate also works against the outer pressure, whose PΩ is in the conserved quantity."""
        gradient = self.conditions.velocity_gradient
        swelling = 0.0 if gradient is None else state.volume * float(np.trace(gradient))
        return super().power(state) + self.conditions.pressure * swelling

    def conserved(self, state: State) -> float:
        return super().conserved(state) + self.conditions.pressure * state.volume + self.cell_kinetic(state)
