"""The transposes of a distributed FFT, each of which takes an array from one of mpi4py-fft's pencils to the next.

There are three ways to do one, which `grid.exchange` names. A transpose owns the array on its real-space side. Both
precisions share that array's memory.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np
from mpi4py_fft.pencil import Pencil

from parmaze.fft.window import Window, can_share
from parmaze.fft.workspace import aligned_bytes, view_as
from parmaze.numerics.arrays import Array

_TYPES = (np.complex64, np.complex128)


def transpose_bytes(peers: int) -> float:
    """The memory of one transpose, in bytes per grid point: its array, and a buffer or the peers' windows.

    A shared window counts as resident in each rank that reads it.
    """
    return 8 + 8 * (1 - 1 / peers)


def _along(axis: int, start: int, count: int) -> tuple[slice, ...]:
    return (slice(None),) * axis + (slice(start, start + count),)


class Transpose(ABC):
    """Moves data between `arrays[dtype]`, laid out as `before`, and an array laid out as `after`."""

    def __init__(self, before: Pencil, after: Pencil) -> None:
        self.comm = before.subcomm[after.axis]
        self.before, self.after = before, after
        # What goes to each peer, as part of `before`, and what comes from it, as part of `after`.
        self.sent = self._pieces(after, before.axis)
        self.received = self._pieces(before, after.axis)
        self._bytes = 16 * math.prod(before.subshape)
        memory = self._allocate()
        self.arrays: dict[Any, Array] = {t: view_as(memory, before.subshape, t) for t in _TYPES}
        own = self.arrays[np.complex64]
        self.elements_sent = own.size - own[self.sent[self.comm.rank]].size

    def _pieces(self, pencil: Pencil, axis: int) -> list[tuple[slice, ...]]:
        ranges = self.comm.allgather((pencil.substart[axis], pencil.subshape[axis]))
        return [_along(axis, start, count) for start, count in ranges]

    def _allocate(self) -> Array:
        return aligned_bytes(self._bytes)

    @abstractmethod
    def forward(self, target: Array) -> None: ...

    @abstractmethod
    def backward(self, source: Array) -> None: ...

    def close(self) -> None:
        """Free what MPI holds. Collective."""
        self.arrays = {}


class DatatypeTranspose(Transpose):
    """mpi4py-fft's own: `Alltoallw` on derived datatypes. It needs no buffer, but is the slowest."""

    def __init__(self, before: Pencil, after: Pencil) -> None:
        super().__init__(before, after)
        self._transfers: dict[Any, Any] = {t: before.transfer(after, t) for t in _TYPES}

    def forward(self, target: Array) -> None:
        self._transfers[target.dtype.type].forward(self.arrays[target.dtype.type], target)

    def backward(self, source: Array) -> None:
        self._transfers[source.dtype.type].backward(source, self.arrays[source.dtype.type])

    def close(self) -> None:
        super().close()
        for transfer in self._transfers.values():
            transfer.destroy()


class _Buffer:
    """One side of an `Alltoallv`: the pieces of up to `fields` arrays, laid end to end in the order of the peers."""

    def __init__(self, shape: tuple[int, ...], pieces: list[tuple[slice, ...]], fields: int) -> None:
        self._pieces = pieces
        self._counts = np.array([np.broadcast_to(0, shape)[piece].size for piece in pieces])
        self._starts = np.cumsum(self._counts) - self._counts
        # One array that is cut along its first axis is in that order already.
        in_order = fields == 1 and len(pieces[0]) == 1
        self._memory = None if in_order else aligned_bytes(16 * fields * math.prod(shape))

    def message(self, arrays: Sequence[Array]) -> list[Any]:
        buffer = arrays[0] if self._memory is None else self._memory.view(arrays[0].dtype)
        return [buffer, (len(arrays) * self._counts, len(arrays) * self._starts)]

    def copies(self, arrays: Sequence[Array]) -> Iterator[tuple[Array, Array]]:
        """Each piece of each array, and its place in the buffer."""
        if self._memory is not None:
            buffer, start = self._memory.view(arrays[0].dtype), 0
            for piece, array in product(self._pieces, arrays):
                part = array[piece]
                yield part, buffer[start : start + part.size].reshape(part.shape)
                start += part.size


class PackedMessages:
    """Does a transpose of up to `fields` arrays at once, by one `Alltoallv` on contiguous buffers."""

    def __init__(self, transpose: Transpose, fields: int = 1) -> None:
        self._comm = transpose.comm
        self._before = _Buffer(transpose.before.subshape, transpose.sent, fields)
        self._after = _Buffer(transpose.after.subshape, transpose.received, fields)

    def move(self, forward: bool, sources: Sequence[Array], targets: Sequence[Array]) -> None:
        sender, receiver = (self._before, self._after) if forward else (self._after, self._before)
        for piece, packed in sender.copies(sources):
            packed[...] = piece
        self._comm.Alltoallv(sender.message(sources), receiver.message(targets))
        for piece, packed in receiver.copies(targets):
            piece[...] = packed


class PackedTranspose(Transpose):
    """The transpose by packed messages, which works between nodes."""

    def __init__(self, before: Pencil, after: Pencil) -> None:
        super().__init__(before, after)
        self._messages = PackedMessages(self)

    def forward(self, target: Array) -> None:
        self._messages.move(True, [self.arrays[target.dtype.type]], [target])

    def backward(self, source: Array) -> None:
        self._messages.move(False, [source], [self.arrays[source.dtype.type]])


class SharedTranspose(Transpose):
    """The transpose within one node, which copies straight from and to the peers' arrays in a shared window."""

    def _allocate(self) -> Array:
        self.window, mine = Window(self.comm, self._bytes), self.sent[self.comm.rank]
        blocks = list(zip(self.window.memories, self.comm.allgather(self.before.subshape), strict=True))
        self.peers: dict[Any, list[Array]] = {t: [view_as(*block, t)[mine] for block in blocks] for t in _TYPES}
        """The part of each peer's array that belongs to this rank after the transpose."""
        return self.window.memories[self.comm.rank]

    def forward(self, target: Array) -> None:
        self.window.synchronise()
        for piece, peer in zip(self.received, self.peers[target.dtype.type], strict=True):
            target[piece] = peer
        self.window.synchronise()

    def backward(self, source: Array) -> None:
        self.window.synchronise()
        for piece, peer in zip(self.received, self.peers[source.dtype.type], strict=True):
            peer[...] = source[piece]
        self.window.synchronise()

    def close(self) -> None:
        super().close()
        self.peers = {}
        self.window.close()


TRANSPOSES: dict[str, type[Transpose]] = {
    "shared": SharedTranspose,
    "packed": PackedTranspose,
    "mpi4py-fft": DatatypeTranspose,
}


def choose_transpose(before: Pencil, after: Pencil, name: str) -> Transpose:
    """The transpose of this name. "auto", "shared" and "streamed" use a window if one can be had,
    and otherwise pack.
    """
    if name in ("auto", "shared", "streamed"):
        name = "shared" if can_share(before.subcomm[after.axis], 32 * math.prod(before.shape)) else "packed"
    return TRANSPOSES[name](before, after)
