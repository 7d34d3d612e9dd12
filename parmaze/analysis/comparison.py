"""The errors of each functional against another code's frames, as a ranked table and as parity plots.

Two codes have different zeros of energy, one for each element. These are fitted by least squares and taken off. The
RMS of what is left, per atom, is over the degrees of freedom that the fit leaves.
"""

from collections.abc import Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.units import GPa
from matplotlib.figure import Figure

from parmaze.analysis.page import html_page, html_table, save_figure
from parmaze.io.files import writing
from parmaze.io.reference_frames import ReferenceFrame
from parmaze.numerics.arrays import Array

_AXES = {"force": "force (eV/Å)", "energy": "energy difference (eV/atom)", "stress": "stress (GPa)"}
# Labels are suspect if they follow ours with this correlation, but with the opposite sign or beyond this factor. The
# nearest wrong unit, kbar for GPa, is a factor of 10.
_CORRELATED, _WRONG_FACTOR = 0.8, 6.0
# In eV/Å and in GPa: the RMS values below which forces and shear stresses are mostly noise.
_NOISE = {"force": 0.01, "stress": 0.05}


class Result(NamedTuple):
    """Of one functional on one frame, in ASE's units, with the cost of a solve from a cold start."""

    forces: Array
    energy: float
    stress: Array
    seconds: float
    ffts: int


Results = Mapping[str, list[Result] | str]
"""By functional: a result for each frame, or why it has none."""


class _Pairs(NamedTuple):
    """The other code's values of one quantity, and ours."""

    theirs: Array
    ours: Array
    fitted: int = 0
    """The number of parameters that were fitted to them."""

    @property
    def error(self) -> float:
        return float(np.sqrt(np.sum((self.ours - self.theirs) ** 2) / (self.theirs.size - self.fitted)))


def _energy_differences(both: list[tuple[ReferenceFrame, Result]]) -> _Pairs | None:
    if not (both := [(frame, result) for frame, result in both if frame.energy is not None]):
        return None
    counts = np.array([np.bincount(frame.atoms.numbers, minlength=119) for frame, _ in both])
    atoms = counts.sum(axis=1, keepdims=True)
    energies = np.array([[frame.energy, result.energy] for frame, result in both]) / atoms
    zeros, _, rank, _ = np.linalg.lstsq(counts / atoms, energies, rcond=None)
    theirs, ours = (energies - counts / atoms @ zeros).T
    return _Pairs(theirs, ours, int(rank)) if len(both) > rank else None


def energy_errors(frames: list[ReferenceFrame], results: list[Result]) -> dict[int, float]:
    """In eV per atom, by the numbers of those frames that have an energy."""
    pairs = _energy_differences(list(zip(frames, results, strict=True)))
    numbers = [frame.number for frame in frames if frame.energy is not None]
    return dict(zip(numbers, (pairs.ours - pairs.theirs).tolist(), strict=True)) if pairs else {}


def _pairs(frames: list[ReferenceFrame], results: list[Result]) -> dict[str, _Pairs]:
    """By the keys of `_AXES`, for those quantities that the frames have."""
    both = list(zip(frames, results, strict=True))
    found = {"force": _Pairs(*np.concatenate([[frame.forces, result.forces] for frame, result in both], axis=1))}
    if energies := _energy_differences(both):
        found["energy"] = energies
    if stresses := [[frame.stress, result.stress] for frame, result in both if frame.stress is not None]:
        found["stress"] = _Pairs(*np.transpose(stresses, (1, 0, 2)) / GPa)
    return found


def _rows_of_elements(frames: list[ReferenceFrame]) -> dict[str, Array]:
    symbols = np.concatenate([frame.atoms.get_chemical_symbols() for frame in frames])
    return {str(name): symbols == name for name in np.unique(symbols)}


def errors_of(frames: list[ReferenceFrame], results: list[Result] | str, force: float) -> dict[str, Any]:
    """A functional without results has the same keys, with None."""
    failed = isinstance(results, str)
    solved = [] if isinstance(results, str) else results
    pairs = {} if failed else _pairs(frames, solved)
    errors = {name: pair.error for name, pair in pairs.items()}
    forces, stress = pairs.get("force"), pairs.get("stress")
    return {
        "failure": results if failed else None,
        "force_rmse_eV_per_A": errors.get("force"),
        "relative_force_error": errors["force"] / force if force and not failed else None,
        "force_rmse_by_element_eV_per_A": {
            name: forces and _Pairs(forces.theirs[rows], forces.ours[rows]).error
            for name, rows in _rows_of_elements(frames).items()
        },
        "energy_rmse_eV_per_atom": errors.get("energy"),
        "stress_rmse_GPa": errors.get("stress"),
        "mean_pressure_error_GPa": stress and float(np.mean((stress.theirs - stress.ours)[:, :3])),
        "seconds_per_frame": None if failed else float(np.median([result.seconds for result in solved])),
        "ffts_per_frame": None if failed else float(np.mean([result.ffts for result in solved])),
    }


