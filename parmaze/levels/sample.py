"""A small cell of a calculation's own matter, on which its errors and its time scale are measured."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols
from mpi4py import MPI

from parmaze.errors import RunError
from parmaze.grid.cell import wigner_seitz_radius
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.memory import PROCESS_BYTES, available_per_rank, gibibytes
from parmaze.solvers.memory import surface_bytes
from parmaze.solvers.model import Model
from parmaze.solvers.surface import BornOppenheimerSurface

# A trial run of this many atoms takes a few seconds.
MOST_ATOMS = 160


class TrialTooLarge(RunError):
    """A grid of the sample does not fit the memory of the one rank that measures on it."""


class Sample(NamedTuple):
    """Atoms in atomic units. `edges` are the cell's, as fractions of those of the whole system's cell."""

    numbers: Array
    masses: Array
    fractions: Array
    edges: Array
    filled: float

    def cell(self, whole: Array) -> Array:
        return self.edges[:, None] * whole

    def radius(self, whole: Array) -> float:
        """The Wigner-Seitz radius, not counting vacuum."""
        return wigner_seitz_radius(abs(np.linalg.det(self.cell(whole))) * self.filled, len(self.numbers))

    def surface(self, model: Model, cell: Array, tolerance: float) -> BornOppenheimerSurface:
        """Its surface on this rank alone. FFT plans are not timed, so that the results are the same in every run."""
        numbers, counts = np.unique(self.numbers, return_counts=True)
        options = replace(model.options, tolerance=tolerance, filled=self.filled, norm="rms-potential")
        own = replace(
            model,
            counts={chemical_symbols[number]: int(count) for number, count in zip(numbers, counts, strict=True)},
            numbers=self.numbers,
            method="newton",
            options=replace(options, predictor="auto", history=3, max_iterations=None).loosened(),
            variable="sqrt-density",
            vacuum=self.filled < 1,
            decomposition="auto",
            transpose="auto",
            planning="estimate",
            corrections=(),
            external=model.external if (self.edges == 1).all() else None,
        )
        if (need := PROCESS_BYTES + surface_bytes(own, (1, 1))) > (room := available_per_rank(1, 1)):
            raise TrialTooLarge(
                f"the automatic choices are measured on one rank, where a grid of {'×'.join(map(str, model.shape))} "
                f"points needs {gibibytes(need)}, and {gibibytes(room)} is at hand"
            )
        return BornOppenheimerSurface(Communicator(MPI.COMM_SELF), own, cell)
