"""`parmaze compare`: each kinetic functional's results on frames that carry another code's.

The frames of a Kohn-Sham code are small, so each is solved on one rank, and the ranks share the frames.
"""

import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ase.stress import full_3x3_to_voigt_6_stress
from mpi4py import MPI

from parmaze.analysis.comparison import Result, compared, suspect_labels, write_report
from parmaze.errors import InputError, RunError
from parmaze.functionals.advice import candidates
from parmaze.functionals.catalogue import KINETIC, declared_parameters
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.input.schema import Accuracy, GridSettings, SolverSettings, SystemSettings
from parmaze.input.settings import Settings
from parmaze.io.folder import check_writable
from parmaze.io.labels import Keys
from parmaze.io.reference_frames import ReferenceFrame, read_reference
from parmaze.parallel.communicator import Communicator
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.setup.choose_model import choose_terms
from parmaze.setup.plan import plan_from
from parmaze.setup.survey import Survey, make_survey
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.units import ANGSTROM, EV

# It leaves the forces right to 10⁻⁴ eV/Å, far below any functional's error.
_TOLERANCE = 1e-5
# All functionals get the grid that this one needs, which is a little finer than most do.
_GRID_FUNCTIONAL = "lkt"
_Task = tuple[ReferenceFrame, GridSettings]


class Request(NamedTuple):
    """The command's options."""

    frames: Path
    kinetic: Sequence[str] = ()
    format: str | None = None
    every: int = 1
    output: Path | None = None
    keys: Keys = Keys()


def converged(settings: Settings) -> Settings:
    """The input's model alone. Unless it gives a grid, that is converged, so that the errors are the functional's."""
    system = SystemSettings(external_potential=settings.system.external_potential)
    tolerance = settings.solver.tolerance if "solver.tolerance" in settings.given else _TOLERANCE
    solver = SolverSettings(tolerance=_TOLERANCE if tolerance == "auto" else tolerance)
    grid = settings.grid if settings.grid.shape else replace(settings.grid, cutoff=settings.grid.cutoff or "auto")
    given = tuple(key for key in settings.given if not key.startswith("solver."))
    return replace(settings, system=system, solver=solver, grid=grid, accuracy=Accuracy(), given=given)


def with_kinetic(settings: Settings, name: str) -> Settings:
    """The input's parameters stay with its own functional. The bulk's density and the kernel's form serve all."""
    if name == " + ".join(settings.functional.kinetic or ()):
        return settings
    kept: dict[str, Any] = {}
    for key, declarations in declared_parameters().items():
        takes = any(name in names for names in declarations.values())
        shared = key in ("reference_density", "kernel") or settings.functional.kinetic is None
        kept[key] = getattr(settings.functional, key) if takes and shared else None
    if name in ("hc", "revhc"):  # With the other gradient, their solves have many close minima.
        kept["hc_gradient"] = kept["hc_gradient"] or "sqrt-density"
    return replace(settings, functional=replace(settings.functional, kinetic=(name,), **kept))


