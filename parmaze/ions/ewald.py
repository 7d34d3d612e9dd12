"""The Coulomb energy of point ions in a neutralising background.

E = Σ_pairs Z Z′ erfc(αr)/r + ½ Σ_{G≠0} (4π/Ω) exp(−G²/4α²)/G² |Σ Z S(G)|² − α/√π Σ Z² − π (Σ Z)²/(2Ωα²)

The sum over G runs on the density's grid, so that grid sets α.
"""

import math
from collections.abc import Sequence

import numpy as np

from parmaze.arrays import Array, ReciprocalField, inverse_square
from parmaze.grid.grid import Grid
from parmaze.grid.layout import inscribed_wave_number
from parmaze.grid.vectors import Product, kernel_overlap
from parmaze.ions.neighbours import Binning, screened_coulomb

# Both sums are cut where their Gaussian has fallen to this.
_ACCURACY = 1e-10
_WIDTHS = math.sqrt(-math.log(_ACCURACY))

Charged = Sequence[tuple[float, ReciprocalField]]
"""Each species' valence and structure factor."""


class Ewald:
    """The sum in one cell. Its results are this rank's part, and add up over the ranks."""

    def __init__(self, grid: Grid, charges: Array) -> None:
        self._grid, self._charges = grid, charges
        self._alpha = inscribed_wave_number(grid.cell, grid.shape) / (2 * _WIDTHS)
        self._kernel = grid.radial(self._reciprocal)
        self._binning = Binning(grid.cell, _WIDTHS / self._alpha, len(charges))
        self._self_energy = -self._alpha / math.sqrt(math.pi) * float(charges @ charges)
        self._background = -math.pi * float(charges.sum()) ** 2 / (2 * grid.volume * self._alpha**2)
        self._pair_strain = np.zeros((3, 3))

    def _reciprocal(self, q: Array) -> Array:
        return 4 * math.pi / self._grid.volume * np.exp(-((q / (2 * self._alpha)) ** 2)) * inverse_square(q)

    def _slope(self, q: Array) -> Array:
        return -self._reciprocal(q) * (2 + q * q / (2 * self._alpha**2))

    def _reciprocal_energy(self, species: Charged) -> float:
        copies = self._grid.copies
        return sum(z * y * kernel_overlap(a, self._kernel, b, copies) for z, a in species for y, b in species) / 2

    def local_energy(self, positions: Array, forces: Array) -> float:
        """All but the sum over G. The forces of the pair sum are added to `forces`."""
        team = self._grid.team
        share = team.share(len(positions))
        bins = self._binning.sort(positions)
        self._pair_strain = np.zeros((3, 3))
        energy, pairs = screened_coulomb(
            bins, self._charges, self._alpha, share.start, share.stop, forces, self._pair_strain
        )
        team.clock.counts["pairs"] += pairs
        return energy + (self._self_energy + self._background) / team.size

    def field(self, valence: float, species: Charged) -> list[Product]:
        """(1/Ω) ∂E/∂S* of a species with this valence. Its share of the sum over G is Ω/2 times this dotted with S."""
        return [(valence * other / self._grid.volume, self._kernel, factor) for other, factor in species]

    def strain_derivative(self, species: Charged) -> Array:
        """dE/dε, at the positions of the last `local_energy`."""
        grid = self._grid
        by_volume = self._reciprocal_energy(species) + self._background / grid.team.size
        by_shape = sum(z * y / 2 * grid.strain_sum(self._slope, a, b) for z, a in species for y, b in species)
        return self._pair_strain + by_shape - by_volume * np.eye(3)
