"""A small piece of a large mixture or solid solution, by which the whole can be planned before it is built."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parmaze.input.schema import SystemSettings
from parmaze.io.structures.common import check_count
from parmaze.io.structures.crystal import ATOMS_PER_CELL, repeat_of
from parmaze.io.structures.mixture import whole_counts
from parmaze.numerics.arrays import Array
from parmaze.values.isotopes import mass_of

# A stand-in has this many cells of its lattice along each axis, or as a mixture the cube of that in atoms.
_REPEAT = 12


class StandIn(NamedTuple):
    """The input of the piece, and what the whole has."""

    piece: SystemSettings
    """It has the whole's volume per atom, and at least one atom of each of its species."""
    counts: dict[str, int]
    """The whole's atoms, by the symbols of its composition."""
    stretch: Array
    """The edges of the whole's cell over those of the piece's."""


def atoms_to_build(system: SystemSettings) -> int:
    """How many atoms the input builds without a file. It is zero if the input is incomplete."""
    if system.crystal is not None:
        return ATOMS_PER_CELL[system.crystal] * math.prod(repeat_of(system))
    return (system.atoms or 0) if system.composition and system.density else 0


def stand_in_for(system: SystemSettings) -> StandIn:
    """The stand-in for an input with a `composition`."""
    assert system.composition is not None
    check_count(count := atoms_to_build(system))
    counts = whole_counts(dict(system.composition), count)
    if system.crystal is None:
        piece, stretch = replace(system, atoms=_REPEAT**3), np.full(3, np.cbrt(count) / _REPEAT)
    else:
        piece, stretch = replace(system, atoms=None, repeat=(_REPEAT,) * 3), np.array(repeat_of(system)) / _REPEAT
    size = atoms_to_build(piece)
    # Two atoms are asked for, so that rounding leaves at least one.
    piece_counts = whole_counts({name: max(own / count, 2 / size) for name, own in counts.items()}, size)
    piece = replace(piece, composition=tuple(piece_counts.items()))
    if system.density is not None:
        piece = replace(piece, density=system.density * (mass_in_u(piece_counts) / size) / (mass_in_u(counts) / count))
    return StandIn(piece, counts, stretch)


def mass_in_u(counts: dict[str, int]) -> float:
    """The mass of so many atoms of each symbol."""
    return sum(count * mass_of(name) for name, count in counts.items())
