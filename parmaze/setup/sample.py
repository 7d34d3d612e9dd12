"""A small cell of a calculation's own matter, on which its errors and its time scale are measured.

A small system is its own sample. A large crystal gives fewer copies of its cell. Any other large system gives a
disordered cell of the same composition and density.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols
from mpi4py import MPI

from parmaze.errors import InputError, RunError
from parmaze.input.levels import LEVELS
from parmaze.input.schema import Settings
from parmaze.ions.disorder import disordered_positions
from parmaze.numerics.arrays import Array, Shape
from parmaze.parallel.communicator import Communicator
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.setup.force_error import COARSEST
from parmaze.setup.geometry import wigner_seitz_radius
from parmaze.setup.memory import available_per_rank, bytes_per_rank, gibibytes
from parmaze.setup.system import Supercell, System, thinness_hint
from parmaze.solvers.model import Model
from parmaze.solvers.options import Options
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.units import AMU, ANGSTROM

# The most atoms of a sample, and the number in a disordered one. Its RMS force is then right to about 5%.
MOST_ATOMS, _DISORDERED_ATOMS = 160, 64
# On one rank, a trial run on this many points takes over 8 GiB and an hour.
_MOST_POINTS = 2**26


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

    def surface(
        self, model: Model, potentials: Mapping[str, Pseudopotential], cell: Array, shape: Shape, tolerance: float
    ) -> BornOppenheimerSurface:
        """Its surface on this rank alone. FFT plans are not timed, so that the results are the same in every run."""
        numbers, counts = np.unique(self.numbers, return_counts=True)
        own = replace(
            model,
            counts={chemical_symbols[number]: int(count) for number, count in zip(numbers, counts, strict=True)},
            numbers=self.numbers,
            pseudopotentials=potentials,
            shape=shape,
            method="newton",
            options=Options(
                tolerance=tolerance,
                history=3,
                filled=self.filled,
                extremes=model.options.extremes,
                nonconvex=model.options.nonconvex,
                loose=True,
            ),
            variable="sqrt-density",
            vacuum=self.filled < 1,
            decomposition="auto",
            transpose="auto",
            planning="estimate",
            corrections=(),
            external=model.external if (self.edges == 1).all() else None,
        )
        if (need := bytes_per_rank(own, (1, 1))) > (room := available_per_rank(1, 1)):
            raise TrialTooLarge(
                f"the automatic choices are measured on one rank, where a grid of {'×'.join(map(str, shape))} points "
                f"needs {gibibytes(need)}, and {gibibytes(room)} is at hand"
            )
        return BornOppenheimerSurface(Communicator(MPI.COMM_SELF), own, cell)


def _disordered(supercell: Supercell, system: System) -> Sample:
    """Every element gets at least one atom, and its lightest mass."""
    atoms = supercell.atoms
    elements = np.unique(atoms.numbers)
    counts = np.array([system.counts[chemical_symbols[element]] for element in elements])
    copies = np.maximum(np.round(_DISORDERED_ATOMS * counts / system.count), 1).astype(int)
    masses = [atoms.get_masses()[atoms.numbers == element].min() * AMU for element in elements]
    inverse_lengths = 1 / np.linalg.norm(system.cell, axis=1)
    edges = inverse_lengths * np.cbrt(system.filled * copies.sum() / system.count / inverse_lengths.prod())
    cell = edges[:, None] * system.cell
    fractions = disordered_positions(int(copies.sum()), cell, np.random.default_rng(0)) @ np.linalg.inv(cell)
    return Sample(np.repeat(elements, copies), np.repeat(masses, copies), fractions, edges, 1.0)


def sample_of(supercell: Supercell, system: System) -> Sample:
    if len(supercell.atoms) > MOST_ATOMS:
        return _disordered(supercell, system)
    repeat, lengths = np.array(supercell.repeat), supercell.atoms.cell.lengths()
    while len(supercell.atoms) * math.prod(repeat.tolist()) > MOST_ATOMS:
        repeat[np.argmax(lengths * repeat * (repeat > 1))] -= 1
    atoms = supercell.atoms.repeat(repeat)
    edges = repeat / supercell.repeat
    fractions = atoms.positions * ANGSTROM @ np.linalg.inv(edges[:, None] * system.cell)
    return Sample(atoms.numbers, atoms.get_masses() * AMU, fractions, edges, system.filled)


def check_not_too_thin(settings: Settings, system: System, sample: Sample) -> None:
    """Refuse matter whose sample is so large that the coarsest reference grid for it could not be measured on."""
    level = settings.accuracy.level
    needs_reference = settings.level_chooses_grid or (level and LEVELS[level].force)
    points = math.prod(COARSEST * np.linalg.norm(sample.cell(system.cell), axis=1) / math.pi)
    if needs_reference and points > _MOST_POINTS:
        raise InputError(
            f"to measure the grid's error in a cell of {len(sample.numbers)} of these atoms would take over "
            f"{points:.1e} points, and the limit is {_MOST_POINTS:.1e}{thinness_hint(system)}"
        )
