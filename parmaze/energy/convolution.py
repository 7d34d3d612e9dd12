"""Terms that are convolutions between powers of the density (Appendix B of the MaZe paper).

    E = (Ω/2) Σ_ab Σ_G F_a* K_ab(|G|) F_b

F_a is the transform of the power a. The potential of that power is Σ_b K_ab F_b, and its change is the same sum over
the changes of F_b. The power that the solver moves is known in reciprocal space already. Each other one costs two FFTs.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from parmaze.energy.evaluator import Accumulator, BytesPerPoint, Curvatures, Representation, TermEvaluator
from parmaze.functionals.term_types import Convolution, Power
from parmaze.grid.grid import Grid
from parmaze.grid.kernels import GridKernel, kernel_bytes, strained_overlap
from parmaze.numerics.arrays import Array

# The relative step in the mean density over which a kernel's dependence on it is differenced.
_STEP = 1e-5


def _by_pair(terms: Sequence[Convolution]) -> dict[frozenset[Power], list[Convolution]]:
    pairs = defaultdict(list)
    for term in terms:
        pairs[frozenset(term.powers)].append(term)
    return pairs


def convolution_energy(at: Accumulator, term: Convolution, density: float) -> tuple[float, Array]:
    """Per volume, with the kernel for this density; and its derivative in a strain that changes only |G|."""
    total, by_wave_vectors = strained_overlap(
        at.grid, at.fields[term.powers[0]], term.kernel(density), at.fields[term.powers[1]]
    )
    return total / 2, by_wave_vectors / 2


def kernel_growth(term: Convolution, density: float) -> tuple[float, float]:
    """How the kernel K = A·P(t), t = (q/unit)², follows the density n: d ln A/d ln n, and d ln t/d ln n."""
    above, below = term.kernel(density * math.exp(_STEP)), term.kernel(density * math.exp(-_STEP))
    return math.log(above.amplitude / below.amplitude) / (2 * _STEP), math.log(below.unit / above.unit) / _STEP


def convolution_strain(at: Accumulator, term: Convolution) -> Array:
    """dE/dε through |G| and the mean density."""
    mean = at.mean_density
    energy, by_wave_vectors = convolution_energy(at, term, mean)
    a, b = (at.fields[power] for power in term.powers)
    if term.stress_kernel:
        _, by_wave_vectors = strained_overlap(at.grid, a, term.stress_kernel(mean), b)
        by_wave_vectors /= 2
    kernel, (amplitude, argument) = term.kernel(mean), kernel_growth(term, mean)
    by_density = amplitude * energy - argument * np.trace(by_wave_vectors) / 2
    if term.kernel(mean * math.exp(_STEP)).profile is not kernel.profile:  # As with hot electrons.
        for sign in (1, -1):
            other = kernel._replace(profile=term.kernel(mean * math.exp(sign * _STEP)).profile)
            by_density += sign * strained_overlap(at.grid, a, other, b)[0] / (4 * _STEP)
    return at.grid.volume * (by_wave_vectors - by_density * np.eye(3))


class ConvolutionEvaluator(TermEvaluator):
    """Hartree's term, von Weizsäcker's and the fixed nonlocal kernels. Those of one pair of powers share a stored
    kernel.
    """

    def __init__(self, grid: Grid, terms: Sequence[Convolution], representation: Representation) -> None:
        super().__init__(grid, terms, representation)
        self._pairs = [(group[0].powers, group, GridKernel(grid)) for group in _by_pair(terms).values()]

    @classmethod
    def powers(cls, terms: Sequence[Convolution], representation: Representation) -> list[Power]:
        return [power for term in terms for power in term.powers]

    @classmethod
    def bytes_per_point(cls, terms: Sequence[Convolution], representation: Representation) -> BytesPerPoint:
        return BytesPerPoint(kept=kernel_bytes(representation.low_memory) * len(_by_pair(terms)))

    def follow_cell(self, mean_density: float) -> None:
        for _, group, kernel in self._pairs:
            kernel.set([term.kernel(mean_density) for term in group])

    def evaluate(self, at: Accumulator, curvatures: Curvatures) -> float:
        for (a, b), _, kernel in self._pairs:
            # A term between two different powers stands on both sides of the diagonal.
            sides = [(a, b)] if a == b else [(a, b), (b, a)]
            for one, other in sides:
                at.add_product(one, (1 / len(sides), kernel, at.fields[other]), 0.5)
        return 0.0

    def apply(self, along: Accumulator, curvatures: Curvatures) -> None:
        self.evaluate(along, curvatures)

    def strain(self, at: Accumulator, curvatures: Curvatures) -> Array:
        return sum((convolution_strain(at, term) for term in self.terms), np.zeros((3, 3)))

    def energies(self, at: Accumulator) -> dict[str, float]:
        energies: dict[str, float] = defaultdict(float)
        for term in self.terms:
            energies[term.name] += convolution_energy(at, term, at.mean_density)[0]
        return energies
