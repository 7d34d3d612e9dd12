"""The local terms, E = ∫ e(n), which are all summed into one table.

Their Hessian is pointwise, and a strain acts on them only through n. `functional.py` has both of those already.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from parmaze.energy.evaluator import Accumulator, Representation, TermEvaluator
from parmaze.functionals.term_types import Local
from parmaze.grid.grid import Grid
from parmaze.numerics.arrays import Array, RealField
from parmaze.numerics.formulas import Formula, WeightedFormulas
from parmaze.numerics.local_table import add_local, in_precision, sum_local, tabulate


@lru_cache(maxsize=48)
def _table(formulas: tuple[Formula, ...]) -> Array:
    def energy_and_potential(n: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):  # Some of libxc's formulas fail far from any real density.
            results = [np.nan_to_num(formula(n, np.zeros_like(n))[:2], posinf=0, neginf=0) for formula in formulas]
        energy, potential = sum(results, np.zeros((2, *n.shape)))
        return energy, potential

    return tabulate(energy_and_potential)


@lru_cache(maxsize=6)
def _stacked_tables(members: tuple[tuple[Formula, ...], ...]) -> Array:
    """tables[k]: the sum of the k-th formula of each of these lists."""
    return np.array([sum(_table((formula,)) for formula in node) for node in zip(*members, strict=True)])


@lru_cache(maxsize=8)
def summed_table(terms: tuple[Local, ...], precision: type = np.float64) -> Array:
    """The table of the sum of these terms. Those that are weighted sums must share their weights, as on a ramp."""
    weighted = [term.formula for term in terms if isinstance(term.formula, WeightedFormulas)]
    plain = tuple(term.formula for term in terms if not isinstance(term.formula, WeightedFormulas))
    if not weighted:
        return in_precision(_table(plain), precision)
    table = np.tensordot(weighted[0].weights, _stacked_tables(tuple(entry.formulas for entry in weighted)), 1)
    return in_precision(table + _table(plain) if plain else table, precision)


def grouped(terms: Sequence[Local], has_core: bool, by_name: bool = False) -> dict[tuple[bool, str], tuple[Local, ...]]:
    """The terms by (whether they see a core density, name). Without `by_name`, the name is empty for all."""
    keys = [(term.sees_core and has_core, term.name * by_name) for term in terms]
    return {key: tuple(term for term, own in zip(terms, keys, strict=True) if own == key) for key in keys}


class LocalEvaluator(TermEvaluator):
    """Thomas-Fermi and the LDA: every term that depends only on the density at one point."""

    def __init__(self, grid: Grid, terms: Sequence[Local], representation: Representation) -> None:
        super().__init__(grid, terms, representation)
        self._groups = {core: group for (core, _), group in grouped(terms, representation.has_core).items()}

    def finish(self, at: Accumulator) -> float:
        root, total = self.representation.root, 0.0
        for core, group in self._groups.items():
            table = summed_table(group, at.precision)
            total += add_local(table, at.x_real, root, at.core if core else None, at.pointwise(), at.curvature)
        return total / self.grid.points

    def energies(self, at: Accumulator) -> dict[str, float]:
        return {
            name: sum_local(summed_table(group), at.x_real, self.representation.root, at.core if core else None)
            / self.grid.points
            for (core, name), group in grouped(self.terms, self.representation.has_core, by_name=True).items()
        }

    def add_core_potential(self, at: Accumulator, potential: RealField) -> None:
        if True in self._groups:
            with self.grid.workspace as work:
                n = np.square(at.x_real, out=work.real()) if self.representation.root else at.x_real
                unused = work.real(np.float32)
                unused.fill(0)
                add_local(summed_table(self._groups[True]), n, False, at.core, potential, unused)
