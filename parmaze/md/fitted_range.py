"""Warns when a run carries its matter out of the range in which a potential was fitted."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from parmaze.integrators.integrator import Integrator
from parmaze.integrators.state import State
from parmaze.setup.fitted import density_warnings, records_of, temperature_warnings
from parmaze.setup.plan import Plan

# The volume and the temperature are means over so many samples, so that a small cell's fluctuations get no warning.
_SAMPLES = 20
_STEPS_BETWEEN = 5


class FittedRange:
    """Each element gets one warning for its density and one for its temperature, unless the start has given those."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._potentials = plan, plan.model.pseudopotentials
        self._samples: deque[tuple[float, float]] = deque(maxlen=_SAMPLES)
        self._given = list(plan.warnings)

    def warnings(self, integrator: Integrator, state: State) -> Iterator[str]:
        """Collective."""
        if state.step % _STEPS_BETWEEN or not records_of(self._potentials):
            return
        self._samples.append((abs(float(np.linalg.det(state.cell))), integrator.temperature(state)))
        if len(self._samples) < _SAMPLES:
            return
        volume, temperature = np.mean(self._samples, axis=0)
        found = (
            *density_warnings(self._potentials, self._plan.system, volume),
            *temperature_warnings(self._potentials, temperature),
        )
        for fitted_range, text in found:
            if not any(given.startswith(fitted_range) for given in self._given):
                self._given.append(text)
                yield text
