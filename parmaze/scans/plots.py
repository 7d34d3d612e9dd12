"""The plots of a scan. Colours tell a figure's temperatures, densities or pressures apart, and markers its variants."""

import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from parmaze.analysis.page import save_figure
from parmaze.scans.labels import labels_of, name_of
from parmaze.scans.state import Row
from parmaze.scans.table import grouped, lines, variant_of

# Each column's quantity and unit.
_AXES = {
    "density_g_cm3": ("density", "g/cm³"),
    "temperature_K": ("temperature", "K"),
    "temperature_eV": ("temperature", "eV"),
    "pressure_GPa": ("pressure", "GPa"),
    "target_pressure_GPa": ("pressure", "GPa"),
    "energy_eV_per_atom": ("energy", "eV/atom"),
    "compression": ("compression", "ρ/ρ₀"),
}
_MARKERS = "os^Dv<>PX*"
_DASHES = ("-", "--", ":")
_COLOURS = colormaps["tab10"]
# A quantity that spans over this ratio gets a logarithmic axis.
_WIDE = 20
# In inches: a panel's width and height, the height of a line of the legend, and the width of one of its letters.
_WIDTH = 5.0
_HEIGHT = 3.8
_LINE = 0.19
_LETTER = 0.08
# A legend's marker and its gaps take the room of this many letters.
_HANDLE = 9
# The most states that are drawn one by one, and the letters in a line of such a state's name.
_MOST_LISTED = 60
_NAME_WIDTH = 40


def _is_wide(values: Sequence[float]) -> bool:
    return 0 < _WIDE * min(values) < max(values)


def _axis_label(column: str) -> str:
    return "{} ({})".format(*_AXES[column])


def _colours(figure: Figure, column: str, values: list[float]) -> tuple[dict[float, Any], list[Line2D]]:
    """A colour for each value, and the legend's entries. Too many values for those get a colour bar."""
    if len(values) > _COLOURS.N:
        scale = ScalarMappable((LogNorm if _is_wide(values) else Normalize)(values[0], values[-1]), "turbo")
        figure.colorbar(scale, ax=figure.axes, label=_axis_label(column))
        return dict(zip(values, scale.to_rgba(np.array(values)), strict=True)), []
    colours = {value: _COLOURS(index) for index, value in enumerate(values)}
    texts = (
        f"{np.format_float_positional(value, 6, fractional=False, trim='-')} {_AXES[column][1]}" for value in values
    )
    return colours, [Line2D([], [], color=own, label=text) for own, text in zip(colours.values(), texts, strict=True)]


def _variant_names(curves: Sequence[list[Row]]) -> dict[Any, str]:
    """The name of each variant, by the keys in which they differ. A lone variant is named by all of them."""
    labels = {variant_of(curve[0]): curve[0]["labels"] for curve in curves}
    differs = {key for own in labels.values() for key in own if any(own[key] != it.get(key) for it in labels.values())}
    return {
        variant: name_of({key: text for key, text in own.items() if key in differs or not differs})
        for variant, own in labels.items()
    }


