"""The input with which a run goes on after its density has collapsed.

It starts a new run from `final.xyz`, with a functional that cannot collapse, and makes the steps that were left. It has
a folder of its own, so that no average mixes two functionals.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from parmaze.functionals.advice import after_collapse
from parmaze.input.parse import LENGTHS, show_given, show_section
from parmaze.input.settings import Settings
from parmaze.input.timetable import Timetable
from parmaze.io.files import replacing
from parmaze.io.folder import CONTINUATION, FINAL
from parmaze.values.quantities import Ramp
from parmaze.values.text import toml_value


def _rest_of_stage(settings: Settings, timetable: Timetable, step: int) -> dict[str, Any]:
    """The keys that make the present stage begin at this step: its length, and the start of its ramps."""
    stage, done = settings.schedule[timetable.index], timetable.progress(step)
    ramps: dict[str, Any] = {
        key: Ramp(ramp.at(done), ramp.last)
        for key, ramp in vars(stage).items()
        if isinstance(ramp, Ramp) and ramp.changes
    }
    if (stage.electron_temperature or settings.functional.temperature) == "ions" and not stage.temperature:
        ramps["electron_temperature"] = settings.electron_ramps[timetable.index]
    duration = stage.duration and stage.duration * (1 - done)
    shown = show_section(replace(stage, duration=duration, steps=timetable.end - step, **ramps))
    return {key: shown[key] for key in (*ramps, "duration" if duration else "steps")}


def _sections(settings: Settings, timetable: Timetable, step: int, kinetic: str) -> dict[str, Any]:
    if step == timetable.end:
        timetable = timetable.next_stage()
    sections = show_given(settings)
    stages = sections.pop("stages", [])[timetable.index :]
    first = stages[0] if stages else sections.setdefault("dynamics", {})
    for key in LENGTHS:
        first.pop(key, None)
    first |= _rest_of_stage(settings, timetable, step)
    for stage in stages:  # A name that is a number would now be that of another stage.
        if stage.get("name", "").isdecimal():
            del stage["name"]

    def only(section: str, *keys: str) -> dict[str, Any]:
        return {key: value for key, value in sections.get(section, {}).items() if key in keys}

    return sections | {
        "system": {"structure": FINAL} | only("system", "external_potential"),
        "functional": {"kinetic": kinetic} | only("functional", "xc", "temperature"),
        "output": sections["output"] | {"directory": "continued"},
        "stages": stages,
    }


def write_continuation(settings: Settings, timetable: Timetable, step: int) -> tuple[Path, str]:
    """Returns its path, and the functional that it names."""
    kinetic = after_collapse(settings.kinetic[0], any(settings.electron_temperatures))
    lines = [f"# The rest of the run in this folder, whose density collapsed after step {step}."]
    for name, content in _sections(settings, timetable, step, kinetic).items():
        for table in content if name == "stages" else [content]:
            lines += ["", f"[[{name}]]" if name == "stages" else f"[{name}]"]
            lines += [f"{key} = {toml_value(value)}" for key, value in table.items()]
    path = settings.output.directory / CONTINUATION
    with replacing(path) as draft:
        draft.write_text("\n".join([*lines, ""]), encoding="utf-8")
    return path, kinetic
