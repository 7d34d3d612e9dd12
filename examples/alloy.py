"""Heat an Al-Mg alloy until its atoms have left their sites, by a callback.

mpirun -n 2 python alloy.py blps blps
"""

import sys

import numpy as np
from ase.build import bulk
from mpi4py import MPI

import parmaze

atoms = bulk("Al", a=4.35, cubic=True).repeat(2)
atoms.symbols[np.random.default_rng(1).choice(len(atoms), 8, replace=False)] = "Mg"  # One seed on all ranks.


def has_melted(step: parmaze.Step) -> bool:
    return bool(np.linalg.norm(step.atoms.positions - atoms.positions, axis=1).mean() > 1.0)


settings = {
    "pseudopotentials": {"Al": sys.argv[1], "Mg": sys.argv[2]},
    "functional": {"kinetic": "wt"},
    "grid": {"cutoff": "auto"},
    "dynamics": {"ensemble": "langevin", "timestep": 3, "steps": 2000, "temperature": 1500, "friction": "10 /ps"},
    "output": {"directory": "runs/alloy"},
}
summary = parmaze.run(settings, atoms=atoms, callback=has_melted, overwrite=True)
if MPI.COMM_WORLD.rank == 0:
    print(f"{summary['status']} after {summary['last_row']['time_fs']:g} fs")
