"""How a state of a scan ended, which its folder keeps in `state.json`."""

import json
from contextlib import suppress
from typing import Any, Literal, NotRequired, TypedDict, cast

from parmaze.input.parse import show_settings
from parmaze.io.files import replacing, writing
from parmaze.scans.state import Row, ScanState

RESULT = "state.json"
Fingerprints = dict[str, list[float]]


class Outcome(TypedDict):
    """A finished state has its `row` and the `fingerprints` of its matter. Any other has a `reason`."""

    status: Literal["finished", "failed", "unfinished", "stopped"]
    row: NotRequired[Row]
    fingerprints: NotRequired[Fingerprints]
    reason: NotRequired[str]
    out_of_memory: NotRequired[bool]


def _stages(state: ScanState) -> dict[str, Any]:
    assert state.settings is not None
    shown = show_settings(state.settings)
    return {"dynamics": shown["dynamics"], "stages": shown.get("stages")}


def store_outcome(state: ScanState, outcome: Outcome) -> None:
    with writing(state.folder):
        state.folder.mkdir(parents=True, exist_ok=True)
    stored = {**outcome, "values": state.values, "input": _stages(state)}
    with replacing(state.folder / RESULT) as draft:
        draft.write_text(json.dumps(stored, indent=2, default=str))


def outcome_of(state: ScanState) -> Outcome:
    """What is stored for it. A run that is now to be longer is unfinished."""
    if state.settings is None:
        return {"status": "failed", "reason": str(state.fault)}
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads((state.folder / RESULT).read_bytes())
        if stored["input"] == _stages(state) and (stored["status"] == "failed" or stored["row"]):
            return cast(Outcome, stored)
    edited = f"the file of {state.edited} has been edited since it ran"
    return {"status": "unfinished", "reason": edited if state.edited else "it has not run to its end"}
