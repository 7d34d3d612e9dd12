"""The species that an analysis tells apart: the elements, and the isotopes of an element that has several."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, product

import numpy as np
from ase.data import chemical_symbols

from parmaze.numerics.arrays import Array
from parmaze.values.isotopes import ISOTOPES, element_of, mass_of

# Tin has ten stable isotopes. More masses than that are a distribution, and their element stays one species.
_MOST_ISOTOPES = 10
# Masses in u that agree to this many decimals are one isotope's, as different tables give it.
_DECIMALS = 2


def _isotope_names(element: str, masses: Sequence[float], only_element: bool) -> list[str]:
    """Such as "D" or "Li6". Isotopes that would share a mass number are named by their masses, as in "Al27.2".

    Among other elements, the plain symbol stands for all of an element's atoms. Otherwise it is free, and names those
    with the standard mass.
    """
    symbols = [symbol for symbol in ISOTOPES if element_of(symbol) == element] + [element] * only_element
    by_mass = {round(mass_of(symbol), _DECIMALS): symbol for symbol in symbols}
    if element == "H":  # Inputs often give deuterium and tritium whole masses.
        by_mass |= {2.0: "D", 3.0: "T"}
    names = [by_mass.get(mass, f"{element}{round(mass)}") for mass in masses]
    return [name if names.count(name) == 1 else f"{element}{mass:g}" for name, mass in zip(names, masses, strict=True)]


class Species:
    """The species of atoms with these atomic numbers and masses, ordered by number and then by mass.

    Results are given for each *component*. Those are the elements of a mixture, and after them the isotopes.
    """

    def __init__(self, numbers: Array, masses: Array) -> None:
        self.names: list[str] = []
        self.kinds = np.zeros(len(numbers), int)
        """For each atom, the index of its species in `names`."""
        self.notes: list[str] = []
        indices: dict[str, list[int]] = {}
        for number in (present := np.unique(numbers)):
            element, own = chemical_symbols[number], numbers == number
            distinct, isotopes = np.unique(masses[own].round(_DECIMALS), return_inverse=True)
            first = len(self.names)
            if 1 < len(distinct) <= _MOST_ISOTOPES:
                self.kinds[own] = first + isotopes
                self.names += _isotope_names(element, distinct.tolist(), len(present) == 1)
            else:
                self.kinds[own] = first
                self.names.append(element)
            if len(distinct) > _MOST_ISOTOPES:
                self.notes.append(f"{element} has {len(distinct)} different masses, and is analysed as one species.")
            indices[element] = list(range(first, len(self.names)))
        self.elements = list(indices)
        self.sizes = np.bincount(self.kinds)
        """The number of atoms of each species."""
        self.components = indices if len(indices) > 1 else {}
        """For each component, the indices of the species that it consists of. A pure substance has none."""
        if len(self.names) > 1:
            self.components |= {name: [index] for index, name in enumerate(self.names)}

    def atoms_of(self, component: str) -> Array:
        """A mask that is true for the atoms of this component."""
        return np.isin(self.kinds, self.components[component])

    def pairs(self, both_orders: bool) -> Iterator[tuple[str, str]]:
        """The pairs of components that have partial structures: element with element, and species with species."""
        mixtures = [names for names in (self.elements, self.names) if len(names) > 1]
        yield from dict.fromkeys(
            pair
            for names in mixtures
            for pair in (product(names, names) if both_orders else combinations_with_replacement(names, 2))
        )
