"""The pressure's error with potentials from the average atom, at every state of FPEOS's tables.

This draws the errors in --table as a map, and counts those that get a warning. With a FOLDER of FPEOS's tables, named
like MgO_EOS_09-18-20.txt, it first measures the states that --table lacks. Each is a short run with the default
settings, and takes some seconds. They come in a random order, so several copies of this program can share the work.
"""

import argparse
import csv
import random
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase.formula import Formula
from common import Row, print_rows
from plasma import plasma_input

import parmaze
from parmaze.atom.validity import ElectronDensities, pressure_caveat
from parmaze.units import AMU, EV, KELVIN, KG_PER_M3
from parmaze.values.isotopes import mass_of

_LINE = re.compile(r"rho\[g/cc\]=\s*(\S+).*T\[K\]=\s*(\S+)\s+P\[GPa\]=\s*(\S+)")
_STATE = "formula", "density_g_cm3", "temperature_K"
_MEASURED = "pressure_GPa", "pressure_GPa_error", "shell_correction_GPa", "ionisation"
_ATOMS = 16
_STEPS = 100


def known_states(folder: Path) -> Iterator[tuple[tuple[str, ...], float]]:
    """Each state as the table writes it, and its pressure."""
    for table in sorted(folder.glob("*_EOS*.txt")):
        for density, temperature, pressure in _LINE.findall(table.read_text(encoding="utf-8")):
            yield (table.name.split("_")[0], f"{float(density):.6g}", f"{float(temperature):.6g}"), float(pressure)


def measure(formula: str, density: str, temperature: str) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        settings = plasma_input(Path(scratch) / "scan", (formula, float(density), float(temperature)), _STEPS, _ATOMS)
        (row,) = parmaze.scan(settings | {"scan": {"dynamics.seed": [1]}})["rows"]
    return {key: row[key] for key in _MEASURED}


def read_table(table: Path) -> list[Row]:
    return list(csv.DictReader(table.read_text(encoding="utf-8").splitlines()))


def complete_table(table: Path, folder: Path) -> None:
    if not table.exists():
        table.parent.mkdir(parents=True, exist_ok=True)
        table.write_text(",".join([*_STATE, *_MEASURED, "off_percent"]) + "\n", encoding="utf-8")
    states = list(known_states(folder))
    for state, known in random.sample(states, len(states)):
        if state not in {tuple(row[key] for key in _STATE) for row in read_table(table)}:
            found = measure(*state)
            numbers = *found.values(), 100 * (found["pressure_GPa"] / known - 1)
            with table.open("a", encoding="utf-8") as file:
                file.write(",".join([*state, *("" if value is None else f"{value:.6g}" for value in numbers)]) + "\n")


def warning_of(row: Row) -> str | None:
    counts, density = Formula(row["formula"]).count(), float(row["density_g_cm3"]) * 1e3 * KG_PER_M3
    volume = sum(count * mass_of(name) for name, count in counts.items()) * AMU / density
    electrons = ElectronDensities.of(counts, dict.fromkeys(counts, float(row["ionisation"])), volume)
    return pressure_caveat(electrons, float(row["temperature_K"]) * KELVIN)


def summary(rows: list[Row]) -> Iterator[Row]:
    """The errors of the states that get each warning, or none."""
    causes = "chemical bonds", "share electrons", "inner shells"
    errors: dict[str, list[float]] = {name: [] for name in ("none", *causes)}
    for row in rows:
        text = warning_of(row) or ""
        errors[next((name for name in causes if name in text), "none")].append(abs(float(row["off_percent"])))
    for name, own in errors.items():
        if own:
            counts = {"warning": name, "states": len(own), "over 5% off": sum(error > 5 for error in own)}
            yield counts | {"mean %": float(np.mean(own)), "largest %": max(own)}


def draw_map(rows: list[Row], path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import BoundaryNorm
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.ticker import NullFormatter

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    formulas, panels = sorted({row["formula"] for row in rows}), figure.subplots(2, 4, sharey=True).ravel()
    scale = BoundaryNorm([-10, -5, -2, 2, 5, 10], colormaps["RdBu_r"].N, extend="both")
    markers = {"no warning": ("o", "0.75"), "a warning": ("s", "black")}
    for panel, formula in zip(panels, formulas, strict=False):
        for warned, (marker, edge) in enumerate(markers.values()):
            own = [row for row in rows if row["formula"] == formula and bool(warning_of(row)) == warned]
            density, heat, off = (np.array([row[key] for row in own], float) for key in (*_STATE[1:], "off_percent"))
            style = {"marker": marker, "edgecolors": edge, "linewidths": 0.4, "norm": scale, "cmap": "RdBu_r"}
            points = panel.scatter(density, heat * KELVIN / EV, 24, off, **style)
        panel.set(title=formula, xscale="log", yscale="log", xlabel="density (g/cm³)")
        panel.xaxis.set_minor_formatter(NullFormatter())
    for panel in panels[::4]:
        panel.set_ylabel("temperature (eV)")
    for panel in panels[len(formulas) :]:
        panel.axis("off")
    entries = [Line2D([], [], ls="", marker=m, mec=edge, mfc="none", label=name) for name, (m, edge) in markers.items()]
    panels[-1].legend(handles=entries, loc="center")
    figure.colorbar(points, ax=panels, label="the pressure, above FPEOS's (%)", shrink=0.6)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--table", type=Path, default=Path("runs/fpeos.csv"))
    parser.add_argument("--figure", type=Path, help="by default, beside the table")
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    if options.folder:
        complete_table(options.table, options.folder)
    if not options.table.exists() or not (rows := read_table(options.table)):
        parser.error(f"{options.table} has no states; give a folder with FPEOS's tables, or another --table")
    draw_map(rows, options.figure or options.table.with_suffix(".png"))
    lines = list(summary(rows))
    print_rows(lines, list(lines[0]))


if __name__ == "__main__":
    main()
