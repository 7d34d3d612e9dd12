"""The convolution terms together, so that each power of n is transformed once (the paper's Appendix B).

E = (Ω/2) Σ_ab Σ_G F_a* K_ab F_b, where F_a is the transform of n^a. The power that the solver moves
is known in reciprocal space already. Each other one costs two FFTs a gradient or Hessian product.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from parmaze.arrays import Array, RadialField, ReciprocalField
from parmaze.energy.table import tabulate
from parmaze.functionals.shapes import Convolution
from parmaze.grid.grid import Grid
from parmaze.grid.vectors import Product, combine, convolve

Fields = Mapping[float, ReciprocalField]
"""F_a by power a."""


def transformed_powers(terms: Sequence[Convolution], native: float) -> list[float]:
    return sorted({power for term in terms for power in term.powers} - {native})


class PowerOfVariable:
    """n^power as x^exponent."""

    def __init__(self, power: float, native: float) -> None:
        self.power = power
        self.exponent = s = power / native
        self.table = np.zeros((1, 6)) if s in (2, 0.5) else tabulate(lambda x: (x**s, s * x ** (s - 1)))


class ConvolutionSum:
    def __init__(self, grid: Grid, terms: Sequence[Convolution], native: float) -> None:
        self._grid, self._terms = grid, terms
        self.transformed = [PowerOfVariable(power, native) for power in transformed_powers(terms, native)]
        self.kernels: dict[tuple[float, float], RadialField] = {}

    def set_mean_density(self, mean: float) -> None:
        """Compute the kernels for the grid's present cell."""

        def entry(terms: list[Convolution], q: Array) -> Array:
            # A term between two different powers stands on both sides of the diagonal.
            return sum((term.kernel(q, mean) / len(set(term.powers)) for term in terms), 0 * q)

        self.kernels = {}
        for a, b in sorted({(min(term.powers), max(term.powers)) for term in self._terms}):
            terms = [term for term in self._terms if {a, b} == set(term.powers)]
            self.kernels[a, b] = self.kernels[b, a] = self._grid.radial(partial(entry, terms))

    def add_potential(self, power: float, fields: Fields, out: ReciprocalField, keep: float) -> None:
        """out = keep·out + Σ_b K_ab F_b."""
        for (a, b), kernel in self.kernels.items():
            if a == power:
                convolve(out, keep, 1.0, kernel, fields[b])
                keep = 1.0
        if keep != 1:
            combine(out, keep, 0.0, fields[power])

    def products(self, power: float, fields: Fields) -> list[Product]:
        """The terms of `add_potential`, in double precision."""
        return [(1.0, kernel, fields[b]) for (a, b), kernel in self.kernels.items() if a == power]
