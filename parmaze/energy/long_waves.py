"""The longest waves of a large cell, for which Hartree's term is made soft by an augmented Lagrangian.

Hartree's kernel V = 4π/G² has no bound. In √n, any short wave times the lumpy √n carries charge at long waves. So that
stiffness spreads to every coefficient, where no diagonal preconditioner can remove it, and the iterations grow with the
cell. For the waves at which V exceeds some V_s, the solver therefore minimises

    E − (Ω/2) Σ_G (V − V_s) |n_G − m_G|²

whose Hessian has V_s in the place of V. m is a target for the density, and serves as the multiplier. After each linear
solve it moves towards n. Where the two agree, the energy and its gradient are the true ones. Before that, the energy's
error is of second order, as that of Harris's functional is. All this takes no FFT.

The target nearly cancels the ions' charge, so it is kept as the electrostatic potential V·(m − Σ Z S/Ω). Of that
potential, a uniform gas's linear response gives the most. The rest is called the offset, and is what predictors follow.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from parmaze.energy.evaluator import Accumulator, Curvatures, Representation, TermEvaluator
from parmaze.functionals.hartree import HARTREE
from parmaze.functionals.term_types import DENSITY
from parmaze.grid.grid import Grid
from parmaze.ions.ions import Ions
from parmaze.numerics.arrays import Array, ReciprocalField
from parmaze.numerics.jit import compiled
from parmaze.parallel.communicator import DeferredSum

# Where the largest V is less than this many times V_s, hardly an iteration would be saved.
_WORTHWHILE = 2.0


class LongWaves(TermEvaluator):
    """This term, and its target. It has no waves until `choose` is called. Arrays have one entry for each wave of
    this rank.
    """

    def __init__(self, grid: Grid, ions: Ions, representation: Representation) -> None:
        super().__init__(grid, (), representation)
        self._species = ions.species
        self.choose(grid.cell, math.inf, np.ones_like)

    def choose(self, cell: Array, soft: float, uniform_hessian: Callable[[Array], Array]) -> None:
        """Take the waves of this cell at which V exceeds V_s = `soft`, and forget the offset. Collective."""
        grid, longest = self.grid, math.sqrt(4 * math.pi / soft)
        reach = longest * np.linalg.norm(cell, axis=1) / (2 * math.pi)
        near = [np.flatnonzero((abs(m) <= r) & ~n) for m, r, n in zip(grid.indices, reach, grid.nyquist, strict=True)]
        places = [axis.ravel() for axis in np.meshgrid(*near, indexing="ij")]
        miller = np.stack([m[place] for m, place in zip(grid.indices, places, strict=True)], axis=1)
        q = 2 * math.pi * np.linalg.norm(miller @ np.linalg.inv(cell).T, axis=1)
        chosen = (q > 0) & (q < longest)
        self._places = np.ravel_multi_index(places, grid.reciprocal_shape)[chosen]
        self._miller, self._copies, q = miller[chosen], grid.multiplicity[places[2][chosen]], q[chosen]
        # The waves of the plane that holds −G too, and the places of G and −G in a small array for that plane.
        self._paired, self._plane_shape = np.flatnonzero(self._miller[:, 2] == 0), 2 * reach[:2].astype(int) + 1
        self._in_plane, self._opposite = (tuple(sign * self._miller[self._paired, :2].T) for sign in (1, -1))
        self.any = soft < math.inf and grid.comm.sum(np.sum(q * q < longest**2 / _WORTHWHILE))[0] > 0
        """Whether it is in use. It is not if the cell is so small that V hardly exceeds V_s."""
        self.offset = np.zeros(len(q), complex)
        self._error = DeferredSum(np.zeros(1))
        if self.any:
            coulomb, total = 4 * math.pi / q**2, uniform_hessian(q)
            self._soft, self._rest = soft, total - coulomb
            potentials = (species.pseudopotential for species in self._species)
            self._responses = [-coulomb * (v.kernel(q) / total + v.valence) for v in potentials]
            self.follow_cell(0.0)
            self.follow_ions()

    def follow_cell(self, mean_density: float) -> None:
        if self.any:
            self._vectors = self._miller @ self.grid.reciprocal_cell
            self._coulomb = 4 * math.pi / np.sum(self._vectors**2, axis=1)
            self._lowering = self._soft - self._coulomb
            self._charges = [
                (species.pseudopotential.valence + response / self._coulomb) / self.grid.volume
                for species, response in zip(self._species, self._responses, strict=True)
            ]

    def follow_ions(self) -> None:
        if self.any:
            parts = zip(self._charges, self._species, strict=True)
            self._of_uniform_gas = sum(charge * self._of(species.structure_factor) for charge, species in parts)

    def _of(self, field: ReciprocalField) -> Array:
        return field.take(self._places)

    def _target(self) -> Array:
        return self._of_uniform_gas + self.offset / self._coulomb

    def _missed(self, density: ReciprocalField) -> tuple[Array, float, float]:
        """n − m, this term's energy, and the square of `error`."""
        miss = self._of(density) - self._target()
        return miss, *_squares(miss, self._copies, self._lowering, self._rest)

    def evaluate(self, at: Accumulator, curvatures: Curvatures) -> float:
        if not self.any:
            return 0.0
        self._miss, energy, square = self._missed(at.fields[DENSITY])
        self._after_step, self._error = self._miss, self.grid.comm.sum_later(np.array([square]))
        at.add_waves(DENSITY, self._places, self._lowering, self._miss)
        return energy

    @property
    def error(self) -> float:
        """The RMS potential that would move the last evaluation's density to the target, without Hartree's term."""
        return math.sqrt(self._error.value[0])

    def apply(self, along: Accumulator, curvatures: Curvatures) -> None:
        if self.any:
            self._last_change = self._of(along.fields[DENSITY]).astype(complex)
            along.add_waves(DENSITY, self._places, self._lowering, self._last_change)

    def follow(self, length: float) -> None:
        """Note that a step has gained this multiple of the direction of the last Hessian product."""
        if self.any:
            self._after_step = self._after_step + length * self._last_change

    def retarget(
        self, step: ReciprocalField, relaxation: tuple[float, ReciprocalField] | None, slope: float
    ) -> DeferredSum:
        """End a linear solve: move the target, and add to `step`, so that n meets m as it would in a uniform gas.

        `relaxation` is the part of the step that no Hessian product has seen, and `slope` is dn/dx. Returns by how
        much the move raises the energy per volume, before the step and after it.
        """
        weight, direction = relaxation or (0.0, step)
        arrays = self._places, self._copies, self._coulomb, self._rest, self._miss, self._after_step, self.offset
        self._added, rises = _retarget(step, weight, direction, slope, self._soft, *arrays)
        return self.grid.comm.sum_later(rises)

    def add_to_density(self, density: ReciprocalField) -> None:
        """Give the density the change that `retarget` has added to the step."""
        if self.any:
            density.reshape(-1)[self._places] += self._added

    def symmetrise(self) -> None:
        """Restore offset(−G) = offset(G)*, for the reason that `grid/hermitian.py` gives. Collective."""
        if self.any:
            plane = np.zeros(self._plane_shape, complex)
            plane[self._in_plane] = self.offset[self._paired]
            self.grid.comm.sum_in_place(plane.view(float))
            self.offset[self._paired] = (plane[self._in_plane] + plane[self._opposite].conj()) / 2

    def match(self, density: ReciprocalField) -> None:
        """Make this density the target, so that the energy and its gradient there are the true ones."""
        if self.any:
            self.offset = self.offset + self._coulomb * (self._of(density) - self._target())

    @contextmanager
    def for_forces(self, density: ReciprocalField) -> Iterator[None]:
        """Within this block the density is m + (V_s/V)(n − m), whose potential is the one that the electrons feel."""
        if not self.any:
            yield
            return
        own = self._of(density)
        density.put(self._places, own + self._lowering / self._coulomb * (own - self._target()))
        try:
            yield
        finally:
            density.put(self._places, own)

    def strain(self, at: Accumulator, curvatures: Curvatures) -> Array:
        """Through V, and through the target, which thins as the density does."""
        if not self.any:
            return np.zeros((3, 3))
        by_kernel = self._copies * abs(self._miss * self._coulomb) ** 2 / (4 * math.pi)
        by_target = -np.vdot(self._copies * self._lowering * self._miss, self._target()).real
        return -self.grid.volume * ((self._vectors.T * by_kernel) @ self._vectors + by_target * np.eye(3))

    def energies(self, at: Accumulator) -> dict[str, float]:
        return {HARTREE.name: self._missed(at.fields[DENSITY])[1]} if self.any else {}

    def _numbers(self) -> Array:
        """Each wave's place in the whole grid."""
        return np.ravel_multi_index(tuple(self._miller.T), self.grid.whole_reciprocal_shape, mode="wrap")

    def gathered(self, rows: Array) -> list[list[float]]:
        """rows[:, wave] of all ranks, in the grid's order, with real and imaginary parts in turn. Collective."""
        numbers, parts = zip(*self.grid.comm.gather((self._numbers(), rows)), strict=True)
        return np.concatenate(parts, axis=1).take(np.argsort(np.concatenate(numbers)), axis=1).view(float).tolist()

    def own_part(self, gathered: list[list[float]]) -> Array | None:
        """The inverse of `gathered`, or None if that is of other waves. Collective."""
        numbers, rows = np.sort(np.concatenate(self.grid.comm.gather(self._numbers()))), np.array(gathered, ndmin=2)
        if rows.shape[1] != 2 * len(numbers):
            return None
        return rows.view(complex)[:, np.searchsorted(numbers, self._numbers())]