class Comparison:
    """This rank's calculations."""

    def __init__(self, settings: Settings, potentials: Mapping[str, Pseudopotential] | None = None) -> None:
        """Any `potentials` stand in for those that the settings name."""
        self._settings, self._comm = converged(settings), Communicator(MPI.COMM_SELF)
        self._potentials = dict(potentials or {})
        self.warnings: list[tuple[str, str]] = []
        """Each with the functional that got it."""

    def _survey(self, settings: Settings, frame: ReferenceFrame) -> Survey:
        try:
            survey = make_survey(self._comm, settings, frame.atoms, known=self._potentials)
        except InputError as error:
            raise InputError(f"frame {frame.number}: {error}") from None
        self._potentials |= survey.potentials
        return survey

    def prepare(self, frames: list[ReferenceFrame], asked: Sequence[str]) -> tuple[list[str], list[_Task]]:
        """The functionals to compare, and the frames with their grids.

        What cannot serve is refused before any solve.
        """
        settings = self._settings
        surveys = [self._survey(with_kinetic(settings, _GRID_FUNCTIONAL), frame) for frame in frames]
        for name in set(asked) - set(KINETIC):
            choose_terms(with_kinetic(settings, name), surveys[0].system, surveys[0].potentials)
        elements = {name for survey in surveys for name in survey.system.counts}
        vacuum, hot = any(survey.system.vacuum for survey in surveys), settings.electron_temperatures[0] > 0
        suited = candidates(elements, vacuum, hot, FunctionalInput(vars(settings.functional)))
        own = [" + ".join(settings.functional.kinetic)] if settings.functional.kinetic else []
        grids = [replace(settings.grid, cutoff=None, shape=survey.grid.shape) for survey in surveys]
        if settings.average_atoms:  # They exist for semilocal functionals only, and a trial run chooses the grid.
            suited, grids = ["tfvw", "lkt", "vt84f"], [settings.grid] * len(frames)
        return list(dict.fromkeys(asked or own + suited)), list(zip(frames, grids, strict=True))

    def _solve(self, name: str, frame: ReferenceFrame, grid: GridSettings) -> Result:
        settings = replace(with_kinetic(self._settings, name), grid=grid)
        survey = self._survey(settings, frame)
        plan = plan_from(self._comm, settings, survey, "energy").require_memory()
        self.warnings += [(name, text) for text in plan.warnings if text not in survey.advice]
        with closing(BornOppenheimerSurface(self._comm, plan.model, plan.cell)) as surface:
            self._comm.clock.reset()
            start = time.perf_counter()
            point = surface.solve(plan.own.positions * ANGSTROM, plan.cell)
            seconds, ffts = time.perf_counter() - start, self._comm.clock.counts["ffts"]
            stress = full_3x3_to_voigt_6_stress(surface.stress()) / (EV / ANGSTROM**3)
        return Result(point.forces / (EV / ANGSTROM), point.energy / EV, stress, seconds, ffts)

    def results(self, name: str, tasks: list[_Task]) -> list[Result] | str:
        """One for each frame, or else why this functional has none."""
        found = []
        for frame, grid in tasks:
            try:
                found.append(self._solve(name, frame, grid))
            except (InputError, RunError) as error:
                cause = re.split(r"[.;] ", str(error).removeprefix(f"frame {frame.number}: "))[0]
                return f"{'refused' if isinstance(error, InputError) else 'collapses'} in frame {frame.number}: {cause}"
        return found


def all_results(
    comm: Communicator, work: Comparison, names: list[str], tasks: list[_Task], done: Callable[[str], None]
) -> dict[str, list[Result] | str]:
    """The ranks share the frames. With more ranks than frames, several functionals run side by side."""
    results: dict[str, list[Result] | str] = {}
    side_by_side = max(comm.size // len(tasks), 1)
    sharers = comm.size // side_by_side
    own_place, own_share = divmod(comm.rank, sharers)
    for first in range(0, len(names), side_by_side):
        batch = names[first : first + side_by_side]
        parts = comm.gather(work.results(batch[own_place], tasks[own_share::sharers]) if own_place < len(batch) else [])
        for place, name in enumerate(batch):
            shares: list[Any] = parts[place * sharers : (place + 1) * sharers]
            failure = next((share for share in shares if isinstance(share, str)), None)
            results[name] = failure or [shares[index % sharers][index // sharers] for index in range(len(tasks))]
            if comm.is_root:
                done(name)
    return results


def _each_once(warnings: list[tuple[str, str]], functionals: int) -> Iterator[str]:
    """Warnings that differ only in their figures are one. It names its functionals, unless all got it."""
    kinds: dict[str, dict[str, str]] = {}
    for name, text in warnings:
        kinds.setdefault(re.sub(r"[\d.]+", "", text), {}).setdefault(name, text)
    for texts in kinds.values():
        text = next(iter(texts.values()))
        yield text if len(texts) == functionals or text.startswith(tuple(texts)) else f"with {', '.join(texts)}: {text}"


def compare(
    comm: Communicator, settings: Settings, request: Request, warn: Callable[[str], None], done: Callable[[str], None]
) -> dict[str, Any]:
    """What `--json` prints. `warn`, and `done` with each functional's name, are called on the root. Collective."""
    folder, work = request.output or settings.output.directory / "compare", Comparison(settings)
    comm.from_root(lambda: check_writable(folder))
    reference = comm.from_root(
        lambda: read_reference(request.frames, settings, request.format, request.keys, request.every)
    )
    frames = reference.frames
    names, tasks = comm.from_root(lambda: work.prepare(frames, [name.strip().lower() for name in request.kinetic]))
    results = all_results(comm, work, names, tasks, done)
    if all(isinstance(found, str) and found.startswith("refused") for found in results.values()):
        raise InputError(f"{names[0]} is {results[names[0]]}")
    summary: dict[str, Any] = compared(frames, results) | {"keys": reference.keys, "left_out": reference.left_out}
    notes = [*reference.warnings, *suspect_labels(frames, results.get(summary["best"], ""))]
    notes += _each_once([entry for own in comm.gather(work.warnings) for entry in own], len(names))
    for text in notes if comm.is_root else ():
        warn(text)
    summary["warnings"] = notes
    return summary | {"report": str(comm.from_root(lambda: write_report(folder, frames, results, summary)))}
