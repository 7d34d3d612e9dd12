"""The lattice constant and bulk modulus of fcc aluminium:  python equation_of_state.py blps [XC]"""

import sys

import numpy as np
from ase.build import bulk
from ase.eos import EquationOfState
from ase.units import GPa

from parmaze import Parmaze

potential, xc = [*sys.argv[1:], "lda"][:2]
for kinetic in ("wt", "wgc"):
    # One shape for all volumes, so that the curve has no steps.
    with Parmaze(
        pseudopotentials={"Al": potential}, functional={"kinetic": kinetic, "xc": xc}, grid={"shape": 20}
    ) as calculator:
        volumes = np.linspace(15, 17.5, 11)
        for _ in range(2):  # The second fit is centred on the first one's minimum.
            energies = [calculator.get_potential_energy(bulk("Al", a=(4 * v) ** (1 / 3))) for v in volumes]
            volume, energy, modulus = EquationOfState(volumes, energies, "birchmurnaghan").fit()
            volumes = volume * np.linspace(0.97, 1.03, 11)
    print(
        f"{kinetic}: a = {(4 * volume) ** (1 / 3):.4f} Å, V = {volume:.3f} Å³, "
        f"E = {energy:.4f} eV, B = {modulus / GPa:.1f} GPa"
    )
