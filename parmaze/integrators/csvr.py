"""Canonical sampling by velocity rescaling (Bussi, Donadio and Parrinello, J. Chem. Phys. 126, 014101 (2007)).

After each step of length h, the thermal kinetic energy K moves by the exact solution of its Langevin equation:

    K′ = (√(cK) + R √((1 − c) T/2))² + χ² (1 − c) T/2,   c = exp(−h/τ)

T is k_B times the target temperature, and τ is `thermostat_time`. R is a standard normal number, and χ² has N_f − 1
degrees of freedom. The conserved quantity is the energy less all that the rescalings have added.
"""

import math
from dataclasses import replace

import numpy as np

from parmaze.integrators.state import State
from parmaze.integrators.verlet import VelocityVerlet
from parmaze.numerics.arrays import Array


class VelocityRescaling(VelocityVerlet):
    """The ensemble `csvr`."""

    keys = ("temperature", "thermostat_time", "thermostat_group", "seed")
    needs = ("temperature",)
    stops_drift = True

    def new_bath(self, state: State) -> dict[str, Array]:
        return {"heat": np.zeros(1)}

    def step(self, state: State) -> State:
        state, conditions = super().step(state), self.conditions
        before, degrees = self.thermal_motion(state, conditions.thermostat_group)
        if not before > 0:
            return state
        assert conditions.noise is not None
        random, kept = conditions.noise.common(state.step), math.exp(-conditions.timestep / conditions.thermostat_time)
        noise_energy = (1 - kept) * conditions.temperature / 2
        along = math.sqrt(kept * before) + random.standard_normal() * math.sqrt(noise_energy)
        kinetic = along**2 + noise_energy * 2 * random.standard_gamma((degrees - 1) / 2)
        scaled = self.rescaled(state, math.copysign(math.sqrt(kinetic / before), along), conditions.thermostat_group)
        return replace(scaled, bath=state.bath | {"heat": state.bath["heat"] + kinetic - before})

    def conserved(self, state: State) -> float:
        return super().conserved(state) - float(state.bath["heat"][0])
