"""Lets all ranks give up a calculation when only one of them has run out of memory.

MPI cannot recall a rank that waits in a collective. So before each one its ranks vote on whether to enter it, which
costs one short message. A rank that gives up votes against on all its communicators at once, and so does each rank that
learns of it.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.orphans import forget_orphans

# The collectives of a communicator, and those that make another communicator.
_COLLECTIVES = (
    *("Allgather", "Allgatherv", "Allreduce", "Alltoall", "Alltoallv", "Alltoallw", "Ialltoallv", "Barrier", "Bcast"),
    *("Gather", "Gatherv", "Reduce", "Scatter", "Scatterv", "Free"),
    *("allgather", "allreduce", "alltoall", "bcast", "gather", "reduce", "scatter"),
)
_DERIVING = ("Create_cart", "Dup", "Split", "Split_type", "Sub")


class _Votes:
    """The communicators of one calculation, which vote before each collective."""

    def __init__(self) -> None:
        self._open: dict[int, Any] = {}
        """Those on which the next vote is still to be cast, by their `id`."""
        self._requests: list[MPI.Request] = []
        """The non-blocking collectives that have begun. Their buffers must outlive them."""
        self.releases: list[Callable[[], None]] = []
        """What all ranks call after they have given up."""
        self._kinds = {kind: self._voting_kind(kind) for kind in (MPI.Intracomm, MPI.Cartcomm)}

    def _voting_kind(self, kind: type) -> type:
        def after_vote(name: str) -> Callable[..., Any]:
            def call(comm: Any, *arguments: Any, **keywords: Any) -> Any:
                self.vote(comm)
                if name == "Free":
                    del self._open[id(comm)]
                result = getattr(kind, name)(comm, *arguments, **keywords)
                if isinstance(result, MPI.Request):
                    self._requests = [*filter(None, self._requests), result]
                return self.voting(result) if name in _DERIVING and result else result

            return call

        methods = {name: after_vote(name) for name in (*_COLLECTIVES, *_DERIVING) if hasattr(kind, name)}
        return type(kind.__name__, (kind,), methods | {"votes": self})

    def voting(self, comm: MPI.Intracomm) -> MPI.Intracomm:
        """The same communicator, with a vote before its collectives and before those of its offspring."""
        own = self._kinds[MPI.Cartcomm if isinstance(comm, MPI.Cartcomm) else MPI.Intracomm](comm)
        self._open[id(own)] = own
        return own

    def vote(self, comm: MPI.Intracomm) -> None:
        """Vote to go on. Raise a MemoryError if any rank of `comm` has given up."""
        if isinstance(sys.exc_info()[1], MemoryError):  # A `finally` tries to tidy up, and the ranks are out of step.
            raise MemoryError
        against = np.zeros(1)
        _cast(comm, against).Wait()
        if against[0]:
            self._open.pop(id(comm))
            forget_orphans(comm)
            raise MemoryError

    def give_up(self) -> None:
        """Returns when all ranks have done so."""
        ballots = [(comm, np.ones(1)) for comm in self._open.values()]
        MPI.Request.Waitall([*self._requests, *(_cast(*ballot) for ballot in ballots)])
        for comm, _ in ballots:
            forget_orphans(comm)
        for release in self.releases:
            release()


def _cast(comm: MPI.Intracomm, against: Array) -> MPI.Request:
    return comm.Iallreduce(MPI.IN_PLACE, against, MPI.MAX)


def release_when_given_up(comm: MPI.Intracomm, release: Callable[[], None]) -> None:
    """Have all ranks of `comm` call `release` if they give up, to return memory that only they together can free."""
    if votes := getattr(comm, "votes", None):
        votes.releases.append(release)


@contextmanager
def sharing_memory_errors(comm: Communicator) -> Iterator[Communicator]:
    """The same ranks, on all of which a MemoryError is raised if any of them has one. Collective."""
    if comm.size == 1:
        yield comm
        return
    votes = _Votes()
    own = votes.voting(comm.mpi.Dup())
    try:
        yield Communicator(own)
        own.Free()
    except MemoryError:
        votes.give_up()
        raise
