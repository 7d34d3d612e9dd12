"""What the automatic choices start from, and no run changes: the user's keys, and some facts of the atoms."""

from collections.abc import Iterator
from typing import NamedTuple

from parmaze.atom.plasma import Core
from parmaze.errors import RunError
from parmaze.input.schema import Settings
from parmaze.levels.balance import least_temperature
from parmaze.levels.measurements import Measurements, Temperatures
from parmaze.solvers.model import Model
from parmaze.units import KELVIN
from parmaze.values.quantities import Ramp

# Matter that has no temperature is judged at the first, and none is judged below the second.
ROOM_TEMPERATURE, COLDEST = 300 * KELVIN, 10 * KELVIN


class NoPotentials(RunError):
    """None can be made for some state."""


class Potentials:
    """Pseudopotentials, which serve every state. Those of a subclass, such as average atoms, are made for each."""

    follow_state = False

    def made_for(self, model: Model, volume: float, temperature: float) -> dict[str, Core]:
        return {}

    def applied(self, model: Model, cores: dict[str, Core], volume: float, temperature: float) -> Model:
        return model

    def warnings(self, model: Model, measured: Measurements) -> Iterator[str]:
        """Why they cannot be trusted in a run that starts with these measurements."""
        return iter(())


class Given(NamedTuple):
    """The input, its model before any choice, and its lightest mass."""

    settings: Settings
    model: Model
    potentials: Potentials
    mass: float
    first_temperature: float
    """The k_B T of the structure's own velocities, or zero."""
    fastest: float = 0.0
    """The kinetic energy of the structure's fastest atom."""

    @property
    def atoms(self) -> int:
        return sum(self.model.counts.values())

    @property
    def valences(self) -> list[float]:
        return [potential.valence for potential in self.model.pseudopotentials.values()]

    @property
    def temperature_of_fastest(self) -> float:
        """The lowest k_B T at which the structure's fastest atom could be a thermal one."""
        return least_temperature(0.0, self.fastest, self.atoms)

    @property
    def may_flow(self) -> bool:
        """Whether the structure's velocities may be ordered motion and not heat, as in an impact of cold plates."""
        return bool(self.first_temperature) and self.settings.schedule[0].thermostat is None

    def temperatures(self, index: int, progress: float = 0.0, own: float = 0.0) -> Temperatures:
        """Those of the rest of a stage. `own` is the ions' k_B T, if the run has measured it."""
        settings, follow = self.settings, self.potentials.follow_state
        ions, electrons = settings.ion_ramps(self.first_temperature)[index], settings.electron_ramps[index]
        if settings.schedule[index].thermostat is None:
            last = own or ions.last or (electrons.first if follow else ROOM_TEMPERATURE)
            # A perfect crystal turns half of its first heat into potential energy.
            ions = Ramp(last, last if own or index or self.first_temperature else last / 2)
        elif follow and electrons.changes:  # The potentials are made again and again along the ramp.
            ions = Ramp(ions.at(progress), ions.at(progress))
        lowest = min(ions.at(progress), ions.last)
        return Temperatures(max(lowest, COLDEST), max(*ions, COLDEST), electrons.at(progress))
