"""The stages in numbers: each one's time step, substeps, time constants and number of steps.

Keys that are "auto" follow from a `Tuning`. A run may tune again or shorten its step, so the timetable of the stages
that are still to come is a forecast.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parmaze.input.levels import LEVELS, Level
from parmaze.input.parse import show_section
from parmaze.input.schema import Settings, Stage
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.setup.egg_box import egg_box_limit
from parmaze.setup.system import System
from parmaze.setup.trial_run import time_scale
from parmaze.setup.tuning import Tuning, stage_temperatures
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.model import Model
from parmaze.units import AMU, FS

# A substep, over the level's plain step.
_SUBSTEP = 0.8
# A substep covers at most this fraction of the distance at which two ions repel each other by k_B T. The rare
# collisions with eight times that energy then still have a few substeps at their turning point.
_COLLISION, _MOST_SUBSTEPS = 0.012, 64
# The part of a level's drift that the grid may cause. The rest is for the step itself, and for the solver.
_EGG_BOX_SHARE = 0.4
# In time scales. For liquid aluminium they are about 150 fs, 1 ps and 1.3 ps.
_THERMOSTAT, _BAROSTAT, _FRICTION = 6.0, 40.0, 50.0
# Frames are at most this many 1/ω apart, so that the velocities keep three quarters of their correlation.
_FRAME_PHASE, _USUAL_FRAME_STEPS = 0.7, 10
_FRAME_BYTES_PER_ATOM, _LARGEST_TRAJECTORY = 72, 5e8
CHOSEN = ("timestep", "substeps", "steps", "thermostat_time", "barostat_time", "friction")


class Motion(NamedTuple):
    """What sets the time step of one stage, beside the tuning."""

    temperature: float
    lightest_mass: float
    smallest_valence: float

    @property
    def speed(self) -> float:
        """The lightest atom's thermal speed."""
        return math.sqrt(3 * self.temperature / self.lightest_mass)

    def crossing_rate(self, radius: float) -> float:
        """How often that atom crosses the spacing of atoms that have this Wigner-Seitz radius."""
        return self.speed / (radius * (4 * math.pi / 3) ** (1 / 3))


def motion_of(system: System, model: Model, temperature: float) -> Motion:
    return Motion(temperature, system.lightest * AMU, min(p.valence for p in model.pseudopotentials.values()))


def _rounded(time: float) -> float:
    """To two digits, in fs."""
    return float(f"{time / FS:.1e}") * FS


def _longest_step(level: Level, tuning: Tuning, motion: Motion, scale: float) -> float:
    """The longest step with substeps, in matter with this time scale.

    The error of a step grows as its square, times the part of the force that the substeps leave. So that part sets how
    much longer than a plain step it may be. A coarse grid may allow less.
    """
    step = scale * min(level.plain_step / math.sqrt(max(tuning.misfit, 1e-9)), level.longest_step)
    allowed = _EGG_BOX_SHARE * level.drift * motion.temperature * motion.crossing_rate(tuning.radius)
    return egg_box_limit(tuning.grid, np.array(tuning.cell), motion.temperature, motion.lightest_mass, step, allowed)


def chosen_times(settings: Settings, stage: Stage, tuning: Tuning, motion: Motion, caution: float = 1.0) -> Stage:
    """The stage with a number for each key that is "auto". Its `steps` are left as they are.

    `caution` shortens an automatic step and its substeps.
    """
    level, integrator = LEVELS[tuning.level or "normal"], ENSEMBLES[stage.ensemble]
    scale = time_scale(tuning.frequency, tuning.radius, motion.temperature, motion.lightest_mass)
    plain = caution * level.plain_step * scale
    longest = caution * _longest_step(level, tuning, motion, scale)
    collision = _COLLISION * motion.smallest_valence**2 / motion.temperature / motion.speed
    substep = min(_SUBSTEP * plain, caution * collision)

    substeps = stage.substeps
    if substeps == "auto" and (longest <= plain or SOLVERS[settings.solver.method].shadow_energy):
        substeps = 1
    timestep = stage.timestep
    if timestep == "auto":
        limits = [getattr(stage, key) / 4 for key in integrator.times if getattr(stage, key) != "auto"]
        if "friction" in integrator.needs and stage.friction not in ("auto", 0):
            limits.append(1 / stage.friction)
        by_substeps = (
            longest if substeps == "auto" else max(min(longest, substeps * substep), min(plain, substep / _SUBSTEP))
        )
        timestep = min([_rounded(by_substeps), *limits])
        if stage.duration:
            timestep = stage.duration / max(math.ceil(stage.duration / timestep - 1e-9), 1)
    if substeps == "auto":
        substeps = 1 if timestep <= substep / _SUBSTEP else min(math.ceil(timestep / substep), _MOST_SUBSTEPS)
    defaults = {
        "thermostat_time": _rounded(max(_THERMOSTAT * scale, 5 * timestep)),
        "barostat_time": _rounded(max(_BAROSTAT * scale, 5 * timestep)),
        "friction": 1 / _rounded(max(_FRICTION * scale, 5 * timestep)),
    }
    times: dict[str, Any] = {key: value for key, value in defaults.items() if getattr(stage, key) == "auto"}
    return replace(stage, timestep=timestep, substeps=substeps, **times)


