"""DFTpy's side of `everyday.py`, in a process of its own: constant energy, with mesh sums."""

import json
import sys
import time
from pathlib import Path

import ase.io
from ase import units
from ase.md import VelocityVerlet
from dftpy_peer import dftpy_calculator


def main() -> None:
    job = json.loads(Path(sys.argv[1]).read_text())
    atoms = ase.io.read(job["structure"])
    atoms.calc = dftpy_calculator(atoms, job["files"], job["functional"], job["shape"], econv=job["econv"], mesh=True)
    marks = [time.perf_counter() for _ in VelocityVerlet(atoms, job["timestep"] * units.fs).irun(job["steps"])]
    result = {
        "seconds": (marks[-1] - marks[0]) / job["steps"],
        "positions": atoms.positions.tolist(),
        "forces": atoms.get_forces().tolist(),
    }
    Path(sys.argv[1]).with_suffix(".result").write_text(json.dumps(result))


if __name__ == "__main__":
    main()
