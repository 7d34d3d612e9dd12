"""The pointwise terms with a gradient (the paper's Appendix A).

In the variable x that the solver moves, the Hessian acts on p as Ξp + Φ·∇p − ∇·(Φp + Ψ∇p). For
x = √n the density's gradient is taken as 2x∇x, which stays accurate where n is tiny.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parmaze.arrays import Array, RealField, ReciprocalField
from parmaze.functionals.shapes import Derivatives, Pointwise
from parmaze.grid.grid import Grid

# Thinner gas adds nothing: its gradient is round-off, and second derivatives overflow.
_THINNEST = 1e-14
_BATCH = 2**14


def gradient_of(grid: Grid, field: ReciprocalField) -> Array:
    """∇field in real space, as three blocks."""
    precision = field.real.dtype.type
    return np.array([grid.to_real(field * (1j * grid.wave_component(a).astype(precision))) for a in range(3)])


def subtract_divergence(grid: Grid, flux: Array, out: ReciprocalField) -> None:
    for axis in range(3):
        out -= 1j * grid.wave_component(axis).astype(flux.dtype) * grid.to_reciprocal(flux[axis])


class Curvatures:
    """Φ and Ψ at one density. Ξ is part of the Hessian's pointwise field."""

    def __init__(self, grid: Grid, precision: type) -> None:
        self.phi: Array = np.zeros((3, *grid.real_shape), precision)
        self.psi: Array = np.zeros((3, 3, *grid.real_shape), precision)

    def apply(self, grid: Grid, p: ReciprocalField, p_real: RealField, out: RealField) -> Array:
        """Add Φ·∇p to `out`, and return the flux Φp + Ψ∇p."""
        slope = gradient_of(grid, p)
        out += np.einsum("a...,a...->...", self.phi, slope)
        return self.phi * p_real + np.einsum("ab...,b...->a...", self.psi, slope)


class Batch(NamedTuple):
    """One term on some planes."""

    rows: slice
    term: Pointwise
    n: Array
    valence_slope: Array
    slope: Array
    """∇n, with the core density if the term sees it."""
    d: Derivatives

    @property
    def flux(self) -> Array:
        """∂e/∂∇n."""
        return 2 * self.d.v_s * self.slope


class SemilocalSum:
    def __init__(self, grid: Grid, terms: Sequence[Pointwise], root: bool) -> None:
        self._grid, self._terms, self._root = grid, terms, root
        self._core: tuple[RealField, Array] | None = None

    def set_core(self, core: RealField) -> None:
        self._core = core, gradient_of(self._grid, self._grid.to_reciprocal(core))

    def batches(self, x: RealField, x_slope: Array) -> Iterator[Batch]:
        count = max(1, _BATCH // x[0].size)
        for rows in (slice(start, start + count) for start in range(0, len(x), count)):
            n, slope = (x[rows] ** 2, 2 * x[rows] * x_slope[:, rows]) if self._root else (x[rows], x_slope[:, rows])
            for term in self._terms:
                total, total_slope = n, slope
                if term.sees_core and self._core is not None:
                    total, total_slope = n + self._core[0][rows], slope + self._core[1][:, rows]
                thin = total < _THINNEST
                d = term.formula(np.maximum(total, _THINNEST), (total_slope**2).sum(axis=0))
                if thin.any():
                    d = Derivatives(*(np.where(thin, 0.0, value) for value in d))
                yield Batch(rows, term, n, slope, total_slope, d)

    def add(
        self, x: ReciprocalField, x_real: RealField, gradient: RealField, xi: RealField, curvatures: Curvatures
    ) -> tuple[float, Array]:
        """The sum of e over this block, and the flux ∂e/∂∇x. Adds ∂e/∂x and Ξ, and fills Φ and Ψ."""
        x_slope = gradient_of(self._grid, x)
        energy, flux = 0.0, np.zeros_like(x_slope)
        curvatures.phi.fill(0)
        curvatures.psi.fill(0)
        for batch in self.batches(x_real, x_slope):
            rows, d, slope = batch.rows, batch.d, batch.slope
            energy += float(d.e.sum())
            v, f, push, phi = d.v_n, d.f_nn, batch.flux, 2 * d.f_ns * slope
            psi = 4 * d.f_ss * slope[:, None] * slope
            psi[range(3), range(3)] += 2 * d.v_s
            if self._root:  # δn = w δx, and δ∇n = c δx + w ∇δx
                w, c = 2 * x_real[rows], 2 * x_slope[:, rows]
                psi_c = np.einsum("ab...,b...->a...", psi, c)
                f = w * w * f + ((2 * w * phi + psi_c) * c).sum(axis=0) + 2 * v
                phi, psi = w * (w * phi + psi_c) + 2 * push, w * w * psi
                v, push = w * v + (c * push).sum(axis=0), w * push
            gradient[rows] += v
            flux[:, rows] += push
            xi[rows] += f
            curvatures.phi[:, rows] += phi
            curvatures.psi[:, :, rows] += psi
        return energy, flux

    def add_core_potential(self, x: ReciprocalField, x_real: RealField, potential: RealField) -> None:
        x_slope = gradient_of(self._grid, x)
        flux = np.zeros_like(x_slope)
        for batch in self.batches(x_real, x_slope):
            if batch.term.sees_core:
                potential[batch.rows] += batch.d.v_n
                flux[:, batch.rows] += batch.flux
        divergence = self._grid.new_reciprocal()
        subtract_divergence(self._grid, flux, divergence)
        potential += self._grid.to_real(divergence)
