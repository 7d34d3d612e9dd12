"""Every check and every automatic choice, made before a grid is allocated or a file is written."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from ase import Atoms

from parmaze.arrays import Array
from parmaze.driver import stored
from parmaze.driver.cautions import dynamics_cautions, model_cautions
from parmaze.driver.choice_of_grid import GridChoice, choose_grid
from parmaze.driver.choice_of_model import choose_model, choose_terms, read_pseudopotentials
from parmaze.driver.geometry import check_atoms, filled_share
from parmaze.driver.matter import Matter, Rows, Source
from parmaze.driver.memory import bytes_per_rank, fit_to_memory, with_history
from parmaze.errors import InputError
from parmaze.grid.layout import process_mesh
from parmaze.io.checkpoint import Checkpoint
from parmaze.io.structures.read import load_atoms
from parmaze.parallel.share import Share
from parmaze.parallel.team import Team
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.settings.schema import Settings
from parmaze.solvers.model import Model


@dataclass(frozen=True)
class Plan:
    settings: Settings
    matter: Matter
    own: Rows
    """This rank's atoms."""
    whole: Atoms | None
    """All of them, if they were asked for."""
    fingerprint: list[float]
    model: Model
    force_error: float
    ranks: int
    mesh: tuple[int, int]
    memory_per_rank: int
    shortage: str | None
    """Why it does not fit the memory at hand, if it does not."""
    warnings: list[str]

    @property
    def cell(self) -> Array:
        return self.matter.cell

    def require_memory(self) -> "Plan":
        if self.shortage is not None:
            raise InputError(self.shortage)
        return self


class _Findings(NamedTuple):
    """What the root reads and decides for all."""

    matter: Matter
    fingerprint: list[float]
    potentials: dict[str, Pseudopotential]
    grid: GridChoice
    warnings: list[str]


def _fresh_start(settings: Settings, atoms: Atoms | None) -> stored.Start:
    loaded = load_atoms(settings.system, settings.pseudopotentials, atoms)
    hottest = max(*settings.electron_temperatures, *(settings.schedule[0].temperature or [0.0]))
    check_atoms(loaded, settings.pseudopotentials, hottest)
    source, name = Source(loaded, settings.system.repeat), settings.system.structure if atoms is None else None
    notes = loaded.info["parmaze_notes"] + ["it is not marked periodic along every axis, but is treated so"] * (
        not loaded.pbc.all()
    )
    warnings = [f"{f'structure file {name}' if name else 'the structure'}: {note}" for note in notes]
    return stored.Start(
        source, filled_share(loaded, any(settings.electron_temperatures)), source.fingerprint(), warnings
    )


def _find(settings: Settings, start: stored.Start, checkpoint: Checkpoint | None) -> _Findings:
    matter = start.source.matter(start.filled)
    potentials = read_pseudopotentials(settings, matter)
    grid = choose_grid(settings, matter, potentials, tuple(checkpoint.header["shape"]) if checkpoint else None)
    return _Findings(matter, start.fingerprint, potentials, grid, start.warnings + grid.warnings)


def make_plan(
    team: Team,
    settings: Settings,
    atoms: Atoms | None = None,
    ranks: int | None = None,
    purpose: str = "run",
    resume: bool = False,
    whole: bool = False,
) -> Plan:
    """Collective. Files are read on one rank. The purpose is "run", "relax" or "energy"."""
    sources: list[Source] = []

    def read() -> _Findings:
        checkpoint = stored.newest(settings.output.directory) if resume else None
        start = stored.start_of(settings, checkpoint, lambda: _fresh_start(settings, atoms))
        sources.append(start.source)
        return _find(settings, start, checkpoint)

    found, ranks = team.from_root(read), ranks or team.size
    matter, settings = found.matter, replace(settings, grid=replace(settings.grid, cutoff=found.grid.cutoff))
    own = Share(team, matter.count).from_root(lambda rows: sources[0].rows(rows))
    template = team.from_root(lambda: sources[0].whole()) if whole else None
    sources.clear()

    terms_at = team.on_each(lambda: choose_terms(settings, matter, found.potentials))
    model = choose_model(settings, matter, own.numbers, found.potentials, terms_at, found.grid.shape)
    mesh = process_mesh(model.shape, ranks, model.decomposition)
    if purpose == "energy":
        model = with_history(model, 1)
    fitted, shortage = fit_to_memory(team, settings, model, matter.cell, ranks)
    warnings = found.warnings + team.from_root(lambda: model_cautions(settings, matter, model))
    warnings += dynamics_cautions(settings, matter, model) if purpose == "run" else []
    if fitted.options.predictor == "auto" and fitted.options.history < model.options.history:
        warnings.append(f"memory is short, so the predictor keeps only {fitted.options.history} densities")
    memory = bytes_per_rank(fitted, mesh)
    return Plan(
        settings,
        matter,
        own,
        template,
        found.fingerprint,
        fitted,
        found.grid.error,
        ranks,
        mesh,
        memory,
        shortage,
        warnings,
    )
