"""Aluminium's phonons through phonopy:  python phonons.py blps [CELLS]"""

import sys

from ase import Atoms
from ase.build import bulk
from phonopy import Phonopy
from phonopy.structure.atoms import PhonopyAtoms

from parmaze import Parmaze

potential, cells = [*sys.argv[1:], "4"][:2]
crystal = bulk("Al", a=3.985)
unit = PhonopyAtoms(symbols=crystal.symbols, cell=crystal.cell, scaled_positions=crystal.get_scaled_positions())
phonons = Phonopy(unit, [int(cells)] * 3, primitive_matrix="P")
phonons.generate_displacements(distance=0.02, is_plusminus=True)
with Parmaze(pseudopotentials={"Al": potential}, functional={"kinetic": "wt"}, grid={"cutoff": "auto"}) as calculator:
    phonons.forces = [
        calculator.get_forces(Atoms(cell.symbols, cell.positions, cell=cell.cell, pbc=True))
        for cell in phonons.supercells_with_displacements
    ]
phonons.produce_force_constants()
phonons.run_qpoints([(0.5, 0, 0.5), (0.5, 0.5, 0.5)])
for name, frequencies in zip("XL", phonons.qpoints.frequencies, strict=True):
    print(f"{name}: {frequencies.round(2)} THz")
