"""Watches the vacuum beside a slab, which a release or an ablation can close."""

import numpy as np

from parmaze.grid.cell import cell_heights, gaps_between
from parmaze.integrators.state import State
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.setup.system import System

# In steps. The fastest surface covers a few Å in as many.
_EVERY = 8
# A slice with under this part of the matter's density holds only vapour.
_THIN = 0.1


class SlabGap:
    """The slices are as thick as the atoms' spacing. Every method is collective."""

    def __init__(self, comm: Communicator, system: System) -> None:
        self._comm, self._system, self._watching = comm, system, system.slabs is not None
        self._images: Array | None = None
        """For each atom, the whole cells to take off so that the slab is in one piece."""

    def warning(self, state: State) -> str | None:
        """It is given once, when the slab with its voids has become as high as its cell."""
        system, total = self._system, self._comm.sum_in_place
        if not (self._watching and system.slabs) or (state.step % _EVERY and self._images is not None):
            return None
        axis, edges = system.slabs[0], state.configuration.first_edges
        spacing = np.cbrt(system.volume * system.filled / system.count)
        slices, places = int(cell_heights(edges)[axis] / spacing) + 1, state.positions @ np.linalg.inv(edges)[:, axis]
        least = _THIN * state.volume / slices / spacing**3
        if self._images is None:
            gaps = gaps_between(total(1.0 * np.histogram(places % 1, slices, (0, 1))[0]) > least, 1)
            self._watching, self._images = bool(gaps), np.floor(places - next(iter(gaps), 0) / slices)
            return None
        places = places - self._images
        places -= self._comm.sum(places.sum())[0] / system.count
        (dense,) = np.nonzero(total(1.0 * np.histogram(places, 2 * slices, (-1, 1))[0]) > least)
        if len(dense) and np.ptp(dense) + 1 < slices:
            return None
        self._watching = False
        return (
            f"by step {state.step} no vacuum is left along {'xyz'[axis]}, so the matter meets its own periodic image; "
            "to keep them apart, give it more system.vacuum"
        )
