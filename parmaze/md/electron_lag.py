"""Warns when the ions' temperature leaves that of electrons which are set to "ions".

Such electrons follow a thermostat's target. A stage with no thermostat has no target, so they keep the last one,
however the ions are then heated or cooled.
"""

import math

from parmaze.input.settings import Settings
from parmaze.integrators.integrator import Integrator
from parmaze.md.course import Course
from parmaze.units import KELVIN

# The ions' temperature is a moving average over about this fraction of the steps that the stage has made.
_WINDOW = 0.2
# The electrons make most of a plasma's pressure, which is then off by about this fraction too.
_LARGEST_LAG = 0.1
# The temperature of a few atoms scatters widely by right. So it may be off by this many standard deviations at the end
# of a stage, and by twice as many on the way.
_DEVIATIONS = 1.75


class ElectronLag:
    """Compares the two temperatures at every step, and gives at most one warning in a stage."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._stage, self._steps, self._ions, self._warned = -1, 0, 0.0, False

    def warning(self, integrator: Integrator, course: Course) -> str | None:
        settings, index, state = self._settings, course.timetable.index, course.state
        if index != self._stage:
            self._stage, self._steps, self._warned = index, 0, False
        wanted = settings.schedule[index].electron_temperature or settings.functional.temperature
        if self._warned or wanted != "ions" or "temperature" in integrator.needs or settings.electrons_move(index):
            return None
        self._ions += (integrator.temperature(state) - self._ions) / (1 + _WINDOW * self._steps)
        self._steps += 1
        deviations = _DEVIATIONS if state.step == course.timetable.end else 2 * _DEVIATIONS
        allowed = max(_LARGEST_LAG, deviations * math.sqrt(2 / integrator.degrees_of_freedom))
        electrons, label = settings.electron_ramps[index].last, settings.labels[index]
        if min(self._ions, electrons) * (1 + allowed) >= max(self._ions, electrons):
            return None
        self._warned, stage = True, course.timetable.stage
        cure = f'ensemble = "{"npt" if integrator.needs_stress else "csvr"}"'
        if (stage.shocks or stage.strains or stage.driving_speed) and not settings.average_atoms:
            cure = 'electron_coupling = "instant"'
        return (
            f"by step {state.step} the ions are at {self._ions / KELVIN:.4g} K, and the electrons still at "
            f'{electrons / KELVIN:.4g} K: "ions" follows a thermostat\'s target, and {label} has none. '
            f"Use {cure}, or give {label}.electron_temperature a value or a ramp"
        )
