"""What `parmaze scan` prints."""

import sys
from typing import Any

from parmaze.analysis.page import text_table
from parmaze.cli.console import say, shown_path
from parmaze.scans.outcome import RESULT, Outcome
from parmaze.scans.report import tables_of, warnings_of_states, with_error
from parmaze.scans.scan import ScanObserver
from parmaze.scans.state import ScanState
from parmaze.scans.states import Scan

# The kinds of the states' warnings that are printed. The report has all.
_MOST_WARNINGS = 3


class ScanConsole(ScanObserver):
    """Prints a line for each state as it ends. With `quiet`, standard output is left to the JSON object."""

    def __init__(self, is_root: bool, quiet: bool) -> None:
        super().__init__()
        self._is_root, self._quiet = is_root, quiet
        self._states: list[ScanState] = []

    def show(self, warning: str) -> None:
        say(f"parmaze: warning: {warning}", sys.stderr)

    def scan_begins(self, scan: Scan, pending: int, ranks: int) -> None:
        self._states = scan.runs
        if self._is_root and not self._quiet:
            say(
                f"{len(scan.runs)} states in {shown_path(scan.folder)}, of which {pending} will run, on {ranks} "
                f"rank{'s' if ranks > 1 else ''}"
            )

    def state_ended(self, state: ScanState, outcome: Outcome, seconds: float) -> None:
        if self._quiet or outcome["status"] == "stopped":
            return
        done = sum((other.folder / RESULT).exists() for other in self._states)
        found = f"{with_error(outcome['row'], 'pressure_GPa')} GPa" if "row" in outcome else "failed"
        found = "out of memory" if outcome.get("out_of_memory") else found
        say(f"state {done}/{len(self._states)}  {state.label}: {found}, in {seconds:.0f} s")

    def conclude(self, result: dict[str, Any]) -> None:
        """Each state that failed gets a line, and each kind of warning of the others."""
        if not self._is_root:
            return
        for entry in result.get("missing", [result] if result["status"] == "failed" else []):
            if entry["status"] == "failed" or result["status"] == "failed":
                say(f"parmaze: error: the state {entry['state']} has no result: {entry['reason']}", sys.stderr)
        kinds = warnings_of_states(result) if "rows" in result else []
        for warning, states in kinds[:_MOST_WARNINGS]:
            self.warn(f"for {states}: {warning}")
        if others := len(kinds[_MOST_WARNINGS:]):
            self.warn(f"the report has {others} more of the states' warnings")


def as_text(result: dict[str, Any]) -> str:
    onward = ["stopped; go on with --resume"] if result["status"] == "stopped" else []
    if "rows" not in result:
        return "\n".join(onward or ["when all states have run, `parmaze scan --resume` gathers them"])
    tables = []
    for title, table in tables_of(result).items():
        tables += [f"{title[0].lower()}{title[1:]}:"] * (title != "States") + [text_table(table)]
    folder = shown_path(result["directory"])
    return "\n".join([*tables, f"the table is {folder}/scan.csv, and the report {folder}/report.html", *onward])
