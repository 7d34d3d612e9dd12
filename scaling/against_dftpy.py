"""Time whole steps of parmaze and of DFTpy 2.2.0, one after the other on one core each.

Both get the same atoms, grid and potential, and 1 fs steps. parmaze has its default solver and output.
Each code's force error is the largest at its own last step, against a tight solution with exact sums
(or, above 300 atoms, parmaze's tight particle-mesh solution). Needs: pip install '.[benchmark]'
"""

import argparse
import json
import os
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import fft_limit
import numpy as np
from ase import Atoms
from common import Row, parmaze, print_rows, provenance, read_rows, write_input, write_rows
from dftpy_peer import write_topp_hopfield

from parmaze import Parmaze
from parmaze.io.structures.read import read_structure
from parmaze.settings.schema import System


class Case(NamedTuple):
    element: str
    system: dict[str, Any]
    kinetic: str
    points: int
    temperature: float
    friction: float = 0.0
    steps: int = 400
    dftpy_steps: int = 5


_SODIUM = {"crystal": "bcc", "element": "Na", "lattice_constant": 4.35}
CASES = {
    "na128-nve": Case("Na", _SODIUM | {"repeat": 4}, "perrot", 48, 434),
    "na128-langevin": Case("Na", _SODIUM | {"repeat": 4}, "perrot", 48, 434, friction=1e-5),
    "na2000-nve": Case("Na", _SODIUM | {"repeat": 10}, "perrot", 120, 434, steps=40, dftpy_steps=2),
    "al108-nve": Case(
        "Al",
        {"crystal": "fcc", "element": "Al", "lattice_constant": 4.05, "repeat": 3},
        "wt",
        54,
        1000,
        steps=200,
        dftpy_steps=3,
    ),
}


def _hot_start(case: Case, folder: Path, potential: str) -> Path:
    """Thermal disorder, quickly: a short run at long steps on a coarse grid."""
    sections = {
        "system": case.system,
        "pseudopotentials": {case.element: potential},
        "functional": {"kinetic": case.kinetic},
        "grid": {"shape": case.points * 2 // 3},
        "solver": {"tolerance": 1e-5},
        "dynamics": {
            "ensemble": "langevin",
            "timestep": 6,
            "steps": 60,
            "temperature": case.temperature,
            "friction": "5e-4 au",
        },
        "output": {"directory": "start"},
    }
    parmaze(["run", write_input(folder / "start.toml", sections), "--resume"])
    return folder / "start" / "final.xyz"


def _force_error(atoms: Atoms, forces: Any, sections: dict[str, Any]) -> float:
    with Parmaze(**sections, solver={"tolerance": 1e-12}) as atoms.calc:
        return float(np.abs(atoms.get_forces() - forces).max())


def _time_parmaze(case: Case, folder: Path, structure: Path, sections: dict[str, Any]) -> Row:
    dynamics: dict[str, Any] = {"steps": fft_limit.WARM_UP + case.steps}
    if case.friction:
        dynamics |= {"ensemble": "langevin", "temperature": case.temperature, "friction": f"{case.friction} au"}
    path = write_input(folder / "in.toml", sections | {"system": {"structure": structure}, "dynamics": dynamics})
    parmaze(["run", path, "--overwrite", "--set", "dynamics.steps=2"])  # Compiles the kernels, and plans the FFTs.
    summary = parmaze(["run", path, "--overwrite"])
    rows, atoms = (
        read_rows(folder / "out" / "thermo.csv")[fft_limit.WARM_UP + 1 :],
        read_structure(System(folder / "out" / "final.xyz"), ()),
    )
    return provenance(summary) | {
        "code": "parmaze",
        "seconds": float(np.mean([row["seconds"] for row in rows])),
        "force_error": _force_error(atoms, atoms.get_forces(), sections),
        "first_step_s": summary["startup_seconds"],
        "peak_MiB": summary["peak_memory_bytes"] >> 20,
        "ffts": float(np.mean([row["ffts"] for row in rows])),
        "step_over_ffts": fft_limit.measure(path)["step_over_ffts"],
    }


def _time_dftpy(case: Case, folder: Path, structure: Path, sections: dict[str, Any], econv: float) -> Row:
    potential, atoms = sections["pseudopotentials"][case.element], read_structure(System(structure), ())
    file = write_topp_hopfield(folder / "na.recpot") if potential == "topp-hopfield" else potential
    job = {
        "structure": structure,
        "files": {case.element: file},
        "functional": sections["functional"],
        "shape": [case.points] * 3,
    }
    job |= {"mesh": True, "econv": econv, "friction": case.friction, "warm_up": 1, "steps": case.dftpy_steps}
    (folder / "dftpy.json").write_text(json.dumps(job, default=str))
    started = time.time()
    with (folder / "dftpy.log").open("w") as log:
        subprocess.run(
            [sys.executable, Path(__file__).with_name("dftpy_md.py"), folder / "dftpy.json"],
            stdout=log,
            stderr=log,
            check=True,
        )
    result = json.loads((folder / "dftpy.result").read_text())
    atoms.positions = result["positions"]
    return {
        "code": f"DFTpy, econv {econv:g}",
        "seconds": result["seconds"],
        "force_error": _force_error(atoms, result["forces"], sections),
        "first_step_s": result["first_step_at"] - started,
        "peak_MiB": result["peak_memory_bytes"] >> 20,
        "ffts": "",
        "step_over_ffts": "",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: the two of 128 atoms)"
    )
    parser.add_argument(
        "--structure", type=Path, help="start from these atoms, with their momenta, and not from a heated crystal"
    )
    parser.add_argument(
        "--aluminium", type=Path, metavar="FILE", help="the pseudopotential of al108-nve, such as BLPS's al.lda.recpot"
    )
    parser.add_argument("--output", type=Path, default=Path("runs/against-dftpy"))
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no case is called {', '.join(sorted(unknown))}")
    if "al108-nve" in options.cases and options.aluminium is None:
        parser.error("al108-nve needs --aluminium")
    if not (find_spec("dftpy") and find_spec("pyfftw")):
        parser.error("DFTpy or pyFFTW is missing: pip install '.[benchmark]'")
    for name in options.cases or list(CASES)[:2]:
        case, folder = CASES[name], options.output.absolute() / name
        potential = "topp-hopfield" if case.element == "Na" else str(options.aluminium.absolute())
        structure = options.structure.absolute() if options.structure else _hot_start(case, folder, potential)
        sections = {
            "pseudopotentials": {case.element: potential},
            "functional": {"kinetic": case.kinetic},
            "grid": {"shape": case.points},
        }
        rows = [_time_parmaze(case, folder, structure, sections)]
        rows += [_time_dftpy(case, folder, structure, sections, econv) for econv in (1e-10, 1e-6)]
        rows = [{"case": name, "ratio": row["seconds"] / rows[0]["seconds"]} | row for row in rows]
        write_rows(options.output / f"{name}.csv", rows)
        print_rows(
            rows,
            ["case", "code", "seconds", "ratio", "force_error", "ffts", "step_over_ffts", "first_step_s", "peak_MiB"],
        )
        if rows[0]["force_error"] > rows[1]["force_error"]:
            sys.exit("parmaze's forces are the less accurate, so this ratio does not count")


if __name__ == "__main__":
    main()
