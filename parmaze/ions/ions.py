"""The ions on a grid: their potential and core density, and the forces and stress on them.

The electrons feel V_G = Σ_species v(G) S(G)/Ω. It is kept as its two factors, since the Ewald sum
needs S too.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from ase.data import atomic_numbers

from parmaze.fft.transposes import transpose_bytes
from parmaze.grid.grid import Grid
from parmaze.grid.kernels import GridKernel, add_products, convolve, kernel_bytes, strained_overlap
from parmaze.ions.ewald import ACCURACY, Charged, Ewald
from parmaze.ions.exact import ExactSum
from parmaze.ions.nufft import NufftSum, mesh_sizes
from parmaze.ions.particle_mesh import ORDER, ParticleMeshSum
from parmaze.numerics.arrays import Array, RealField, ReciprocalField, Shape
from parmaze.numerics.jit import compiled
from parmaze.parallel.atom_exchange import AtomExchange, GhostAtoms, NearbyAtoms, ReplicatedAtoms
from parmaze.parallel.partition import Partition
from parmaze.potentials.pseudopotential import Pseudopotential

SUMS = ("exact", "mesh")
# With fewer atoms of a species, or fewer points, the plain sum is the faster.
_NUFFT_ATOMS, _NUFFT_POINTS = 80, 24**3


def choose_sum(method: str, counts: Collection[int], shape: Shape) -> type[ExactSum | NufftSum | ParticleMeshSum]:
    """`counts` are each species' atoms."""
    if method == "mesh":
        return ParticleMeshSum
    many = sum(counts) >= _NUFFT_ATOMS * len(counts)
    return NufftSum if many and math.prod(shape) >= _NUFFT_POINTS else ExactSum


def ions_bytes(pseudopotentials: Collection[Pseudopotential], low_memory: bool, precision: type) -> float:
    """In bytes per grid point: each species' structure factor and form factors, Ewald's kernel, and δE/δn_core."""
    cores = sum(potential.core is not None for potential in pseudopotentials)
    fields = np.dtype(precision).itemsize * len(pseudopotentials) + 8 * (cores > 0)
    return fields + kernel_bytes(low_memory, precision) * (len(pseudopotentials) + cores + 1)


def sum_bytes(method: str, counts: Collection[int], shape: Shape, mesh: tuple[int, int]) -> float:
    """What the NUFFT adds, in bytes per grid point. Its mesh lies in the work arrays, but it has its own transpose."""
    nufft = choose_sum(method, counts, shape) is NufftSum and mesh[0] > 1
    return nufft * transpose_bytes(mesh[0]) * mesh_sizes(shape)[0] / shape[0]


def ghost_bytes(method: str, atoms: int, shape: Shape, mesh: tuple[int, int]) -> float:
    """The bytes on one rank for its ghost atoms: their buffers, bins and forces, or their tables of phases.

    Pairs reach 15 grid points beyond a block on each side.
    """
    fractions = (min(1, 1 / ranks + 30 / points) for points, ranks in zip(shape, mesh, strict=False))
    return atoms * (150 * math.prod(fractions) if method == "mesh" else 2000)


class Species:
    """The atoms of one element on the grid: their structure factor, and the form factors that multiply it."""

    def __init__(self, grid: Grid, pseudopotential: Pseudopotential) -> None:
        self.pseudopotential = pseudopotential
        self.atoms = np.zeros(0, np.int64)
        """Its places among this rank's ghost atoms."""
        self.structure_factor = grid.new_reciprocal(grid.precision)
        self.located: Any = None
        """Its atoms' places, in the form that the sum keeps them."""
        self.form_factor = GridKernel(grid)
        self.core_factor = None if pseudopotential.core is None else GridKernel(grid)
        self.set_cell(grid)

    def set_cell(self, grid: Grid) -> None:
        potential = self.pseudopotential
        for factor, kernel in ((self.form_factor, potential.kernel), (self.core_factor, potential.core_kernel)):
            if factor is not None and kernel is not None:
                factor.set([kernel._replace(amplitude=1 / grid.volume)])


