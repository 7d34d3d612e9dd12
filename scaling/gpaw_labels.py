"""Labels one frame of one element with GPAW's PBE forces, energy and stress. It runs in GPAW's own Python:

    gpaw python gpaw_labels.py FRAME LABELLED CUTOFF_EV K_POINTS SMEARING_EV

Forces converge at a much lower cutoff than the pressure does. What a low cutoff lacks lies in the atoms' cores, and
depends on the density alone. So it is measured in a crystal of one atom, and added to the energy and the stress.
"""

import sys
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator
from gpaw import GPAW, PW, Mixer

# The cutoff that converges the pressure, in eV.
CONVERGED = 1000


def solved(atoms: Atoms, cutoff: float, k_points: int, smearing: float) -> Atoms:
    atoms = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
    atoms.calc = GPAW(
        mode=PW(cutoff),
        xc="PBE",
        setups={"Mg": "2"},  # Its default has the 2p shell too, which needs twice the cutoff.
        kpts=[k_points] * 3,
        occupations={"name": "methfessel-paxton", "order": 1, "width": smearing},
        nbands=-len(atoms) - 4,  # So many are empty. By default calcium would have none.
        basis="szp(dzp)" if len(atoms) > 1 else "dzp",  # For the first guess, with a function for each band.
        mixer=Mixer(0.4, 8, 20),  # It takes half the iterations of the default.
        convergence={"density": 1e-4, "eigenstates": 1e-6},
        txt=None,
    )
    atoms.get_stress()
    return atoms


def energy_and_stress(atoms: Atoms) -> np.ndarray:
    """The free energy per atom, which is the one that the forces belong to, and the stress."""
    return np.append(atoms.get_potential_energy(force_consistent=True) / len(atoms), atoms.get_stress())


def main(frame: str, labelled: str, cutoff: int, k_points: int, smearing: float) -> None:
    atoms = ase.io.read(frame)
    crystal = Atoms(atoms.numbers[:1], cell=(1 - np.eye(3)) * (atoms.get_volume() / len(atoms) / 2) ** (1 / 3))
    exact, low = (energy_and_stress(solved(crystal, own, 8, smearing)) for own in (CONVERGED, cutoff))
    atoms.info["cutoff_eV"], atoms.info["k_points"] = cutoff, k_points
    result = solved(atoms, cutoff, k_points, smearing)
    energy, *stress = energy_and_stress(result) + exact - low
    atoms.calc = SinglePointCalculator(atoms, energy=energy * len(atoms), forces=result.get_forces(), stress=stress)
    ase.io.write(draft := Path(labelled).with_suffix(".draft"), atoms, "extxyz")
    draft.replace(labelled)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4]), float(sys.argv[5]))
