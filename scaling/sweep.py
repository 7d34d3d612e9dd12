"""Size, strong and weak scaling of the paper's benchmark, solid sodium with TFvW at 25 K, or of a liquid at `fast`.

Each writes NAME.csv and NAME.png. Finished runs are skipped. With --submit, the runs become batch
jobs; give the same command without --submit when they have ended, to collect them.
"""

import argparse
import json
import math
import os
import shlex
import subprocess
import sys
from itertools import product
from pathlib import Path
from typing import NamedTuple

from common import (
    Row,
    default_launcher,
    parmaze,
    print_rows,
    provenance,
    read_rows,
    solid_sodium,
    write_input,
    write_rows,
)
from sweep_plots import plot_sweep
from time_to_result import LIQUIDS, liquid

_JOBS = Path(__file__).resolve().parent.parent / "jobs"


class SweepPoint(NamedTuple):
    """One run of a sweep."""

    repeat: tuple[int, int, int]
    ranks: int


def _weak_repeat(cells: int, ranks: int) -> tuple[int, int, int]:
    """`ranks` copies of the cube, stacked as compactly as they can be."""
    stacks = [
        (a, b, ranks // (a * b))
        for a in range(1, ranks + 1)
        if ranks % a == 0
        for b in range(1, a + 1)
        if ranks // a % b == 0
    ]
    a, b, c = sorted(min(stacks, key=max), reverse=True)
    return a * cells, b * cells, c * cells


def _points(options: argparse.Namespace) -> list[SweepPoint]:
    sizes = [1, 2, 3, 4, 6, 10, 16] if options.liquid else [10, 16, 24, 32, 40, 50, 63]
    cells = options.cells or (sizes if options.kind == "size" else [6 if options.liquid else 10])
    ranks = options.ranks or ([2] if options.kind == "size" else [1, 2])
    return [SweepPoint(_weak_repeat(n, p) if options.kind == "weak" else (n, n, n), p) for n in cells for p in ranks]


def measure(folder: Path, summary: Row) -> Row:
    thermo, atoms, points = read_rows(folder / "out" / "thermo.csv"), summary["atoms"], math.prod(summary["shape"])
    steps = max(summary["step"] - summary["first_step"], 1)

    def mean(key: str) -> float:
        return sum(row[key] for row in thermo[1:]) / (len(thermo) - 1)

    step = thermo[-1]["time_fs"] / (len(thermo) - 1)
    return {
        "atoms": atoms,
        "formula": summary["formula"],
        "ranks": summary["ranks"],
        "mesh": "x".join(map(str, summary["process_mesh"])),
        "shape": "x".join(map(str, summary["shape"])),
        "points": points,
        "variable": summary["variable"],
        "history": summary["history"],
        "seconds": mean("seconds"),
        "step_fs": step,
        "ns_per_day": 0.0864 * step / mean("seconds"),
        "core_us_per_atom": 1e6 * mean("seconds") * summary["ranks"] / atoms,
        "us_per_n_log_n": 1e6 * mean("seconds") / (atoms * math.log(atoms)),
        "startup_seconds": summary["startup_seconds"],
        **{key: mean(key) for key in ("iterations", "inner_iterations", "ffts")},
        "energy_error_eV_per_atom": max(abs(row["conserved_eV"] - thermo[0]["conserved_eV"]) for row in thermo) / atoms,
        "peak_bytes": summary["peak_memory_bytes"],
        "bytes_per_point": summary["peak_memory_bytes"] / points,
        "predicted_over_peak": summary["memory_per_rank_bytes"] * summary["ranks"] / summary["peak_memory_bytes"],
        **{f"share_{name}": seconds / summary["seconds"] for name, seconds in summary["seconds_by_part"].items()},
        **{f"count_{name}": count / steps for name, count in summary["counts"].items()},
    } | provenance(summary)


def _submit(options: argparse.Namespace, path: Path, ranks: int) -> None:
    """The input's name travels in the environment or as an argument, and never through a shell."""
    environment = os.environ | {"PARMAZE_PYTHON": sys.executable, "PARMAZE_INPUT": str(path)}
    if options.launcher:
        environment["PARMAZE_LAUNCHER"] = options.launcher
    if options.submit == "slurm":
        command = ["sbatch", f"--ntasks={ranks}"]
    else:
        command = ["qsub", "-V", "-l", f"select={ranks}:ncpus=1:mpiprocs=1"]
    script = _JOBS / options.submit / "single.sh"
    subprocess.run([*command, *shlex.split(options.job_options), script], env=environment, cwd=path.parent, check=True)


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=["size", "strong", "weak"])
    parser.add_argument(
        "--cells",
        type=int,
        nargs="+",
        help="bcc cells along each axis: 10 is 2,000 atoms and 63 is 500,094; for weak, those of one rank. "
        "A liquid's cell has 108 atoms of aluminium or 128 of sodium",
    )
    parser.add_argument("--liquid", choices=LIQUIDS, help="in place of the crystal")
    parser.add_argument("--ranks", type=int, nargs="+")
    parser.add_argument("--cutoff", type=float, default=10.0, help="the crystal's, in Ha")
    parser.add_argument("--steps", type=int, help="default: 10, or 50 for a liquid")
    parser.add_argument("--rounds", type=int, default=1, help="the runs take turns, and the median of each is kept")
    parser.add_argument("--method", default="newton")
    parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="change the input")
    parser.add_argument("--launcher", help=f"default: {default_launcher()}")
    parser.add_argument("--submit", choices=["slurm", "pbs"])
    parser.add_argument(
        "--job-options", default="", help="for sbatch or qsub, as in --job-options='--time=30 --account=x'"
    )
    parser.add_argument("--output", type=Path, help="default: runs/KIND-METHOD-CUTOFF, or runs/KIND-LIQUID")
    options = parser.parse_args()
    if options.steps is None:
        options.steps = 50 if options.liquid else 10
    if min([options.steps, options.rounds, *(options.cells or []), *(options.ranks or [])]) < 1:
        parser.error("steps, rounds, cells and ranks must be positive")
    return options