class Origin(NamedTuple):
    """The point of the present stage from which its time step has been what it is."""

    step: int = 0
    time: float = 0.0
    steps_done: int = 0
    time_done: float = 0.0
    """These two are the stage's own, before that point."""


class Timetable:
    """`stages` have only numbers, and `index` counts them from 0. A change makes a new timetable."""

    def __init__(self, stages: list[Stage], index: int = 0, origin: Origin = Origin()) -> None:  # noqa: B008
        self.stages, self.index, self._origin = list(stages), index, origin
        for number, stage in enumerate(stages[index:], index):
            if stage.duration:
                steps, time = origin[2:] if number == index else (0, 0.0)
                left = round((stage.duration - time) / stage.timestep)
                self.stages[number] = replace(stage, steps=max(steps + left, 1))
        self.stage = self.stages[index]
        self.end = origin.step - origin.steps_done + self.stage.steps
        """The last step of the present stage."""
        self.last_step = self.end + sum(stage.steps for stage in self.stages[index + 1 :])

    def time(self, step: int) -> float:
        return self._origin.time + (step - self._origin.step) * self.stage.timestep

    def progress(self, step: int) -> float:
        """The fraction of the present stage that has passed at this step: of its duration, or else of its steps."""
        origin, stage = self._origin, self.stage
        done = origin.time_done / stage.duration if stage.duration else origin.steps_done / max(stage.steps, 1)
        return done + (1 - done) * (step - origin.step) / max(self.end - origin.step, 1)

    def next_stage(self) -> "Timetable":
        return Timetable(self.stages, self.index + 1, Origin(self.end, self.time(self.end)))

    def changed(self, step: int, stage: Stage) -> "Timetable":
        """From this step on, with other numbers for the present stage."""
        old, made = self._origin, step - self._origin.step
        origin = Origin(step, self.time(step), old.steps_done + made, old.time_done + made * self.stage.timestep)
        return Timetable([*self.stages[: self.index], stage, *self.stages[self.index + 1 :]], self.index, origin)

    def shown(self) -> list[dict[str, Any]]:
        """The numbers of each stage, as an input would have them."""
        return [{key: value for key, value in show_section(stage).items() if key in CHOSEN} for stage in self.stages]

    def memory(self) -> dict[str, Any]:
        """For a checkpoint: the numbers of the stages that have begun."""
        begun = [{key: getattr(stage, key) for key in CHOSEN} for stage in self.stages[: self.index + 1]]
        return {"stages": begun, "origin": list(self._origin)}

    def recalled(self, memory: dict[str, Any] | None, step: int) -> "Timetable":
        """This forecast, with what a checkpoint at this step says of the past. The present stage keeps its new length.

        Checkpoints of formats 1 and 2 have no such memory, since their timetables never changed.
        """
        if memory is None:
            table = self
            while table.end < step:
                table = table.next_stage()
            return table
        *past, present = memory["stages"]
        stages = [replace(stage, **numbers) for stage, numbers in zip(self.stages, past, strict=False)]
        stage = self.stages[len(past)]
        stages += [replace(stage, **present | {"steps": stage.steps}), *self.stages[len(past) + 1 :]]
        return Timetable(stages, len(past), Origin(*memory["origin"]))


def forecast(settings: Settings, system: System, model: Model, tuning: Tuning | None) -> Timetable:
    """The timetable at step 0."""
    if tuning is None:
        return Timetable(list(settings.schedule))
    motions = (motion_of(system, model, highest) for _, highest, _ in stage_temperatures(settings, system))
    return Timetable([chosen_times(settings, s, tuning, m) for s, m in zip(settings.schedule, motions, strict=True)])


def steps_between_frames(timetable: Timetable, system: System, tuning: Tuning | None) -> int:
    """As many as still resolve the vibrations, or more if the trajectory would be too large."""
    longest = max(stage.timestep for stage in timetable.stages)
    resolving = _FRAME_PHASE / (longest * tuning.frequency) if tuning and tuning.frequency else _USUAL_FRAME_STEPS
    size = _FRAME_BYTES_PER_ATOM * system.count * timetable.last_step / _LARGEST_TRAJECTORY
    return max(min(math.floor(resolving), _USUAL_FRAME_STEPS), math.ceil(size), 1)
