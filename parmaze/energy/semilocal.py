"""The GGAs, E = ∫ e(n, |∇n|²).

All such terms are summed into one table, or into two if some of them see a core density. `density_gradient.py` has the
formulas of the gradient and the Hessian.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parmaze.energy.density_gradient import (
    BATCH,
    DensityGradient,
    GradientCurvatures,
    differentiated_field,
    new_curvatures,
    strain_through_gradient,
)
from parmaze.energy.evaluator import Accumulator, BytesPerPoint, Curvatures, Representation, TermEvaluator
from parmaze.energy.local import grouped
from parmaze.functionals.term_types import Local, Power
from parmaze.grid.grid import Grid
from parmaze.numerics.arrays import Array, RealField
from parmaze.numerics.semilocal_table import RescaledTable, SemilocalTable, semilocal_table


@dataclass
class SemilocalCurvatures(Curvatures):
    """One entry for the terms of the valence density, and one for those that see a core density, if there are any."""

    groups: list[GradientCurvatures]


def _table(terms: Sequence[Local]) -> SemilocalTable | RescaledTable:
    return semilocal_table(tuple(term.formula for term in terms))


class SemilocalEvaluator(TermEvaluator):
    """Every term that depends on the density and its gradient at one point."""

    def __init__(self, grid: Grid, terms: Sequence[Local], representation: Representation) -> None:
        super().__init__(grid, terms, representation)
        self._groups = {
            differentiated_field(representation, core): group
            for (core, _), group in grouped(terms, representation.has_core).items()
        }
        self._d = np.empty((6, BATCH))

    @classmethod
    def powers(cls, terms: Sequence[Local], representation: Representation) -> list[Power]:
        return [differentiated_field(representation, core) for core, _ in grouped(terms, representation.has_core)]

    @classmethod
    def bytes_per_point(cls, terms: Sequence[Local], representation: Representation) -> BytesPerPoint:
        groups = len(grouped(terms, representation.has_core))
        return BytesPerPoint(hessian=24 * groups, evaluation=24 + 8 * groups, product=12 + 4 * groups)

    def new_curvatures(self, precision: type) -> Curvatures:
        return SemilocalCurvatures([new_curvatures(self.grid, precision) for _ in self._groups])

    def evaluate(self, at: Accumulator, curvatures: SemilocalCurvatures) -> float:
        total = 0.0
        for (power, terms), kept in zip(self._groups.items(), curvatures.groups, strict=True):
            table, source = _table(terms), self.grid.workspace.reciprocal(at.precision)
            kept.moments.fill(0)
            with self.grid.workspace:
                gradient = DensityGradient(at, power, self.representation.root)
                for batch in gradient.batches():
                    table.evaluate(batch.n, batch.p, self._d)
                    gradient.to_variables(batch, self._d)
                    total += gradient.accumulate(batch, self._d, kept)
                at.add_source(power, gradient.divergence(source))
        return total / self.grid.points

    def apply(self, along: Accumulator, curvatures: SemilocalCurvatures) -> None:
        rough = self.representation.rough_hessian and not self.representation.vacuum
        for (power, terms), kept in zip(self._groups.items(), curvatures.groups, strict=True):
            if rough and all(
                term.sees_core for term in terms
            ):  # Beside von Weizsäcker's, xc's gradient terms are small.
                continue
            source = self.grid.workspace.reciprocal(along.precision)
            with self.grid.workspace:
                gradient = DensityGradient(along, power, self.representation.root)
                gradient.hessian_product(kept)
                along.add_source(power, gradient.divergence(source))

    def strain(self, at: Accumulator, curvatures: SemilocalCurvatures) -> Array:
        return strain_through_gradient(self.grid, curvatures.groups)

    def energies(self, at: Accumulator) -> dict[str, float]:
        energies = {}
        for (core, name), terms in grouped(self.terms, self.representation.has_core, by_name=True).items():
            energies[name], table = 0.0, _table(terms)
            if (power := differentiated_field(self.representation, core)) not in at.shared:
                at.shared[power] = DensityGradient(at, power, self.representation.root)
            for batch in at.shared[power].batches():
                table.evaluate(batch.n, batch.p, self._d)
                energies[name] += float(self._d[0, : len(batch.n)].sum()) / self.grid.points
        return energies

    def add_core_potential(self, at: Accumulator, potential: RealField) -> None:
        """Add δE/δN = e_N − (dy/dN) ∇·flux, for the terms that see the core."""
        power = differentiated_field(self.representation, True)
        if power not in self._groups:
            return
        with self.grid.workspace as work:
            gradient, table, by_density = (
                DensityGradient(at, power, self.representation.root),
                _table(self._groups[power]),
                work.real(),
            )
            for batch in gradient.batches():
                table.evaluate(batch.n, batch.p, self._d)
                gradient.to_variables(batch, self._d, by_density=True)
                d = self._d[:, : len(batch.n)]
                potential.reshape(-1)[batch.points] += d[1]
                dy_dn = power.exponent * np.maximum(batch.n, 1e-30) ** (power.exponent - 1)
                by_density.reshape(-1)[batch.points] = dy_dn
                for component in gradient.flat:
                    component[batch.points] *= d[3]
            divergence = work.real()
            self.grid.backward(gradient.divergence(work.reciprocal()), divergence)
            divergence *= by_density
            potential += divergence
