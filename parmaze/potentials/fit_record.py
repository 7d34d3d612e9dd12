"""What a fitted potential's file says of its fit. It is a table of TOML, in the free text of the UPF file."""

import re
import tomllib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from xml.sax.saxutils import unescape

from parmaze.values.text import toml_value

_HEADING = "[parmaze.fit]"
NOT_FITTED = "not fitted"


class FitRecord(NamedTuple):
    """The names are the file's keys, and those of `summary.json`. A range is a list of its two ends."""

    functional: Mapping[str, Any]
    """The keys of [functional], as an input has them."""
    density_g_cm3: list[float]
    electrons_per_A3: list[float]
    temperature_K: list[float]
    force_rmse_eV_per_A: float
    """On this element's atoms, in the frames that were held back, or else in the fitted ones."""
    relative_force_error: float
    pressure: str
    """What set the pressure: "stresses", "density" or `NOT_FITTED`."""
    stress_rmse_GPa: float | str
    energy_rmse_eV_per_atom: float | str
    """These two are `NOT_FITTED` if the frames have none."""
    doubt: str
    """Why it is not to be trusted. It is empty if nothing speaks against it."""

    def as_text(self) -> str:
        return "\n".join([_HEADING, *(f"{key} = {toml_value(value)}" for key, value in self._asdict().items())])


def _range(ends: list[float]) -> list[float]:
    low, high = map(float, ends)
    return [low, high]


def _as_it_is(value: object) -> object:
    return value


# For the keys that a calculation depends on. Each raises an error for a value of another kind.
_CONVERSIONS: dict[str, Callable[[Any], Any]] = {
    "functional": dict,
    **dict.fromkeys(("density_g_cm3", "electrons_per_A3", "temperature_K"), _range),
    **dict.fromkeys(("force_rmse_eV_per_A", "relative_force_error"), float),
}


def read_record(text: str) -> FitRecord | None:
    """The record in a file's text, if it has one. It raises a ValueError if that is damaged."""
    if not (found := re.search(rf"(?s){re.escape(_HEADING)}(.*?)</PP_INFO", text)):
        return None
    try:
        table = tomllib.loads(unescape(found[1]))
        return FitRecord(**{key: _CONVERSIONS.get(key, _as_it_is)(table[key]) for key in FitRecord._fields})
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"its table {_HEADING} is damaged; restore it, or remove it from <PP_INFO>") from None
