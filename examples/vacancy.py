"""The energy of an unrelaxed vacancy in aluminium:  python vacancy.py blps"""

import sys

from ase.build import bulk

from parmaze import Parmaze

crystal = bulk("Al", a=3.97, cubic=True).repeat(2)
with Parmaze(
    pseudopotentials={"Al": sys.argv[1]}, functional={"kinetic": "wgc"}, grid={"cutoff": "auto"}
) as calculator:
    perfect, with_vacancy = (calculator.get_potential_energy(atoms) for atoms in (crystal, crystal[1:]))
print(f"formation energy: {with_vacancy - perfect * (1 - 1 / len(crystal)):.3f} eV")
