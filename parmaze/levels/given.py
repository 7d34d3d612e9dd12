"""What the automatic choices start from, and no run changes: the user's keys, and some facts of the atoms."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parmaze.atom.plasma import Core
from parmaze.errors import RunError
from parmaze.fft.layout import fastest_shape, inscribed_wave_number
from parmaze.input.settings import Settings
from parmaze.levels.balance import least_temperature
from parmaze.levels.measurements import Measurements, Temperatures
from parmaze.numerics.arrays import Array, Shape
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


class Drive(NamedTuple):
    """The ordered motion that a stage begins with, from a kick, a piston or the structure."""

    temperature: float = 0.0
    """The k_B T that has as much kinetic energy."""
    fastest: float = 0.0
    """The kinetic energy of the fastest atom."""


class Given(NamedTuple):
    """The input, its model before any choice, and its lightest mass."""

    settings: Settings
    model: Model
    potentials: Potentials
    mass: float
    first_temperature: float
    """The k_B T of the structure's own velocities, or zero."""
    drives: tuple[Drive, ...] = ()
    """One for each stage of a run."""
    cell: Array = np.eye(3)
    """The first one."""

    @property
    def atoms(self) -> int:
        return sum(self.model.counts.values())

    @property
    def valences(self) -> list[float]:
        return [potential.valence for potential in self.model.pseudopotentials.values()]

    def drive(self, index: int) -> Drive:
        return self.drives[index] if self.drives else Drive()

    def temperature_of_fastest(self, index: int) -> float:
        """The lowest k_B T at which a stage's drive, and its fastest atom, could be thermal motion."""
        return max(self.drive(index).temperature, least_temperature(0.0, self.drive(index).fastest, self.atoms))

    def shape_in(self, cell: Array) -> Shape | None:
        """The grid that the input's keys give in this cell, or None if a level is to choose it."""
        settings, first = self.settings, self.model.shape
        if settings.level_chooses_grid:
            return None
        if not settings.grid_follows:
            return first
        cutoff, wanted = settings.grid.cutoff, inscribed_wave_number(self.cell, first)
        wanted = min(math.sqrt(2 * cutoff), wanted) if isinstance(cutoff, float) else wanted
        return first if np.allclose(cell, self.cell) else fastest_shape(cell, wanted, self.model.largest_q)

    @property
    def may_flow(self) -> bool:
        """Whether the structure's velocities may be ordered motion and not heat, as in an impact of cold plates."""
        own = bool(self.first_temperature) and self.settings.schedule[0].thermostat is None
        return own or bool(self.drive(0).temperature)

    def temperatures(
        self, index: int, progress: float = 0.0, own: float = 0.0, of_electrons: float | None = None
    ) -> Temperatures:
        """Those of the rest of a stage. `own` and `of_electrons` are the k_B T that the run has measured, if any."""
        settings, follow = self.settings, self.potentials.follow_state
        ions, electrons = settings.ion_ramps(self.first_temperature)[index], settings.electron_ramps[index]
        if settings.schedule[index].thermostat is None:
            last = own or ions.last or (electrons.first if follow else ROOM_TEMPERATURE)
            # A perfect crystal turns half of its first heat into potential energy.
            ions = Ramp(last, last if own or index or self.first_temperature else last / 2)
        elif follow and electrons.changes:  # The potentials are made again and again along the ramp.
            ions = Ramp(ions.at(progress), ions.at(progress))
        lowest = min(ions.at(progress), ions.last)
        if settings.schedule[index].thermostat_group:  # The other atoms may stay as cold as they are.
            lowest = min(lowest, own or lowest)
        if driven := self.drive(index).temperature:  # Cold plates will not stay cold.
            lowest = max(lowest, min(driven, ROOM_TEMPERATURE))
        now = of_electrons if of_electrons is not None and settings.electrons_move(index) else electrons.at(progress)
        return Temperatures(max(lowest, COLDEST), max(*ions, driven, COLDEST), now)
