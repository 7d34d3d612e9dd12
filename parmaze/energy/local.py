"""The pointwise terms that need no gradient, summed into one table."""

from collections.abc import Sequence

import numpy as np

from parmaze.arrays import Array, RealField
from parmaze.energy.table import add_local, tabulate
from parmaze.functionals.shapes import Pointwise


def summed_table(terms: Sequence[Pointwise]) -> Array:
    def energy_and_potential(n: Array) -> tuple[Array, Array]:
        results = [term.formula(n, np.zeros_like(n)) for term in terms]
        return sum((r.e for r in results), 0 * n), sum((r.v_n for r in results), 0 * n)

    return tabulate(energy_and_potential)


class LocalSum:
    """With a core density there are two tables, since only exchange and correlation see it."""

    def __init__(self, terms: Sequence[Pointwise], root: bool, has_core: bool) -> None:
        self._root = root
        groups = {flag: [t for t in terms if (t.sees_core and has_core) == flag] for flag in (False, True)}
        self._tables = {flag: summed_table(group) for flag, group in groups.items() if group}

    def add(self, x: RealField, core: RealField | None, gradient: RealField, curvature: RealField) -> float:
        """The sum of e over this block. Its first two derivatives in x are added to the fields."""
        return sum(
            add_local(table, x, self._root, core if sees_core else None, gradient, curvature)
            for sees_core, table in self._tables.items()
        )

    def add_core_potential(self, n: RealField, core: RealField | None, potential: RealField) -> None:
        if True in self._tables:
            add_local(self._tables[True], n, False, core, potential, np.zeros(n.shape, np.float32))
