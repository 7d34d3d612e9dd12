"""Nosé-Hoover chains, integrated as by Martyna, Tuckerman, Tobias and Klein, Mol. Phys. 87, 1117 (1996).

    v̇ = F/m − u₁v,   Q₁u̇₁ = 2K − N_f T − Q₁u₁u₂,   Q_j u̇_j = Q_(j−1) u_(j−1)² − T − Q_j u_j u_(j+1)

K is the kinetic energy of N_f degrees of freedom, and T is k_B times the target temperature. The links have velocities
u_j, positions ξ_j and masses Q₁ = N_f Tτ² and Q_j = Tτ², where τ is `thermostat_time`. The conserved quantity is the
energy plus Σ Q_j u_j²/2 + N_f T ξ₁ + T Σ_(j>1) ξ_j.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from parmaze.errors import RunError
from parmaze.integrators.state import State
from parmaze.integrators.verlet import VelocityVerlet
from parmaze.numerics.arrays import Array

_LENGTH = 3
# The fraction of the kinetic energy that a half step may lose, which a chain near its target stays far below.
_TOLERANCE, _MOST_HALVINGS = 1e-4, 14
_OUTER = 1 / (4 - 4 ** (1 / 3))
_SUZUKI_WEIGHTS = (_OUTER, _OUTER, 1 - 4 * _OUTER, _OUTER, _OUTER)


class Chain:
    """One chain, acting on some degrees of freedom. Its variables are two rows: the links' ξ and their u."""

    def __init__(self, degrees: int, temperature: float, time: float) -> None:
        self._targets = [degrees * temperature] + [temperature] * (_LENGTH - 1)
        self._masses = [target * time**2 for target in self._targets]

    @staticmethod
    def at_rest() -> Array:
        return np.zeros((2, _LENGTH))

    def advance(self, variables: Array, kinetic: float, duration: float, halvings: int = 0) -> tuple[Array, float]:
        """The new variables, and the factor by which they have scaled the thermostatted velocities.

        Far from its target a chain moves much faster than its time constant. The exact motion conserves the sum of
        its energy and the kinetic one, so the interval is halved until the integration does too.
        """
        with suppress(ArithmeticError):
            shifts, velocities, scale = self._integrate(variables[1].tolist(), kinetic, duration)
            gain = self._energy(shifts, velocities) - self._energy([0.0] * _LENGTH, variables[1].tolist())
            if abs(gain + kinetic * (scale**2 - 1)) <= _TOLERANCE * (kinetic + self._targets[0]):
                return np.array([variables[0] + shifts, velocities]), scale
        if halvings == _MOST_HALVINGS:
            raise RunError(
                "the Nosé-Hoover chain is too far from its target temperature to be integrated; bring the atoms "
                'near it with ensemble = "csvr" first, or lengthen thermostat_time'
            )
        variables, first = self.advance(variables, kinetic, duration / 2, halvings + 1)
        variables, second = self.advance(variables, kinetic * first**2, duration / 2, halvings + 1)
        return variables, first * second

    def _integrate(
        self, velocities: list[float], kinetic: float, duration: float
    ) -> tuple[list[float], list[float], float]:
        """One step of Suzuki's fourth-order scheme: how far the links move, their velocities, and the scale."""
        shifts, v = [0.0] * _LENGTH, [*velocities, 0.0]
        targets, masses = self._targets, self._masses
        scale = 1.0

        def kick(link: int, h: float) -> None:
            twice_kinetic = 2 * kinetic * scale**2 if link == 0 else masses[link - 1] * v[link - 1] ** 2
            drag = math.exp(-v[link + 1] * h / 2)
            v[link] = (v[link] * drag + h * (twice_kinetic - targets[link]) / masses[link]) * drag

        for h in (weight * duration for weight in _SUZUKI_WEIGHTS):
            for link in reversed(range(_LENGTH)):
                kick(link, h / 2)
            scale *= math.exp(-v[0] * h)
            shifts = [shift + h * speed for shift, speed in zip(shifts, v, strict=False)]
            for link in range(_LENGTH):
                kick(link, h / 2)
        return shifts, v[:-1], scale

    def _energy(self, positions: list[float], velocities: list[float]) -> float:
        links = zip(self._targets, self._masses, positions, velocities, strict=True)
        return sum(target * position + mass * speed * speed / 2 for target, mass, position, speed in links)

    def energy(self, variables: Array) -> float:
        return self._energy(*variables.tolist())


class NoseHoover(VelocityVerlet):
    """The ensemble `nose-hoover`: velocity Verlet between two half steps of a chain."""

    keys: tuple[str, ...] = ("temperature", "thermostat_time", "thermostat_group")
    needs: tuple[str, ...] = ("temperature",)
    times: tuple[str, ...] = ("thermostat_time",)
    stops_drift = True

    @property
    def _chain(self) -> Chain:
        return Chain(self.thermostat_degrees, self.conditions.temperature, self.conditions.thermostat_time)

    def new_bath(self, state: State) -> dict[str, Array]:
        return {"chain": Chain.at_rest()}

    def half_thermostat(self, state: State) -> State:
        """A flow takes a varying number of degrees of freedom, and the chain needs a constant one. So the chain is
        shown the kinetic energy that its own number would have, and the atoms lose what it gains.
        """
        group = self.conditions.thermostat_group
        kinetic, degrees = self.thermal_motion(state, group)
        if not degrees:
            return state
        weight = self.thermostat_degrees / degrees
        chain, scale = self._chain.advance(state.bath["chain"], weight * kinetic, self.conditions.timestep / 2)
        if weight != 1:
            scale = math.sqrt(max(1 - weight * (1 - scale**2), scale**2 / weight))
        return replace(self.rescaled(state, scale, group), bath=state.bath | {"chain": chain})

    def step(self, state: State) -> State:
        return self.half_thermostat(super().step(self.half_thermostat(state)))

    def conserved(self, state: State) -> float:
        return super().conserved(state) + self._chain.energy(state.bath["chain"])
