"""Checks of the times that an input gives: those that are surely in another unit, and those that a run cannot keep."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from parmaze.errors import InputError
from parmaze.input.parse import show_section
from parmaze.input.schema import Stage
from parmaze.input.settings import Settings
from parmaze.input.timetable import Timetable
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.levels.given import Given
from parmaze.levels.measurements import Measurements
from parmaze.levels.times import forecast
from parmaze.units import FS
from parmaze.values.types import Whole

# Hydrogen at 1000 g/cm³ and 10 keV has substeps of ten times this. A time in seconds, read as fs, is far below it.
_SHORTEST = 1e-7 * FS
# A shorter time step than `_SHORTEST` may be meant to hold the atoms still. Below this one, its powers underflow.
_SHORTEST_STEP = 1e-30 * FS
# The order of magnitude of an automatic step, before it is known.
_USUAL_STEP = 1 * FS
# Whole steps may miss a duration by this fraction of it without a warning, as 333 steps of 3 fs miss 1 ps.
_ROUNDING = 0.01
# A key that shortens the automatic step by more than this factor is probably in fs where ps were meant.
_MOST_SHORTENING = 30
# This true strain changes a length twentyfold.
_LARGEST_STRAIN = 3.0
# At this rate, neighbouring atoms would part at a hundredth of the speed of light.
_FASTEST_STRAIN = 10 / FS
_UNITS = 'a number alone is in fs, so give the unit, as in "1 ps"'


def _limiting_times(stage: Stage) -> dict[str, float]:
    """The given times that an automatic step must stay below, by their keys. A friction counts by its inverse."""
    integrator = ENSEMBLES[stage.ensemble]
    times = {key: getattr(stage, key) for key in ("duration", *integrator.times)}
    if "friction" in integrator.needs and stage.friction not in ("auto", 0):
        times["friction"] = 1 / stage.friction
    return {key: time for key, time in times.items() if time not in (None, "auto")}


def _as_given(settings: Settings, number: int, key: str) -> str:
    """A key of the schedule's entry with this index, and its value, under the section in which the user wrote it."""
    label = settings.labels[number] if f"stages.{number + 1}.{key}" in settings.given else "dynamics"
    return f"{label}.{key} = {show_section(settings.schedule[number])[key]}"


def _advice(key: str) -> str:
    return "check its unit" if key == "friction" else _UNITS


def _impossible_times(stage: Stage) -> Iterator[tuple[str, str]]:
    """Each key whose value no run can have meant, and what is wrong with it."""
    for key, time in _limiting_times(stage).items():
        if time < _SHORTEST:
            yield (
                key,
                f"is far too {'strong' if key == 'friction' else 'short'} for any motion of nuclei; {_advice(key)}",
            )
    if any(abs(rate) > _FASTEST_STRAIN for _, rate in stage.strain_rate or ()):
        yield "strain_rate", "is far too fast for any motion of nuclei; check its unit"
    step = _USUAL_STEP if stage.timestep == "auto" else stage.timestep
    if stage.duration and stage.duration > Whole.most * step:
        yield "duration", f"is over {Whole.most:.0e} steps of {step / FS:.3g} fs, the limit; check both units"
    if step < _SHORTEST_STEP:
        yield "timestep", f"is far too short; {_UNITS}"


def check_times(settings: Settings, stored_input: Mapping[str, Any]) -> None:
    """Refuse the times that no run can have meant. A resumed run may keep those of its `stored_input`."""
    stored_stages = stored_input.get("stages") or [stored_input.get("dynamics", {})]
    for number, stage in enumerate(settings.schedule):
        for key, fault in _impossible_times(stage):
            if all(stored.get(key) != show_section(stage)[key] for stored in stored_stages):
                raise InputError(f"{_as_given(settings, number, key)} {fault}")


def check_strain(settings: Settings, timetable: Timetable) -> None:
    """Refuse a strain rate that would leave no cell to speak of."""
    strains = np.zeros(3)
    for label, stage in zip(settings.labels, timetable.stages, strict=True):
        strains += np.diag(stage.velocity_gradient) * stage.steps * stage.timestep
        if abs(strain := max(strains, key=abs)) > _LARGEST_STRAIN:
            raise InputError(
                f"{label}.strain_rate would reach a true strain of {strain:.3g}, beyond ±{_LARGEST_STRAIN:g}; "
                "check its unit, or shorten the stage"
            )


def _of_given_step(settings: Settings, number: int, stage: Stage) -> Iterator[str]:
    if stage.timestep < _SHORTEST:
        yield f"{_as_given(settings, number, 'timestep')} is so short that the atoms stand still; {_UNITS}"
    lasts = stage.steps * stage.timestep
    if stage.duration and not math.isclose(lasts, stage.duration, rel_tol=_ROUNDING):
        runner = settings.labels[number] if settings.stages else "the run"
        yield (
            f"{_as_given(settings, number, 'duration')} is no whole number of steps of {stage.timestep / FS:.6g} fs, "
            f"so {runner} lasts {lasts / FS:.6g} fs; change the duration or the timestep"
        )


def _of_automatic_step(settings: Settings, number: int, chosen: float, unlimited: float) -> Iterator[str]:
    if unlimited > _MOST_SHORTENING * chosen:
        times = _limiting_times(settings.schedule[number])
        key = min(times, key=times.__getitem__)
        yield (
            f"{_as_given(settings, number, key)} cuts the automatic time step from {unlimited / FS:.3g} fs to "
            f"{chosen / FS:.3g} fs; {_advice(key)}"
        )


def time_warnings(given: Given, measured: Measurements | None, timetable: Timetable) -> list[str]:
    """Warnings of the times that the `timetable` does not keep, or keeps only with absurdly short steps."""
    settings, warnings = given.settings, list[str]()
    no_limits: dict[str, Any] = {
        "duration": None,
        "thermostat_time": "auto",
        "barostat_time": "auto",
        "friction": "auto",
    }
    stages = tuple(replace(stage, **no_limits) for stage in settings.schedule)
    unlimited = forecast(given._replace(settings=replace(settings, stages=stages)), measured).stages
    for number, (asked, stage) in enumerate(zip(settings.schedule, timetable.stages, strict=True)):
        if asked.timestep == "auto":
            warnings += _of_automatic_step(settings, number, stage.timestep, unlimited[number].timestep)
        else:
            warnings += _of_given_step(settings, number, stage)
        if "thermostat_time" in ENSEMBLES[stage.ensemble].keys and stage.thermostat_time < _SHORTEST:
            key = _as_given(settings, number, "thermostat_time")
            warnings.append(f"{key} is so short that the kinetic energy is drawn anew in every step; {_UNITS}")
    return list(dict.fromkeys(warnings))
