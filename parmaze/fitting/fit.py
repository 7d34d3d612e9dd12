"""`parmaze fit` from its input to its files."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parmaze.fitting.files import check_folder, potential_file, write_model, write_potentials
from parmaze.fitting.finish import Outcome, best_stable
from parmaze.fitting.judge import judge, pressure_source
from parmaze.fitting.problem import Problem, Request, read_problem
from parmaze.fitting.report import write_report
from parmaze.fitting.scores import score
from parmaze.fitting.search import Candidate, Search
from parmaze.input.settings import Settings
from parmaze.parallel.communicator import Communicator
from parmaze.setup.fitted import functional_keys
from parmaze.units import ANGSTROM, EV, GPA, KELVIN, KG_PER_M3


def _tried(candidate: Candidate) -> dict[str, Any]:
    return {
        "kinetic": candidate.kinetic,
        "valences": candidate.valences,
        "error_eV_per_A": None if candidate.failure else candidate.error / (EV / ANGSTROM),
        "failure": candidate.failure,
    }


def _runs(problem: Problem, outcome: Outcome) -> dict[str, Any]:
    """The keys of the result that tell of the trial run, and of that at the known density."""
    trial, known, density = outcome.trial, outcome.at_density, problem.settings.fit.density or 0.0
    return {
        "trial": {
            "stable": trial.failure is None,
            "temperature_K": trial.temperature / KELVIN,
            "time_ps": trial.picoseconds,
        },
        "known_density": known
        and {
            "density_g_cm3": density / (1e3 * KG_PER_M3),
            "temperature_K": known.temperature / KELVIN,
            "formula": known.atoms and known.atoms.get_chemical_formula(empirical=True),
            "pressure_GPa": known.atoms and known.pressure / GPA,
            "pressure_GPa_error": known.atoms and known.pressure_error / GPA,
        },
    }


def fit(
    comm: Communicator, settings: Settings, request: Request, warn: Callable[[str], None], tell: Callable[[str], None]
) -> dict[str, Any]:
    """What `--json` prints. `warn`, and `tell` with lines of progress, are called on the root. Collective."""
    warn, tell = (warn, tell) if comm.is_root else (lambda text: None,) * 2
    folder, problem = (
        request.output or settings.output.directory / "fit",
        comm.from_root(lambda: read_problem(settings, request)),
    )
    comm.from_root(lambda: check_folder(folder, problem.valences, request.overwrite))
    for text in problem.warnings:
        warn(text)
    with np.errstate(all="ignore"):  # A step that makes the density collapse is caught, and shortened.
        search = Search(comm, problem, [name.strip().lower() for name in request.kinetic], tell)
        outcome, passed_over = best_stable(comm, problem, search, tell)
        tell("measuring the errors on converged grids")
        fitted, held_back = (score(comm, problem, outcome, frames) for frames in (problem.fitted, problem.held_back))
    candidate = outcome.candidate
    records, warnings = judge(problem, outcome, fitted, held_back, passed_over)
    warnings += comm.from_root(lambda: write_potentials(folder, candidate, records))
    for text in warnings:
        warn(text)

    sets, functional = {"train": fitted.as_json(), "test": held_back.as_json()}, functional_keys(candidate.settings)
    summary = {
        "potentials": {name: str(potential_file(folder, name)) for name in records},
        "functional": functional,
        **{f"{name}_force_rmse_eV_per_A": own and own["after"]["force_rmse_eV_per_A"] for name, own in sets.items()},
        "trusted": not any(record.doubt for record in records.values()),
        "pressure": pressure_source(problem),
        "elements": {name: {"valence": candidate.valences[name], **own._asdict()} for name, own in records.items()},
        **sets,
        **_runs(problem, outcome),
        "tried": [_tried(own) for own in search.tried],
        "passed_over": {name: reason for name, reason in passed_over.items() if name != candidate.kinetic},
        "frames": len(problem.reference.frames) + (len(problem.held_back) if request.test else 0),
        "keys": problem.reference.keys,
        "left_out": problem.reference.left_out,
        "warnings": problem.warnings + warnings,
        "input": str(comm.from_root(lambda: write_model(folder, candidate, functional))),
    }
    return summary | {
        "report": str(comm.from_root(lambda: write_report(folder, candidate, fitted, held_back, summary)))
    }
