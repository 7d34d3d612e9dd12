"""The whole density functional on a grid: its energy, gradient, Hessian product and stress.

x is the field that the solver moves, n or √n. Gradients and Hessians are per volume, so `gradient` holds the
coefficients of δE/δx. For x = n, the MaZe paper's constraint is σ_G = Ω·gradient_G, and its matrix Σ is Ω times the
Hessian.

A strain ε leaves the grid's fractional coordinates as they are, takes G to (1 − ε)G, and divides n by 1 + tr ε. So

    dE/dε = (E − ∫ n δE/δn)·1 + what each evaluator adds at fixed n.

The core density's part of the stress is in `ions/ions.py`.
"""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from parmaze.energy.catalogue import by_type
from parmaze.energy.evaluator import Accumulator, BytesPerPoint, Representation, TermEvaluator
from parmaze.energy.external import ExternalEvaluator
from parmaze.energy.hessian import Hessian
from parmaze.energy.hessian_product import hessian_product
from parmaze.energy.ion_electron import IonElectronEvaluator
from parmaze.energy.long_waves import LongWaves
from parmaze.energy.powers import TransformedPower
from parmaze.energy.variable import Variable
from parmaze.functionals import von_weizsacker
from parmaze.functionals.term_types import DENSITY, Power, Term
from parmaze.grid.grid import Grid
from parmaze.grid.kernels import add_products
from parmaze.ions.ions import Ions
from parmaze.numerics.arrays import Array, RealField, ReciprocalField

_NO_FIELD = np.zeros(0)


class Evaluation(NamedTuple):
    """What one evaluation of the functional finds, beside the gradient and the Hessian's fields."""

    energy: float
    """Without the Ewald sum. It is infinite where x is no density."""
    size: float
    """The gradient's RMS over space."""
    excess: float
    """The relative excess of electrons that x had. It has since been scaled to have none."""
    strain: Callable[[], Array]
    """This block's part of dE/dε."""


def _transformed(terms: Sequence[Term], representation: Representation, in_hessian: bool = False) -> list[Power]:
    """The powers that need FFTs of their own: n and those of the terms, except the one that x is."""
    wanted = [DENSITY]
    for evaluator, group in by_type(terms).items():
        wanted += (evaluator.hessian_powers if in_hessian else evaluator.powers)(group, representation)
    return [power for power in dict.fromkeys(wanted) if power != representation.native]


def functional_bytes(terms: Sequence[Term], representation: Representation) -> BytesPerPoint:
    """The memory of a `Functional` with these terms."""
    evaluators = BytesPerPoint(
        *np.sum(
            [evaluator.bytes_per_point(group, representation) for evaluator, group in by_type(terms).items()], axis=0
        ).tolist()
    )
    powers = len(_transformed(terms, representation))
    spare = powers > 1 or evaluators.hessian > 0
    evaluation = 16 + 8 * (powers - representation.root) + max(evaluators.evaluation, 8 * spare)
    if powers > 1:  # A nonlocal functional is checked for a collapse by `Functional.energies`, which can take more.
        evaluation = max(evaluation, 24 + 8 * powers)
    return BytesPerPoint(
        kept=evaluators.kept
        + 8 * (1 + representation.has_core)
        + np.dtype(representation.precision).itemsize * representation.root,
        hessian=evaluators.hessian + 4 + 4 * powers,
        evaluation=evaluation,
        product=8 + 4 * powers + max(evaluators.product, 4 * (evaluators.hessian > 0)),
    )