def compared(frames: list[ReferenceFrame], results: Results) -> dict[str, Any]:
    """The functionals come in the order of their force errors, and those that failed come last."""
    forces = np.concatenate([frame.forces for frame in frames])
    force = float(np.sqrt(np.mean(forces**2)))
    rows = {name: errors_of(frames, found, force) for name, found in results.items()}
    ranking = sorted(rows, key=lambda name: (rows[name]["failure"] is not None, rows[name]["force_rmse_eV_per_A"] or 0))
    return {
        "frames": len(frames),
        "atoms": len(forces),
        "force_rms_eV_per_A": force,
        "best": None if rows[ranking[0]]["failure"] else ranking[0],
        "functionals": {name: rows[name] for name in ranking},
    }


def suspect_labels(frames: list[ReferenceFrame], results: list[Result] | str) -> Iterator[str]:
    """Warnings of labels in an undeclared unit or with the wrong sign, from the best functional's results.

    The pressure is taken off the stress, since a potential's error can give it any sign.
    """
    pairs = {} if isinstance(results, str) else _pairs(frames, results)
    for name in (name for name in _NOISE if name in pairs):
        theirs, ours = pairs[name].theirs.copy(), pairs[name].ours.copy()
        for values in (theirs, ours) if name == "stress" else ():
            values[:, :3] -= values[:, :3].mean(axis=1, keepdims=True)
        overlap, sizes = np.sum(theirs * ours), np.linalg.norm(theirs) * np.linalg.norm(ours)
        if np.sqrt(np.mean(ours**2)) < _NOISE[name] or abs(overlap) <= _CORRELATED * sizes:
            continue
        if not 1 / _WRONG_FACTOR < (factor := overlap / np.sum(ours**2)) < _WRONG_FACTOR:
            unit = "eV/Å" if name == "force" else "eV/Å³, positive in tension"
            yield (
                f"the frames' {name} is about {factor:.3g} times parmaze's, so check its unit and its sign. It is "
                f"taken in {unit}, unless a key such as {name}-unit declares another unit"
            )


def keys_read(summary: dict[str, Any]) -> str:
    """One line that says where the reference came from."""
    return "; ".join(
        f"{name} from {' or '.join(keys)}" if keys else f"no {name}" for name, keys in summary["keys"].items()
    )


def headline(summary: dict[str, Any]) -> str:
    frames = f"{summary['frames']} frame{'s' * (summary['frames'] != 1)}"
    return f"RMS errors on {frames}, whose own RMS force is {summary['force_rms_eV_per_A']:.3g} eV/Å"


def table(summary: dict[str, Any]) -> list[list[str]]:
    """A heading, and a row for each functional. Columns that no row fills are left out."""

    def cells(name: str, row: dict[str, Any]) -> dict[str, str]:
        elements = row["force_rmse_by_element_eV_per_A"]
        energy = row["energy_rmse_eV_per_atom"]
        values = {
            "force (eV/Å)": (row["force_rmse_eV_per_A"], ".3f"),
            "relative": (row["relative_force_error"], ".0%"),
            **{f"on {element}": (error, ".3f") for element, error in elements.items() if len(elements) > 1},
            "energy (meV/atom)": (energy and 1e3 * energy, ".1f"),
            "stress (GPa)": (row["stress_rmse_GPa"], ".2f"),
            "s per frame": (row["seconds_per_frame"], ".2g"),
            "FFTs": (row["ffts_per_frame"], ".0f"),
        }
        shown = {key: "" if value is None else f"{value:{form}}" for key, (value, form) in values.items()}
        return {"kinetic": name, **shown, "": row["failure"] or ""}

    rows = [cells(name, row) for name, row in summary["functionals"].items()]
    columns = [key for key in rows[0] if any(row[key] for row in rows)]
    return [columns, *([row[key] for key in columns] for row in rows)]


def parity_plot(path: Path, frames: list[ReferenceFrame], results: list[Result]) -> Path:
    pairs = _pairs(frames, results)
    figure = Figure(figsize=(3.8 * len(pairs), 3.8), layout="constrained")
    for panel, (name, pair) in zip(figure.subplots(1, len(pairs), squeeze=False)[0], pairs.items(), strict=True):
        groups = _rows_of_elements(frames) if name == "force" else {"": np.ones(len(pair.ours), bool)}
        for label, rows in groups.items():
            panel.plot(pair.theirs[rows].ravel(), pair.ours[rows].ravel(), ".", ms=3 if label else 8, label=label)
        panel.axline((pair.theirs.mean(),) * 2, slope=1, color="0.4", lw=0.8)
        panel.set(xlabel=f"reference {_AXES[name]}", ylabel="parmaze", title=f"RMS error {pair.error:.3g}")
        ends = min(panel.get_xlim()[0], panel.get_ylim()[0]), max(panel.get_xlim()[1], panel.get_ylim()[1])
        panel.set(xlim=ends, ylim=ends)
        panel.locator_params(nbins=4)
    figure.axes[0].legend(markerscale=3)
    return save_figure(figure, path)


def write_report(folder: Path, frames: list[ReferenceFrame], results: Results, summary: dict[str, Any]) -> Path:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("parity-*.png"):
            old.unlink()
    figures = {
        name: parity_plot(folder / f"parity-{name.replace(' ', '')}.png", frames, found)
        for name in summary["functionals"]
        if not isinstance(found := results[name], str)
    }
    notes = "".join(f"<p>{escape(text)}</p>" for text in (keys_read(summary), *summary["warnings"]))
    sections = {headline(summary): html_table(table(summary)), "What was read": notes}
    return html_page(folder / "report.html", "parmaze compare", sections, figures, {})
