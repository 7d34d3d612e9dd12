"""Electrons with one temperature T that moves, beside any ensemble of the ions (Anisimov, Kapeliovich and Perelman,
Sov. Phys. JETP 39, 375 (1974)).

    T dS/dt = A − gΩ (T − T_i)

S is the electrons' entropy, from their free energy. So their heat capacity is the functional's own, and they also warm
when they are compressed. A is the absorbed power, g is `electron_coupling`, and Ω the matter's volume. The last term's
heat goes to the ions, whose temperature is T_i, by a rescaling of their thermal velocities.

S is known only after the density is solved at some T. So each step takes the T that an ideal Fermi gas would reach, and
the heat that the electrons then turn out not to have taken is owed to them in the next step. The conserved quantity is
the internal energy F + TS, the ions' kinetic energy and what is owed, less all that was absorbed.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import brentq

from parmaze.functionals.fermi_gas import thermal_energy_and_entropy
from parmaze.integrators.integrator import Integrator
from parmaze.integrators.state import State
from parmaze.numerics.arrays import Array
from parmaze.units import EV, KELVIN

# Below this the entropy is lost in the round-off of the free energy.
_COLDEST = 5 * KELVIN
# The functional's entropy is within this factor of the ideal gas's. Anything further off is that round-off.
_LARGEST_RATIO = 3.0


class TwoTemperatures(Integrator):
    """The part that `with_two_temperatures` puts before an ensemble. The bath's `electrons` holds the heat that they
    are owed, and the energy that they have absorbed.
    """

    def new_bath(self, state: State) -> dict[str, Array]:
        return super().new_bath(state) | {"electrons": np.zeros(2)}

    def _exchange(self, state: State, gained: float) -> tuple[float, float]:
        """The electrons' next k_B T, if they gain this energy, and the heat that goes to the ions on the way."""
        conditions, volume = self.conditions, state.volume * self.particles.filled
        count, now = self.particles.electrons, max(state.electron_temperature, _COLDEST)

        def gas(temperature: float) -> Array:
            return count * thermal_energy_and_entropy(count / volume, temperature)

        energy, entropy = gas(now)
        ratio = float(np.clip(state.entropy / entropy, 1 / _LARGEST_RATIO, _LARGEST_RATIO)) if state.entropy else 1.0
        kinetic, degrees = self.thermal_motion(state)
        # The two temperatures approach each other exponentially, at the rate gΩ over this reduced heat capacity.
        capacity, of_ions = ratio * (gas(1.01 * now)[0] - energy) / (0.01 * now), max(degrees / 2, 1e-300)
        reduced = capacity * of_ions / (capacity + of_ions)
        passed = reduced * math.expm1(min(conditions.coupling * volume * conditions.timestep / reduced, 50.0))

        def to_ions(temperature: float) -> float:
            return (temperature * of_ions - kinetic) * passed / (passed + of_ions) if kinetic else 0.0

        def surplus(temperature: float) -> float:
            return gained - to_ions(temperature) - ratio * (gas(temperature)[0] - energy)

        if surplus(_COLDEST) <= 0:
            return _COLDEST, to_ions(_COLDEST)
        highest = 2 * now
        while surplus(highest) > 0:
            highest *= 4
        temperature = brentq(surplus, _COLDEST, highest, xtol=1e-300, rtol=1e-13)
        return temperature, to_ions(temperature)

    def step(self, state: State) -> State:
        gained = float(state.bath["electrons"][0]) + self.conditions.absorbed
        temperature, to_ions = self._exchange(state, gained)
        start = replace(self.heated(state, to_ions), electron_temperature=temperature)
        after = super().step(start)  # type: ignore[safe-super]
        taken = (state.electron_temperature + temperature) / 2 * (after.entropy - state.entropy)
        ledger = np.array([gained - to_ions - taken, state.bath["electrons"][1] + self.conditions.absorbed])
        return replace(after, bath=after.bath | {"electrons": ledger})

    def conserved(self, state: State) -> float:
        owed, absorbed = state.bath["electrons"].tolist()
        return super().conserved(state) + state.heat + owed - absorbed

    def heat_to_come(self, state: State, time: float) -> float:
        """A degenerate gas has the thermal energy TS/2."""
        gap = max(state.electron_temperature - self.temperature(state), 0.0)
        at_this_rate = self.conditions.coupling * gap * state.volume * self.particles.filled * time if gap else 0.0
        return super().heat_to_come(state, time) + min(
            state.heat / 2 * gap / (state.electron_temperature or 1), at_this_rate
        )

    def work_of_warming(self, before: State, after: State) -> float:
        return 0.0

    def readings(self, state: State) -> dict[str, float]:
        return super().readings(state) | {"absorbed_eV": float(state.bath["electrons"][1]) / EV}


@cache
def with_two_temperatures(ensemble: type[Integrator]) -> type[Integrator]:
    return type(ensemble.__name__, (TwoTemperatures, ensemble), {})