@compiled
def _squares(miss: Array, copies: Array, lowering: Array, rest: Array) -> tuple[float, float]:
    """½ Σ (V_s − V)|n − m|², and Σ K²|n − m|², where K is the `rest` of a uniform gas's Hessian beside V."""
    energy = error = 0.0
    for i in range(len(miss)):
        square = copies[i] * (miss[i].real ** 2 + miss[i].imag ** 2)
        energy, error = energy + lowering[i] * square / 2, error + rest[i] ** 2 * square
    return energy, error


@compiled
def _retarget(
    step: ReciprocalField,
    weight: float,
    direction: ReciprocalField,
    slope: float,
    soft: float,
    places: Array,
    copies: Array,
    coulomb: Array,
    rest: Array,
    before: Array,
    after: Array,
    offset: Array,
) -> tuple[Array, Array]:
    """The loop of `LongWaves.retarget`. `before` and `after` are the miss c = n − m on either side of the step.

    In a uniform gas, δm = c (K + V_s)/(K + V) and δn = δm − c end the miss and keep the gradient. Returns δn too.
    """
    x, relaxed, added, rises = step.reshape(-1), direction.reshape(-1), np.empty_like(after), np.zeros(2)
    for i in range(len(places)):
        miss = after[i] + weight * slope * relaxed[places[i]]
        move = miss * ((rest[i] + soft) / (rest[i] + coulomb[i]))
        offset[i] += coulomb[i] * move
        added[i] = move - miss
        x[places[i]] += added[i] * (1 / slope)
        push = copies[i] * (coulomb[i] - soft) * move.conjugate()
        rises[0] += (push * (before[i] - 0.5 * move)).real
        rises[1] += 0.5 * (push * miss).real
    return added, rises
