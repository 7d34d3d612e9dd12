"""From the folders of a scan to its table, its Hugoniots and its report."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from parmaze.io.folder import read_summary
from parmaze.scans.outcome import Outcome, outcome_of
from parmaze.scans.report import write_report
from parmaze.scans.rows import pooled_rows
from parmaze.scans.shocks import shock_warnings, shocks_of
from parmaze.scans.state import Row, ScanState
from parmaze.scans.states import Scan
from parmaze.scans.table import FIRST_COLUMNS, LAST_COLUMNS, add_thermal_expansion, grouped, variant_of, write_csv
from parmaze.units import EV, KELVIN

# Below this many K, the shell correction's pressure of parmaze 0.2 is far from the present one.
_WARM = 20 * EV / KELVIN


def _functional_of(folder: Path) -> str | None:
    if not (functional := read_summary(folder).get("input", {}).get("functional")):
        return None
    return str(functional["kinetic"]) + " with a smooth kernel" * (functional.get("kernel") == "smooth")


def _mixed_functionals(scan: Scan, rows: list[Row]) -> Iterator[str]:
    """A level chooses the functional state by state, a stored state keeps its own, and each has its zero of energy."""
    for own in grouped(rows, variant_of):
        used = {_functional_of(scan.folder / folder) for row in own for folder in row["folders"]}
        if (names := sorted(filter(None, used)))[1:]:
            yield (
                f"some states ran with {' and others with '.join(names)}, so their energies and pressures lie on no "
                "one curve; name functional.kinetic, or use --overwrite if an earlier release ran some of them"
            )


def _outdated_pressures(outcomes: list[tuple[ScanState, Outcome]]) -> Iterator[str]:
    """The results of parmaze 0.2 are known by their lack of fingerprints."""
    rows = [own["row"] for _, own in outcomes if "row" in own and "fingerprints" not in own]
    if count := sum(bool(row.get("shell_correction_GPa")) and row["temperature_K"] < _WARM for row in rows):
        yield (
            f"{count} of the states below 20 eV ran with parmaze 0.2, whose shell correction gave too rough a pressure "
            "there; run the scan again with --overwrite"
        )


def gather(scan: Scan) -> dict[str, Any]:
    """Write the scan's files, and return its part of the JSON object."""
    outcomes = [(state, outcome_of(state)) for state in scan.runs]
    rows = pooled_rows([(state, own["row"]) for state, own in outcomes if "row" in own and not state.before_shock])
    add_thermal_expansion(rows)
    shocks = shocks_of(scan.unshocked, rows)
    points = [point for shock in shocks for point in shock.points]
    cold = scan.unshocked[0].run if scan.unshocked else None
    result = {
        "rows": rows,
        "temperature_unit": "eV" if scan.in_electronvolts else "K",
        "hugoniot": points,
        "hugoniot_missing": [entry for shock in shocks for entry in shock.missing],
        "starts": [shock.before for shock in shocks],
        "start": shocks[0].start._asdict() if shocks and shocks[0].start else None,
        "cold_row": cold and outcome_of(cold).get("row"),
        "missing": [
            {"state": state.label, "folder": state.folder.name, "status": own["status"], "reason": own["reason"]}
            for state, own in outcomes
            if "row" not in own
        ],
        "warnings": [
            *dict.fromkeys(_mixed_functionals(scan, rows)),
            *_outdated_pressures(outcomes),
            *shock_warnings(scan.unshocked, shocks),
        ],
    }
    write_csv(scan.folder / "scan.csv", rows, FIRST_COLUMNS, LAST_COLUMNS)
    (scan.folder / "hugoniot.csv").unlink(missing_ok=True)
    if points:
        write_csv(scan.folder / "hugoniot.csv", points, last=["formula"])
    return result | {"report": str(write_report(scan.folder, result))}
