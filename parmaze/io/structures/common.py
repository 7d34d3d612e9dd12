"""What the readers of structure files share.

A reader returns `Atoms`, or a `Frame` for each configuration if its format can hold forces. If any coordinates are
fixed, `arrays["free"]` marks those that are not. Its warnings go along as notes in `info`.
"""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from parmaze.errors import InputError
from parmaze.numerics.arrays import Array
from parmaze.values.isotopes import ISOTOPES, mass_of

MOST_ATOMS = 20_000_000
# The flaws that a program's output may show in a step. Each completes "The steps are".
UNCONVERGED = "not converged"
MACHINE_LEARNED = "machine-learned"
CUT_OFF = "cut off"


class Frame(NamedTuple):
    """One configuration of a file, with what the file says about it."""

    atoms: Atoms
    """It may be empty if the frame has a flaw."""
    values: dict[str, object]
    """The other keys and columns, by the file's names. They are in ASE's units, unless one of them declares another."""
    flaw: str | None = None
    """Why its forces are not to be trusted."""


class Hints:
    """What the input says that a file may not. It remembers which of `species` and `units` a reader asked for."""

    def __init__(
        self, path: Path, species: Sequence[str] | None, units: str | None, elements: Collection[str], last_only: bool
    ) -> None:
        self.path, self._species, self._units = path, species, units
        self.last_only = last_only
        """Whether the file serves as a structure, so that a reader may skip all frames but the last."""
        self.elements = elements
        """Those that have a pseudopotential."""
        self.unread = {name for name, value in (("species", species), ("units", units)) if value is not None}

    @property
    def species(self) -> Sequence[str] | None:
        self.unread.discard("species")
        return self._species

    @property
    def units(self) -> str | None:
        self.unread.discard("units")
        return self._units

    @property
    def wanted(self) -> slice:
        """The frames to read."""
        return slice(-1 if self.last_only else 0, None)


def check_count(count: int) -> None:
    if count > MOST_ATOMS:
        raise InputError(f"the system has {count:,} atoms, and the limit is {MOST_ATOMS:,}")


def note(atoms: Atoms, text: str) -> None:
    atoms.info.setdefault("parmaze_notes", []).append(text)


def reals(words: Sequence[object] | Array) -> Array:
    """Exponents may be Fortran's."""
    words = np.asarray(words, object)
    try:
        return words.astype(float)
    except ValueError:
        return np.array([_real(word) for word in words.ravel()]).reshape(words.shape)


def _real(word: str) -> float:
    try:
        return float(word.lower().replace("d", "e"))
    except ValueError:
        raise ValueError(f"'{word[:40]}' should be a number{', with a decimal point' if ',' in word else ''}") from None


def table(lines: Sequence[str], columns: int, what: str) -> Array:
    """The first words of each line."""
    rows = [line.split()[:columns] for line in lines]
    for row, line in zip(rows, lines, strict=True):
        if len(row) < columns:
            raise ValueError(f"a line of its {what} should have {columns} values: '{line.strip()[:60]}'")
    return np.array(rows, object).reshape(len(rows), columns)


def logicals(words: Array) -> Array:
    """T, F, true, .FALSE., 1, 0 and their like."""
    values = {}
    for word in set(words.ravel()):
        plain = word.strip(".").lower()
        if plain not in ("t", "true", "1", "f", "false", "0"):
            raise ValueError(f"'{word[:40]}' should be T or F")
        values[word] = plain[0] in "t1"
    return np.vectorize(values.__getitem__, otypes=[bool])(words)


def element_in(label: str) -> str | None:
    """The element that a label such as Al, AL1, Mg2+ or Na_pv starts with. D and T stay as they are."""
    symbol = re.match(r"[A-Za-z]*", label)[0].capitalize()  # type: ignore[index]
    return symbol if symbol in ISOTOPES or symbol in chemical_symbols[1:] else None


def set_symbols(atoms: Atoms, labels: Sequence[str] | Array) -> None:
    """Give each atom the element of its label. ASE knows no D or T, so they become hydrogen with another mass."""
    names, kinds = np.unique(np.asarray(labels, str), return_inverse=True)
    symbols = [element_in(name) for name in names]
    if None in symbols:
        raise ValueError(f"'{names[symbols.index(None)][:40]}' is no element's symbol")
    numbers = np.array([atomic_numbers.get(symbol, 1) for symbol in symbols], int)
    atoms.numbers = numbers[kinds]
    if ISOTOPES.keys() & set(symbols):
        atoms.set_masses(np.array([mass_of(symbol) for symbol in filter(None, symbols)])[kinds])


def new_atoms(labels: Sequence[str] | Array, positions: Array, cell: Array) -> Atoms:
    atoms = Atoms(numbers=np.zeros(len(labels), int), positions=positions, cell=cell, pbc=True)
    set_symbols(atoms, labels)
    return atoms


def frame_of(atoms: Atoms, flaw: str | None = None) -> Frame:
    """The frame of atoms that ASE has read. The values include their calculator's results."""
    return Frame(atoms, atoms.info | atoms.arrays | (atoms.calc.results if atoms.calc else {}), flaw)


def free_axes(directions: Array) -> Array:
    """Which of x, y and z an atom may move along, if these rows span its motion."""
    projection = np.diag(np.linalg.pinv(directions) @ directions) if len(directions) else np.zeros(3)
    if np.abs(projection - projection.round()).max() > 1e-8:
        raise ValueError(
            "an atom is held to a line or plane that does not lie along x, y and z, as parmaze needs it to"
        )
    return projection > 0.5


def note_charges(atoms: Atoms, values: Array, what: str) -> None:
    if np.any(values):
        note(atoms, f"its {what} are ignored: the ions have their potentials' valence, and the electrons have no spin")
