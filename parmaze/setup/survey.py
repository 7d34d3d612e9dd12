"""The first half of planning, which reads the files and finds the atoms, their potentials, functional and grid."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ase import Atoms

from parmaze.input.settings import Settings
from parmaze.io.checkpoint import Checkpoint
from parmaze.levels.sample import Sample
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.partition import Partition
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.setup.choose_functional import choose_functional
from parmaze.setup.choose_grid import GridChoice, choose_grid
from parmaze.setup.choose_model import read_pseudopotentials
from parmaze.setup.choose_sample import check_not_too_thin, sample_of
from parmaze.setup.restart_checks import Start, newest_checkpoint, start_of
from parmaze.setup.start import fresh_start, outline_start
from parmaze.setup.system import LocalAtoms, Supercell, System


class Survey(NamedTuple):
    """What the files of an input hold, and the choices that need no trial run."""

    system: System
    fingerprint: list[float]
    potentials: dict[str, Pseudopotential]
    functional: Any
    grid: GridChoice
    warnings: list[str]
    advice: list[str]
    """Warnings that no functional can be trusted with this matter."""
    sample: Sample | None
    stored: dict[str, Any]
    """The header of the checkpoint that is to be resumed, if there is one."""
    own: LocalAtoms
    whole: Atoms | None

    @property
    def is_outline(self) -> bool:
        """Whether `own` has only a few atoms, which stand for a system that is not built."""
        return not self.fingerprint


def _survey_of(
    comm: Communicator,
    settings: Settings,
    find_start: Callable[[], tuple[Start, Checkpoint | None]],
    whole: bool,
    known: Mapping[str, Pseudopotential],
) -> Survey:
    """`find_start` runs on the root rank alone. Collective."""
    supercells: list[Supercell] = []

    def read() -> tuple[int, dict[str, Any]]:
        start, checkpoint = find_start()
        supercells.append(start.supercell)
        system = start.supercell.system(start.filled)
        potentials = read_pseudopotentials(settings, system, known)
        functional, advice = choose_functional(settings, system, start.supercell.atoms, potentials, checkpoint)
        sample = sample_of(start.supercell, system) if settings.needs_measurements(True) else None
        if sample and not checkpoint:
            check_not_too_thin(settings, system, sample)
        kept = tuple(checkpoint.header.get("first_shape", checkpoint.header["shape"])) if checkpoint else None
        grid = choose_grid(replace(settings, functional=functional), system, potentials, kept)
        return system.count if start.fingerprint else len(start.supercell.atoms), {
            "system": system,
            "fingerprint": start.fingerprint,
            "potentials": potentials,
            "functional": functional,
            "grid": grid,
            "warnings": start.warnings + grid.warnings + advice,
            "advice": advice,
            "sample": sample,
            "stored": checkpoint.header if checkpoint else {},
        }

    built, found = comm.from_root(read)
    own = Partition(comm, built).from_root(lambda rows: supercells[0].rows(rows))
    return Survey(**found, own=own, whole=comm.from_root(lambda: supercells[0].whole()) if whole else None)


def make_survey(
    comm: Communicator,
    settings: Settings,
    atoms: Atoms | None = None,
    resume: bool = False,
    whole: bool = False,
    known: Mapping[str, Pseudopotential] | None = None,
) -> Survey:
    """Files are read on one rank, and those of the `known` potentials not again. Collective."""

    def find_start() -> tuple[Start, Checkpoint | None]:
        checkpoint = newest_checkpoint(settings.output.directory) if resume else None
        return start_of(settings, checkpoint, lambda: fresh_start(settings, atoms)), checkpoint

    return _survey_of(comm, settings, find_start, whole, known or {})


def outline_survey(comm: Communicator, settings: Settings, atoms: Atoms | None, resume: bool) -> Survey | None:
    """The survey of a large new system, before its atoms are built. Its plan has few of them, and cannot be run.

    It is None for a small system, and for one that goes on from a checkpoint. Collective.
    """
    starts: list[Start] = []

    def has_outline() -> bool:
        if not (resume and newest_checkpoint(settings.output.directory)):
            starts.extend(filter(None, [outline_start(settings, atoms)]))
        return bool(starts)

    return _survey_of(comm, settings, lambda: (starts[0], None), False, {}) if comm.from_root(has_outline) else None
