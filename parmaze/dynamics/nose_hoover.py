"""Nosé-Hoover chains (Martyna, Tuckerman, Tobias and Klein, Mol. Phys. 87, 1117 (1996))."""

import math
from dataclasses import replace

import numpy as np

from parmaze.arrays import Array
from parmaze.dynamics.state import State
from parmaze.dynamics.verlet import VelocityVerlet

_LENGTH = 3
_OUTER = 1 / (4 - 4 ** (1 / 3))
_SUZUKI_WEIGHTS = (_OUTER, _OUTER, 1 - 4 * _OUTER, _OUTER, _OUTER)


class Chain:
    """A thermostat on some degrees of freedom. Its variables are two rows: positions and velocities."""

    def __init__(self, degrees: int, temperature: float, time: float) -> None:
        self._targets = np.array([degrees] + [1] * (_LENGTH - 1)) * temperature
        self._masses = self._targets * time**2

    @staticmethod
    def at_rest() -> Array:
        return np.zeros((2, _LENGTH))

    def advance(self, variables: Array, kinetic: float, duration: float) -> tuple[Array, float]:
        """The new variables, and the factor by which they have scaled the thermostatted velocities."""
        positions, v = variables[0].copy(), [*variables[1].tolist(), 0.0]
        targets, masses = self._targets.tolist(), self._masses.tolist()
        scale = 1.0

        def kick(link: int, h: float) -> None:
            twice_kinetic = 2 * kinetic * scale**2 if link == 0 else masses[link - 1] * v[link - 1] ** 2
            drag = math.exp(-v[link + 1] * h / 2)
            v[link] = (v[link] * drag + h * (twice_kinetic - targets[link]) / masses[link]) * drag

        for h in (weight * duration for weight in _SUZUKI_WEIGHTS):
            for link in reversed(range(_LENGTH)):
                kick(link, h / 2)
            scale *= math.exp(-v[0] * h)
            positions += h * np.array(v[:-1])
            for link in range(_LENGTH):
                kick(link, h / 2)
        return np.array([positions, v[:-1]]), scale

    def energy(self, variables: Array) -> float:
        return float(self._targets @ variables[0] + self._masses @ variables[1] ** 2 / 2)


class NoseHoover(VelocityVerlet):
    needs: tuple[str, ...] = ("temperature",)
    times: tuple[str, ...] = ("thermostat_time",)
    stops_drift = True

    @property
    def _chain(self) -> Chain:
        return Chain(self.degrees_of_freedom, self.conditions.temperature, self.conditions.thermostat_time)

    def new_bath(self, state: State) -> dict[str, Array]:
        return {"chain": Chain.at_rest()}

    def half_thermostat(self, state: State) -> State:
        chain, scale = self._chain.advance(state.bath["chain"], state.kinetic, self.conditions.timestep / 2)
        return replace(state.scaled(scale), bath=state.bath | {"chain": chain})

    def step(self, state: State) -> State:
        return self.half_thermostat(super().step(self.half_thermostat(state)))

    def conserved(self, state: State) -> float:
        return super().conserved(state) + self._chain.energy(state.bath["chain"])
