"""Relax an Al(100) slab over a fixed layer with ASE, and write its density:  python slab.py blps"""

import sys

import numpy as np
from ase.build import fcc100
from ase.constraints import FixAtoms
from ase.optimize import BFGS

from parmaze import Parmaze

slab = fcc100("Al", (1, 1, 5), a=4.0, vacuum=7.0, periodic=True)
slab.set_constraint(FixAtoms([0]))
with Parmaze(
    pseudopotentials={"Al": sys.argv[1]},
    functional={"kinetic": "wgc", "reference_density": f"{12 / 4.0**3} 1/Ang3"},
    grid={"cutoff": "auto"},
) as slab.calc:
    BFGS(slab).run(fmax=0.01)
    slab.calc.write_density("slab.cube")
print("distances between layers, in Å:", np.diff(slab.positions[:, 2]).round(3))
