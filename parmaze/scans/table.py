"""The table of a scan: its lines of one temperature, density or pressure, its thermal expansion, and its file."""

import csv
import io
import math
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from parmaze.io.files import replacing
from parmaze.scans.state import Row

_Item = TypeVar("_Item")
FIRST_COLUMNS = (
    "density_g_cm3",
    "temperature_K",
    "pressure_GPa",
    "pressure_GPa_error",
    "energy_eV_per_atom",
    "energy_eV_per_atom_error",
)
LAST_COLUMNS = ("formula", "warnings")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def grouped(items: Iterable[_Item], key: Callable[[_Item], Hashable]) -> list[list[_Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def variant_of(row: Row) -> tuple[tuple[str, str], ...]:
    return tuple(row.get("variant", {}).items())


def lines(rows: Iterable[Row], fixed: str, along: str) -> list[list[Row]]:
    """The rows of one variant that share the column `fixed`, in the order of the column `along`."""
    known = [row for row in rows if row[fixed] is not None and row[along] is not None]
    groups = grouped(known, lambda row: (variant_of(row), f"{row[fixed]:.9g}"))
    distinct = ({f"{row[along]:.9g}": row for row in group}.values() for group in groups)
    return [sorted(line, key=lambda row: row[along]) for line in distinct if len(line) > 1]


def add_thermal_expansion(rows: list[Row]) -> None:
    """α = d ln V/dT at one target pressure, by differences between neighbouring temperatures of one phase."""
    for isobar in lines(rows, "target_pressure_GPa", "temperature_K"):
        for line in (own for own in grouped(isobar, lambda row: row["phase"] == "crystal") if len(own) > 1):
            temperatures, densities, errors = (
                np.array([row[key] for row in line], float)
                for key in ("temperature_K", "density_g_cm3", "density_g_cm3_error")
            )
            for row, weights in zip(line, np.gradient(np.eye(len(line)), temperatures, axis=0), strict=True):
                error = float(np.linalg.norm(weights * errors / densities))
                row["thermal_expansion_per_K"] = float(-weights @ np.log(densities))
                row["thermal_expansion_per_K_error"] = error if math.isfinite(error) else None


def _cell(value: Any) -> str:
    """Text that a spreadsheet would take for the start of a formula gets an apostrophe.

    A list of warnings is numbered with #. Readers that ignore quotes, such as numpy's, then skip it as a comment, and
    do not split it at its commas.
    """
    if isinstance(value, list):
        value = " ".join(f"#{number} {text}" for number, text in enumerate(value, 1))
    if not isinstance(value, str):
        return "" if value is None else f"{value:.10g}"
    like_formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if like_formula and not _NUMBER.fullmatch(value) else value


def _line(cells: Iterable[str]) -> str:
    """The writer quotes a carriage return only if its lines end in one, which is then dropped."""
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(cells)
    return text.getvalue().removesuffix("\r\n") + "\n"


def write_csv(path: Path, rows: Sequence[Row], first: Sequence[str] = (), last: Sequence[str] = ()) -> None:
    """Columns that no row fills are left out, except the `first` and the `last` ones."""
    flat = [
        {key: value for key, value in row.items() if key in last or not isinstance(value, list | dict)}
        | row.get("values", {})
        for row in rows
    ]
    filled = [name for row in flat for name, value in row.items() if value is not None and name not in last]
    columns = dict.fromkeys([*first, *filled, *last])
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        file.writelines(map(_line, [list(columns), *([_cell(row.get(name)) for name in columns] for row in flat)]))
