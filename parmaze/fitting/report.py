"""A fit's result for people: the lines for a terminal, and a page with parity plots and the potentials' shapes."""

import math
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from parmaze.analysis.comparison import keys_read, parity_plot
from parmaze.analysis.page import html_page, html_table, save_figure
from parmaze.fitting.form import PotentialForm
from parmaze.fitting.scores import Scores
from parmaze.fitting.search import Candidate
from parmaze.numerics.arrays import Array
from parmaze.potentials.fit_record import NOT_FITTED
from parmaze.units import ANGSTROM, EV
from parmaze.values.text import shortened

# Each column's key among the errors, its factor and its format.
_COLUMNS = {
    "force (eV/Å)": ("force_rmse_eV_per_A", 1, ".3g"),
    "relative": ("relative_force_error", 1, ".1%"),
    "energy (meV/atom)": ("energy_rmse_eV_per_atom", 1e3, ".1f"),
    "stress (GPa)": ("stress_rmse_GPa", 1, ".2f"),
    "mean pressure (GPa)": ("mean_pressure_error_GPa", 1, "+.2f"),
}


def error_table(summary: dict[str, Any]) -> list[list[str]]:
    """A heading, and a row for each set of frames before and after. Columns that no row fills are left out."""
    rows = []
    for key, name in (("test", "held back"), ("train", "fitted")):
        for when in ("before", "after") if summary[key] else ():
            errors = summary[key][when]
            row = {"RMS errors": f"{len(summary[key]['frames'])} {name}, {when}"}
            row |= {
                title: "" if errors[own] is None else f"{factor * errors[own]:{form}}"
                for title, (own, factor, form) in _COLUMNS.items()
            }
            if len(elements := errors["force_rmse_by_element_eV_per_A"]) > 1:
                row |= {f"on {element}": f"{error:.3g}" for element, error in elements.items() if error}
            rows.append(row | {"": errors["failure"] or ""})
    columns = list(dict.fromkeys(title for row in rows for title, cell in row.items() if cell))
    return [columns, *([row.get(title, "") for title in columns] for row in rows)]


def _pressure(summary: dict[str, Any]) -> str:
    if not (known := summary["known_density"]) or known["pressure_GPa"] is None:
        return NOT_FITTED if summary["pressure"] == NOT_FITTED else f"from the {summary['pressure']}"
    return (
        f"{known['pressure_GPa']:.2f} ± {known['pressure_GPa_error']:.2f} GPa for {known['formula']} at "
        f"{known['density_g_cm3']:.4g} g/cm³ and {known['temperature_K']:.0f} K"
    )


def facts(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """What was chosen and found, as names and their lines."""
    trial, functional = summary["trial"], summary["functional"]
    used = sum(len(summary[key]["frames"]) for key in ("train", "test") if summary[key])
    lines = [
        ("frames", f"{used} of {summary['frames']} are used; {keys_read(summary)}"),
        (
            "functional",
            ", ".join(f"{key} {' + '.join(map(str, np.ravel(value)))}" for key, value in functional.items()),
        ),
        *(("passed over", f"{name}: {reason}") for name, reason in summary["passed_over"].items()),
    ]
    for element, record in summary["elements"].items():
        densities, temperatures = (
            " to ".join(dict.fromkeys(f"{end:{form}}" for end in record[key]))
            for key, form in (("density_g_cm3", ".4g"), ("temperature_K", ".0f"))
        )
        lines.append((element, f"valence {record['valence']:g}, in frames of {densities} g/cm³ and {temperatures} K"))
    stable = f"stable for {trial['time_ps']:.2g} ps" if trial["stable"] else "not stable"
    lines = [(name, shortened(text)) for name, text in lines]
    return [*lines, ("pressure", _pressure(summary)), ("trial run", f"{stable} at {trial['temperature_K']:.0f} K")]


def _shape_plot(path: Path, form: PotentialForm, coefficients: Array) -> Path:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    r, q = np.linspace(0, 2.5 * form.size, 200), np.linspace(0, 1.5 * form.cutoff, 200)[1:]
    for label, own, style in (("start", 0 * coefficients, "--"), ("fitted", coefficients, "-")):
        left.plot(r / ANGSTROM, form.in_real_space(own, r) / EV, style, label=label)
        right.plot(q * ANGSTROM, form.potential(own).value(q) * q**2 / (4 * math.pi * form.valence), style)
    limits = left.get_ylim()
    left.plot(r[1:] / ANGSTROM, -form.valence / r[1:] / EV, ":", color="0.4", label="−Z/r")
    left.set(xlabel="r (Å)", ylabel="V (eV)", ylim=limits)
    right.set(xlabel="q (1/Å)", ylabel="q² v(q) / 4πZ")
    left.legend()
    return save_figure(figure, path)


def write_report(
    folder: Path, candidate: Candidate, fitted: Scores, held_back: Scores, summary: dict[str, Any]
) -> Path:
    plots = [
        ("Before the fit, on the frames that were held back", "before", held_back.frames, held_back.before),
        ("After the fit, on the frames that were held back", "after", held_back.frames, held_back.after),
        ("After the fit, on the fitted frames", "fitted", fitted.frames, fitted.after),
    ]
    figures = {
        title: parity_plot(folder / f"parity-{name}.png", frames, results)
        for title, name, frames, results in plots
        if frames and not isinstance(results, str)
    }
    for form, own in candidate.forms.parts(candidate.coefficients):
        figures[f"The potential of {form.element}"] = _shape_plot(folder / f"{form.element}.png", form, own)
    tried = [
        [
            own["kinetic"],
            ", ".join(f"{name} {valence:g}" for name, valence in own["valences"].items()),
            own["failure"] or f"{own['error_eV_per_A']:.3g}",
        ]
        for own in summary["tried"]
    ]
    sections = {
        "Warnings": "".join(f"<p>{escape(text)}</p>" for text in summary["warnings"]),
        "Errors": html_table(error_table(summary)),
        "The fit": html_table([("", ""), *facts(summary)]),
    }
    after = {"What was tried": html_table([["kinetic", "valences", "weighted error on a few frames (eV/Å)"], *tried])}
    sections = {title: content for title, content in sections.items() if content}
    return html_page(folder / "report.html", "parmaze fit", sections, figures, after)
