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
from parmaze.energy.screening import Screening
from parmaze.functionals.hartree import HARTREE
from parmaze.functionals.term_types import DENSITY, ROOT
from parmaze.grid.grid import Grid
from parmaze.ions.ions import Ions
from parmaze.numerics.arrays import Array, ReciprocalField
from parmaze.numerics.jit import compiled
from parmaze.parallel.communicator import DeferredSum

# Where the largest V is less than this many times V_s, hardly an iteration would be saved.
_WORTHWHILE = 2.0
# Below this k_B T in Hartree, the density outside a surface is a bound tail and no gas. It is a fifth of sodium's
# work function. With twice that, the target overshoots in a hot slab of sodium.
_EVAPORATING = 0.02


class LongWaves(TermEvaluator):
    """This term, and its target. It has no waves until `choose` is called. Arrays have one entry for each wave of
    this rank.
    """

    def __init__(self, grid: Grid, ions: Ions, representation: Representation) -> None:
        super().__init__(grid, (), representation)
        self._species = ions.species
        self.choose(grid.cell, math.inf, np.ones_like)

    def choose(
        self,
        cell: Array,
        soft: float,
        uniform_hessian: Callable[[Array], Array],
        n: float = 1.0,
        temperature: float = 0.0,
    ) -> None:
        """Take the waves of this cell at which V exceeds V_s = `soft`, and forget the offset. Collective.

        `uniform_hessian` is that of the matter, whose density without any vacuum is n. `temperature` is the electrons'.
        """
        grid, longest = self.grid, math.sqrt(4 * math.pi / soft)
        reach = longest * np.linalg.norm(cell, axis=1) / (2 * math.pi)
        places, miller = grid.waves_within(reach)
        q = 2 * math.pi * np.linalg.norm(miller @ np.linalg.inv(cell).T, axis=1)
        chosen = (q > 0) & (q < longest)
        self._places, self._miller, q = places[chosen], miller[chosen], q[chosen]
        self._copies = grid.multiplicity[np.unravel_index(self._places, grid.reciprocal_shape)[2]]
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
            self._matter, self._screening = n, None
            if self.representation.vacuum:
                stiffness = float(uniform_hessian(np.array([longest / 2]))[0]) - 4 * soft
                of_vapour = n * temperature / (temperature**2 + _EVAPORATING**2)
                self._screening = Screening(grid, cell, self._miller, soft, stiffness, of_vapour)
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
        if self._screening:
            self._screening.follow(at.fields[ROOT], math.sqrt(self._matter))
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
        """End a linear solve: move the target, and add to `step`, so that n meets m.

        With the miss c = n − m, in a uniform gas δm = c (K + V_s)/(K + V) and δn = δm − c do that, and keep the
        gradient.
        `relaxation` is the part of the step that no Hessian product has seen, and `slope` is dn/dx. Returns by how
        much the move raises the energy per volume, before the step and after it.
        """
        miss = self._after_step
        if self._screening:
            move, slope = self._screening.move(miss), 2 * math.sqrt(self._matter)
        else:
            miss = miss + relaxation[0] * slope * self._of(relaxation[1]) if relaxation else miss
            move = miss * (self._rest + self._soft) / (self._rest + self._coulomb)
        self._added = move - miss
        arrays = self._places, self._copies, self._coulomb, self._miss, miss, move, self.offset
        return self.grid.comm.sum_later(_retarget(step, slope, self._soft, *arrays))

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
    slope: float,
    soft: float,
    places: Array,
    copies: Array,
    coulomb: Array,
    before: Array,
    after: Array,
    moves: Array,
    offset: Array,
) -> Array:
    """The loop of `LongWaves.retarget`. `before` and `after` are the miss on either side of the step."""
    x, rises = step.reshape(-1), np.zeros(2)
    for i, move in enumerate(moves):
        offset[i] += coulomb[i] * move
        x[places[i]] += (move - after[i]) * (1 / slope)
        push = copies[i] * (coulomb[i] - soft) * move.conjugate()
        rises[0] += (push * (before[i] - 0.5 * move)).real
        rises[1] += 0.5 * (push * after[i]).real
    return rises
