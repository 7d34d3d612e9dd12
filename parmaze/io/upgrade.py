"""Turns the header of a checkpoint of an earlier format into that of the present one."""

import math
from typing import Any

from parmaze.units import EV

# Format 3 counted how often a drift had shortened the step, each time by this factor.
_CUT = 0.8


def _measurements(tuner: dict[str, Any]) -> dict[str, Any]:
    """Format 3 stored choices beside them, and the RMS force only at the lowest temperature."""
    old = tuner["tuning"]
    lowest, highest, _ = old["temperatures"]
    kept = {name: old[name] for name in ("level", "cell", "temperatures", "radius", "force", "grid", "cores")}
    motion = [highest, old["force"] * math.sqrt(highest / lowest), old["frequency"]]
    return kept | {"motion": motion, "pair": [old["pair_cutoff"], tuner["coefficients"], tuner["data"]]}


def upgraded(header: dict[str, Any], version: int) -> dict[str, Any]:
    """A run of format 1 has no digest, and keeps the noise that it began with. Before format 3, timetables never
    changed. Before format 4, a run kept no means of its own steps.
    """
    if version >= 4:
        return header
    old = header.get("course", {})
    tuner = old.get("tuner")
    course = {name: old.get(name) for name in ("digest", "timetable", "mean_cell")}
    course |= {"conserved": header["row"]["conserved_eV"] * EV, "measured": tuner and _measurements(tuner)}
    course |= {"watch": {"shortening": _CUT ** tuner["cuts"]} if tuner else {}, "recent": {}}
    course |= {"scatter": [], "said": [], "redone": 0}
    return header | {"course": course, "heat": old.get("heat", 0.0), "power": 0.0, "terms": {}}
