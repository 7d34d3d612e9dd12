"""The Coulomb energy of point ions in a neutralising background, by Ewald's sum (Ann. Phys. 369, 253 (1921)).

    E = Σ_pairs Z Z′ erfc(αr)/r + ½ Σ_{G≠0} (4π/Ω) exp(−G²/4α²)/G² |Σ Z S(G)|² − α/√π Σ Z² − π (Σ Z)²/(2Ωα²)

Z is an ion's valence, and S a species' structure factor. The sum over G runs on the density's grid, so that grid sets
α.
"""

import math
from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from parmaze.fft.layout import inscribed_wave_number
from parmaze.grid.cell import cell_heights
from parmaze.grid.grid import Grid
from parmaze.grid.kernels import GridKernel, Product, strained_overlap
from parmaze.ions.neighbours import Binning, ghost_fractions
from parmaze.ions.pair_sums import screened_coulomb
from parmaze.numerics.arrays import Array, ReciprocalField, inverse_square
from parmaze.numerics.radial import Kernel, Profile
from parmaze.parallel.atom_exchange import GhostAtoms

# Both sums are cut where their Gaussian has fallen to this, unless a model asks for less.
ACCURACY = 1e-10

Charged = Sequence[tuple[float, ReciprocalField]]
"""Each species' valence and structure factor."""


_SCREENED = Profile(lambda y: np.exp(-y * y) * inverse_square(y))


class Ewald:
    """The Ewald sum in the grid's present cell. Its results are this rank's parts, and add up over the ranks."""

    def __init__(self, grid: Grid, valences: Array, counts: Array, accuracy: float = ACCURACY) -> None:
        """With each species' valence and number of atoms."""
        self._grid, self._valences, self._counts, self._radial = grid, valences, counts, GridKernel(grid)
        self._pair_strain, self._widths = np.zeros((3, 3)), math.sqrt(-math.log(accuracy))
        self.follow_cell()

    def follow_cell(self) -> None:
        grid, valences, counts = self._grid, self._valences, self._counts
        self._alpha = inscribed_wave_number(grid.cell, grid.shape) / (2 * self._widths)
        self._kernel = Kernel(_SCREENED, math.pi / (grid.volume * self._alpha**2), 2 * self._alpha)
        self._radial.set([self._kernel])
        self.reach = self._widths / self._alpha / cell_heights(grid.cell)
        """Of the pair sum, in fractions of each axis."""
        self._binning: Binning | None = None
        self._self_energy = -self._alpha / math.sqrt(math.pi) * float(counts @ valences**2)
        self._background = -math.pi * float(counts @ valences) ** 2 / (2 * grid.volume * self._alpha**2)

    def local_energy(self, ghosts: GhostAtoms, forces: Array) -> float:
        """Every part of E except the sum over G. The forces of the pair sum are added to `forces`."""
        comm, cell, extent = self._grid.comm, self._grid.cell, ghosts.extent
        # The ghost atoms' box serves as a periodic cell. The false pairs across its faces have no atom at home.
        if self._binning is None:
            self._binning = Binning(
                extent[:, None] * cell, self._widths / self._alpha, self._counts.sum() * extent.prod()
            )
        bins = self._binning.sort(ghost_fractions(ghosts.fractions, ghosts.corner, extent))
        charges = self._valences[ghosts.kinds]
        self._pair_strain = np.zeros((3, 3))
        energy, pairs = screened_coulomb(bins, charges, ghosts.homes, self._alpha, forces, self._pair_strain)
        comm.clock.counts["pairs"] += pairs
        return energy + (self._self_energy + self._background) / comm.size

    def field(self, valence: float, species: Charged) -> list[Product]:
        """(1/Ω) ∂E/∂S* for a species of this valence. Its part of the sum over G is Ω/2 times this, dotted with S."""
        return [(valence * other / self._grid.volume, self._radial, factor) for other, factor in species]

    def strain_derivative(self, species: Charged) -> Array:
        """dE/dε, at the positions of the last `local_energy`."""
        total = self._pair_strain - self._background / self._grid.comm.size * np.eye(3)
        for (z, a), (y, b) in combinations_with_replacement(species, 2):
            energy, by_wave_vectors = strained_overlap(self._grid, a, self._kernel, b)
            total += z * y / (1 + (a is b)) * (by_wave_vectors - energy * np.eye(3))
        return total
