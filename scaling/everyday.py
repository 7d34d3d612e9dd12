"""Time whole steps of everyday runs: against DFTpy 2.2.0, a git revision of parmaze, PROFESS 3 and fitted potentials.

All get the same atoms, potential and time step, on one core. parmaze has its default solver and output, and takes
turns with the revision. A force error is the largest at a code's own last step, against a tight solution.
The cases whose names begin with `fast` are those of `time_to_result.py`.
Needs: pip install '.[benchmark]', and '.[nep]' for --nep
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import warnings
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import ase.io
import fft_limit
import numpy as np
import time_to_result
from ase import Atoms
from cases import CASES, Case, potentials_of, prepared
from common import Row, print_rows, provenance, read_rows, write_input, write_rows
from dftpy_peer import dftpy_job, write_topp_hopfield
from profess_peer import profess_seconds
from turns import WARM_UP, seconds_in_turns

from parmaze import Parmaze, ParmazeError
from parmaze.functionals.libxc import binding

_ROOT = Path(__file__).resolve().parent.parent
_SHOWN = ["case", "code", "ms", "ns_per_day", "ratio", "force_error", "ffts", "first_ffts", "step_over_ffts", "target"]
# How many times as fast parmaze is meant to be: as the release of format 3, and per picosecond as a neural potential.
_OVER_FORMAT_3 = dict.fromkeys([*CASES, "fast-slab", "fast-h"], 1.5) | {
    "fast-al": 2,
    "fast-al1728": 4.5,
    "fast-al13500": 6,
    "fast-na27648": 3.5,
    "fast-na524288": 5,
}
TARGETS: dict[str, Row] = {"694faf1": _OVER_FORMAT_3, "NEP": dict.fromkeys(time_to_result.TARGETS, 3)}


def _checked_out(revision: str, folder: Path) -> Path:
    if not (folder / "parmaze").exists():
        archive = subprocess.run(
            ["git", "-C", _ROOT, "archive", "--", revision, "parmaze"], stdout=subprocess.PIPE, check=False
        )
        if archive.returncode:
            sys.exit(f"git has no revision {revision}")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    return folder


def _force_error(atoms: Atoms, forces: Any, sections: dict[str, Any]) -> float:
    with Parmaze(
        **sections, solver={"tolerance": 1e-7 if sections["functional"]["kinetic"] == "hc" else 1e-11}
    ) as calculator:
        return float(np.abs(calculator.get_forces(atoms) - forces).max())


def _time_parmaze(path: Path, trees: dict[str, Path], sections: dict[str, Any], stride: int, ranks: int) -> list[Row]:
    """Each tree is a folder to import parmaze from."""
    outputs = {path.with_name(f"out{number}"): tree for number, tree in enumerate(trees.values())}
    rows = {}
    for name, out, seconds in zip(trees, outputs, seconds_in_turns(path, outputs, stride, ranks), strict=True):
        first, *steps = read_rows(out / "thermo.csv")
        ffts = float(np.mean([row["ffts"] for row in steps[WARM_UP:]]))
        rows[name] = {"code": name, "seconds": seconds, "ffts": ffts, "first_ffts": int(first["ffts"])}
        rows[name] |= provenance(json.loads((out / "summary.json").read_text(encoding="utf-8")))
    summary = json.loads((path.with_name("out0") / "summary.json").read_text(encoding="utf-8"))
    kernel = {key: value for key, value in summary["input"]["functional"].items() if key == "kernel"}
    sections = sections | {"functional": sections["functional"] | kernel}  # A barostat may have chosen the smooth one.
    final = ase.io.read(path.with_name("out0") / "final.xyz", parallel=False)
    rows["parmaze"]["force_error"] = _force_error(final, final.get_forces(), sections)
    return list(rows.values())


def _time_dftpy(case: Case, folder: Path, structure: Path, files: dict[str, Any], sections: dict[str, Any]) -> Row:
    job = {"structure": structure, "files": files, "functional": case.functional, "shape": case.shape}
    job |= {"timestep": case.dynamics["timestep"], "steps": case.peer_steps, "econv": case.tolerances[1]}
    result, atoms = dftpy_job(folder, job), ase.io.read(structure, parallel=False)
    atoms.positions = result["positions"]
    return {
        "code": "DFTpy",
        "seconds": result["seconds"],
        "force_error": _force_error(atoms, result["forces"], sections),
    }


def measure(name: str, options: argparse.Namespace, trees: dict[str, Path]) -> list[Row]:
    case, folder = CASES[name], options.output / name
    structure, potentials = prepared(case, options.output), potentials_of(case)
    sections = {"pseudopotentials": potentials, "functional": case.functional, "grid": {"shape": case.shape}}
    run = {
        "system": {"structure": structure},
        "dynamics": case.dynamics | {"steps": WARM_UP + options.turns * case.stride},
    }
    path = write_input(
        folder / "in.toml",
        sections | run | {"output": {"checkpoint_every": 0}, "solver": {"tolerance": case.tolerances[0]}},
    )
    rows = _time_parmaze(path, trees if name != "si-hc" else {"parmaze": _ROOT}, sections, case.stride, options.ranks)
    if options.ranks == 1 and options.limit and name != "si-hc":
        rows[0]["step_over_ffts"] = fft_limit.measure(path)["step_over_ffts"]
    ((element, file),) = potentials.items()
    file = str(write_topp_hopfield(folder / "na.recpot")) if file == "topp-hopfield" else file
    # DFTpy has no WGC, and no GGA without pylibxc.
    if (
        options.dftpy
        and case.functional["kinetic"] != "wgc"
        and ("xc" not in case.functional or binding().name == "pylibxc")
    ):
        rows.append(_time_dftpy(case, folder, structure, {element: file}, sections))
    if options.profess:
        atoms, given = ase.io.read(structure, parallel=False), (case.functional, case.shape, case.dynamics["timestep"])
        seconds = profess_seconds(options.profess.absolute(), folder / "profess", atoms, file, *given, case.peer_steps)
        rows += [{"code": "PROFESS", "seconds": seconds}] if seconds else []
    return [
        dict.fromkeys(_SHOWN, "")
        | {"case": name, "ms": 1e3 * row["seconds"], "ns_per_day": 0.0864 * case.dynamics["timestep"] / row["seconds"]}
        | {"ratio": row["seconds"] / rows[0]["seconds"]}
        | row
        for row in rows
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=(names := [*CASES, *time_to_result.TARGETS]), default=names)
    parser.add_argument("--revision", help="of this repository, such as 694faf1")
    parser.add_argument("--profess", type=Path, metavar="EXECUTABLE")
    parser.add_argument("--dftpy", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--eam", type=Path, metavar="FILE", help="for LAMMPS, such as its Al_mm.eam.fs")
    parser.add_argument("--nep", type=Path, metavar="FILE", help="a neural potential, such as GPUMD's UNEP-v1")
    parser.add_argument("--rounds", type=int, default=3, help="of each of the fast cases")
    parser.add_argument("--turns", type=int, default=10, help="of a few steps each")
    parser.add_argument("--limit", action=argparse.BooleanOptionalAction, default=True, help="time the bare FFTs too")
    parser.add_argument("--ranks", type=int, default=1, help="for parmaze and its revision")
    parser.add_argument("--output", type=Path, default=Path("runs/everyday"))
    options = parser.parse_args()
    options.output = options.output.absolute()
    warnings.simplefilter("ignore", RuntimeWarning)
    trees, rows = {"parmaze": _ROOT}, list[Row]()
    if options.revision:
        trees[options.revision] = _checked_out(options.revision, options.output / f"revision-{options.revision}")
    for name in options.cases:
        found = (measure if name in CASES else time_to_result.measure)(name, options, trees)
        rows += (found := [row | {"target": TARGETS.get(row["code"], {}).get(name, "")} for row in found])
        print_rows(found, _SHOWN if name in CASES else time_to_result.SHOWN)
        write_rows(options.output / "everyday.csv", rows)


if __name__ == "__main__":
    try:
        main()
    except (ParmazeError, subprocess.CalledProcessError) as error:
        sys.exit(str(error))
