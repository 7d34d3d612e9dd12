"""Runs the states of a scan side by side, on groups of ranks.

A group takes the next state that no other has taken, by making a folder of that state's number. That is atomic on any
file system, and needs no rank to hand out the work.
"""

import gc
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from parmaze.errors import InputError, ParmazeError
from parmaze.input.settings import Settings
from parmaze.io.files import writing
from parmaze.io.folder import results_in
from parmaze.job.observer import Observer
from parmaze.job.stop import StopRequest
from parmaze.md.simulation import Simulation
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.interruptible import sharing_memory_errors
from parmaze.parallel.memory import available_per_rank
from parmaze.scans.matter import atoms_at_rest, fingerprints_of
from parmaze.scans.measure import measure
from parmaze.scans.outcome import RESULT, Outcome, outcome_of, store_outcome
from parmaze.scans.state import ScanState
from parmaze.setup.plan import make_plan

_TAKEN = ".taken"
# A state's folder has this file while the state runs, so it stays there if the system kills the job.
_RUNNING = ".running"
_OUT_OF_MEMORY = "it ran out of memory; use more nodes, fewer atoms or a coarser grid"
Report = Callable[[ScanState, Outcome, float], None]
"""Is told of each state's outcome and of the seconds that it took, on the first rank of its group."""


def _simulate(comm: Communicator, state: ScanState, settings: Settings, stop: StopRequest, overwrite: bool) -> Outcome:
    observer = Observer(deaf=True)
    try:
        atoms = comm.from_root(lambda: atoms_at_rest(settings)) if state.at_rest else None
        plan = make_plan(comm, settings, atoms, resume=not overwrite)
        if plan.shortage is not None:
            return {"status": "failed", "reason": plan.shortage, "out_of_memory": True}
        observer.warnings += plan.warnings
        if Simulation(comm, plan, observer, stop).run(not overwrite, overwrite)["status"] != "finished":
            return {"status": "stopped"}
        row = comm.from_root(lambda: measure(state.folder))
    except ParmazeError as error:
        return {"status": "failed", "reason": str(error)}
    return {"status": "finished", "row": row, "fingerprints": fingerprints_of(plan)}


def _run_state(comm: Communicator, state: ScanState, settings: Settings, stop: StopRequest, overwrite: bool) -> Outcome:
    """Collective over its group. A failure is stored and returned, and not raised."""
    with suppress(OSError):  # The run itself reports a folder that cannot be written.
        if comm.is_root:
            state.folder.mkdir(parents=True, exist_ok=True)
            (state.folder / _RUNNING).touch()
    try:
        with sharing_memory_errors(comm) as own:
            outcome = _simulate(own, state, settings, stop, overwrite)
    except MemoryError:
        outcome = {"status": "failed", "reason": _OUT_OF_MEMORY, "out_of_memory": True}
    if outcome.get("out_of_memory"):
        gc.collect()  # The abandoned run's arrays are in reference cycles.
    try:
        if outcome["status"] != "stopped":
            comm.from_root(lambda: store_outcome(state, outcome))
    except ParmazeError as error:
        outcome = {"status": "failed", "reason": str(error)}
    with suppress(OSError):
        if comm.is_root:
            (state.folder / _RUNNING).unlink()
    return outcome


def was_killed(state: ScanState) -> bool:
    """Whether a job ended without warning while it ran this state, as when the system runs out of memory."""
    return (state.folder / _RUNNING).exists()


def _take(path: Path) -> bool:
    try:
        path.mkdir()
    except OSError:
        return False
    return True


def _wait_for_all(comm: MPI.Intracomm) -> None:
    meeting = comm.Ibarrier()
    while not meeting.Test():  # MPI's own wait would keep a core busy.
        time.sleep(0.02)


def pending_states(folder: Path, chosen: Sequence[ScanState], resume: bool, overwrite: bool) -> list[ScanState]:
    """Those that are to be run. A state that failed is tried again."""
    sound = [state for state in chosen if state.settings]
    if not (resume or overwrite) and any(results_in(state.folder) for state in sound):
        raise InputError(
            f"{folder} already holds this scan; use --resume to go on with it, or --overwrite to replace it"
        )
    if overwrite:
        for state in sound:
            with writing(state.folder):
                (state.folder / RESULT).unlink(missing_ok=True)
    return [state for state in sound if outcome_of(state)["status"] != "finished"]


def group_count(ranks: int, states: int, per_state: int | None) -> int:
    return max(min(states, ranks // (per_state or 1)), 1)


def _within_share(settings: Settings, group_ranks: int, node_ranks: int, free_per_rank: float) -> Settings:
    """The settings with only this group's share of its node's memory. The ranks are those on that node."""
    if group_ranks == node_ranks:
        return settings
    given = settings.job.memory
    per_rank = given / node_ranks if given else min(free_per_rank, available_per_rank(group_ranks, group_ranks))
    return replace(settings, job=replace(settings.job, memory=per_rank * group_ranks))


def run_states(
    comm: Communicator,
    folder: Path,
    states: list[ScanState],
    groups: int,
    stop: StopRequest,
    overwrite: bool,
    report: Report,
) -> bool:
    """Returns whether a signal or the wall time has stopped it. Collective."""
    own = Communicator(MPI.Intracomm(comm.mpi.Split(comm.rank * groups // comm.size, comm.rank)))
    taken, stopped = folder / _TAKEN, False
    group_ranks, node_ranks = own.ranks_on_node(), comm.ranks_on_node()
    free_per_rank = available_per_rank(node_ranks, node_ranks)

    def prepare() -> None:
        shutil.rmtree(taken, ignore_errors=True)
        with writing(taken):
            taken.mkdir()

    if groups > 1:
        comm.from_root(prepare)
    for index, state in enumerate(states):
        assert state.settings is not None
        if own.sum(float(stop.signal != 0 or stop.out_of_time(state.settings.job.wall_time, 0)))[0] or stopped:
            stopped = True
            break
        if groups == 1 or own.from_root(lambda index=index: _take(taken / str(index))):  # type: ignore[misc]
            started, settings = time.monotonic(), _within_share(state.settings, group_ranks, node_ranks, free_per_rank)
            outcome = _run_state(own, state, settings, stop, overwrite)
            stopped = outcome["status"] == "stopped"
            if own.is_root:
                report(state, outcome, time.monotonic() - started)
    _wait_for_all(comm.mpi)
    own.mpi.Free()
    if groups > 1 and comm.is_root:
        shutil.rmtree(taken, ignore_errors=True)
    return any(comm.gather(stopped))
