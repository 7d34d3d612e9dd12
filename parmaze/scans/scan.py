"""A whole scan: plan its states, run those that are left, and gather the results."""

from collections.abc import Sequence
from typing import Any

from ase.formula import Formula

from parmaze.atom.cold_solid import cold_energy
from parmaze.errors import InputError
from parmaze.input.load import Source, load_document
from parmaze.io.folder import read_summary
from parmaze.job.lock import locked_folder
from parmaze.job.observer import Observer
from parmaze.job.stop import StopRequest
from parmaze.parallel.communicator import Communicator
from parmaze.scans.hugoniot import Start, hugoniot
from parmaze.scans.measure import Row
from parmaze.scans.report import write_report
from parmaze.scans.run import outcome_of, pending_states, run_states
from parmaze.scans.states import Scan, ScanState, plan_scan
from parmaze.scans.table import FIRST_COLUMNS, add_thermal_expansion, grouped, matter_of, pooled_rows, write_csv
from parmaze.units import ANGSTROM, EV, GPA, KG_PER_M3


class ScanObserver(Observer):
    """Is told of a scan's progress. `state_ended` is called on the first rank of the group that ran the state."""

    def scan_begins(self, scan: Scan, pending: int, ranks: int) -> None:
        pass

    def state_ended(self, state: ScanState, outcome: dict[str, Any]) -> None:
        pass


def _start_of(scan: Scan, row: Row) -> Start | None:
    """The matter of this row before a shock, if the input gives one and it is known."""
    settings = next(state.settings for state in scan.states if state.settings and state.folder.name in row["folders"])
    if (given := settings.hugoniot).density is None:
        return None
    density, pressure = given.density / (1e3 * KG_PER_M3), (given.pressure or 0.0) / GPA
    if given.energy is not None:
        return Start(density, given.energy / EV, pressure)
    if scan.start is None:
        counts = Formula(read_summary(scan.folder / row["folders"][0])["formula"]).count()
        volume = row["volume_A3_per_atom"] * ANGSTROM**3 * row["density_g_cm3"] / density
        return Start(density, cold_energy(counts, volume * sum(counts.values())) / EV, pressure)
    if not (cold := outcome_of(scan.start).get("row")):
        return None
    pressure = cold["pressure_GPa"] if given.pressure is None else pressure
    return Start(density, cold["energy_eV_per_atom"], pressure, cold["energy_eV_per_atom_error"] or 0.0)


def _hugoniot(scan: Scan, rows: list[Row], observer: Observer) -> tuple[list[Row], Start | None]:
    points, start = [], None
    for own in grouped(rows, matter_of):
        if start := _start_of(scan, own[0]):
            points += hugoniot(own, start)
    if start and not points:
        observer.warn("the Hugoniot passes between no two neighbouring states; scan more densities at each temperature")
    return points, start


def _gather(scan: Scan, observer: Observer) -> dict[str, Any]:
    outcomes = [(state, outcome_of(state)) for state in scan.runs]
    rows = pooled_rows(
        [(state, found["row"]) for state, found in outcomes if "row" in found and state is not scan.start]
    )
    missing = [
        {"state": state.label, "folder": state.folder.name, "status": found["status"], "reason": found["reason"]}
        for state, found in outcomes
        if "row" not in found
    ]
    add_thermal_expansion(rows)
    points, start = _hugoniot(scan, rows, observer)
    write_csv(scan.folder / "scan.csv", rows, FIRST_COLUMNS)
    (scan.folder / "hugoniot.csv").unlink(missing_ok=True)
    if points:
        write_csv(scan.folder / "hugoniot.csv", points, ())
    report = write_report(scan.folder, rows, points, missing)
    return {
        "rows": rows,
        "hugoniot": points,
        "start": start and start._asdict(),
        "cold_row": scan.start and outcome_of(scan.start).get("row"),
        "missing": missing,
        "report": str(report),
    }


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
    scan = comm.from_root(lambda: plan_scan(*load_document(source, overrides)))
    if index is not None and not 0 <= index < len(scan.runs):
        raise InputError(f"--index {index}: the states of this scan are numbered from 0 to {len(scan.runs) - 1}")
    chosen = scan.runs if index is None else [scan.runs[index]]

    def run() -> bool:
        pending = comm.from_root(lambda: pending_states(scan, chosen, resume, overwrite))
        observer.scan_begins(scan, len(pending), comm.size)
        return run_states(comm, scan.folder, pending, ranks_per_state, stop, overwrite, observer.state_ended)

    if index is None:
        with locked_folder(comm, scan.folder, observer, overwrite=True):
            stopped, result = run(), comm.from_root(lambda: _gather(scan, observer))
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