def _add_legend(figure: Figure, entries: list[Line2D]) -> None:
    """Below the panels, where it hides nothing. The figure grows to hold it."""
    letters = int(figure.get_figwidth() / _LETTER)
    texts = [textwrap.fill(str(entry.get_label()), letters - _HANDLE) for entry in entries]
    columns = min(letters // (_HANDLE + max(len(line) for text in texts for line in text.split("\n"))), len(texts))
    height = max(sum(text.count("\n") + 1 for text in column) for column in np.array_split(texts, columns))
    figure.set_figheight(_HEIGHT + _LINE * (height + 1))
    legend = figure.legend(entries, texts, loc="outside lower center", ncols=columns, fontsize="small", handlelength=3)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _scale_axes(panel: Axes, rows: list[Row], x: str, y: str) -> None:
    panel.ticklabel_format(useOffset=False)
    for column, set_scale in ((x, panel.set_xscale), (y, panel.set_yscale)):
        if _is_wide([row[column] for row in rows]):
            set_scale("log")
    panel.set(xlabel=_axis_label(x), ylabel=_axis_label(y))


def _plot(path: Path, curves: Sequence[list[Row]], fixed: str | None, x: str, ordinates: Sequence[str]) -> Path:
    """`fixed` is the column that is constant along each curve."""
    figure = Figure(figsize=(_WIDTH * max(len(ordinates), 1.5), _HEIGHT), layout="constrained")
    panels = figure.subplots(1, len(ordinates), squeeze=False)[0]
    values = [float(f"{curve[0][fixed]:.9g}") if fixed else 0.0 for curve in curves]
    colours, entries = _colours(figure, fixed, sorted(set(values))) if fixed and len(set(values)) > 1 else ({}, [])
    if fixed and not colours:
        figure.suptitle(f"at {values[0]:.7g} {_AXES[fixed][1]}", fontsize="medium")
    styles: dict[Any, dict[str, Any]] = {}
    for index, (variant, name) in enumerate(_variant_names(curves).items()):
        styles[variant] = {"marker": _MARKERS[index % len(_MARKERS)], "linestyle": _DASHES[index % len(_DASHES)]}
        styles[variant] |= {"color": "black" if colours else _COLOURS(index % _COLOURS.N), "fillstyle": "none"}
        entries += [Line2D([], [], label=name, **styles[variant])] if name else []
    for panel, y in zip(panels, ordinates, strict=True):
        for curve, value in zip(curves, values, strict=True):
            rows = [row for row in curve if row[y] is not None]
            xs, ys, across, up = ([row.get(key) or 0 for row in rows] for key in (x, y, f"{x}_error", f"{y}_error"))
            panel.errorbar(
                xs, ys, up, across, **styles[variant_of(curve[0])] | ({"color": colours[value]} if colours else {})
            )
        if drawn := [row for curve in curves for row in curve if row[y] is not None]:
            _scale_axes(panel, drawn, x, y)
    if entries:
        _add_legend(figure, entries)
    return save_figure(figure, path)


def _plot_each_state(path: Path, rows: list[Row]) -> Path:
    """The states below one another, each beside its name."""
    names = [textwrap.fill(name_of(labels_of(row)), _NAME_WIDTH) for row in rows]
    height = _LINE * (len(rows) * (max(name.count("\n") for name in names) + 1.5) + 4)
    figure = Figure(figsize=(2 * _WIDTH, height), layout="constrained")
    first = "density_g_cm3" if all(row["target_pressure_GPa"] is not None for row in rows) else "pressure_GPa"
    for panel, column in zip(figure.subplots(1, 2, sharey=True), (first, "energy_eV_per_atom"), strict=True):
        values, errors = np.array([[row[column], row[f"{column}_error"] or 0] for row in rows], float).T
        panel.errorbar(values, range(len(rows)), xerr=errors, fmt="o")
        panel.ticklabel_format(axis="x", useOffset=False)
        panel.locator_params(axis="x", nbins=4)
        panel.set(xlabel=_axis_label(column), ylim=(len(rows) - 0.5, -0.5))
    figure.axes[0].set_yticks(range(len(rows)), names, parse_math=False)
    return save_figure(figure, path)


def draw_figures(folder: Path, rows: list[Row], points: list[Row], temperature: str) -> Iterator[tuple[str, Path]]:
    """The title and the file of each figure. `temperature` is the column to show for it.

    States that lie on no curve, as in a scan of functionals alone, are drawn one by one.
    """
    of_lines = {
        "Isotherms": (temperature, "density_g_cm3", ("pressure_GPa", "energy_eV_per_atom")),
        "Isochores": ("density_g_cm3", temperature, ("pressure_GPa", "energy_eV_per_atom")),
        "Isobars": ("target_pressure_GPa", temperature, ("density_g_cm3", "energy_eV_per_atom")),
    }
    for title in (*of_lines, "Hugoniot", "Others"):
        (folder / f"{title.lower()}.png").unlink(missing_ok=True)
    on_curves = set()
    for title, (fixed, x, ordinates) in of_lines.items():
        if curves := lines(rows, fixed, x):
            yield title, _plot(folder / f"{title.lower()}.png", curves, fixed, x, ordinates)
            on_curves |= {id(row) for curve in curves for row in curve}
    if rows[1:] and 0 < len(others := [row for row in rows if id(row) not in on_curves]) <= _MOST_LISTED:
        yield "States on no curve", _plot_each_state(folder / "others.png", others)
    if curves := grouped(points, variant_of):
        yield "Hugoniot", _plot(folder / "hugoniot.png", curves, None, "compression", ["pressure_GPa"])
