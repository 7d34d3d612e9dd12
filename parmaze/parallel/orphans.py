"""Frees the communicators of grids whose owners were dropped without being closed.

Freeing is collective, and garbage collection is not. So each communicator carries a list of its
grids, and those whose owner is gone on every rank are freed when the next one is made.
"""

import weakref
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from parmaze.parallel.communicator import Communicator

_KEY = MPI.Comm.Create_keyval()


def close_when_orphaned(comm: Communicator, owner: object, close: Callable[[], None]) -> None:
    """`close` must be safe to call twice, and must not refer to `owner`. Collective."""
    entries: Any = comm.mpi.Get_attr(_KEY) or []
    alive = comm.max(*(reference() is not None for reference, _ in entries)) if entries else []
    for living, (_, closer) in zip(alive, entries, strict=True):
        if not living:
            closer()
    kept = [entry for living, entry in zip(alive, entries, strict=True) if living]
    comm.mpi.Set_attr(_KEY, [*kept, (weakref.ref(owner), close)])


def forget_orphans(comm: MPI.Intracomm) -> None:
    """Release the memory of this communicator's grids without closing them, when its ranks are no longer in step."""
    if comm.Get_attr(_KEY) is not None:
        comm.Delete_attr(_KEY)
