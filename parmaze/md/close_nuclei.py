"""Counts the nuclei that come within an average atom's softening radius, where its potential is not the true one."""

from collections import Counter
from functools import cached_property

import numpy as np
from ase.data import atomic_numbers

from parmaze.integrators.state import State
from parmaze.ions.neighbours import make_bins
from parmaze.ions.pair_sums import count_distances
from parmaze.numerics.arrays import Array
from parmaze.parallel.partition import Partition
from parmaze.setup.average_atoms import Cores
from parmaze.units import ANGSTROM

# The steps between two counts.
_COUNT_EVERY = 10
# An element's counts are averaged over this many of its atoms, from as many steps as that takes.
_ENOUGH_ATOMS = 300
# The mean number of nuclei within a radius that earns a warning. Automatic radii aim at 0.064 or fewer.
_TOO_CLOSE = 0.15


class CloseNuclei:
    """Counts the nuclei within each element's softening radius during a job, and warns once if they are too many."""

    def __init__(self, partition: Partition, own_numbers: Array) -> None:
        """`own_numbers` are the atomic numbers of this rank's atoms."""
        self._partition, self._own_numbers, self._warned = partition, own_numbers, False
        self._seen, self._close = Counter[str](), Counter[str]()
        """By element: the atoms that were looked at, and the nuclei that were found within their radius."""

    @cached_property
    def _numbers(self) -> Array:
        """The atomic numbers of all atoms. Collective at its first use."""
        return self._partition.whole(self._own_numbers)

    def warning(self, cores: Cores, state: State) -> str | None:
        """Count at this step, if that is due, and return the warning if there is one. Collective."""
        if self._warned or state.step % _COUNT_EVERY:
            return None
        positions = self._partition.whole(state.positions)
        for element, core in cores.items():
            is_element = (self._numbers == atomic_numbers[element]).astype(np.int64)
            # pairs[a, b] counts the close pairs, where a and b are 1 for an atom of this element and 0 for any other.
            pairs = np.zeros((2, 2, 1))
            count_distances(make_bins(positions, state.cell, core.radius), is_element, pairs)
            self._close[element] += int(self._partition.comm.max(pairs[1].sum() + pairs[:, 1].sum())[0])
            self._seen[element] += int(is_element.sum())
            close, seen = self._close[element], self._seen[element]
            if close > _TOO_CLOSE * max(seen, _ENOUGH_ATOMS):
                self._warned = True
                return (
                    f"an atom of {element} has on average {close / seen:.2f} other nuclei within the softening radius "
                    f"of {core.radius / ANGSTROM:.3g} Å, where its potential is not the true one; set a smaller "
                    f"pseudopotentials.{element}.radius"
                )
            if seen >= _ENOUGH_ATOMS:
                del self._seen[element], self._close[element]
        return None
