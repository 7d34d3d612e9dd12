"""Approximate inverses of the Hessian, built on that of the uniform gas, which is diagonal in G."""

import math
from collections.abc import Callable

import numpy as np

from parmaze.energy.functional import Functional
from parmaze.energy.hessian import Hessian
from parmaze.functionals.term_types import DENSITY, ROOT
from parmaze.grid.vectors import multiply
from parmaze.numerics.arrays import Array, RadialField, RealField, ReciprocalField, inverse_square
from parmaze.numerics.jit import compiled

# A few times a metal's work function in Hartree: the stiffness of √n far from all atoms, at long wavelengths.
_VACUUM_STIFFNESS = 0.5
# Where the density is below this fraction of the bulk's, √n moves as in vacuum.
_VACUUM_FRACTION = 0.02
# From this ratio of a core's density to the least, weighting earns back its two FFTs.
_UNEVEN = 15.0
RadialFunction = Callable[[Array], Array]


def stiffness(functional: Functional, n: float, soft: float, q: Array) -> Array:
    """The Hessian in n of a uniform gas, kept positive, with Hartree's kernel cut at `soft`."""
    coulomb = 4 * math.pi * inverse_square(q)
    cut = np.minimum(coulomb, soft)
    floor = 0.05 * (q * q / (4 * n) * bool(functional.vw_weight) + cut + n ** (-1 / 3))
    return np.maximum(functional.uniform_hessian(q, n) - (coulomb - cut), floor)


def inverse_stiffness(functional: Functional, n: float, soft: float = math.inf) -> RadialFunction:
    """M(q), the inverse of that Hessian in x."""
    return lambda q: 1 / (functional.variable.slope_at(n) ** 2 * stiffness(functional, n, soft, q))


class Preconditioner:
    """z = M r, where M is diagonal in G. M is the inverse of a stiffness, and so is called the softness."""

    is_diagonal = True

    def __init__(self, functional: Functional, diagonal: RadialField) -> None:
        self._functional, self.diagonal = functional, diagonal

    def apply(self, r: ReciprocalField, z: ReciprocalField) -> None:
        multiply(z, 0.0, 1.0, self.diagonal, r)


class WeightedPreconditioner(Preconditioner):
    """z = D r + s∗(w · s∗r): part of the softness, s², is weighted by a function w(r) of the density.

    It costs two FFTs. `diagonal` is D + s², its value where w = 1.
    """

    is_diagonal = False

    def __init__(
        self, functional: Functional, diagonal: RadialField, root: RadialField, weigh: Callable[[RealField], None]
    ) -> None:
        super().__init__(functional, diagonal)
        self._root, self._weigh = root, weigh

    def apply(self, r: ReciprocalField, z: ReciprocalField) -> None:
        grid = self._functional.grid
        with grid.workspace as work:
            real = work.real(np.float32)
            multiply(z, 0.0, 1.0, self._root, r)
            grid.backward(z, real)
            self._weigh(real)
            grid.forward(real, z)
        _recombine(z, self._root, self.diagonal, r)


def preconditioner_bytes(root: bool, vacuum: bool) -> float:
    """In bytes per grid point: M, and s if it is weighted."""
    return 2 + 2 * (vacuum or not root)


def best_preconditioner(
    functional: Functional,
    hessian: Hessian,
    cell: Array,
    n: float,
    extremes: tuple[float, float] | None = None,
    soft: float = math.inf,
) -> Preconditioner:
    """For matter of density n in this cell. `extremes` are its least and greatest density over n, if they are known."""
    grid, inverse = functional.grid, inverse_stiffness(functional, n, soft)

    def on_grid(function: RadialFunction) -> RadialField:
        values = grid.radial(function, np.float32, cell)
        if not functional.variable.root:
            grid.set_origin(values, 0)
        return values

    if extremes and functional.variable.root and extremes[1] > _UNEVEN * extremes[0]:
        # Between the cores √n is far softer than in them, and that extra softness falls about as 1/n.
        thin, dense = (inverse_stiffness(functional, n * ratio, soft) for ratio in extremes)
        edge, scale = np.float32(1 / (4 * n * extremes[0])), np.float32(2 / grid.points)
        return WeightedPreconditioner(
            functional,
            on_grid(lambda q: np.maximum(thin(q), dense(q))),
            on_grid(lambda q: np.sqrt(np.maximum(thin(q) - dense(q), 0))),
            lambda field: _keep_vacuum(field, hessian.power_derivatives[DENSITY], edge, scale),
        )
    if not functional.vw_weight or (functional.variable.root and not functional.vacuum):
        return Preconditioner(functional, on_grid(inverse))
    if functional.variable.root:
        # Long waves are stiff in matter, through Hartree's term, and soft in vacuum, where they move no charge.
        def in_matter(q: Array) -> Array:
            return inverse(np.maximum(q, 2 * math.pi / np.linalg.norm(cell, axis=1).max()))

        def softer(q: Array) -> Array:
            return np.maximum(1 / (functional.vw_weight * q * q + _VACUUM_STIFFNESS) - in_matter(q), 0)

        edge, scale = np.float32(1 / (4 * _VACUUM_FRACTION * n)), np.float32(1 / grid.points)
        return WeightedPreconditioner(
            functional,
            on_grid(lambda q: in_matter(q) + softer(q)),
            on_grid(lambda q: np.sqrt(softer(q))),
            lambda field: _keep_vacuum(field, hessian.power_derivatives[DENSITY], edge, scale),
        )

    # For x = n, von Weizsäcker's stiffness goes as 1/n(r). Allowing for that halves the iterations in a liquid.
    def root(q: Array) -> Array:
        return np.sqrt(inverse(q) * np.clip(inverse(q) * functional.vw_weight * q * q / (4 * n), 0, 1))

    scale = np.float32(1 / (4 * n * grid.points))
    return WeightedPreconditioner(
        functional,
        on_grid(inverse),
        on_grid(root),
        lambda field: _by_density(field, hessian.power_derivatives[ROOT], scale),
    )


@compiled
def _by_density(field: RealField, slope: RealField, scale: np.float32) -> None:
    """field *= scale/slope², where slope = 1/(2√n)."""
    y, w = field.reshape(-1), slope.reshape(-1)
    for i in range(y.size):
        y[i] *= scale / (w[i] * w[i])


@compiled
def _keep_vacuum(field: RealField, slope: RealField, edge: np.float32, scale: np.float32) -> None:
    """field *= scale/(1 + edge·slope²), where slope = 2√n."""
    y, w = field.reshape(-1), slope.reshape(-1)
    for i in range(y.size):
        y[i] *= scale / (np.float32(1) + edge * w[i] * w[i])


@compiled
def _recombine(z: ReciprocalField, root: RadialField, diagonal: RadialField, r: ReciprocalField) -> None:
    """z = s z + (M − s²) r."""
    y, s, m, x = z.reshape(-1), root.reshape(-1), diagonal.reshape(-1), r.reshape(-1)
    for i in range(y.size):
        rest = max(m[i] - s[i] * s[i], np.float32(0))
        y[i] = complex(s[i] * y[i].real + rest * x[i].real, s[i] * y[i].imag + rest * x[i].imag)
