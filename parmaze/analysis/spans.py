"""A run's folder as stretches of time under one set of conditions: its stages, or the whole of it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from parmaze import quantities
from parmaze.arrays import Array
from parmaze.dynamics.catalogue import ENSEMBLES
from parmaze.errors import InputError
from parmaze.io.folder import THERMO, read_summary
from parmaze.io.table import read_table
from parmaze.units import FS, GPA, KELVIN
from parmaze.vocabulary import nearest

_REQUIRED = ("time_fs", "temperature_K", "potential_eV", "conserved_eV")
_UNITS = {
    "temperature": (quantities.TEMPERATURE, KELVIN),
    "pressure": (quantities.PRESSURE, GPA),
    "friction": (quantities.RATE, 1 / FS),
}


@dataclass(frozen=True)
class Span:
    directory: Path
    summary: dict[str, Any]
    table: dict[str, Array]
    """Its rows of `thermo.csv`, less the columns that it lacks."""
    dynamics: dict[str, Any]
    """Its keys of the input. Empty if the folder has no summary."""
    name: str | None = None
    number: int = 1

    @property
    def times(self) -> Array:
        return self.table["time_fs"]

    @property
    def ensemble(self) -> str | None:
        return self.dynamics.get("ensemble")

    def controls(self, key: str) -> bool:
        return self.ensemble in ENSEMBLES and key in ENSEMBLES[self.ensemble].needs

    def target(self, key: str) -> Array | None:
        """Its value, or the ends of its ramp, in K, GPa or 1/fs. None if the ensemble has no such target."""
        if not self.controls(key) or key not in self.dynamics:
            return None
        kind, unit = _UNITS[key]
        return np.unique([kind.parse(str(text)) / unit for text in np.atleast_1d(self.dynamics[key])])

    @property
    def ramps(self) -> bool:
        return any(target is not None and len(target) > 1 for target in map(self.target, ("temperature", "pressure")))

    def rows(self, chosen: slice | Array) -> "Span":
        table = {name: column[chosen] for name, column in self.table.items()}
        return replace(self, table={name: column for name, column in table.items() if np.isfinite(column).all()})


def read_spans(directory: Path, stage: str | None = None) -> list[Span]:
    """Those that have begun, or the one with this name or number."""
    if not (directory / THERMO).is_file():
        raise InputError(f"{directory} is not a run's folder: it has no {THERMO}")
    table, summary = read_table(directory / THERMO, _REQUIRED), read_summary(directory)
    if not len(table["time_fs"]):
        raise InputError(f"the run in {directory} has no steps yet")
    given = summary.get("input", {})
    if "stage" not in table:
        if stage not in (None, "1"):
            raise InputError(f"--stage {stage}: the run in {directory} has no stages")
        return [Span(directory, summary, table, given.get("dynamics", {})).rows(slice(None))]
    stages = given.get("stages") or [{}] * int(table["stage"].max())
    spans = [
        Span(directory, summary, table, keys, keys.get("name", str(number)), number).rows(table["stage"] == number)
        for number, keys in enumerate(stages, 1)
    ]
    if stage is None:
        return [span for span in spans if len(span.times)]
    names = [str(span.name) for span in spans]
    named = [span for span in spans if stage == span.name] or [span for span in spans if stage == str(span.number)]
    if not named:
        raise InputError(f"the run in {directory} has no stage '{stage}'; {nearest(stage, names)}")
    if not len(named[0].times):
        raise InputError(f"stage '{stage}' of the run in {directory} has no steps yet")
    return named
