"""One state of a scan, and the variant to which it belongs.

The keys that set the volume, the temperature or the pressure of the last stage run along a scan's curves, and seeds are
pooled. Each combination of the values of all other keys is a variant, with curves and a Hugoniot of its own.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from parmaze.input.schema import state_variable
from parmaze.input.settings import Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.values.tables import plain_key

Row = dict[str, Any]
"""A row of a table. Its columns depend on the elements, and on what the analysis could find."""
Values = dict[str, Any]
"""A value for each of some keys of [scan], as the input has it."""


class ScanState(NamedTuple):
    """One run of a scan. If its keys do not go together, it has a `fault` in place of settings."""

    values: Values
    folder: Path
    settings: Settings | None
    fault: str | None = None
    before_shock: bool = False
    at_rest: bool = False
    """Whether the velocities of its structure file are dropped, so that it draws its own."""
    edited: str | None = None
    """The key whose file has been edited since this state last ran, so that it needs a new folder."""

    @property
    def label(self) -> str:
        values = ", ".join(f"{key.rpartition('.')[2]} {text_of(value)}" for key, value in self.values.items())
        return f"{values} (before the shock)" if self.before_shock else values

    @property
    def variant(self) -> dict[str, str]:
        """Its values of the keys that neither set its thermodynamic state nor are seeds."""
        return {
            key: text
            for key, text in without_seeds(self.values).items()
            if not (self.settings and _sets_the_state(key, self.settings))
        }


def text_of(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


def without_seeds(values: Mapping[str, Any]) -> dict[str, str]:
    return {key: text_of(value) for key, value in values.items() if state_variable(key) != "seed"}


def deciding_stage(settings: Settings, variable: str) -> int | None:
    """The index of the last stage that controls the "temperature" or the "pressure".

    If no thermostat does, the temperature is that of the first stage's velocities.
    """
    stages = [index for index, stage in enumerate(settings.schedule) if variable in ENSEMBLES[stage.ensemble].needs]
    return max(stages, default=0 if variable == "temperature" else None)


def _sets_the_state(key: str, settings: Settings) -> bool:
    """Whether this key decides the state that is measured, and not only the way there."""
    parts = key.split(".")
    if (variable := state_variable(key)) not in ("volume", "temperature", "pressure"):
        return False
    if variable == "volume":
        return deciding_stage(settings, "pressure") is None
    if (index := deciding_stage(settings, variable)) is None:
        return False
    if parts[0] == "stages":
        return parts[1] in (str(index + 1), plain_key(settings.stages[index].name or ""))
    return f"stages.{index + 1}.{parts[-1]}" not in settings.given
