"""The interface between the sum over terms and the evaluator of each type of term.

Throughout the engine, x is the field that the solver moves, which is n or √n. A "power" is a function of the density,
such as n^(5/6), that some term needs in reciprocal space. Its "potential" is δE/δ(that power).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parmaze.functionals.term_types import DENSITY, ROOT, Power
from parmaze.grid.grid import Grid
from parmaze.grid.kernels import Product, kernel_bytes
from parmaze.grid.vectors import add_at, combine
from parmaze.numerics.arrays import Array, RealField, ReciprocalField


@dataclass
class Curvatures:
    """What an evaluator keeps from one evaluation for its Hessian products. Those that keep anything extend it."""


class Representation(NamedTuple):
    """How the density is represented. An evaluator's memory follows from this, before there is a grid."""

    root: bool
    """Whether the solver's variable x is √n, and not n."""
    vacuum: bool
    has_core: bool
    low_memory: bool = False
    rough_hessian: bool = False
    """Whether Hessian products may leave out what is small and dear. That slows only a tight solve."""
    precision: type = np.float64
    """That of the grid."""

    @property
    def native(self) -> Power:
        return ROOT if self.root else DENSITY

    @property
    def kernel_bytes(self) -> float:
        return kernel_bytes(self.low_memory, self.precision)


class BytesPerPoint(NamedTuple):
    """Memory per grid point: what is kept, what a Hessian holds, and the work arrays of an evaluation and of a Hessian
    product.

    A field takes 8 bytes per point in double precision, and 4 in single. A real function of |G| takes half of that.
    """

    kept: float = 0.0
    hessian: float = 0.0
    evaluation: float = 0.0
    """Work arrays."""
    product: float = 0.0


@dataclass
class Accumulator:
    """The fields to which all evaluators add while one gradient, or one Hessian product, is made.

    The result is `real_sum`, plus each power's potential times that power's derivative in x. A power's potential is the
    sum of its `products`, `sources` and `waves`, so all terms in one power share a single inverse FFT.

    In a Hessian product, each quantity stands for its first-order change along the direction p.
    """

    grid: Grid
    x_real: RealField
    fields: dict[Power, ReciprocalField]
    """The coefficients of each power."""
    spare: ReciprocalField
    """Free for a part to use within one call."""
    real_sum: RealField
    curvature: RealField
    """In an evaluation, the Hessian's pointwise field, which is added to like `real_sum`. Otherwise empty."""
    mean_density: float
    core: RealField | None = None
    truncated: bool = False
    """Whether a Hessian product may keep only the first terms of an expansion."""
    simplified: bool = False
    """That of the `Hessian`."""
    started: bool = False
    """Whether `real_sum` holds anything yet."""
    slopes: dict[Power, RealField] = field(default_factory=dict)
    """When an evaluation is finished, the derivative in x of each transformed power."""
    shared: dict[Any, Any] = field(default_factory=dict)
    """What one evaluator's `energies` has made, and another's can use."""
    products: dict[Power, list[tuple[float, Product]]] = field(default_factory=dict)
    """For each power of n, its convolutions. A convolution's energy is its weight times its overlap with that power."""
    sources: dict[Power, ReciprocalField] = field(default_factory=dict)
    waves: dict[Power, tuple[Array, Array, Array]] = field(default_factory=dict)

    @property
    def precision(self) -> type:
        return self.x_real.dtype.type

    def pointwise(self) -> RealField:
        """`real_sum`, to be added to."""
        if not self.started:
            self.started = True
            self.real_sum.fill(0)
            self.curvature.fill(0)
        return self.real_sum

    def add_product(self, power: Power, product: Product, energy_factor: float = 0.0) -> None:
        """Add a kernel times a field to this power's potential.

        The energy gains `energy_factor` times the product's overlap with that power: ½ for a quadratic term, 1 for a
        linear one.
        """
        self.products.setdefault(power, []).append((energy_factor, product))

    def add_source(self, power: Power, source: ReciprocalField) -> None:
        """Add a ready field to this power's potential. It must stay valid until the accumulator is finished."""
        if power in self.sources:
            combine(self.sources[power], 1.0, 1.0, source)
        else:
            self.sources[power] = source

    def with_source(self, power: Power, keep: float) -> tuple[ReciprocalField, float]:
        """For keep·spare + this power's potential: the field to add its products to, and how much of that to keep."""
        if power not in self.sources:
            return self.spare, keep
        if keep == 0:
            return self.sources[power], 1.0
        combine(self.spare, keep, 1.0, self.sources[power])
        return self.spare, 1.0

    def add_waves(self, power: Power, places: Array, factors: Array, values: Array) -> None:
        """Add a few coefficients to this power's potential, as `add_at` does."""
        self.waves[power] = places, factors, values

    def with_waves(self, power: Power, potential: ReciprocalField) -> ReciprocalField:
        """This power's `potential`, to which its few coefficients have been added."""
        if power in self.waves:
            add_at(potential, *self.waves[power])
        return potential


class TermEvaluator(ABC):
    """The gradient, Hessian product, stress and energy of all terms of one type.

    Energies are per volume. They and the strain derivative are this block's parts of sums over the ranks. Work arrays
    that an evaluator takes outside a `with` block of its own last until the accumulator is finished.
    """

    def __init__(self, grid: Grid, terms: Sequence[Any], representation: Representation) -> None:
        self.grid, self.terms, self.representation = grid, terms, representation

    @classmethod
    def powers(cls, terms: Sequence[Any], representation: Representation) -> list[Power]:
        """The powers of the density that it needs in reciprocal space."""
        return []

    @classmethod
    def hessian_powers(cls, terms: Sequence[Any], representation: Representation) -> list[Power]:
        """Those of its powers that a product with a simplified Hessian needs."""
        return cls.powers(terms, representation)

    @classmethod
    def bytes_per_point(cls, terms: Sequence[Any], representation: Representation) -> BytesPerPoint:
        return BytesPerPoint()

    def follow_cell(self, mean_density: float) -> None:  # noqa: B027
        pass

    def new_curvatures(self, precision: type) -> Curvatures:
        return Curvatures()

    def evaluate(self, at: Accumulator, curvatures: Any) -> float:
        """Add to the gradient, and fill in `curvatures`. Returns the energy that is not counted
        through `add_product`.
        """
        return 0.0

    def finish(self, at: Accumulator) -> float:
        """As `evaluate`, but called once the powers' potentials are in real space, which saves a work array."""
        return 0.0

    def apply(self, along: Accumulator, curvatures: Any) -> None:  # noqa: B027
        """Add to the Hessian product, beyond what the pointwise field does."""

    def strain(self, at: Accumulator, curvatures: Any) -> Array:
        """After an evaluation: dE/dε through |G|, gradients and the mean density, at fixed values of n."""
        return np.zeros((3, 3))

    @abstractmethod
    def energies(self, at: Accumulator) -> dict[str, float]:
        """The energy of each term, by name. Of the accumulator it needs only x and the powers."""

    def add_core_potential(self, at: Accumulator, potential: RealField) -> None:  # noqa: B027
        """Add δE/δn_core to `potential`. Of the accumulator it needs only x and the powers that include the core."""
