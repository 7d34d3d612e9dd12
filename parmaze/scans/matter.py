"""Whether the files that an input names still hold the matter with which a state was run.

They are known by the fingerprints of their content that a checkpoint has, so a file may move or be saved anew.
"""

import hashlib
import json
from collections.abc import Callable, Hashable
from contextlib import suppress
from pathlib import Path

from ase import Atoms
from mpi4py import MPI

from parmaze.errors import InputError
from parmaze.input.settings import Settings
from parmaze.io.folder import read_summary
from parmaze.io.structures.crystal import repeat_of
from parmaze.io.structures.read import load_atoms
from parmaze.parallel.communicator import Communicator
from parmaze.potentials.read import known_name, read_pseudopotential
from parmaze.scans.outcome import RESULT, Fingerprints
from parmaze.setup.external import KEY as EXTERNAL
from parmaze.setup.external import external_potential
from parmaze.setup.plan import Plan
from parmaze.setup.restart_checks import newest_checkpoint, potential_fingerprints, same
from parmaze.setup.system import Supercell

STRUCTURE = "system.structure"


def fingerprints_of(plan: Plan) -> Fingerprints:
    """The fingerprints of a run, under the names that its checkpoint gives them."""
    return {"system": plan.fingerprint} | potential_fingerprints(plan.given.model)


def atoms_at_rest(settings: Settings) -> Atoms:
    """The atoms of the input's structure file, without their velocities."""
    atoms = load_atoms(settings.system, settings.pseudopotentials)
    atoms.set_momenta(0 * atoms.positions)
    return atoms


def _files(settings: Settings) -> dict[str, Path]:
    """The user's own files that make the matter, by their keys."""
    named = {STRUCTURE: settings.system.structure, EXTERNAL: settings.system.external_potential}
    named |= {f"pseudopotentials.{element}": entry.file for element, entry in settings.pseudopotentials.items()}
    return {key: path for key, path in named.items() if isinstance(path, Path) and not known_name(str(path))}


def _stored_fingerprints(folder: Path) -> Fingerprints | None:
    """Those of the run in this folder. The results of parmaze 0.2 have them only in their checkpoints."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return dict(json.loads((folder / RESULT).read_bytes())["fingerprints"])
    with suppress(InputError):  # The run itself refuses a checkpoint of a later format.
        if checkpoint := newest_checkpoint(folder):
            return dict(checkpoint.header["fingerprints"])
    return None


def _edited_without_fingerprints(folder: Path, key: str, file: Path) -> bool:
    """For a run that finished with no checkpoint. Its summary has a hash of each potential, and none of other files."""
    summary = read_summary(folder)
    if summary.get("status") != "finished" or not file.is_file():
        return False
    if not key.startswith("pseudopotentials."):
        return file.stat().st_mtime > max(path.stat().st_mtime for path in folder.iterdir())
    stored = summary.get("potentials", {}).get(key.partition(".")[2], {}).get("sha256")
    return stored not in (None, hashlib.sha256(file.read_bytes()).hexdigest())


class PresentMatter:
    """The content of the input's files as it is now. Each is read when it is first needed."""

    def __init__(self) -> None:
        self._known: dict[Hashable, list[float] | None] = {}
        self.unreadable: list[InputError] = []

    def edited_since(self, folder: Path, settings: Settings, at_rest: bool) -> str | None:
        """The key of a file that no longer holds what the run in this folder had.

        A file that cannot be read does not count, since a run goes on from its checkpoint without its structure.
        """
        if not (files := _files(settings)):
            return None
        if (stored := _stored_fingerprints(folder)) is None:
            return next((key for key, file in files.items() if _edited_without_fingerprints(folder, key, file)), None)
        for key in files:
            before = stored.get("system" if key == STRUCTURE else key)
            if before and (now := self._fingerprint(key, settings, at_rest)) and not same(before, now):
                return key
        return None

    def _fingerprint(self, key: str, settings: Settings, at_rest: bool) -> list[float] | None:
        if key in (STRUCTURE, EXTERNAL):
            return self._once((key, settings.system, at_rest), lambda: _of_cell(key, settings, at_rest))
        entry = settings.pseudopotentials[element := key.partition(".")[2]]
        return self._once((key, entry), lambda: list(map(float, read_pseudopotential(element, entry).fingerprint())))

    def _once(self, name: Hashable, read: Callable[[], list[float]]) -> list[float] | None:
        if name not in self._known:
            try:
                self._known[name] = read()
            except InputError as error:
                self._known[name] = None
                self.unreadable.append(error)
        return self._known[name]


def _of_cell(key: str, settings: Settings, at_rest: bool) -> list[float]:
    """The fingerprint of the atoms, or of the external potential in their cell."""
    system = settings.system
    atoms = atoms_at_rest(settings) if at_rest else load_atoms(system, settings.pseudopotentials)
    supercell = Supercell(atoms, (1, 1, 1) if system.crystal and system.composition else repeat_of(system))
    if key == STRUCTURE:
        return supercell.fingerprint()
    external = external_potential(Communicator(MPI.COMM_SELF), settings, supercell.system(1.0).cell, "energy", {})
    assert external is not None
    return external.fingerprint