class Functional:
    """The sum of all terms for the ions' present positions, and the field x at which it is evaluated."""

    def __init__(
        self,
        grid: Grid,
        terms: Sequence[Term],
        ions: Ions,
        variable: Variable,
        vacuum: bool,
        rough_hessian: bool = False,
        external: ReciprocalField | None = None,
        free_nyquist: bool = False,
    ) -> None:
        """`external` is a potential on the electrons.

        With `free_nyquist`, the density may have waves on the Nyquist planes even without von Weizsäcker's term.
        """
        self.grid, self.ions, self.variable, self.vacuum = grid, ions, variable, vacuum
        self.representation = Representation(
            variable.root, vacuum, ions.has_core, grid.low_memory, rough_hessian, grid.precision
        )
        self._transformed = [
            TransformedPower(power, variable.root) for power in _transformed(terms, self.representation)
        ]
        self._in_hessian = _transformed(terms, self.representation, in_hessian=True)
        self.can_simplify = len(self._in_hessian) < len(self._transformed)
        """Whether a simplified Hessian takes fewer FFTs."""
        weights = (term.kernel(1.0).amplitude for term in terms if term.name == von_weizsacker.NAME)  # type: ignore[attr-defined]
        self.vw_weight: float = sum(weights)
        # A gradient cannot see the Nyquist planes, so without vW's kernel nothing would hold them.
        self.empty_nyquist = not (self.vw_weight or free_nyquist)
        self.x = grid.new_reciprocal()
        """The coefficients that the solver moves."""
        self.density = grid.new_reciprocal(grid.precision) if variable.root else self.x
        """n_G at the last evaluation."""
        self.core = grid.new_real() if ions.has_core else None
        self.long_waves = LongWaves(grid, ions, self.representation)
        self._potentials = [IonElectronEvaluator(grid, ions, self.representation), self.long_waves]
        if external is not None:
            self._potentials.append(ExternalEvaluator(grid, external, self.representation))
        self.set_terms(terms)

    def make_evaluators(self, terms: Sequence[Term]) -> list[TermEvaluator]:
        return [evaluator(self.grid, group, self.representation) for evaluator, group in by_type(terms).items()]

    def set_terms(self, terms: Sequence[Term]) -> None:
        """Replace the terms, as a new electron temperature does. They must have the types and
        powers of the first ones.
        """
        self.terms, self.evaluators = terms, [*self.make_evaluators(terms), *self._potentials]
        self.follow_cell()

    def follow_cell(self) -> None:
        for evaluator in self.evaluators:
            evaluator.follow_cell(self.variable.mean_density)

    def follow_ions(self) -> None:
        self.long_waves.follow_ions()
        if self.core is not None:
            self.ions.core_density(self.core)
            if self.vacuum:  # Its ringing would turn the total negative where there is no valence density.
                np.maximum(self.core, 0, out=self.core)

    def new_hessian(self, precision: type = np.float32) -> Hessian:
        power_derivatives = {f.power: self.grid.new_real(precision) for f in self._transformed}
        return Hessian(
            precision,
            self.grid.new_real(precision),
            power_derivatives,
            [p.new_curvatures(precision) for p in self.evaluators],
        )

    def constrain(self) -> float:
        """Make x a real field with the right number of electrons. Returns the factor that scaled it."""
        self.grid.symmetrise(self.x)
        if self.empty_nyquist:
            self.grid.clear_nyquist(self.x)
        return self.variable.normalise(self.x)

    def update_density(self) -> None:
        """Bring `density` up to date with x, as an evaluation would."""
        if self.variable.root:
            with self.grid.workspace as work:
                spare = work.reciprocal(self.grid.precision)
                self._begin(spare, _NO_FIELD, [f for f in self._transformed if f.power == DENSITY])

    def _begin(
        self, spare: ReciprocalField, curvature: RealField, powers: Sequence[TransformedPower], density: bool = True
    ) -> Accumulator:
        """A new accumulator with x and these powers, in work arrays with the precision of `spare`.

        With `density`, n_G goes to `self.density`.
        """
        grid, work, precision = self.grid, self.grid.workspace, spare.real.dtype.type
        x_real, real_sum, fields = work.real(precision), work.real(precision), {self.representation.native: self.x}
        grid.backward_from(self.x, spare, x_real)
        fields |= {
            f.power: self.density if density and f.power == DENSITY else work.reciprocal(precision) for f in powers
        }
        list(
            grid.transform_each(
                (f.values(x_real, self.core, 1 / grid.points, real_sum), fields[f.power]) for f in powers
            )
        )
        return Accumulator(grid, x_real, fields, spare, real_sum, curvature, self.variable.mean_density, self.core)

    def _potential(self, at: Accumulator, power: Power, keep: float) -> tuple[ReciprocalField, float]:
        """keep·spare + the potential of this power, and the energy per volume that its products hold in this block."""
        out, keep = at.with_source(power, keep)
        energies, products = zip(*at.products[power], strict=True) if power in at.products else ((), ())
        energy = 0.0
        if products or keep != 1:
            energy = sum(map(operator.mul, energies, add_products(self.grid, out, keep, products, at.fields[power])))
        return at.with_waves(power, out), energy

    def _chain(self, at: Accumulator, hessian: Hessian) -> float:
        """Add each transformed power's potential to the gradient, by the chain rule. Returns the energy of their
        products.
        """
        energies: list[float] = []
        with self.grid.workspace as work:
            direct = not at.started  # The first potential may go straight into the sum.
            other = work.real(at.precision) if len(self._transformed) > direct else at.real_sum

            def jobs() -> Iterator[tuple[ReciprocalField, RealField]]:
                for index, f in enumerate(self._transformed):
                    in_g, energy = self._potential(at, f.power, 0.0)
                    energies.append(energy)
                    yield in_g, at.real_sum if direct and not index else other

            for f, potential in zip(self._transformed, self.grid.transform_each(jobs()), strict=True):
                f.chain(
                    at.x_real, self.core, potential, hessian.power_derivatives[f.power], hessian.pointwise, at.started
                )
                if at.started:
                    at.real_sum += potential
                at.started = True
        at.slopes = hessian.power_derivatives
        return sum(energies)

    @contextmanager
    def evaluation(self, gradient: ReciprocalField, hessian: Hessian) -> Iterator[Evaluation]:
        """Fills in the gradient, projected to keep the number of electrons, and the Hessian's fields."""
        grid = self.grid
        with grid.workspace as work:
            at = self._begin(gradient, hessian.pointwise, self._transformed)
            at.simplified = hessian.simplified
            evaluators = list(zip(self.evaluators, hessian.curvatures, strict=True))
            energy = sum(evaluator.evaluate(at, curvatures) for evaluator, curvatures in evaluators)
            energy += self._chain(at, hessian)
            energy += sum(evaluator.finish(at) for evaluator in self.evaluators)
            grid.forward(at.pointwise(), gradient)
            energy += self._potential(at, self.representation.native, 1 / grid.points)[1]
            if self.empty_nyquist:
                grid.clear_nyquist(gradient)
            allowed = self.variable.is_allowed(at.x_real)
            found = self.variable.project_and_sum(gradient, self.x, energy if allowed else math.inf, hessian.shift)
            hessian.shift = found.shift if math.isfinite(found.shift) else 0.0

            def strain() -> Array:
                at.spare = work.reciprocal()
                uniform = grid.volume * (energy - found.scaling) * np.eye(3)
                return sum((evaluator.strain(at, curvatures) for evaluator, curvatures in evaluators), uniform)

            total = grid.volume * found.energy if math.isfinite(found.energy) else math.inf
            yield Evaluation(total, found.size, found.excess, strain)

    def evaluate(self, gradient: ReciprocalField, hessian: Hessian) -> float:
        with self.evaluation(gradient, hessian) as result:
            return result.energy

    def apply(
        self,
        hessian: Hessian,
        p: ReciprocalField,
        out: ReciprocalField,
        density_change: ReciprocalField | None = None,
        truncated: bool = False,
    ) -> None:
        """out = H p, not yet projected. With x = √n, δn_G is computed on the way, and can be kept.

        A `truncated` product is cheaper and less exact, if a term is a long expansion.
        """
        powers = self._in_hessian if hessian.simplified else list(hessian.power_derivatives)
        given = {self.representation.native: p} | ({} if density_change is None else {DENSITY: density_change})
        mean_density, native = self.variable.mean_density, self.representation.native
        hessian_product(self.grid, self.evaluators, hessian, powers, native, given, mean_density, truncated, out)
        if self.empty_nyquist:
            self.grid.clear_nyquist(out)

    def energies(self, *groups: Sequence[TermEvaluator]) -> list[dict[str, float]]:
        """For each list of evaluators, this block's part of each term's energy at x, by name."""
        results: list[dict[str, float]] = [defaultdict(float) for _ in groups]
        with self.grid.workspace as work:
            at = self._begin(work.reciprocal(), _NO_FIELD, self._transformed, density=False)
            for energies, evaluators in zip(results, groups, strict=True):
                for name, energy in (item for evaluator in evaluators for item in evaluator.energies(at).items()):
                    energies[name] += self.grid.volume * energy
        return results

    def uniform_hessian(self, q: Array, n: float) -> Array:
        return sum((term.uniform_hessian(q, n) for term in self.terms), np.zeros_like(q))

    def real_density(self) -> RealField:
        x_real = self.grid.to_real(self.x)
        return np.square(x_real, out=x_real) if self.variable.root else x_real

    def core_potential(self, out: ReciprocalField) -> None:
        """δE/δn_core, through which the core densities push their ions."""
        assert self.core is not None
        with self.grid.workspace as work:
            at = self._begin(out, _NO_FIELD, [f for f in self._transformed if f.power.with_core], density=False)
            for evaluator in self.evaluators:
                evaluator.add_core_potential(at, at.pointwise())
            if self.vacuum:
                at.real_sum *= np.sign(self.core, out=work.real())
            self.grid.to_reciprocal(at.real_sum, out)
