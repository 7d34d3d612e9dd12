"""`parmaze analyze`: from runs' folders to tables, plots and a report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parmaze.analysis import thermodynamics
from parmaze.analysis.findings import Findings
from parmaze.analysis.plots import TITLES, plot
from parmaze.analysis.report import as_html
from parmaze.analysis.structure import add_pair_distribution, add_structure_factor
from parmaze.analysis.transport import add_transport
from parmaze.errors import InputError
from parmaze.io.files import replacing, writing
from parmaze.io.folder import ANALYSIS, SUMMARY, THERMO, TRAJECTORY, check_writable, read_summary
from parmaze.io.frames import Frames
from parmaze.io.table import read_table
from parmaze.kinds import TIME, Quantity
from parmaze.units import FS


def analyze_run(directory: Path, skip: float = 0.0, window: float | None = None) -> Findings:
    """Times are in fs."""
    if not (directory / THERMO).is_file():
        raise InputError(f"{directory} is not a run's folder: it has no {THERMO}")
    table = read_table(directory / THERMO, thermodynamics.COLUMNS)
    kept = table["time_fs"] >= skip * (1 - 1e-12)
    if not kept.any():
        end = f"ends at {table['time_fs'][-1]:g} fs, before --skip" if len(kept) else "has no steps yet"
        raise InputError(f"the run in {directory} {end}")
    table = {name: column[kept] for name, column in table.items()}
    frames = Frames(directory / TRAJECTORY, skip) if (directory / TRAJECTORY).exists() else None
    atoms = read_summary(directory).get("atoms") if frames is None else frames.atoms
    if not isinstance(atoms, int):
        raise InputError(f"{directory} has neither {TRAJECTORY} nor {SUMMARY}, so its number of atoms is unknown")

    duration = float(table["time_fs"][-1] - table["time_fs"][0]) / 1e3
    findings = Findings(
        {"directory": str(directory), "atoms": atoms, "duration_ps": duration, "frames": len(frames or ())}
    )
    thermodynamics.add_thermodynamics(findings, table, atoms)
    if frames:
        add_pair_distribution(findings, frames)
        add_structure_factor(findings, frames)
        add_transport(findings, frames, window)
    else:
        findings.numbers |= dict.fromkeys(("rdf", "structure_factor", "vacf", "diffusion_cm2_per_s"))
        findings.notes.append("There are no frames, so no structure or transport; see output.trajectory_every.")
    return findings


def _femtoseconds(option: str, text: str) -> float:
    try:
        return Quantity(TIME.units, True, "non-negative").parse(text) / FS
    except ValueError as error:
        raise InputError(f"{option} {text}: {error}") from None


def analyze(directories: Sequence[Path], skip: str, window: str | None, output: Path | None) -> dict[str, Any]:
    """Returns the first run's numbers, with those of every run under "runs"."""
    times = _femtoseconds("--skip", skip), _femtoseconds("--window", window or "0") or None
    output = output or directories[0] / ANALYSIS
    check_writable(output, "--output")
    runs = {str(directory): analyze_run(directory, *times) for directory in directories}
    with writing(output):
        output.mkdir(parents=True, exist_ok=True)
        for name in TITLES:  # An earlier analysis may have had a quantity that this one lacks.
            for stale in (output / f"{name}.png", output / f"{name}.csv", *output.glob(f"{name}.run[0-9]*.csv")):
                stale.unlink(missing_ok=True)
    for number, findings in enumerate(runs.values(), 1):
        for name, table in findings.tables.items():
            with replacing(output / (f"{name}.run{number}.csv" if number > 1 else f"{name}.csv")) as draft:
                np.savetxt(
                    draft, np.column_stack(list(table.values())), "%.10g", ",", header=",".join(table), comments=""
                )
    figures = {name: path for name in TITLES if plot(name, runs, path := output / f"{name}.png")}
    numbers = [findings.numbers | {"notes": findings.notes} for findings in runs.values()]
    with replacing(output / "report.html") as draft:
        draft.write_text(as_html(numbers, figures), encoding="utf-8", errors="replace")
    return numbers[0] | {"runs": numbers, "report": str(output / "report.html")}
