"""The stages in numbers: each one's time step, substeps, time constants and number of steps.

A level may choose other numbers as a run goes on, so the timetable of the stages that are still to come is a forecast.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from parmaze.input.parse import show_section
from parmaze.input.schema import CHOSEN_BY_LEVEL, Stage

CHOSEN = ("steps", *CHOSEN_BY_LEVEL["dynamics"])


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

    def time(self, step: float) -> float:
        return self._origin.time + (step - self._origin.step) * self.stage.timestep

    def time_left(self, step: int) -> float:
        """Until the last stage ends."""
        later = sum(stage.steps * stage.timestep for stage in self.stages[self.index + 1 :])
        return (self.end - step) * self.stage.timestep + later

    def progress(self, step: float) -> float:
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
