"""The time of a step of aluminium with fitted potentials: an embedded-atom one in LAMMPS, and a neural one."""

import os
import re
import subprocess
import time
from pathlib import Path

import ase.io
from ase import Atoms, units
from ase.md import VelocityVerlet

# Atoms times steps, which take a few seconds.
_LAMMPS_WORK, _NEURAL_WORK = 3_000_000, 60_000


def lammps_seconds(folder: Path, atoms: Atoms, potential: Path, timestep: float) -> float:
    """The potential has LAMMPS's `eam/fs` format."""
    steps = max(_LAMMPS_WORK // len(atoms), 20)
    ase.io.write(folder / "data", atoms, "lammps-data", masses=True, parallel=False)
    script = (
        f'units metal\nread_data data\npair_style eam/fs\npair_coeff * * "{potential.absolute()}" Al\n'
        f"velocity all create 1000 1\nfix 1 all nvt temp 1000 1000 0.1\ntimestep {timestep / 1e3}\nrun {steps}\n"
    )
    done = subprocess.run(["lmp"], input=script, text=True, capture_output=True, cwd=folder, env=os.environ, check=True)
    return float(re.findall(r"Loop time of (\S+)", done.stdout)[-1]) / steps


def neural_seconds(atoms: Atoms, potential: Path, timestep: float) -> float:
    """The potential is a NEP, such as GPUMD's UNEP-v1. It runs through calorine, at constant energy."""
    from calorine.calculators import CPUNEP

    atoms, steps = atoms.copy(), max(_NEURAL_WORK // len(atoms), 2)
    atoms.calc = CPUNEP(str(potential))
    marks = [time.perf_counter() for _ in VelocityVerlet(atoms, timestep * units.fs).irun(steps)]
    return (marks[-1] - marks[0]) / steps
