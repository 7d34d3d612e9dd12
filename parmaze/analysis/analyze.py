"""`parmaze analyze`: from runs' folders to tables, plots and a report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_masses, atomic_numbers

from parmaze.analysis import thermodynamics
from parmaze.analysis.bond_order import add_bond_order, add_melting_point
from parmaze.analysis.cell import add_cell
from parmaze.analysis.deformation import add_deformation, add_pulling
from parmaze.analysis.dynamic_structure import add_dynamic_structure
from parmaze.analysis.fluctuations import add_responses
from parmaze.analysis.mobility import Mobility
from parmaze.analysis.plots import TITLES, plot
from parmaze.analysis.profiles import Profiles, mean_profile, plot_diagrams, read_profiles
from parmaze.analysis.report import as_html
from parmaze.analysis.results import Results, blank_numbers
from parmaze.analysis.scales import flight_time, spacing_of
from parmaze.analysis.segments import Segment, read_segments
from parmaze.analysis.shock import add_shock_of_cell, add_shock_of_profiles
from parmaze.analysis.slab import add_surface_tension, drop_bulk_numbers, with_own_vacuum
from parmaze.analysis.species import Species
from parmaze.analysis.statistics import LEAST_ROWS, unsettled
from parmaze.analysis.structure import add_pair_distribution, add_structure_factor
from parmaze.analysis.transport import add_transport, even_frames
from parmaze.analysis.viscosity import add_viscosity, correct_diffusion
from parmaze.errors import InputError
from parmaze.io.files import replacing, writing
from parmaze.io.folder import ANALYSIS, SUMMARY, TRAJECTORY, check_writable
from parmaze.io.frames import Frames
from parmaze.units import FS
from parmaze.values.quantities import TIME, Quantity

# The default window is this many fs, or in a hot plasma this many flights from an atom to the next.
_WINDOW, _FLIGHTS = 2000.0, 40


class Choices(NamedTuple):
    """The options of `parmaze analyze`. Times are in fs, and None leaves the choice to the analysis."""

    skip: float | None = None
    window: float | None = None
    axis: int | None = None


def _settled(segment: Segment, skip: float | None) -> Segment:
    """The segment without its equilibration. `skip` counts from the start of a stage, and without
    it the time is found.
    """
    if skip is not None:
        return segment.rows(segment.times >= (segment.start + skip) * (1 - 1e-12))
    if segment.ramps or segment.is_driven or len(segment.times) < LEAST_ROWS:
        return segment
    watched = [segment.table[name] for name in ("potential_eV", "temperature_K", "volume_A3") if name in segment.table]
    return segment.rows(slice(max(map(unsettled, watched)), None))


def _mean_timestep(segment: Segment) -> str | None:
    """The summary has only the last time step of a stage, and an automatic one may have changed before that."""
    last, steps = segment.dynamics.get("timestep"), segment.table.get("step", ())
    if not last or len(steps) < 2:
        return last
    mean = np.ptp(segment.times) / np.ptp(steps)
    return last if np.isclose(mean, TIME.parse(last) / FS, rtol=1e-4) else f"{mean:.5g} fs"


def _what_ran(segment: Segment) -> dict[str, Any]:
    summary, given = segment.summary, segment.summary.get("input", {})
    functional, cutoff = given.get("functional", {}), summary.get("cutoff_Ha")
    names = [*np.atleast_1d(functional.get("kinetic", "perrot")), *np.atleast_1d(functional.get("xc", []))]
    potentials = summary.get("potentials") or {
        element: {"name": entry.get("file")} for element, entry in given.get("pseudopotentials", {}).items()
    }
    return {
        "formula": summary.get("formula"),
        "potentials": {element: Path(str(entry["name"])).name for element, entry in potentials.items()},
        "functional": " + ".join(names) if functional else None,
        "electron_temperature": segment.dynamics.get("electron_temperature", functional.get("temperature")),
        "cutoff": f"{cutoff:.3g} Ha" if cutoff else given.get("grid", {}).get("cutoff"),
        "shape": summary.get("shape"),
        "ensemble": segment.ensemble,
        "timestep": _mean_timestep(segment),
        "electron_coupling": segment.dynamics.get("electron_coupling"),
        "two_temperatures": "absorbed_eV" in segment.table,
        "substeps": segment.dynamics.get("substeps", 1),
        "targets": {key: segment.dynamics.get(key) for key in ("temperature", "pressure") if segment.controls(key)},
        "average_atom": summary.get("average_atom"),
        "accuracy": summary.get("accuracy"),
        "warnings": summary.get("warnings", []),
    }


def _add_from_frames(results: Results, segment: Segment, frames: Frames, species: Species, choices: Choices) -> None:
    add_pair_distribution(results, frames, species)
    add_structure_factor(results, frames, species)
    system = segment.summary.get("input", {}).get("system", {})
    repeat = (1, 1, 1) if "vacuum" in system else system.get("repeat", (1, 1, 1))
    add_cell(results, frames, repeat, segment.controls("pressure"))
    mobility = Mobility(frames, results.numbers["rdf"]["first_peak_A"] or spacing_of(frames))
    add_bond_order(results, frames, None if segment.is_driven else mobility, choices.axis)
    if segment.is_driven:
        return
    window = min(_WINDOW, _FLIGHTS * flight_time(frames, results.numbers["temperature_K"]))
    even, lags = even_frames(results, frames, species, choices.window, window)
    if not (even and add_transport(results, frames, species, mobility, even, lags, choices.window is None)):
        return
    if segment.summary.get("vacuum"):
        results.notes.append("No F(k,t) or speed of sound: the cell has vacuum.")
    else:
        add_dynamic_structure(results, frames, bool(mobility.free.all()), even.first, lags)


def _species(segment: Segment, frames: Frames | None) -> Species:
    """Without a trajectory, only the elements are known."""
    if frames is not None:
        return Species(frames.numbers, frames.masses)
    numbers = np.array([atomic_numbers.get(name, 0) for name in segment.summary.get("potentials", ())], int)
    return Species(numbers, atomic_masses[numbers])


def _add_driving(results: Results, whole: Segment, settled: Segment, profiles: Profiles | None) -> None:
    add_deformation(results, whole)
    add_pulling(results, whole)
    if whole.controls("shock_speed"):
        add_shock_of_cell(results, whole, settled)
    elif whole.is_struck or whole.flows:
        add_shock_of_profiles(results, whole, profiles and profiles.during(whole.start, whole.times[-1]))
    if profiles and (own := profiles.during(settled.times[0], settled.times[-1])) and not whole.is_struck:
        results.tables["slices"] = mean_profile(own)


def analyze_segment(whole: Segment, choices: Choices, profiles: Profiles | None) -> Results | None:
    """The results of one stage, or None if it ends before the time to skip. `profiles` are the whole run's."""
    segment, path = _settled(whole, choices.skip), whole.directory / TRAJECTORY
    if not len(segment.times):
        return None
    frames = Frames(path, segment.times[0], segment.times[-1]) if path.exists() else None
    atoms = segment.summary.get("atoms") if frames is None else frames.atoms
    if not isinstance(atoms, int):
        raise InputError(
            f"{segment.directory} has neither {TRAJECTORY} nor {SUMMARY}, so its number of atoms is unknown"
        )

    skipped, duration = (
        float(segment.times[0] - whole.times[0]) / 1e3,
        float(segment.times[-1] - segment.times[0]) / 1e3,
    )
    results = Results({"directory": str(segment.directory), "stage": segment.name, "atoms": atoms} | _what_ran(segment))
    results.numbers |= {"skipped_ps": skipped, "duration_ps": duration, "frames": len(frames or ())}
    species = _species(segment, frames)
    results.numbers |= blank_numbers(species)
    results.notes += species.notes
    if skipped and choices.skip is None:
        results.notes.append(f"The first {skipped:.3g} ps had not settled, and are left out; --skip sets another time.")
    mass = segment.summary.get("mass_u") if frames is None else float(frames.masses.sum())
    volume = abs(float(np.linalg.det(frames.cells[-1]))) if frames else segment.summary.get("volume_A3")
    thermodynamics.add_means(results, segment, atoms, mass, volume)
    # How the two temperatures or a shock's cell get to their last state is itself a result.
    shows_all = choices.skip is None and ("absorbed_eV" in whole.table or whole.controls("shock_speed"))
    thermodynamics.add_history(results, whole if shows_all else segment, atoms)
    if frames:
        _add_from_frames(results, segment, frames, species, choices)
    else:
        results.notes.append(
            "There are no frames, so no cell, structure, phase or transport; see output.trajectory_every."
        )
    add_responses(results, segment)
    add_viscosity(results, segment)
    add_melting_point(results, segment)
    add_surface_tension(results, segment)
    _add_driving(results, whole, segment, profiles)
    if frames:
        correct_diffusion(results, segment, frames.cells.mean(axis=0))
    return results