def _run(point: SweepPoint, folder: Path, options: argparse.Namespace) -> Row | None:
    """Nothing, if the run has only been submitted, or does not fit."""
    if options.liquid:
        sections = liquid(options.liquid, point.repeat, options.steps, folder.parent)
        sections["solver"] = {"method": options.method}
    else:
        sections = solid_sodium(point.repeat, options.cutoff, options.steps, options.method)
    for name, _, value in (override.partition("=") for override in options.set):
        section, _, key = name.partition(".")
        sections.setdefault(section, {})[key] = json.loads(value) if value.startswith("[") else value
    path, record = folder / "in.toml", folder / "out" / "summary.json"
    before = path.read_text() if path.exists() else None
    summary = json.loads(record.read_text()) if record.exists() else {}
    if before != write_input(folder / "wanted.toml", sections).read_text() and summary:
        sys.exit(f"{folder} holds a run with other settings; choose another --output")
    (folder / "wanted.toml").replace(path)
    if summary.get("status") != "finished":
        if options.submit:
            _submit(options, path, point.ranks)
            return None
        if not parmaze(["check", path, "--ranks", point.ranks])["fits_here"]:
            return None
        summary = parmaze(["run", path, "--resume"], point.ranks, options.launcher)
    return measure(folder, summary)


def main() -> None:
    options = _options()
    matter = options.liquid or f"{options.method}-{options.cutoff:g}"
    output = (options.output or Path(f"runs/{options.kind}-{matter}")).absolute()
    found: dict[SweepPoint, list[Row]] = {}
    for turn, point in product(range(1, options.rounds + 1), _points(options)):
        name = f"{'x'.join(map(str, point.repeat))}-on-{point.ranks}" + f"-round-{turn}" * (turn > 1)
        if row := _run(point, output / name, options):
            found.setdefault(point, []).append(row)
    rows = [sorted(runs, key=lambda row: row["seconds"])[len(runs) // 2] for runs in found.values()]
    if rows:
        write_rows(output / f"{options.kind}.csv", rows)
        plot_sweep(options.kind, rows, output / f"{options.kind}.png")
        print_rows(
            rows,
            [
                "atoms",
                "ranks",
                "shape",
                "seconds",
                "ns_per_day",
                "core_us_per_atom",
                "ffts",
                "inner_iterations",
                "bytes_per_point",
                "predicted_over_peak",
            ],
        )
        print(f"wrote {output / options.kind}.csv and .png")


if __name__ == "__main__":
    main()
