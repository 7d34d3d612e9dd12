"""A run's folder as segments of time under one set of conditions: its stages, or the whole run."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np

from parmaze.errors import InputError
from parmaze.forces.catalogue import term_name
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.io.folder import THERMO, read_summary
from parmaze.io.table import read_table
from parmaze.numerics.arrays import Array
from parmaze.units import FS, GPA, KELVIN, KM_PER_S
from parmaze.values import quantities
from parmaze.values.suggestions import nearest

_REQUIRED = ("time_fs", "temperature_K", "potential_eV", "conserved_eV")
# Matter flows if that has more than this part of its kinetic energy.
_FLOWING = 0.1
_UNITS = {
    "temperature": (quantities.TEMPERATURE, KELVIN),
    "pressure": (quantities.PRESSURE, GPA),
    "friction": (quantities.RATE, 1 / FS),
}


@dataclass(frozen=True)
class Segment:
    """The rows of `thermo.csv` of one stage, with the input that made them."""

    directory: Path
    summary: dict[str, Any]
    columns: dict[str, Array]
    """Its rows of `thermo.csv`. A column holds NaN where a job of the run did not write it."""
    dynamics: dict[str, Any]
    """Its keys of the input. Empty if the folder has no summary."""
    name: str | None = None
    number: int = 1
    earlier: tuple[dict[str, Any], ...] = ()
    """The keys of the stages before it."""
    start: float = 0.0
    """When its stage began, in fs."""

    @cached_property
    def table(self) -> dict[str, Array]:
        """The columns that have every row."""
        return {name: column for name, column in self.columns.items() if np.isfinite(column).all()}

    @property
    def times(self) -> Array:
        return self.table["time_fs"]

    @property
    def ensemble(self) -> str | None:
        return self.dynamics.get("ensemble")

    def controls(self, key: str) -> bool:
        """Whether its ensemble holds this key, such as "pressure", at a target."""
        return self.ensemble in ENSEMBLES and key in ENSEMBLES[self.ensemble].needs

    def target(self, key: str) -> Array | None:
        """Its value, or the ends of its ramp, in K, GPa or 1/fs. None if the ensemble has no such target."""
        if not self.controls(key) or key not in self.dynamics:
            return None
        kind, unit = _UNITS[key]
        return np.unique([kind.parse(str(text)) / unit for text in np.atleast_1d(self.dynamics[key])])

    def time_constant(self, key: str) -> float | None:
        """`thermostat_time` or `barostat_time` in fs, if the ensemble has it."""
        used = self.ensemble in ENSEMBLES and key in ENSEMBLES[self.ensemble].keys and key in self.dynamics
        return quantities.TIME.parse(self.dynamics[key]) / FS if used else None

    @property
    def ramps(self) -> bool:
        of_ions = any(ends is not None and len(ends) > 1 for ends in map(self.target, ("temperature", "pressure")))
        return of_ions or isinstance(self.dynamics.get("electron_temperature"), list)

    @property
    def pistons(self) -> int:
        walls = [entry for entry in self.dynamics.get("forces", ()) if entry["kind"] == "wall"]
        return sum(bool(quantities.VELOCITY.parse(wall["velocity"])) for wall in walls)

    @property
    def pulling(self) -> dict[str, Array]:
        """The velocity in km/s of each spring whose sites move, by the name with which its columns begin."""
        springs = [entry["velocity"] for entry in self.dynamics.get("forces", ()) if entry["kind"] == "spring"]
        velocities = [np.array([quantities.VELOCITY.parse(part) for part in own]) / KM_PER_S for own in springs]
        return {term_name("spring", number): own for number, own in enumerate(velocities, 1) if own.any()}

    @property
    def is_struck(self) -> bool:
        """Whether it begins with a kick, has a piston, or begins a run whose structure had a flow."""
        return bool(self.pistons or self.dynamics.get("kick") or (self.number == 1 and self.summary.get("first_flow")))

    @property
    def flows(self) -> bool:
        table = self.table
        return "flow_eV" in table and table["flow_eV"].mean() > _FLOWING * table["kinetic_eV"].mean()

    @property
    def is_driven(self) -> bool:
        """Whether it is far from equilibrium by design."""
        pushed = any(entry["kind"] == "constant" for entry in self.dynamics.get("forces", ()))
        given = any(map(self.dynamics.get, ("strain_rate", "absorbed_energy")))
        return given or pushed or bool(self.pulling) or self.is_struck or self.flows

    @property
    def is_steady(self) -> bool:
        """Whether it samples one state of a known ensemble, so that its fluctuations mean something."""
        return not (self.ramps or self.is_driven or self.controls("shock_speed"))

    def inherited_target(self, key: str) -> float | None:
        """Where the last stage before it that controlled this key left its target."""
        for keys in reversed(self.earlier):
            if key in keys and replace(self, dynamics=keys).controls(key):
                kind, unit = _UNITS[key]
                return kind.parse(str(np.atleast_1d(keys[key])[-1])) / unit
        return None

    def rows(self, chosen: slice | Array) -> "Segment":
        return replace(self, columns={name: column[chosen] for name, column in self.columns.items()})

    def having(self, *names: str) -> "Segment | None":
        """Its longest unbroken stretch with these columns, which a resume may have added or dropped."""
        if not all(name in self.columns for name in names):
            return None
        present = np.all([np.isfinite(self.columns[name]) for name in names], axis=0)
        starts, ends = np.flatnonzero(np.diff(present, prepend=False, append=False)).reshape(-1, 2).T
        if not len(starts):
            return None
        longest = np.argmax(ends - starts)
        return self.rows(slice(starts[longest], ends[longest]))


def read_segments(directory: Path, stage: str | None = None) -> list[Segment]:
    """The segments that have begun, or the one stage with this name or number."""
    if not (directory / THERMO).is_file():
        raise InputError(f"{directory} is not a run's folder: it has no {THERMO}")
    table, summary = read_table(directory / THERMO, _REQUIRED), read_summary(directory)
    if not len(table["time_fs"]):
        raise InputError(f"the run in {directory} has no steps yet")
    given = summary.get("input", {})
    chosen = chain(summary.get("timetable", ()), repeat(dict[str, Any]()))  # The numbers for the keys that were "auto".
    if "stage" not in table:
        if stage not in (None, "1"):
            raise InputError(f"--stage {stage}: the run in {directory} has no stages")
        return [Segment(directory, summary, table, given.get("dynamics", {}) | next(chosen))]
    stages = [keys | next(chosen) for keys in given.get("stages") or [{}] * int(table["stage"].max())]
    segments = [
        Segment(directory, summary, table, keys, keys.get("name", str(number)), number, tuple(stages[: number - 1]))
        for number, keys in enumerate(stages, 1)
    ]
    starts = [float(table["time_fs"][table["stage"] < segment.number].max(initial=0)) for segment in segments]
    segments = [
        replace(segment, start=start).rows(table["stage"] == segment.number)
        for segment, start in zip(segments, starts, strict=True)
    ]
    if stage is None:
        return [segment for segment in segments if len(segment.times)]
    names = [str(segment.name) for segment in segments]
    named = [segment for segment in segments if stage == segment.name] or [
        segment for segment in segments if stage == str(segment.number)
    ]
    if not named:
        raise InputError(f"the run in {directory} has no stage '{stage}'; {nearest(stage, names)}")
    if not len(named[0].times):
        raise InputError(f"stage '{stage}' of the run in {directory} has no steps yet")
    return named
