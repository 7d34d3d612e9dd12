"""Stored results on ASE's atoms."""

from typing import Any

from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator


def attach_results(atoms: Atoms, results: dict[str, Any]) -> None:
    """They are freed with the atoms, so a loop over large frames holds one at a time."""
    atoms.calc = SinglePointCalculator(atoms, **results)
    # ASE stores a bound method here. That cycle would keep a copy of the atoms until Python next collects garbage.
    atoms.calc.get_spin_polarized = bool  # Called, it gives False.
