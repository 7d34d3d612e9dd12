"""Memory that the ranks of one node all read and write."""

import math
import shutil

import numpy as np
from mpi4py import MPI

from parmaze.fft.workspace import ALIGNMENT
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import node_size
from parmaze.parallel.interruptible import release_when_given_up


def can_share(comm: MPI.Intracomm, count: int) -> bool:
    """Whether these ranks can have windows of so many bytes in all. Collective."""
    possible = node_size(comm) == comm.size and _shared_memory_free() > count
    return comm.size > 1 and all(comm.allgather(possible)) and _library_has_windows(comm)


def _library_has_windows(comm: MPI.Intracomm) -> bool:
    """Try a small window, since some set-ups have none: Open MPI with OMPI_MCA_osc=ucx is one."""
    window, handler = None, comm.Get_errhandler()
    comm.Set_errhandler(MPI.ERRORS_RETURN)
    try:
        window = MPI.Win.Allocate_shared(ALIGNMENT, 1, comm=comm)
        works = all(len(window.Shared_query(rank)[0]) >= ALIGNMENT for rank in range(comm.size))
    except MPI.Exception:
        works = False
    finally:
        comm.Set_errhandler(handler)
        handler.Free()
    outcomes = comm.allgather((window is not None, works))
    if window is not None and all(allocated for allocated, _ in outcomes):  # Freeing needs every rank.
        window.Free()
    return all(works for _, works in outcomes)


def _shared_memory_free() -> float:
    """A window past this ends in a bus error, and containers allow as little as 64 MiB."""
    try:
        return shutil.disk_usage("/dev/shm").free
    except OSError:
        return math.inf


class Window:
    """A block of shared memory for each rank. `memories[rank]` is that rank's, aligned. All methods are collective."""

    def __init__(self, comm: MPI.Intracomm, count: int) -> None:
        comm.Barrier()  # A window's own collectives cannot be given up: see `parallel/interruptible.py`.
        self._comm, self._window = comm, MPI.Win.Allocate_shared(count + ALIGNMENT, 1, comm=comm)
        self._window.Lock_all(MPI.MODE_NOCHECK)
        release_when_given_up(comm, self._free)
        memories = [np.asarray(self._window.Shared_query(p)[0], np.uint8) for p in range(comm.size)]
        memories[comm.rank][:] = 0  # The first touch places a page beside its owner's core.
        skips = comm.allgather(-memories[comm.rank].ctypes.data % ALIGNMENT)
        self.memories: list[Array] = [memory[skip:] for memory, skip in zip(memories, skips, strict=True)]

    def synchronise(self) -> None:
        """Afterwards each rank sees what all wrote before."""
        self._window.Sync()
        self._comm.Barrier()
        self._window.Sync()

    def close(self) -> None:
        self._comm.Barrier()
        self._free()

    def _free(self) -> None:
        self.memories = []
        if self._window != MPI.WIN_NULL:
            self._window.Unlock_all()
            self._window.Free()
