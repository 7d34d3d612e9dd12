"""Which atoms each rank owns: a fixed range in the user's order, so that files are read and written without any
sorting.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TypeVar, cast

import numpy as np

from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator

_Piece = TypeVar("_Piece")
# The most atoms that the root holds at a time while it writes.
PIECE = 2**16


class Partition:
    """The division of `count` atoms among the ranks. `rows` is this rank's range. Every method is collective.

    An array with one row per atom holds only those rows, unless it is called whole.
    """

    def __init__(self, comm: Communicator, count: int) -> None:
        self.comm, self.count = comm, count
        self.edges = count * np.arange(comm.size + 1) // comm.size
        self.rows = slice(int(self.edges[comm.rank]), int(self.edges[comm.rank + 1]))

    @property
    def indices(self) -> Array:
        return np.arange(self.rows.start, self.rows.stop)

    def from_root(self, make: Callable[[slice], _Piece]) -> _Piece:
        """What `make` gives for this rank's rows. It runs on the root, for one rank at a time."""
        private = self.comm.mpi.Dup()  # So that no message of the user's own can be taken for one of these.
        for rank, (start, stop) in reversed(list(enumerate(pairwise(self.edges.tolist())))):
            made = make(slice(start, stop)) if self.comm.is_root else None
            private.Barrier()  # No rank waits for a message before the root has found the memory for it.
            if rank == self.comm.rank:
                piece = cast(_Piece, private.recv(source=0) if rank else made)
            elif self.comm.is_root:
                private.ssend(made, rank)
        private.Free()
        return piece

    def whole(self, own: Array) -> Array:
        """All rows, on every rank."""
        if self.comm.size == 1:
            return own
        out = np.empty((self.count, *own.shape[1:]), own.dtype)
        with self.comm.message("atom_exchanges", own.nbytes):
            self.comm.mpi.Allgatherv(np.ascontiguousarray(own), [out, np.diff(self.edges) * (out.size // self.count)])
        return out

    def at_root(self, own: Array) -> Iterator[tuple[int, Array]]:
        """Gather the rows a piece at a time. On the root this yields each piece's first row number and its rows.

        The other ranks get nothing, but must still run the iterator to its end.
        """
        for start in range(0, self.count, PIECE):
            mine = np.ascontiguousarray(own[max(start - self.rows.start, 0) : max(start + PIECE - self.rows.start, 0)])
            if self.comm.size == 1:
                yield start, mine
            elif self.comm.is_root:
                edges = np.clip(self.edges, start, start + PIECE)
                piece = np.empty((edges[-1] - start, *own.shape[1:]), own.dtype)
                self.comm.mpi.Gatherv(mine, [piece, np.diff(edges) * (piece.size // len(piece))])
                yield start, piece
            else:
                self.comm.mpi.Gatherv(mine, None)