def analyze_run(directory: Path, choices: Choices = Choices(), stage: str | None = None) -> list[Results]:  # noqa: B008
    """The results of each stage of a run, or of the one that is named."""
    segments, found = read_segments(directory, stage), []
    profiles = read_profiles(segments[0])
    for segment in map(with_own_vacuum, segments):
        if results := analyze_segment(segment, choices, profiles):
            results.profiles = profiles and profiles.during(segments[0].start, segments[-1].times[-1])
            if segment.summary.get("vacuum"):
                drop_bulk_numbers(results)
            found.append(results)
    if not found:
        what = "every stage of the run" if len(segments) > 1 else f"stage '{stage}' of the run" if stage else "the run"
        raise InputError(f"{what} in {directory} ends before --skip, at {segments[-1].times[-1]:g} fs")
    return found


def _femtoseconds(option: str, text: str | None) -> float | None:
    try:
        return None if text is None else Quantity(TIME.units, True, "non-negative").parse(text) / FS
    except ValueError as error:
        raise InputError(f"{option} {text}: {error}") from None


def _write_tables(output: Path, runs: list[list[Results]]) -> None:
    """Write the CSV files. Those of the first run's last stage have the plain names, and the others are numbered."""
    with writing(output):
        output.mkdir(parents=True, exist_ok=True)
        for name in TITLES:  # An earlier analysis may have had a quantity that this one lacks.
            for ending in ("png", "csv", "run[0-9]*.csv", "stage[0-9]*.csv"):
                for stale in output.glob(f"{name}.{ending}"):
                    stale.unlink()
    for number, stages in enumerate(runs, 1):
        for index, results in enumerate(stages, 1):
            label = f".run{number}" if number > 1 else ""
            if index < len(stages):
                label += f".stage{index}"
            for name, table in results.tables.items():
                with replacing(output / f"{name}{label}.csv") as draft:
                    np.savetxt(
                        draft, np.column_stack([*table.values()]), "%.10g", ",", header=",".join(table), comments=""
                    )


