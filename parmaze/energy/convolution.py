"""Terms that are convolutions between powers of the density (Appendix B of the MaZe paper).

    E = (Ω/2) Σ_ab Σ_G F_a* K_ab(|G|) F_b

F_a is the transform of the power a. The potential of that power is Σ_b K_ab F_b, and its change is the same sum over
the changes of F_b. The power that the solver moves is known in reciprocal space already. Each other one costs two FFTs.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parmaze.energy.evaluator import Accumulator, BytesPerPoint, Curvatures, Representation, TermEvaluator
from parmaze.functionals.term_types import DENSITY, ROOT, Convolution, Power, fermi_wave_number
from parmaze.grid.grid import Grid
from parmaze.grid.kernels import GridKernel, strained_overlap
from parmaze.numerics.arrays import Array, RealField
from parmaze.numerics.jit import compiled
from parmaze.numerics.radial import Kernel, Profile, weighted_profile

# The relative step in the mean density over which a kernel's dependence on it is differenced.
_STEP = 1e-5
# In units of k_F: a wave number from which kinetic kernels are nearly constant.
_SHORT_WAVE = 4.0


def _by_pair(terms: Sequence[Convolution]) -> list[tuple[Convolution, ...]]:
    pairs = defaultdict(list)
    for term in terms:
        pairs[frozenset(term.powers)].append(term)
    return [tuple(group) for group in pairs.values()]


def _is_simplified(term: Convolution, representation: Representation) -> bool:
    """Whether a simplified Hessian takes the term as one in n, which shares the FFTs of Hartree's.

    It takes δ(n^α) as α n̄^(α−1) δn, with the mean density n̄. That is poor inside the ions' cores. But there only short
    waves matter, for which the kernel is constant, so the Hessian's pointwise field makes up the difference.
    """
    suits = representation.rough_hessian and representation.root and not representation.vacuum
    return suits and ROOT not in term.powers and term.powers != (DENSITY, DENSITY)


def _mean_slopes(term: Convolution, n: float) -> float:
    return math.prod(power.exponent * n ** (power.exponent - 1) for power in term.powers)


def _in_hessian(term: Convolution, representation: Representation) -> Convolution:
    """The term as a simplified Hessian takes it."""

    def kernel(n: float) -> Kernel:
        own = term.kernel(n)
        return own._replace(amplitude=own.amplitude * _mean_slopes(term, n))

    return replace(term, powers=(DENSITY, DENSITY), kernel=kernel) if _is_simplified(term, representation) else term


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


def profile_growth(term: Convolution, density: float) -> Kernel | None:
    """The part of dK/d ln n that comes from the profile P. That follows n only with hot electrons, through T/T_F."""
    above, below = (term.kernel(density * math.exp(sign * _STEP)).profile for sign in (1, -1))
    if above is below:
        return None
    slopes: dict[Profile, float] = defaultdict(float)
    for sign, profile in ((1, above), (-1, below)):
        for member, weight in zip(profile.members or [profile], profile.weights or [1.0], strict=True):
            slopes[member] += sign * weight / (2 * _STEP)
    return term.kernel(density)._replace(profile=weighted_profile(list(slopes), slopes.values()))


def convolution_strain(at: Accumulator, term: Convolution) -> Array:
    """dE/dε through |G| and the mean density."""
    mean = at.mean_density
    energy, by_wave_vectors = convolution_energy(at, term, mean)
    a, b = (at.fields[power] for power in term.powers)
    if term.stress_kernel:
        _, by_wave_vectors = strained_overlap(at.grid, a, term.stress_kernel(mean), b)
        by_wave_vectors /= 2
    amplitude, argument = kernel_growth(term, mean)
    by_density = amplitude * energy - argument * np.trace(by_wave_vectors) / 2
    if growth := profile_growth(term, mean):
        by_density += strained_overlap(at.grid, a, growth, b)[0] / 2
    return at.grid.volume * (by_wave_vectors - by_density * np.eye(3))


class ConvolutionEvaluator(TermEvaluator):
    """Hartree's term, von Weizsäcker's and the fixed nonlocal kernels. Those of one pair of powers share a stored
    kernel.
    """

    def __init__(self, grid: Grid, terms: Sequence[Convolution], representation: Representation) -> None:
        super().__init__(grid, terms, representation)
        exact, in_hessian = _by_pair(terms), _by_pair([_in_hessian(term, representation) for term in terms])
        self._kernels = {group: GridKernel(grid) for group in dict.fromkeys([*exact, *in_hessian])}
        self._exact, self._in_hessian = (
            [(group[0].powers, self._kernels[group]) for group in groups] for groups in (exact, in_hessian)
        )

    @classmethod
    def powers(cls, terms: Sequence[Convolution], representation: Representation) -> list[Power]:
        return [power for term in terms for power in term.powers]

    @classmethod
    def hessian_powers(cls, terms: Sequence[Convolution], representation: Representation) -> list[Power]:
        return cls.powers([_in_hessian(term, representation) for term in terms], representation)

    @classmethod
    def bytes_per_point(cls, terms: Sequence[Convolution], representation: Representation) -> BytesPerPoint:
        groups = {*_by_pair(terms), *_by_pair([_in_hessian(term, representation) for term in terms])}
        return BytesPerPoint(kept=representation.kernel_bytes * len(groups))

    def follow_cell(self, mean_density: float) -> None:
        for group, kernel in self._kernels.items():
            kernel.set([term.kernel(mean_density) for term in group])
        short = np.array([_SHORT_WAVE * fermi_wave_number(mean_density)])
        self._simplified = [
            (term.powers, float(term.kernel(mean_density)(short)[0]), _mean_slopes(term, mean_density))
            for term in self.terms
            if _is_simplified(term, self.representation)
        ]

    @staticmethod
    def _add(at: Accumulator, pairs: Sequence[tuple[tuple[Power, Power], GridKernel]]) -> None:
        for (a, b), kernel in pairs:
            # A term between two different powers stands on both sides of the diagonal.
            sides = [(a, b)] if a == b else [(a, b), (b, a)]
            for one, other in sides:
                at.add_product(one, (1 / len(sides), kernel, at.fields[other]), 0.5)

    def evaluate(self, at: Accumulator, curvatures: Curvatures) -> float:
        self._add(at, self._exact)
        return 0.0

    def finish(self, at: Accumulator) -> float:
        for (a, b), constant, mean in self._simplified if at.simplified else ():
            _add_difference(constant, at.slopes[a], at.slopes[b], mean, at.slopes[DENSITY], at.curvature)
        return 0.0

    def apply(self, along: Accumulator, curvatures: Curvatures) -> None:
        self._add(along, self._in_hessian if along.simplified else self._exact)

    def strain(self, at: Accumulator, curvatures: Curvatures) -> Array:
        return sum((convolution_strain(at, term) for term in self.terms), np.zeros((3, 3)))

    def energies(self, at: Accumulator) -> dict[str, float]:
        energies: dict[str, float] = defaultdict(float)
        for term in self.terms:
            energies[term.name] += convolution_energy(at, term, at.mean_density)[0]
        return energies


@compiled
def _add_difference(weight: float, a: RealField, b: RealField, mean: float, c: RealField, out: RealField) -> None:
    """out += weight·(a·b − mean·c²)."""
    x, y, z, h = a.reshape(-1), b.reshape(-1), c.reshape(-1), out.reshape(-1)
    exact, rough = h.dtype.type(weight), h.dtype.type(weight * mean)
    for i in range(h.size):
        h[i] += exact * x[i] * y[i] - rough * z[i] * z[i]
