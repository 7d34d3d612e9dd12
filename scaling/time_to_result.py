"""The cases of `everyday.py` that measure simulated time per second, at the accuracy level `fast`.

A revision that has no levels runs each with `cutoff = "auto"`, at a step that a user would choose. The peers get the
grid that the level chose, and the longest step of plain velocity Verlet that the level allows.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from cases import PLASMA, Case, potentials_of, prepared
from common import Row, parmaze, provenance, read_rows, write_input
from dftpy_peer import dftpy_job, write_topp_hopfield
from fitted_peers import lammps_seconds, neural_seconds
from profess_peer import profess_seconds


class Target(NamedTuple):
    case: Case
    """Its shape only serves to prepare the atoms, and its stride is the number of the revision's steps."""
    steps: int
    """Of a run at `fast`."""
    repeat: tuple[int, int, int] = (1, 1, 1)
    ranks: int = 1


def _case(start: str, functional: Row, shape: list[int], timestep: float, stride: int, **dynamics: Any) -> Case:
    return Case(start, functional, shape, {"ensemble": "csvr", "timestep": timestep} | dynamics, stride, 4)


_WT, _NPT = {"kinetic": "wt"}, {"ensemble": "npt", "pressure": "1 bar"}
ALUMINIUM = _case("liquid-al", _WT, [54] * 3, 3, 60, temperature=1000)
SODIUM = _case("liquid-na", _WT, [48] * 3, 5, 200, temperature=434)
LIQUIDS = {"aluminium": ALUMINIUM, "sodium": SODIUM}
TARGETS = {
    "fast-al": Target(ALUMINIUM, 250),
    "fast-al-pbe": Target(_case("liquid-al", _WT | {"xc": "pbe"}, [54] * 3, 3, 24, temperature=1000, **_NPT), 150),
    "fast-li": Target(_case("liquid-li", _WT, [48] * 3, 3, 16, temperature=600), 400),
    "fast-na": Target(_case("liquid-na", {"kinetic": "perrot"}, [48] * 3, 5, 200, temperature=434), 600),
    "fast-slab": Target(_case("slab", {"kinetic": "lkt"}, [36, 36, 108], 3, 10, temperature=600), 250),
    "fast-h": Target(_case("hydrogen", PLASMA, [36] * 3, 0.04, 40, temperature=125000), 500),
    "fast-al1728": Target(ALUMINIUM, 60, (1, 1, 16)),
    "fast-al13500": Target(ALUMINIUM, 50, (5, 5, 5)),
    "fast-na27648": Target(SODIUM, 50, (6, 6, 6)),
    "fast-na524288": Target(SODIUM, 20, (16, 16, 16), ranks=2),
}
SHOWN = ["case", "code", "grid", "step_fs", "ms", "ffts", "ns_per_day", "start_s", "peak_GiB", "ratio", "target"]
# The first fraction of a run's steps is not timed, since the predictor still gathers its history.
_WARM_UP = 0.4
# DFTpy's tolerance, in Hartree per atom. It leaves about the force error of a solve at `fast`.
_ECONV = 1e-6
# With more atoms, a few steps of DFTpy or PROFESS take more than ten minutes.
_MOST_PEER_ATOMS = 2000


def _timed(path: Path, tree: Path, ranks: int) -> Row:
    """One run of the parmaze in this folder."""
    summary = parmaze(["run", path, "--overwrite"], ranks, folder=tree)
    rows = read_rows(path.parent / "out" / "thermo.csv")
    first, *steps = rows[int(_WARM_UP * len(rows)) :]
    return provenance(summary) | {
        "shape": summary["shape"],
        "atoms": summary["atoms"],
        "start_s": summary["startup_seconds"],
        "peak_GiB": summary["peak_memory_bytes"] / 2**30,
        "step_fs": (steps[-1]["time_fs"] - first["time_fs"]) / len(steps),
        "seconds": float(np.mean([row["seconds"] for row in steps])),
        "ffts": float(np.mean([row["ffts"] for row in steps])),
    }


