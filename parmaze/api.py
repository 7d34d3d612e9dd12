"""The functions that scripts call: `run` for molecular dynamics, `scan` for many states, `compare` for a functional's
errors, `fit` for potentials, and `read_input` to start from an input file.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ase import Atoms
from mpi4py import MPI

from parmaze.errors import InputError
from parmaze.input.load import Source, load_document, load_settings
from parmaze.input.parse import parse_settings, show_given
from parmaze.input.settings import Settings
from parmaze.job.observer import Observer, Step
from parmaze.job.stop import StopRequest
from parmaze.md.simulation import Simulation
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.threads import single_threaded
from parmaze.setup.plan import make_plan


def _loaded(ranks: Communicator, source: Source, needs_potentials: bool = True) -> Settings:
    """A dictionary may hold a function, which cannot be sent to other ranks. Collective."""
    reader = ranks.on_each if isinstance(source, Mapping) else ranks.from_root
    return reader(lambda: load_settings(source, needs_potentials=needs_potentials))


def _check_every(every: int) -> None:
    if not isinstance(every, int) or every < 1:
        raise InputError(f"every must be a positive whole number, not {every!r}")


def run(
    settings: str | os.PathLike[str] | Mapping[str, Any],
    *,
    atoms: Atoms | None = None,
    callback: Callable[[Step], object] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
    extra: Any = None,
) -> dict[str, Any]:
    """Run molecular dynamics, as `parmaze run` does. Every rank of `comm` must call it.

    Args:
        settings: An input file, or a dictionary of its sections.
        atoms: Stands in for the structure or the crystal of `[system]`.
        callback: Is given a `Step` on every rank after each step, step 0 included. If it returns True, the run stops
            with a checkpoint, as it does on SIGTERM, SIGINT or SIGUSR1. It cannot change the run's atoms: a change
            to its copy of them is refused with a warning, and the run goes on.
        resume: Go on from the checkpoint in the output folder, or start if there is none.
        overwrite: Replace an earlier run in that folder.
        comm: The ranks that share the run. By default, all of them.
        extra: An ASE calculator, whose energy, forces and stress are added. Every rank calls its own with all atoms.
            A resume needs it again.

    Returns:
        The content of `summary.json`.
    """
    ranks, stop, observer = Communicator(comm), StopRequest(), Observer()
    with single_threaded():
        whole = callback is not None or extra is not None
        plan = make_plan(ranks, _loaded(ranks, settings), atoms, resume=resume, whole=whole).require_memory()
        plan = plan if extra is None else plan.with_extra(extra)
        for warning in plan.warnings if ranks.is_root else ():
            observer.warn(warning)
        stop.listen()
        try:
            return Simulation(ranks, plan, observer, stop, callback).run(resume, overwrite)
        finally:
            stop.release()


def scan(
    settings: str | os.PathLike[str] | Mapping[str, Any],
    *,
    resume: bool = False,
    overwrite: bool = False,
    index: int | None = None,
    comm: MPI.Intracomm | None = None,
) -> dict[str, Any]:
    """Run every combination of the values in `[scan]`, as `parmaze scan` does. Every rank of `comm` must call it.

    Args:
        settings: An input file, or a dictionary of its sections.
        resume: Run only the states that are not finished.
        overwrite: Run all of them anew.
        index: Run only this state, counted from 0, and gather nothing.
        comm: The ranks that share the scan. By default, all of them.

    Returns:
        What `parmaze scan --json` prints: the `status`, the `rows` of `scan.csv`, the points of the `hugoniot`, and
        the states that are `missing`, each with its reason. `starts` has each variant's state before the shock, and
        `hugoniot_missing` the points that were not found.
    """
    from parmaze.scans.scan import ScanObserver, run_scan

    stop, choices = StopRequest(), {"resume": resume, "overwrite": overwrite}
    with single_threaded():
        stop.listen()
        try:
            return run_scan(
                Communicator(comm), settings, (), ScanObserver(), stop, **choices, index=index, ranks_per_state=None
            )
        finally:
            stop.release()


def compare(
    settings: str | os.PathLike[str] | Mapping[str, Any],
    frames: str | os.PathLike[str],
    *,
    kinetic: str | Sequence[str] = (),
    format: str | None = None,
    every: int = 1,
    forces_key: str | None = None,
    energy_key: str | None = None,
    stress_key: str | None = None,
    virial_key: str | None = None,
    output: str | os.PathLike[str] | None = None,
    comm: MPI.Intracomm | None = None,
) -> dict[str, Any]:
    """Rank functionals on another code's frames, as `parmaze compare` does. Every rank of `comm` must call it.

    Args:
        settings: An input file, or a dictionary of its sections. It needs no `[system]`.
        frames: A file of frames with forces, in any format that a structure may have.
        kinetic: The functionals to compare. By default, all that suit the matter.
        format: ASE's name for the file's format, if its content does not tell.
        every: Take only every so many frames.
        forces_key: The frames' key for the reference forces, such as "REF_forces". By default it is found.
        energy_key: Their key for the reference energy.
        stress_key: Their key for the reference stress, which is positive in tension.
        virial_key: Their key for the reference virial, which is minus the volume times the stress.
        output: The folder for the report. By default, `compare` in `output.directory`.
        comm: The ranks that share the frames. By default, all of them.

    Returns:
        What `parmaze compare --json` prints: the errors of the `functionals`, the `best` of them, the `keys` that were
        read, and the frames that were `left_out`.
    """
    from parmaze.io.labels import Keys
    from parmaze.tasks import compare as task

    _check_every(every)
    ranks, keys = Communicator(comm), Keys(forces_key, energy_key, stress_key, virial_key)
    names, folder = [kinetic] if isinstance(kinetic, str) else kinetic, None if output is None else Path(output)
    with single_threaded():
        request = task.Request(Path(frames), names, format, every, folder, keys)
        return task.compare(ranks, _loaded(ranks, settings), request, Observer().warn, lambda name: None)


def fit(
    settings: str | os.PathLike[str] | Mapping[str, Any],
    frames: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    test: str | os.PathLike[str] | None = None,
    kinetic: str | Sequence[str] = (),
    format: str | None = None,
    every: int = 1,
    forces_key: str | None = None,
    energy_key: str | None = None,
    stress_key: str | None = None,
    virial_key: str | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    comm: MPI.Intracomm | None = None,
) -> dict[str, Any]:
    """Fit local potentials to another code's frames, as `parmaze fit` does. Every rank of `comm` must call it.

    Args:
        settings: An input file, or a dictionary of its sections, which may be empty. Each element that it gives no
            potential for is fitted.
        frames: A file of frames with forces, as for `compare`, or a list of such files.
        test: A file of frames to hold back. By default, a quarter of `frames` is.
        kinetic: The functionals to choose from. By default, the input's, or else the best that is stable.
        format: As for `compare`.
        every: Likewise.
        forces_key: Likewise.
        energy_key: Likewise.
        stress_key: Likewise.
        virial_key: Likewise.
        output: The folder for the potentials and the report. By default, `fit` in `output.directory`.
        overwrite: Replace potentials in that folder.
        comm: The ranks that share the frames. By default, all of them.

    Returns:
        What `parmaze fit --json` prints: each element's file in `potentials`, their `functional`, the errors, and
        whether the result is `trusted`.
    """
    from parmaze.fitting import fit as task
    from parmaze.io.labels import Keys

    _check_every(every)
    files: list[Any] = list(frames) if isinstance(frames, list | tuple) else [frames]
    if not (files and all(isinstance(file, str | os.PathLike) for file in files)):
        raise InputError("frames must name a file, or a list of files; write ASE's atoms to one with ase.io.write")
    ranks, keys = Communicator(comm), Keys(forces_key, energy_key, stress_key, virial_key)
    held_back, folder = (None if path is None else Path(path) for path in (test, output))
    names = [kinetic] if isinstance(kinetic, str) else kinetic
    with single_threaded():
        request = task.Request(list(map(Path, files)), held_back, names, format, every, folder, keys, overwrite)
        return task.fit(ranks, _loaded(ranks, settings, False), request, Observer().warn, lambda text: None)


def read_input(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The sections of an input file, checked, for a script to change and give to `run`.

    Keys have one spelling, and paths are absolute. A value with a unit is a string in the first unit that the input
    reference lists for it, such as "125000 K", "0.04 fs" or "1 GPa".
    """
    document, base = load_document(path)
    lists = {name: table for name, table in document.items() if name.lower() == "scan"}
    return show_given(parse_settings(document, base)) | lists
