"""Structures from a `composition`: a disordered mixture in a cubic cell, or a random solid solution on a lattice."""

from collections.abc import Mapping

import numpy as np
from ase import Atoms

from parmaze.errors import InputError
from parmaze.input.schema import SystemSettings
from parmaze.io.structures.common import check_count, new_atoms
from parmaze.ions.disorder import disordered_positions
from parmaze.units import AMU, ANGSTROM


def whole_counts(composition: Mapping[str, float], count: int) -> dict[str, int]:
    """`count` atoms, as near to these ratios as whole numbers allow. The largest remainders are rounded up."""
    exact = count * np.array(list(composition.values())) / sum(composition.values())
    counts = np.floor(exact + 1e-9).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: count - counts.sum()]] += 1
    for element, own, wanted in zip(composition, counts, exact, strict=True):
        if not own:
            raise InputError(
                f"{count} atoms are too few for one of {element}; system.composition needs {count / wanted:.0f}"
            )
    return dict(zip(composition, counts.tolist(), strict=True))


def shuffled_symbols(composition: Mapping[str, float], count: int, random: np.random.Generator) -> list[str]:
    """The symbols of the atoms of `whole_counts`, in a random order."""
    counts = whole_counts(composition, count)
    return random.permutation(np.repeat(list(counts), list(counts.values()))).tolist()


def scale_to_density(atoms: Atoms, density: float) -> None:
    if atoms.cell.rank == 3:  # Any other cell is refused later, by name.
        volume = atoms.get_masses().sum() * AMU / density / ANGSTROM**3
        atoms.set_cell(atoms.cell * np.cbrt(volume / atoms.get_volume()), scale_atoms=True, apply_constraint=False)


def build_mixture(system: SystemSettings, random: np.random.Generator) -> Atoms:
    assert system.composition is not None
    if system.atoms is None or system.density is None:
        raise InputError("system.composition needs system.atoms and system.density, or else a system.crystal")
    check_count(system.atoms)
    symbols = shuffled_symbols(dict(system.composition), system.atoms, random)
    atoms = new_atoms(symbols, disordered_positions(system.atoms, np.eye(3), random), np.eye(3))
    scale_to_density(atoms, system.density)
    return atoms