def _peers(target: Target, options: argparse.Namespace, path: Path, structure: Path, shape: list[int]) -> list[Row]:
    case, folder, atoms = target.case, path.parent, ase.io.read(structure, parallel=False).repeat(target.repeat)
    ((element, file),), seconds = potentials_of(case).items(), dict[str, float | None]()
    orbital_free = len(atoms) <= _MOST_PEER_ATOMS and (options.dftpy or options.profess)
    fitted = element == "Al" and (options.eam or options.nep)
    if not ((orbital_free or fitted) and case.start.startswith("liquid") and "xc" not in case.functional):
        return []
    plain = parmaze(["run", path, "--overwrite", "--set=dynamics.substeps=1", "--set=dynamics.steps=1"])
    timestep = float(plain["timetable"][0]["timestep"].split()[0])
    file = str(write_topp_hopfield(folder / "na.recpot")) if file == "topp-hopfield" else file
    if orbital_free and options.dftpy:
        ase.io.write(folder / "whole.xyz", atoms, parallel=False)
        job = {"structure": folder / "whole.xyz", "files": {element: file}, "functional": case.functional}
        job |= {"shape": shape, "timestep": timestep, "steps": case.peer_steps, "econv": _ECONV}
        seconds["DFTpy"] = dftpy_job(folder, job)["seconds"]
    if orbital_free and options.profess:
        given = atoms, file, case.functional, shape, timestep, case.peer_steps
        seconds["PROFESS"] = profess_seconds(options.profess.absolute(), folder / "profess", *given)
    if fitted and options.eam:
        seconds["LAMMPS"] = lammps_seconds(folder, atoms, options.eam, timestep)
    if fitted and options.nep:
        seconds["NEP"] = neural_seconds(atoms, options.nep, timestep)
    common = {"step_fs": timestep, "atoms": len(atoms), "shape": []}
    return [common | {"code": code, "seconds": time} for code, time in seconds.items() if time]


def liquid(name: str, repeat: tuple[int, int, int], steps: int, folder: Path) -> dict[str, Row]:
    """The input of so many copies of one of the `LIQUIDS`, whose first cell is kept in this folder."""
    return sections_at_fast(Target(LIQUIDS[name], steps, repeat), prepared(LIQUIDS[name], folder))


def sections_at_fast(target: Target, structure: Path) -> dict[str, Row]:
    case = target.case
    return {
        "system": {"structure": structure, "repeat": list(target.repeat)},
        "pseudopotentials": potentials_of(case),
        "functional": case.functional,
        "accuracy": {"level": "fast"},
        "dynamics": case.dynamics | {"timestep": "auto", "steps": target.steps},
        "output": {"checkpoint_every": 0},
    }


def measure(name: str, options: argparse.Namespace, trees: dict[str, Path]) -> list[Row]:
    """The versions run in turn for some rounds, and each is given its median round."""
    target, case, inputs = TARGETS[name], TARGETS[name].case, {}
    structure, ranks = prepared(case, options.output), max(options.ranks, target.ranks)
    for code, tree in trees.items():
        sections = sections_at_fast(target, structure)
        if not (tree / "parmaze/input/levels.py").exists():
            del sections["accuracy"]
            sections |= {"grid": {"cutoff": "auto"}, "dynamics": case.dynamics | {"steps": case.stride}}
        inputs[code] = write_input(options.output / name / code / "in.toml", sections)
    rounds = [[_timed(inputs[code], tree, ranks) for code, tree in trees.items()] for _ in range(options.rounds)]
    rows = [
        sorted(own, key=lambda row: row["seconds"])[len(own) // 2] | {"code": code}
        for code, own in zip(trees, zip(*rounds, strict=True), strict=True)
    ]
    rows += _peers(target, options, inputs["parmaze"], structure, rows[0]["shape"])
    for row in rows:
        row |= {"case": name, "grid": "×".join(map(str, row.pop("shape"))), "ms": 1e3 * row["seconds"]}
        row["ns_per_day"] = 0.0864 * row["step_fs"] / row["seconds"]
        row["ratio"] = rows[0]["ns_per_day"] / row["ns_per_day"]
    return [dict.fromkeys(SHOWN, "") | row for row in rows]
