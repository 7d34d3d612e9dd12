"""Frames that parmaze has labelled with known potentials."""

import ase.io
import numpy as np
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator

from parmaze import Parmaze


def rattled(element="Al", a=4.15, count=8, size=0.2, solute=None, repeat=(2, 2, 1), crystal="fcc"):
    """Cells of different volumes and shapes. A third of the atoms are the solute, if there is one."""
    frames = []
    for seed in range(count):
        random = np.random.default_rng(seed)
        atoms = bulk(element, crystal, a=a, cubic=True).repeat(repeat)
        atoms.set_cell(atoms.cell @ (np.eye(3) + random.normal(0, 0.02, (3, 3))), scale_atoms=True)
        atoms.positions += random.normal(0, size, (len(atoms), 3))
        if solute:
            atoms.symbols[random.permutation(len(atoms))[: len(atoms) // 3]] = solute
        frames.append(atoms)
    return frames


def write_labelled(path, frames, potentials, functional=None, keys=("forces", "energy", "stress"), **factors):
    """Each element has a zero of energy of its own. `factors` multiply the labels."""
    labelled = []
    with Parmaze(
        pseudopotentials=potentials, functional=functional or {"kinetic": "wt"}, grid={"cutoff": "auto"}
    ) as calc:
        for atoms in frames:
            results = {key: calc.get_property(key, atoms) * factors.get(key, 1) for key in keys}
            if "energy" in results:
                results["energy"] += 7.0 * atoms.numbers.sum()
            labelled.append(atoms.copy())
            labelled[-1].calc = SinglePointCalculator(labelled[-1], **results)
    ase.io.write(path, labelled, parallel=False)
    return path
