"""What a second rank gains, beside what a second core can give at all: two serial runs side by side.

The three arrangements take turns for some rounds. A run's time is its median step, and each gets its median round.
"""

import argparse
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from cases import CASES, potentials_of, prepared
from common import Row, parmaze, print_rows, read_rows, write_input

_CSVR = {"ensemble": "csvr", "temperature": 1000}
# Each has its atoms from a case of `everyday.py`.
_SYSTEMS: dict[str, tuple[str, Row]] = {
    "108 Al, fast": ("al-wt", {"accuracy": {"level": "fast"}, "dynamics": _CSVR | {"steps": 200}}),
    "108 Al, 54³": ("al-wt", {"grid": {"shape": [54] * 3}, "dynamics": _CSVR | {"timestep": 3, "steps": 80}}),
    "2,000 Na, 120³": ("na2000", {"grid": {"shape": [120] * 3}, "dynamics": {"timestep": 1, "steps": 30}}),
    "13,500 Al, fast": (
        "al-wt",
        {"system": {"repeat": 5}, "accuracy": {"level": "fast"}, "dynamics": _CSVR | {"steps": 30}},
    ),
}


def _seconds(path: Path, ranks: int) -> float:
    parmaze(["run", path, "--overwrite"], ranks)
    rows = read_rows(path.parent / "out" / "thermo.csv")
    return float(np.median([row["seconds"] for row in rows[len(rows) // 3 :]]))


def measure(name: str, rounds: int, folder: Path) -> Row:
    case, own = CASES[_SYSTEMS[name][0]], _SYSTEMS[name][1]
    sections = {"system": {"structure": prepared(case, folder)}, "pseudopotentials": potentials_of(case)}
    sections |= {"functional": case.functional, "output": {"checkpoint_every": 0}}
    sections |= {name: sections.get(name, {}) | keys for name, keys in own.items()}
    paths = [write_input(folder / copy / "in.toml", sections) for copy in ("first", "second")]
    times = []
    with ThreadPoolExecutor(2) as pool:
        for _ in range(rounds):
            alone, shared = _seconds(paths[0], 1), _seconds(paths[0], 2)
            times.append((alone, shared, sum(pool.map(_seconds, paths, (1, 1))) / 2))
    alone, shared, side_by_side = 1e3 * np.median(times, axis=0)
    row = {"system": name, "1 rank (ms)": alone, "2 ranks (ms)": shared, "side by side (ms)": side_by_side}
    return row | {"gain": alone / shared, "of side by side": side_by_side / (2 * shared)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--systems", nargs="+", choices=_SYSTEMS, default=list(_SYSTEMS))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("runs/everyday"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    rows = [measure(name, options.rounds, options.output.absolute()) for name in options.systems]
    print_rows(rows, list(rows[0]))


if __name__ == "__main__":
    main()