class Ions:
    """All species on the grid, and the Ewald sum. Positions and forces are those of this rank's own atoms."""

    def __init__(
        self,
        grid: Grid,
        counts: Mapping[str, int],
        numbers: Array,
        pseudopotentials: Mapping[str, Pseudopotential],
        method: str,
        ewald_accuracy: float = ACCURACY,
    ) -> None:
        """`counts` is the whole composition, and `numbers` are the atomic numbers of this rank's atoms."""
        self._grid, self._sum = grid, choose_sum(method, counts.values(), grid.shape)(grid)
        self.partition = Partition(grid.comm, sum(counts.values()))
        self._divided = method == "mesh" and grid.comm.size > 1
        self._atom_exchange, names = self.new_atom_exchange(), sorted(counts, key=atomic_numbers.__getitem__)
        self._names = names
        self._kinds = np.searchsorted([atomic_numbers[name] for name in names], numbers).astype(np.int16)
        self.species = [Species(grid, pseudopotentials[name]) for name in names]
        valences, sizes = np.array([(pseudopotentials[name].valence, counts[name]) for name in names]).T
        self.electrons = float(valences @ sizes)
        self.has_core = any(species.core_factor is not None for species in self.species)
        self._charged: Charged = [(s.pseudopotential.valence, s.structure_factor) for s in self.species]
        self._ewald = Ewald(grid, valences, sizes, ewald_accuracy)
        self._spline_reach = (ORDER // 2 + 1) / np.array(grid.shape)

    def new_atom_exchange(self) -> AtomExchange:
        """Each sum over atoms needs one of its own. Collective."""
        if self._divided:
            return NearbyAtoms(self.partition, self._grid.shape, self._grid.real_block)
        return ReplicatedAtoms(self.partition)

    def send_atoms(self, exchange: AtomExchange, positions: Array, inverse_cell: Array, reach: Array) -> GhostAtoms:
        return exchange.send(_fractions(positions, inverse_cell), self._kinds, reach)

    def follow_cell(self) -> None:
        for species in self.species:
            species.set_cell(self._grid)
        self._ewald.follow_cell()

    def set_potentials(self, pseudopotentials: Mapping[str, Pseudopotential]) -> None:
        """Give the species other potentials, with the same valences and core densities."""
        for name, species in zip(self._names, self.species, strict=True):
            species.pseudopotential = pseudopotentials[name]
            species.set_cell(self._grid)

    def move(self, positions: Array) -> None:
        """Put the atoms at these positions, and compute their structure factors. Collective."""
        reach = np.maximum(self._ewald.reach, self._spline_reach)
        self._ghosts = self.send_atoms(self._atom_exchange, positions, self._grid.inverse_cell, reach)
        for kind, species in enumerate(self.species):
            species.atoms = np.flatnonzero(self._ghosts.kinds == kind)
            species.located = self._sum.locate(self._ghosts.fractions[species.atoms])
            self._sum.structure_factor(species.located, species.structure_factor)

    def core_density(self, out: RealField) -> None:
        with self._grid.workspace as work:
            core = work.reciprocal()
            products = [(1.0, s.core_factor, s.structure_factor) for s in self.species if s.core_factor is not None]
            convolve(self._grid, core, 0.0, products)
            self._grid.backward(core, out)

    def energy_and_forces(self, density: ReciprocalField, on_core: ReciprocalField | None) -> tuple[float, Array]:
        """This rank's part of the Ewald energy, and the forces on its own atoms. `on_core` is δE/δn_core."""
        grid, forces = self._grid, np.zeros((len(self._ghosts.kinds), 3))
        energy = self._ewald.local_energy(self._ghosts, forces)
        for species in self.species:
            with grid.workspace as work:
                field = work.reciprocal(grid.precision)
                of_ions = self._ewald.field(species.pseudopotential.valence, self._charged)
                products = [*of_ions, (1.0, species.form_factor, density)]
                if species.core_factor is not None and on_core is not None:
                    products.append((1.0, species.core_factor, on_core))
                overlaps = add_products(grid, field, 0.0, products, species.structure_factor)
                energy += grid.volume / 2 * sum(overlaps[: len(of_ions)])
                gradients = self._sum.gradients(species.located, field)
                _add_forces(gradients, species.atoms, grid.inverse_cell, grid.volume, forces)
        return float(energy), self._atom_exchange.return_forces(forces)

    def strain_derivative(self, on_core: ReciprocalField | None) -> Array:
        """This rank's part of dE/dε of the Ewald sum, and through the core densities."""
        total = self._ewald.strain_derivative(self._charged)
        for species in self.species:
            if (kernel := species.pseudopotential.core_kernel) is not None and on_core is not None:
                by_volume, by_wave_vectors = strained_overlap(self._grid, on_core, kernel, species.structure_factor)
                total += by_wave_vectors - by_volume * np.eye(3)
        return total


@compiled
def _fractions(positions: Array, inverse_cell: Array) -> Array:
    """Fractional coordinates s, wrapped into the cell. One that is not finite becomes zero, and is caught later."""
    fractions = np.empty((len(positions), 3))
    for n in range(len(positions)):
        x, y, z = positions[n, 0], positions[n, 1], positions[n, 2]
        for axis in range(3):
            s = x * inverse_cell[0, axis] + y * inverse_cell[1, axis] + z * inverse_cell[2, axis]
            fractions[n, axis] = s - np.floor(s) if abs(s) < 1e15 else 0.0
    return fractions


@compiled
def _add_forces(gradients: Array, atoms: Array, inverse_cell: Array, volume: float, forces: Array) -> None:
    """From the gradients of E/Ω in s."""
    for n in range(len(atoms)):
        for a in range(3):
            for b in range(3):
                forces[atoms[n], a] -= volume * inverse_cell[a, b] * gradients[n, b]
