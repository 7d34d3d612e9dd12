"""Plot what a picosecond of one atom costs, against the number of atoms, for parmaze and its peers.

parmaze's points are the size sweeps of `sweep.py --liquid`, and the peers' are the aluminium of `everyday.py`.
"""

import argparse
import csv
import re
from pathlib import Path

from parmaze.analysis.plots import new_figure, save_figure

_PEERS = {"DFTpy": "DFTpy", "PROFESS": "PROFESS", "NEP": "neural potential", "LAMMPS": "embedded atoms"}


def _rows(path: Path) -> list[dict[str, str]]:
    return list(csv.DictReader(path.read_text(encoding="utf-8").splitlines()))


def _points(rows: list[dict[str, str]]) -> tuple[list[int], list[float]]:
    """The atoms, and the milliseconds of one core for an atom and a picosecond."""
    rows = sorted(rows, key=lambda row: int(row["atoms"]))
    costs = [1e6 * float(r["seconds"]) * int(r.get("ranks") or 1) / int(r["atoms"]) / float(r["step_fs"]) for r in rows]
    return [int(row["atoms"]) for row in rows], costs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sweeps", type=Path, nargs="+", metavar="SIZE.csv")
    parser.add_argument("--peers", type=Path, metavar="EVERYDAY.csv")
    parser.add_argument("--output", type=Path, default=Path("runs/cost-per-atom.png"))
    options = parser.parse_args()
    figure, (panel,) = new_figure(1)
    for rows in map(_rows, options.sweeps):
        panel.loglog(*_points(rows), "o-", label="parmaze, " + re.sub(r"\d", "", rows[0]["formula"]))
    aluminium = [row for row in _rows(options.peers) if row["case"].startswith("fast-al")] if options.peers else []
    for code, name in _PEERS.items():
        if rows := [row for row in aluminium if row["code"] == code]:
            panel.loglog(*_points(rows), "s--", label=f"{name}, Al")
    panel.set(xlabel="atoms", ylabel="core time per atom and ps (ms)")
    panel.legend(fontsize=7, loc="upper right")
    options.output.parent.mkdir(parents=True, exist_ok=True)
    save_figure(figure, options.output)
    print(f"wrote {options.output}")


if __name__ == "__main__":
    main()
