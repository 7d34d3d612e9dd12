"""A whole scan: plan its states, run those that are left, and gather the results."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress
from pathlib import Path
from typing import Any

from parmaze.errors import InputError
from parmaze.input.load import Source, load_document
from parmaze.job.lock import locked_folder
from parmaze.job.observer import Observer
from parmaze.job.stop import StopRequest
from parmaze.parallel.communicator import Communicator
from parmaze.scans.gather import gather
from parmaze.scans.outcome import Outcome, outcome_of
from parmaze.scans.run import group_count, pending_states, run_states, was_killed
from parmaze.scans.state import ScanState
from parmaze.scans.states import Scan, plan_scan


class ScanObserver(Observer):
    """Is told of a scan's progress. `state_ended` is called on the first rank of the group that ran the state."""

    def scan_begins(self, scan: Scan, pending: int, ranks: int) -> None:
        pass

    def state_ended(self, state: ScanState, outcome: Outcome, seconds: float) -> None:
        pass


def _edit_warnings(pending: Sequence[ScanState]) -> Iterator[str]:
    for key, count in Counter(state.edited for state in pending if state.edited).items():
        yield (
            f"the file of {key} has been edited since {count} of the states ran. They run again in new folders, and "
            "the old folders are kept but left out of the table"
        )


def run_scan(
    comm: Communicator,
    source: Source,
    overrides: Sequence[str],
    observer: ScanObserver,
    stop: StopRequest,
    *,
    resume: bool,
    overwrite: bool,
    index: int | None,
    ranks_per_state: int | None,
) -> dict[str, Any]:
    """With an `index`, only that state is run, and no table is written. Collective."""
    if resume and overwrite:
        raise InputError("--resume and --overwrite exclude each other")
    document, base = comm.on_each(lambda: load_document(source, overrides) if comm.is_root else ({}, Path()))
    scan = comm.from_root(lambda: plan_scan(document, base))
    for key in (text.partition("=")[0].strip() for text in overrides):
        if key.lower() in map(str.lower, scan.states[0].values) and comm.is_root:
            observer.warn(f"--set {key} is not applied, since [scan] lists that key's values; edit that list")
    if index is not None and not 0 <= index < len(scan.runs):
        raise InputError(f"--index {index}: the states of this scan are numbered from 0 to {len(scan.runs) - 1}")
    chosen = scan.runs if index is None else [scan.runs[index]]

    def gathered() -> dict[str, Any]:
        """The scan is planned anew, since a file may have been edited while it ran."""
        return comm.from_root(lambda: gather(plan_scan(document, base)))

    def side_by_side(states: list[ScanState]) -> bool:
        """A state that lacks memory beside others gets all ranks and all memory afterwards."""
        groups = group_count(comm.size, len(states), ranks_per_state)
        stopped = run_states(comm, scan.folder, states, groups, stop, overwrite, observer.state_ended)
        if stopped or groups == 1:
            return stopped
        large = comm.from_root(lambda: [state for state in states if outcome_of(state).get("out_of_memory")])
        return run_states(comm, scan.folder, large, 1, stop, overwrite, observer.state_ended)

    def run() -> bool:
        """A state that the last job died in may kill this one too. So all others run first, and are gathered."""
        pending = comm.from_root(lambda: pending_states(scan.folder, chosen, resume, overwrite))
        observer.scan_begins(scan, len(pending), comm.size)
        for warning in _edit_warnings(pending) if comm.is_root else ():
            observer.warn(warning)
        killed = comm.from_root(lambda: [was_killed(state) for state in pending])
        if side_by_side([state for state, own in zip(pending, killed, strict=True) if not own]):
            return True
        if any(killed) and index is None:
            gathered()
        return side_by_side(list(compress(pending, killed)))

    if index is None:
        with locked_folder(comm, scan.folder, observer, overwrite=True):
            stopped, result = run(), gathered()
        warnings = result.pop("warnings")
        for warning in warnings if comm.is_root else ():
            observer.warn(warning)
        failed = any(entry["status"] == "failed" for entry in result["missing"]) or (result["missing"] and not stopped)
    else:
        stopped, outcome = run(), comm.from_root(lambda: outcome_of(chosen[0]))
        result = {
            "state": chosen[0].label,
            "folder": chosen[0].folder.name,
            "row": outcome.get("row"),
            "reason": outcome.get("reason"),
        }
        failed = not stopped and "row" not in outcome
    status = "stopped" if stopped else "failed" if failed else "finished"
    return {
        "status": status,
        "directory": str(scan.folder),
        "states": len(scan.runs),
        "warnings": observer.warnings,
    } | result
