"""Aluminium's volume and elastic constants with XWM and PBE, from its stress:  python elastic_constants.py blps"""

import sys

import numpy as np
from ase.build import bulk
from ase.units import GPa
from scipy.optimize import brentq

from parmaze import Parmaze

functional = {"kinetic": "xwm", "kernel": "smooth", "xc": "pbe"}
with Parmaze(pseudopotentials={"Al": sys.argv[1]}, functional=functional, grid={"shape": 21}) as calculator:
    a = brentq(lambda a: calculator.get_stress(bulk("Al", a=a))[0], 3.6, 4.4, xtol=1e-6)
    # ε_xx and the engineering shear γ_yz at once: in a cubic crystal they give different components.
    strain, stresses = 1e-3 * np.array([[1, 0, 0], [0, 0, 0.5], [0, 0.5, 0]]), []
    for sign in (1, -1):
        atoms = bulk("Al", a=a)
        atoms.set_cell(atoms.cell @ (np.eye(3) + sign * strain), scale_atoms=True)
        stresses.append(calculator.get_stress(atoms))
c11, c12, _, c44, _, _ = (stresses[0] - stresses[1]) / 2e-3 / GPa
print(f"V = {a**3 / 4:.3f} Å³, C11 = {c11:.2f}, C12 = {c12:.2f}, C44 = {c44:.2f} GPa")