def analyze(
    directories: Sequence[Path],
    skip: str | None,
    window: str | None,
    output: Path | None,
    stage: str | None = None,
    axis: str | None = None,
) -> dict[str, Any]:
    """The numbers of the first run's last stage. Every stage's are under "stages", and every run's under "runs"."""
    choices = Choices(
        _femtoseconds("--skip", skip), _femtoseconds("--window", window) or None, "xyz".index(axis) if axis else None
    )
    output = output or directories[0] / ANALYSIS
    check_writable(output, "--output")
    runs = [analyze_run(directory, choices, stage) for directory in dict.fromkeys(directories)]
    _write_tables(output, runs)
    curves = {
        " ".join([one.numbers["directory"]] * (len(runs) > 1) + [one.numbers["stage"]] * (len(stages) > 1)): one
        for stages in runs
        for one in stages
    }
    figures = {name: output / f"{name}.png" for name in TITLES}
    figures = {
        name: path
        for name, path in figures.items()
        if (plot_diagrams(runs[0][0].profiles, path) if name == "diagrams" else plot(name, curves, path))
    }
    stages = [[results.numbers | {"notes": results.notes} for results in run] for run in runs]
    numbers = [run[-1] | {"stages": run} for run in stages]
    with replacing(output / "report.html") as draft:
        draft.write_text(as_html(numbers, figures), encoding="utf-8", errors="replace")
    return numbers[0] | {"runs": numbers, "report": str(output / "report.html")}
