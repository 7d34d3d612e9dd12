"""The ions on a grid: their potential and core density, and the forces and stress on them.

The electrons feel V_G = Σ_species v(G) S(G)/Ω. It is kept as its two factors, since the Ewald sum
needs S too.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parmaze.arrays import Array, RealField, ReciprocalField, Shape, compiled
from parmaze.grid.grid import Grid
from parmaze.grid.radial import Radial, add_products, convolve, strained_overlap
from parmaze.ions.ewald import Charged, Ewald
from parmaze.ions.exact import ExactSum
from parmaze.ions.gridded import GriddedSum
from parmaze.ions.mesh import MeshSum
from parmaze.potentials.pseudopotential import Pseudopotential

SUMS = ("exact", "mesh")
# With fewer atoms of a species, or fewer points, the plain sum is the faster.
_GRIDDED_ATOMS, _GRIDDED_POINTS = 80, 24**3


def choose_sum(method: str, symbols: Sequence[str], shape: Shape) -> type[ExactSum | GriddedSum | MeshSum]:
    if method == "mesh":
        return MeshSum
    many = len(symbols) >= _GRIDDED_ATOMS * len(set(symbols))
    return GriddedSum if many and math.prod(shape) >= _GRIDDED_POINTS else ExactSum


class Species:
    def __init__(self, grid: Grid, pseudopotential: Pseudopotential, atoms: Array) -> None:
        self.pseudopotential, self.atoms = pseudopotential, atoms
        self.structure_factor = grid.new_reciprocal()
        self.located: Any = None
        """Its atoms' places, in the form that the sum keeps them."""
        self.form_factor = Radial(grid)
        self.core_factor = None if pseudopotential.core is None else Radial(grid)
        self.set_cell(grid)

    def set_cell(self, grid: Grid) -> None:
        potential = self.pseudopotential
        for factor, kernel in ((self.form_factor, potential.kernel), (self.core_factor, potential.core_kernel)):
            if factor is not None and kernel is not None:
                factor.set([kernel._replace(amplitude=1 / grid.volume)])


class Ions:
    def __init__(
        self, grid: Grid, symbols: Sequence[str], pseudopotentials: Mapping[str, Pseudopotential], method: str
    ) -> None:
        self._grid, self._sum = grid, choose_sum(method, symbols, grid.shape)(grid)
        names = np.array(symbols)
        self.species = [
            Species(grid, pseudopotentials[name], np.flatnonzero(names == name)) for name in sorted(set(symbols))
        ]
        self._charges = np.zeros(len(names))
        for species in self.species:
            self._charges[species.atoms] = species.pseudopotential.valence
        self.electrons = float(self._charges.sum())
        self.has_core = any(species.core_factor is not None for species in self.species)
        self._charged: Charged = [(s.pseudopotential.valence, s.structure_factor) for s in self.species]
        self._ewald = Ewald(grid, self._charges)
        self._positions = np.zeros((len(names), 3))

    def follow_cell(self) -> None:
        for species in self.species:
            species.set_cell(self._grid)
        self._ewald.follow_cell()

    def move(self, positions: Array) -> None:
        self._positions = positions
        for species in self.species:
            species.located = self._sum.locate(_fractions(positions, species.atoms, self._grid.inverse_cell))
            self._sum.structure_factor(species.located, species.structure_factor)

    def core_density(self, out: RealField) -> None:
        with self._grid.workspace as work:
            core = work.reciprocal()
            products = [(1.0, s.core_factor, s.structure_factor) for s in self.species if s.core_factor is not None]
            convolve(self._grid, core, 0.0, products)
            self._grid.backward(core, out)

    def energy_and_forces(self, density: ReciprocalField, on_core: ReciprocalField | None) -> tuple[float, Array]:
        """The Ewald energy, and all forces. `on_core` is δE/δn_core."""
        grid = self._grid
        # The energy rides in the last row, to share the reduction.
        sums = np.zeros((len(self._positions) + 1, 3))
        sums[-1, 0] = self._ewald.local_energy(self._positions, sums)
        for species in self.species:
            with grid.workspace as work:
                field = work.reciprocal()
                of_ions = self._ewald.field(species.pseudopotential.valence, self._charged)
                products = [*of_ions, (1.0, species.form_factor, density)]
                if species.core_factor is not None and on_core is not None:
                    products.append((1.0, species.core_factor, on_core))
                overlaps = add_products(grid, field, 0.0, products, species.structure_factor)
                sums[-1, 0] += grid.volume / 2 * sum(overlaps[: len(of_ions)])
                gradients = self._sum.gradients(species.located, field)
                _add_forces(gradients, species.atoms, grid.inverse_cell, grid.volume, sums)
        grid.team.sum_in_place(sums)
        return float(sums[-1, 0]), sums[:-1]

    def strain_derivative(self, on_core: ReciprocalField | None) -> Array:
        """This rank's part of dE/dε of the Ewald sum, and through the core densities."""
        total = self._ewald.strain_derivative(self._charged)
        for species in self.species:
            if (kernel := species.pseudopotential.core_kernel) is not None and on_core is not None:
                by_volume, by_shape = strained_overlap(self._grid, on_core, kernel, species.structure_factor)
                total += by_shape - by_volume * np.eye(3)
        return total


@compiled
def _fractions(positions: Array, atoms: Array, inverse_cell: Array) -> Array:
    """These atoms' fractional coordinates s, wrapped into the cell."""
    fractions = np.empty((len(atoms), 3))
    for n in range(len(atoms)):
        x, y, z = positions[atoms[n], 0], positions[atoms[n], 1], positions[atoms[n], 2]
        for axis in range(3):
            s = x * inverse_cell[0, axis] + y * inverse_cell[1, axis] + z * inverse_cell[2, axis]
            fractions[n, axis] = s - np.floor(s)
    return fractions


@compiled
def _add_forces(gradients: Array, atoms: Array, inverse_cell: Array, volume: float, forces: Array) -> None:
    """From the gradients of E/Ω in s."""
    for n in range(len(atoms)):
        for a in range(3):
            for b in range(3):
                forces[atoms[n], a] -= volume * inverse_cell[a, b] * gradients[n, b]
