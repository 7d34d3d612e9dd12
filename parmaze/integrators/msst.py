"""A small cell on a steady shock, by the multi-scale shock technique of Reed, Fried and Joannopoulos, Phys. Rev. Lett.
90, 235503 (2003).

The cell follows a piece of matter of mass M, which a shock of the speed U passes. Its length along the shock, over the
first one, is x. The index 0 marks the stage's first state, and P is the pressure along the shock.

    W ẍ = Ω₀ (P − P₀) − M U² (1 − x) − W ẋ/(τx),   W = M U² τ²

τ is `barostat_time` over 2π. The last term is a viscosity, whose heat goes to the atoms. The conserved quantity is

    E + W ẋ²/2 − M U² (1 − x)²/2 − P₀Ω₀ (1 − x)

So a cell that has come to rest is on the Rayleigh line, and its energy E is on the Hugoniot. In LAMMPS's `fix msst`,
this is q = (M U τ/Ω₀)² and mu = q Ω₀/(M τ).
"""

import math
from dataclasses import replace

import numpy as np

from parmaze.errors import RunError
from parmaze.integrators.integrator import Integrator
from parmaze.integrators.state import State
from parmaze.numerics.arrays import Array
from parmaze.units import EV, GPA, KM_PER_S
from parmaze.values.quantities import SPEED
from parmaze.values.types import Parameter

SHOCK_SPEED = Parameter("shock_speed", SPEED, "The speed of the shock")
# The first state is one of rest, though an unstable one. The cell leaves it at this rate −ẋτ, which a hundred atoms'
# thermal pressure cannot turn back. The energy for that is borrowed from the viscous heat to come.
_FIRST_RATE = 0.03
# A shock that compresses by less than this is no more than the first push.
_LEAST_COMPRESSION = 0.03
# No matter with frozen cores is shocked to this x. An ideal gas ends at a quarter.
_SHORTEST = 0.1


class MultiScaleShock(Integrator):
    """The ensemble `msst`. The bath's `first` holds Ω₀, P₀ and τ, and its `rate` is ẋ."""

    keys = ("shock_speed", "barostat_time", "cell")
    parameters = (SHOCK_SPEED,)
    columns = ("compression", "rayleigh_GPa", "shock_energy_eV")
    needs = ("shock_speed",)
    times = ("barostat_time",)
    steps_per_time = 60  # The cell then shrinks by under 1% in a step.
    needs_stress = stops_drift = True

    @property
    def _axis(self) -> int:
        return "xyz".index(self.conditions.cell)

    @property
    def _stiffness(self) -> float:
        """M U²."""
        return float(self.total_mass * self.conditions.own[SHOCK_SPEED.name] ** 2)

    def _pressure(self, state: State) -> float:
        assert state.stress is not None
        return float((state.kinetic_tensor / state.volume - state.stress)[self._axis, self._axis])

    def _length(self, state: State) -> float:
        return state.volume / float(state.bath["first"][0])

    def _rayleigh(self, state: State) -> float:
        """The pressure of the Rayleigh line at this length."""
        volume, pressure, _ = state.bath["first"].tolist()
        return pressure + self._stiffness * (1 - self._length(state)) / volume

    def _cell_energy(self, state: State, rate: float) -> float:
        return self._stiffness * float(state.bath["first"][2] * rate) ** 2 / 2

    def new_bath(self, state: State) -> dict[str, Array]:
        time = self.conditions.barostat_time / (2 * math.pi)
        return {
            "first": np.array([state.volume, self._pressure(state), time]),
            "first_energy": np.array([state.potential + state.heat + state.kinetic]),
            "rate": np.array([-_FIRST_RATE / time]),
            "borrowed": np.array([self._stiffness * _FIRST_RATE**2 / 2]),
        }

    def take_over(self, state: State, drifting: bool = True) -> State:
        """A second shock starts from the state that the first has reached."""
        state = super().take_over(state, drifting)
        return replace(state, bath=state.bath | MultiScaleShock.new_bath(self, state))

    def _half_push(self, state: State) -> State:
        """Half a step of the cell's force. A shock cannot expand, so the cell bounces off its first length."""
        volume, _, time = state.bath["first"].tolist()
        push = volume * (self._pressure(state) - self._rayleigh(state)) / (self._stiffness * time**2)
        rate = state.bath["rate"] + self.conditions.timestep / 2 * push
        return replace(state, bath=state.bath | {"rate": -np.abs(rate) if self._length(state) > 1 else rate})

    def _half_viscosity(self, state: State) -> State:
        before, time = float(state.bath["rate"][0]), float(state.bath["first"][2])
        rate = before * math.exp(-self.conditions.timestep / (2 * time * self._length(state)))
        heat = self._cell_energy(state, before) - self._cell_energy(state, rate) - float(state.bath["borrowed"][0])
        state = self.heated(state, heat) if heat > 0 else state
        return replace(state, bath=state.bath | {"rate": np.array([rate]), "borrowed": np.array([max(-heat, 0.0)])})

    def step(self, state: State) -> State:
        state, h = self._half_push(self._half_viscosity(state)), self.conditions.timestep
        length = self._length(state) + h * float(state.bath["rate"][0])
        if not length > _SHORTEST:
            raise RunError("the shock crushes the cell; check shock_speed and its unit, or lengthen barostat_time")
        rate = np.zeros((3, 3))
        rate[self._axis, self._axis] = math.log(length / self._length(state)) / h
        return self._half_viscosity(self._half_push(self.summed(self.verlet(state, rate))[0]))

    def conserved(self, state: State) -> float:
        (volume, pressure, _), lost = state.bath["first"].tolist(), 1 - self._length(state)
        of_cell = self._cell_energy(state, state.bath["rate"][0]) - float(state.bath["borrowed"][0])
        return super().conserved(state) + of_cell - self._stiffness * lost**2 / 2 - pressure * volume * lost

    def readings(self, state: State) -> dict[str, float]:
        own = {"compression": 1 / self._length(state), "rayleigh_GPa": self._rayleigh(state) / GPA}
        own["shock_energy_eV"] = (state.potential + state.heat + state.kinetic - state.bath["first_energy"].item()) / EV
        return super().readings(state) | own

    def heat_to_come(self, state: State, time: float) -> float:
        """The viscosity's present rate lasts for about as long as the cell's period."""
        rate = 2 * self._cell_energy(state, state.bath["rate"][0]) / (state.bath["first"][2] * self._length(state))
        return float(rate * min(time, 2 * math.pi * state.bath["first"][2]))

    def warning_at_end(self, state: State) -> str | None:
        if 1 - self._length(state) > _LEAST_COMPRESSION:
            return None
        return (
            f"no shock has formed: {self.conditions.own[SHOCK_SPEED.name] / KM_PER_S:.3g} km/s may be below this "
            "matter's speed of sound; raise shock_speed, or run for several times barostat_time"
        )
