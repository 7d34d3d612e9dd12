"""Energies, forces and stress that other codes gave."""

import numpy as np
from ase import Atoms
from ase.units import GPa

from parmaze import Parmaze
from support.systems import REFERENCE_CASES, SHARED, read_atoms


def check_reference_case(name, decomposition="auto"):
    case = REFERENCE_CASES[name]
    if "structure" in case:
        atoms = read_atoms(SHARED / "reference" / case["structure"])
    else:
        atoms = Atoms(case["symbols"], case["positions"], cell=case["cell"], pbc=True)
    files = {
        element: entry if entry == "topp-hopfield" or isinstance(entry, dict) else SHARED / "pseudopotentials" / entry
        for element, entry in case["pseudopotentials"].items()
    }
    functional = case.get("functional") or {key: case[key] for key in ("kinetic", "xc")}
    if functional["kinetic"] == "xwm":  # The other codes' stress holds the slope of its singular kernel.
        functional = functional | {"kernel": "published"}
    grid, allowed = (
        {"shape": case["shape"], "decomposition": decomposition, "planning": "estimate"},
        case["energy_tolerance_per_atom"] * len(atoms),
    )
    with Parmaze(pseudopotentials=files, functional=functional, grid=grid) as atoms.calc:
        assert abs(atoms.get_potential_energy() - case["energy"]) < allowed
        if "internal_energy" in case:
            assert abs(atoms.calc.results["internal_energy"] - case["internal_energy"]) < allowed
        if "forces" in case:
            assert np.abs(atoms.get_forces() - case["forces"]).max() < case["force_tolerance"]
        if "stress_GPa" in case:
            errors = np.abs(atoms.get_stress() / GPa - case["stress_GPa"])
            assert errors.max() < case["stress_tolerance_GPa"]
