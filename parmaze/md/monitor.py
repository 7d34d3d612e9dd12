"""Warns of what goes wrong during a run without stopping it."""

import math
from collections.abc import Callable

from parmaze.atom.validity import pressure_caveat, pressure_warning
from parmaze.integrators.integrator import Integrator
from parmaze.levels.measurements import Measurements
from parmaze.md.close_nuclei import CloseNuclei
from parmaze.md.course import Course
from parmaze.md.electron_lag import ElectronLag
from parmaze.md.fitted_range import FittedRange
from parmaze.md.slab_gap import SlabGap
from parmaze.parallel.partition import Partition
from parmaze.setup.average_atoms import electron_densities
from parmaze.setup.geometry import strain_warning
from parmaze.setup.plan import Plan
from parmaze.setup.warnings import ionisation_warning
from parmaze.units import KELVIN

# A thermostat is judged on the second half of a stage, if that has this many steps. With substeps a step is about three
# times as long, so a third as many are enough.
_LEAST_STEPS, _LEAST_LONG_STEPS = 50, 17
# A thermostat has missed its target if the mean temperature is off by more than this fraction.
_MISS = 0.25


class Monitor:
    """Watches for a cell that outgrows its grid or loses its vacuum, missed temperatures, and invalid potentials."""

    def __init__(self, plan: Plan, partition: Partition, warn: Callable[[str], None]) -> None:
        self._plan, self._warn, self._strained = plan, warn, False
        self._steps, self._reached, self._wanted = 0, 0.0, 0.0
        self._close_nuclei = CloseNuclei(partition, plan.own.numbers)
        self._electron_lag = ElectronLag(plan.settings)
        self._given = list(plan.warnings)
        self._frozen = dict(plan.model.pseudopotentials)
        """The potentials that no warning has named yet."""
        self._judged: Measurements | None = None
        self._slab_gap = SlabGap(partition.comm, plan.system)
        self._fitted_range = FittedRange(plan)

    def _judge_average_atoms(self, measured: Measurements) -> None:
        """A later stage, a ramp or a barostat can lead to a state that the start gave no warning of."""
        if measured == self._judged:
            return
        self._judged, temperature = measured, measured.temperatures.electrons
        caveat = pressure_caveat(electron_densities(self._plan.model, measured), temperature)
        if caveat and not any(caveat in text for text in self._given):
            self._given.append(caveat)
            self._warn(pressure_warning(caveat, temperature))

    def _judge_cores(self, temperature: float) -> None:
        """Electrons whose temperature moves may get hot enough to ionise a frozen core."""
        for element, potential in list(self._frozen.items()):
            if warning := ionisation_warning(element, potential, temperature):
                self._warn(warning)
                del self._frozen[element]

    def see(self, integrator: Integrator, course: Course) -> None:
        state, measured, timetable = course.state, course.measured, course.timetable
        if measured and measured.cores:
            self._judge_average_atoms(measured)
            if warning := self._close_nuclei.warning(measured.cores, state):
                self._warn(warning)
        if warning := self._electron_lag.warning(integrator, course):
            self._warn(warning)
        if warning := self._slab_gap.warning(state):
            self._warn(warning)
        for warning in self._fitted_range.warnings(integrator, state):
            self._warn(warning)
        if self._plan.settings.electrons_move(timetable.index):
            self._judge_cores(state.electron_temperature)
        self._strained |= measured is not None and self._plan.settings.grid_follows
        if (
            timetable.stage.moves_cell
            and not self._strained
            and (warning := strain_warning(self._plan.cell, state.cell))
        ):
            self._warn(warning)
            self._strained = True
        if "temperature" in integrator.needs and timetable.progress(state.step) > 0.5:
            self._steps += 1
            self._reached += integrator.temperature(state, integrator.conditions.thermostat_group)
            self._wanted += integrator.conditions.temperature
        if state.step != timetable.end:
            return
        if warning := integrator.warning_at_end(state):
            self._warn(f"in {self._plan.settings.labels[timetable.index]}, {warning}")
        # A few atoms scatter widely by right.
        allowed = min(max(_MISS, 1.5 * math.sqrt(2 / integrator.thermostat_degrees)), 0.45)
        least = _LEAST_STEPS if integrator.conditions.substeps == 1 else _LEAST_LONG_STEPS
        if self._steps >= least and abs(self._reached - self._wanted) > allowed * self._wanted > 0:
            label = self._plan.settings.labels[timetable.index]
            coupling = "friction" if "friction" in integrator.needs else "thermostat_time"
            reached, wanted = (total / self._steps / KELVIN for total in (self._reached, self._wanted))
            self._warn(
                f"the thermostat missed its target: the last {self._steps} steps were at {reached:.4g} K, "
                f"not {wanted:.4g} K; run longer, or couple it more strongly by {label}.{coupling}"
            )
        self._steps, self._reached, self._wanted = 0, 0.0, 0.0
