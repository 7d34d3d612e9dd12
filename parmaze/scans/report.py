"""The tables of a scan for people to read, and its report as one self-contained page."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from parmaze.analysis.page import html_page, html_table
from parmaze.scans.labels import each_once, labels_of
from parmaze.scans.plots import draw_figures
from parmaze.scans.state import Row
from parmaze.scans.table import grouped
from parmaze.units import EV, KELVIN

Table = list[list[str]]
"""A heading, and the cells of each row."""
_STATE = ("density_g_cm3", "temperature_K", "temperature_eV", "pressure_GPa", "energy_eV_per_atom")
_HUGONIOT = ("temperature_K", "temperature_eV", "compression", "pressure_GPa", "shock_km_per_s", "particle_km_per_s")
_DETAILS = ("shell_correction_GPa", "diffusion_cm2_per_s", "mutual_diffusion_cm2_per_s", "viscosity_mPa_s")
_DRIVEN = (
    *("shock_km_per_s", "particle_km_per_s", "shocked_pressure_GPa", "shocked_density_g_per_cm3"),
    *("shocked_temperature_K", "modulus_GPa", "peak_stress_GPa", "late_stress_GPa", "surface_tension_mN_per_m"),
)


def with_error(row: Row, name: str) -> str:
    value, error = row.get(name), row.get(f"{name}_error")
    if value is None or isinstance(value, str):
        return value or ""
    return f"{value:.6g}" + (f" ± {float(f'{error:.2g}'):g}" if error else "")


def _with_electronvolts(rows: Sequence[Row]) -> list[Row]:
    """The rows with their temperatures in eV as well."""
    return [row | {"temperature_eV": (heat := row.get("temperature_K")) and heat * KELVIN / EV} for row in rows]


def _table(rows: Sequence[Row], names: Sequence[str]) -> Table:
    """The rows' variants, and those of the columns that any row fills."""
    names = [name for name in names if any(row.get(name) is not None for row in rows)]
    keys = list(dict.fromkeys(key for row in rows for key in row["labels"]))
    cells = ([*(labels_of(row).get(key, "") for key in keys), *(with_error(row, n) for n in names)] for row in rows)
    return [[*keys, *names], *cells]


def tables_of(result: Mapping[str, Any], for_report: bool = False) -> dict[str, Table]:
    """The tables of a gathered scan that have rows, by their titles. A report has more columns, and one temperature."""
    # A target pressure or a lattice constant is no column of its own, so it is shown like a variant.
    rows = [
        row
        | {
            "labels": {
                key: text for key, text in labels_of(row).items() if key in row["labels"] or _lacks_a_column(key)
            }
        }
        for row in result["rows"]
    ]
    driven = [row | {"labels": labels_of(row)} for row in result["rows"] if any(map(row.get, _DRIVEN))]
    phase = ("phase",) if len({row.get("phase") for row in rows}) > 1 else ()
    parts: dict[str, tuple[list[Row], Sequence[str]]] = {
        "States": (rows, (*_STATE, *phase, "thermal_expansion_per_K", *(_DETAILS if for_report else ()))),
        "Shocks, strains and surfaces": (driven, _DRIVEN),
        "Before the shock": ([row for row in result["starts"] if "source" in row], (*_STATE, "phase", "source")),
        "The Hugoniot": (result["hugoniot"], _HUGONIOT),
        "Points of the Hugoniot that were not found": (result["hugoniot_missing"], (*_STATE[:3], "reason")),
    }
    tables = {}
    for title, (own, names) in parts.items():
        if result["temperature_unit"] == "eV" and title != "Before the shock":
            own = _with_electronvolts(own)
            names = tuple(name for name in names if not (for_report and name == "temperature_K"))
        if own:
            tables[title] = _table(own, names)
    return tables


def _lacks_a_column(key: str) -> bool:
    return key.rpartition(".")[2] not in ("density", "temperature")


def warnings_of_states(result: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each kind of warning that the states and the runs before the shock gave, and the states that it is for."""
    return each_once(result["rows"], "warnings", [text for own in result["starts"] for text in own.get("warnings", ())])


def write_report(folder: Path, result: Mapping[str, Any]) -> Path:
    """`result` is the JSON object of the scan."""
    tables = tables_of(result, for_report=True)
    if failures := grouped(result["missing"], lambda entry: entry["reason"]):
        cells = [[own[0]["reason"], "; ".join(entry["state"] for entry in own)] for own in failures]
        tables["States without a result"] = [["reason", "states"], *cells]
    texts = {
        "Warnings": [(text, "") for text in result["warnings"]] + warnings_of_states(result),
        "Notes": each_once(result["rows"], "notes"),
    }
    after = {title: html_table([(title[:-1].lower(), "states"), *own]) for title, own in texts.items() if own}
    rows, points = (_with_electronvolts(result[key]) for key in ("rows", "hugoniot"))
    figures = dict(draw_figures(folder, rows, points, f"temperature_{result['temperature_unit']}"))
    sections = {title: html_table(table) for title, table in tables.items()}
    return html_page(folder / "report.html", "parmaze scan", sections, figures, after)
