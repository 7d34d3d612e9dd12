"""Sends atoms from the ranks that own them to the ranks that work on them, and returns the forces.

A rank needs every atom that touches its block of the grid, or is a pair partner of one that does. Those are its ghost
atoms. One of the ranks that get an atom is its home, and counts its part of the pair sum.

The owner alone decides where an atom goes, and which rank is its home. So no two ranks repeat a floating-point
decision, which their processors might make differently.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from parmaze.numerics.arrays import Array
from parmaze.numerics.jit import compiled
from parmaze.parallel.partition import Partition


class GhostAtoms(NamedTuple):
    """The atoms that one rank works on in this step: their fractional coordinates and their species' numbers."""

    fractions: Array
    kinds: Array
    homes: Array
    """1 where this rank is the atom's home, and else 0."""
    corner: Array
    extent: Array
    """All lie within this box of fractional coordinates, and those at home are well inside it."""


class AtomExchange(ABC):
    """One way to move atoms to the ranks that need them, and their forces back."""

    def __init__(self, partition: Partition) -> None:
        self._partition, self._comm = partition, partition.comm

    @abstractmethod
    def send(self, fractions: Array, kinds: Array, reach: Array) -> GhostAtoms:
        """A rank gets at least the atoms within `reach` of its block, in fractions of each axis. Collective."""

    @abstractmethod
    def return_forces(self, forces: Array) -> Array:
        """The forces on this rank's own atoms, summed from every rank's forces on its ghost atoms. Collective."""


class ReplicatedAtoms(AtomExchange):
    """Every rank gets every atom, as the exact structure factor needs. An atom's home is its owner."""

    def send(self, fractions: Array, kinds: Array, reach: Array) -> GhostAtoms:
        if not hasattr(self, "_lasting"):
            homes = np.zeros(self._partition.count, np.int16)
            homes[self._partition.rows] = 1
            self._lasting = self._partition.whole(kinds), homes, np.zeros(3), np.ones(3)
        return GhostAtoms(self._partition.whole(fractions), *self._lasting)

    def return_forces(self, forces: Array) -> Array:
        return self._comm.sum_in_place(forces)[self._partition.rows]


class NearbyAtoms(AtomExchange):
    """Each rank gets only the atoms near its block of the grid, so its work does not grow with the system."""

    def __init__(self, partition: Partition, shape: tuple[int, ...], block: tuple[slice, ...]) -> None:
        """`block` is this rank's part of a grid of this shape, divided along its first two axes. Collective."""
        super().__init__(partition)
        starts = np.array(self._comm.gather([part.start for part in block[:2]]))
        self._owners = tuple(np.searchsorted(np.unique(starts[:, a]), np.arange(shape[a]), "right") - 1 for a in (0, 1))
        self._low, self._high = np.array([[part.start, part.stop] for part in block]).T / shape

    def send(self, fractions: Array, kinds: Array, reach: Array) -> GhostAtoms:
        mpi = self._comm.mpi
        self._sent, self._sources, buffer = _pack(fractions, kinds, reach, *self._owners)
        self._received = np.empty_like(self._sent)
        with self._comm.message("atom_exchanges", self._sent.nbytes):
            mpi.Alltoall(self._sent, self._received)
        got = np.empty((self._received.sum(), 4))
        with self._comm.message("atom_exchanges", buffer.nbytes):
            mpi.Alltoallv([buffer, 4 * self._sent], [got, 4 * self._received])
        self._comm.clock.counts["visitors"] += len(got)  # The name that summary.json has for ghost atoms.
        margin = reach * (1 + 1e-6)
        extent = np.minimum(self._high - self._low + 2 * margin, 1.0)
        labels = got[:, 3].astype(np.int16)
        return GhostAtoms(got[:, :3], labels >> 1, labels & 1, self._low - margin, extent)

    def return_forces(self, forces: Array) -> Array:
        buffer = np.empty((len(self._sources), 3))
        with self._comm.message("atom_exchanges", forces.nbytes):
            self._comm.mpi.Alltoallv([forces, 3 * self._received], [buffer, 3 * self._sent])
        return _add_up(buffer, self._sources, self._partition.rows.stop - self._partition.rows.start)


@compiled
def _span(s: float, reach: float, owners: Array) -> tuple[int, int, int]:
    """Along one axis: the first block within reach, how many are, and the one that holds s."""
    n, blocks = len(owners), owners[-1] + 1
    low, high = int(np.floor((s - reach) * n)), int(np.floor((s + reach) * n))
    first, last = owners[low % n] + blocks * (low // n), owners[high % n] + blocks * (high // n)
    return first, min(last - first + 1, blocks), owners[min(max(int(s * n), 0), n - 1)]


@compiled
def _pack(fractions: Array, kinds: Array, reach: Array, rows: Array, columns: Array) -> tuple[Array, Array, Array]:
    """The send buffer: how many rows go to each rank, the atom of each row, and the rows.

    A row has three fractional coordinates and a label. The label is twice the species' number, plus one for the atom's
    home. `rows` and `columns` give the block that holds each grid plane along the first two axes.
    """
    height, width = rows[-1] + 1, columns[-1] + 1
    spans, counts = np.empty((len(fractions), 6), np.int32), np.zeros(height * width, np.int64)
    for atom, span in enumerate(spans):
        span[0], span[1], span[2] = _span(fractions[atom, 0], reach[0], rows)
        span[3], span[4], span[5] = _span(fractions[atom, 1], reach[1], columns)
        for i in range(span[0], span[0] + span[1]):
            for j in range(span[3], span[3] + span[4]):
                counts[i % height * width + j % width] += 1
    places = np.cumsum(counts) - counts
    sources, buffer = np.empty(counts.sum(), np.int32), np.empty((counts.sum(), 4))
    for atom, span in enumerate(spans):
        for i in range(span[0], span[0] + span[1]):
            for j in range(span[3], span[3] + span[4]):
                rank = i % height * width + j % width
                place, places[rank] = places[rank], places[rank] + 1
                sources[place], buffer[place, 3] = atom, 2 * kinds[atom] + (rank == span[2] * width + span[5])
                for axis in range(3):
                    buffer[place, axis] = fractions[atom, axis]
    return counts, sources, buffer


@compiled
def _add_up(buffer: Array, sources: Array, count: int) -> Array:
    forces = np.zeros((count, 3))
    for place, atom in enumerate(sources):
        for axis in range(3):
            forces[atom, axis] += buffer[place, axis]
    return forces
