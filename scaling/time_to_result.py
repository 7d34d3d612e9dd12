"""The cases of `everyday.py` that measure simulated time per second, at the accuracy level `fast`.

A revision that has no levels runs each with `cutoff = "auto"`, at a step that a user would choose. The peers get the
grid that the level chose, and the longest step of plain velocity Verlet that the level allows.
"""

import argparse
import os
import re
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from cases import PLASMA, Case, potentials_of, prepared
from common import Row, parmaze, provenance, read_rows, write_input
from dftpy_peer import dftpy_job, write_topp_hopfield
from profess_peer import profess_seconds


class Target(NamedTuple):
    case: Case
    """Its shape only serves to prepare the atoms, and its stride is the number of the revision's steps."""
    gain: float
    """The one that is aimed at, over a revision that has no levels."""
    steps: int
    """Of a run at `fast`."""


def _case(start: str, functional: Row, shape: list[int], timestep: float, stride: int, **dynamics: Any) -> Case:
    return Case(start, functional, shape, {"ensemble": "csvr", "timestep": timestep} | dynamics, stride, 4)


_WT, _NPT = {"kinetic": "wt"}, {"ensemble": "npt", "pressure": "1 bar"}
TARGETS = {
    "fast-al": Target(_case("liquid-al", _WT, [54] * 3, 3, 60, temperature=1000), 12, 250),
    "fast-al-pbe": Target(_case("liquid-al", _WT | {"xc": "pbe"}, [54] * 3, 3, 24, temperature=1000, **_NPT), 20, 150),
    "fast-li": Target(_case("liquid-li", _WT, [48] * 3, 3, 16, temperature=600), 100, 400),
    "fast-na": Target(_case("liquid-na", {"kinetic": "perrot"}, [48] * 3, 5, 200, temperature=434), 12, 600),
    "fast-slab": Target(_case("slab", {"kinetic": "lkt"}, [36, 36, 108], 3, 10, temperature=600), 80, 250),
    "fast-h": Target(_case("hydrogen", PLASMA, [36] * 3, 0.04, 40, temperature=125000), 20, 500),
}
SHOWN = ["case", "code", "grid", "step_fs", "ms", "ffts", "ns_per_day", "ratio", "target"]
# The first fraction of a run's steps is not timed, since the predictor still gathers its history.
_WARM_UP = 0.4
# DFTpy's tolerance, in Hartree per atom. It leaves about the force error of a solve at `fast`.
_ECONV = 1e-6


def _timed(path: Path, tree: Path, ranks: int) -> Row:
    """One run of the parmaze in this folder."""
    summary = parmaze(["run", path, "--overwrite"], ranks, folder=tree)
    rows = read_rows(path.parent / "out" / "thermo.csv")
    first, *steps = rows[int(_WARM_UP * len(rows)) :]
    return provenance(summary) | {
        "shape": summary["shape"],
        "step_fs": (steps[-1]["time_fs"] - first["time_fs"]) / len(steps),
        "seconds": float(np.mean([row["seconds"] for row in steps])),
        "ffts": float(np.mean([row["ffts"] for row in steps])),
    }


def _lammps_seconds(folder: Path, structure: Path, potential: Path, timestep: float) -> float:
    """Of a step with an embedded-atom potential for aluminium, in LAMMPS's `eam/fs` format."""
    atoms, steps = ase.io.read(structure, parallel=False), 10_000
    ase.io.write(folder / "data", atoms, "lammps-data", masses=True, parallel=False)
    script = (
        f'units metal\nread_data data\npair_style eam/fs\npair_coeff * * "{potential.absolute()}" Al\n'
        f"velocity all create 1000 1\nfix 1 all nvt temp 1000 1000 0.1\ntimestep {timestep / 1e3}\nrun {steps}\n"
    )
    done = subprocess.run(["lmp"], input=script, text=True, capture_output=True, cwd=folder, env=os.environ, check=True)
    return float(re.findall(r"Loop time of (\S+)", done.stdout)[-1]) / steps


def _peers(name: str, options: argparse.Namespace, path: Path, structure: Path, shape: list[int]) -> list[Row]:
    case, folder, rows = TARGETS[name].case, path.parent, []
    wanted = options.dftpy or options.profess or options.eam
    if not (wanted and case.start.startswith("liquid") and "xc" not in case.functional):
        return []
    plain = parmaze(["run", path, "--overwrite", "--set=dynamics.substeps=1", "--set=dynamics.steps=1"])
    timestep, ((element, file),) = float(plain["timetable"][0]["timestep"].split()[0]), potentials_of(case).items()
    file = str(write_topp_hopfield(folder / "na.recpot")) if file == "topp-hopfield" else file
    if options.dftpy:
        job = {"structure": structure, "files": {element: file}, "functional": case.functional, "shape": shape}
        found = dftpy_job(folder, job | {"timestep": timestep, "steps": case.peer_steps, "econv": _ECONV})
        rows.append({"code": "DFTpy", "seconds": found["seconds"], "shape": shape})
    if options.profess:
        given = ase.io.read(structure, parallel=False), file, case.functional, shape, timestep, case.peer_steps
        seconds = profess_seconds(options.profess.absolute(), folder / "profess", *given)
        rows += [{"code": "PROFESS", "seconds": seconds, "shape": shape}] if seconds else []
    if options.eam and element == "Al":
        rows.append(
            {"code": "LAMMPS", "seconds": _lammps_seconds(folder, structure, options.eam, timestep), "shape": []}
        )
    return [row | {"step_fs": timestep} for row in rows]


def measure(name: str, options: argparse.Namespace, trees: dict[str, Path]) -> list[Row]:
    """The versions run in turn for some rounds, and each is given its median round."""
    case, gain, steps = TARGETS[name]
    structure, inputs = prepared(case, options.output), {}
    without_levels = [code for code, tree in trees.items() if not (tree / "parmaze/input/levels.py").exists()]
    for code in trees:
        sections = {"system": {"structure": structure}, "pseudopotentials": potentials_of(case)}
        sections |= {"functional": case.functional, "output": {"checkpoint_every": 0}}
        if code not in without_levels:
            sections |= {
                "accuracy": {"level": "fast"},
                "dynamics": case.dynamics | {"timestep": "auto", "steps": steps},
            }
        else:
            sections |= {"grid": {"cutoff": "auto"}, "dynamics": case.dynamics | {"steps": case.stride}}
        inputs[code] = write_input(options.output / name / code / "in.toml", sections)
    rounds = [
        [_timed(inputs[code], tree, options.ranks) for code, tree in trees.items()] for _ in range(options.rounds)
    ]
    rows = [
        sorted(own, key=lambda row: row["seconds"])[len(own) // 2] | {"code": code}
        for code, own in zip(trees, zip(*rounds, strict=True), strict=True)
    ]
    rows += _peers(name, options, inputs["parmaze"], structure, rows[0]["shape"])
    for row in rows:
        row |= {"case": name, "grid": "×".join(map(str, row.pop("shape"))), "ms": 1e3 * row["seconds"]}
        row["ns_per_day"] = 0.0864 * row["step_fs"] / row["seconds"]
        row |= {
            "ratio": rows[0]["ns_per_day"] / row["ns_per_day"],
            "target": gain if row["code"] in without_levels else "",
        }
    return [dict.fromkeys(SHOWN, "") | row for row in rows]
