"""Approximate inverses of the Hessian, built on that of the uniform gas, which is diagonal in G."""

import math

import numpy as np

from parmaze.arrays import Array, RadialField, RealField, ReciprocalField, compiled, inverse_square
from parmaze.energy.functional import Functional
from parmaze.energy.hessian import Hessian, uniform_gas_hessian
from parmaze.grid.vectors import combine, combine_and_overlap, convolve, deflate_and_convolve, overlap

# Twice a metal's work function in Hartree: the stiffness of √n far from all atoms, at long wavelengths.
_VACUUM_STIFFNESS = 0.3


def inverse_stiffness(functional: Functional) -> RadialField:
    """M(G), the inverse Hessian in x of a uniform gas, kept positive."""
    grid, variable = functional.grid, functional.variable
    n = variable.mean_density

    def inverse(q: Array) -> Array:
        if functional.vacuum:  # The mean density says nothing about such a cell.
            return 1 / (q * q + _VACUUM_STIFFNESS)
        floor = 0.05 * (q * q / (4 * n) + 4 * math.pi * inverse_square(q) + n ** (-1 / 3))
        return 1 / (variable.uniform_slope**2 * np.maximum(uniform_gas_hessian(functional, q, n), floor))

    diagonal = grid.radial(inverse, np.float32)
    if not variable.root:
        grid.set_origin(diagonal, 0)
    return diagonal


class Preconditioner:
    """z = M r with a diagonal M, along the directions that keep the number of electrons."""

    def __init__(self, functional: Functional, diagonal: RadialField) -> None:
        self._functional, self.diagonal = functional, diagonal

    def apply(
        self, r: ReciprocalField, keep: float, weight: float, change: ReciprocalField, z: ReciprocalField
    ) -> tuple[float, float]:
        """r = keep·r + weight·change, less what the chemical potential absorbs, and then z = M r.

        `change` may be z. Returns this block's r·z and r·r.
        """
        functional, grid = self._functional, self._functional.grid
        along_x = 0.0
        if functional.variable.root:
            sums = combine_and_overlap(r, keep, weight, change, self.diagonal, functional.x, grid.copies)
            with_r, with_x = grid.team.sum(*sums)
            along_x = with_r / with_x
        else:
            combine(r, keep, weight, change)
            grid.set_origin(r, 0)
        return deflate_and_convolve(r, along_x, functional.x, self.diagonal, z, grid.copies)


class DensityWeighted(Preconditioner):
    """For x = n, where von Weizsäcker's stiffness goes as 1/n(r): z = (M − s²) r + s∗(n/n̄)(s∗r).

    s² is M times that term's share of the stiffness. The two extra FFTs halve the iterations in a liquid.
    """

    def __init__(self, functional: Functional, diagonal: RadialField, hessian: Hessian) -> None:
        super().__init__(functional, diagonal)
        self._slope = hessian.slopes[0.5]
        kernel = functional.convolutions.kernels[0.5, 0.5]
        self._filter = np.empty_like(diagonal)
        for s, m, k in zip(self._filter, diagonal, kernel, strict=True):
            s[...] = np.sqrt(m * np.clip(m * k / (4 * functional.variable.mean_density), 0, 1))

    def apply(
        self, r: ReciprocalField, keep: float, weight: float, change: ReciprocalField, z: ReciprocalField
    ) -> tuple[float, float]:
        grid, mean = self._functional.grid, self._functional.variable.mean_density
        combine(r, keep, weight, change)
        grid.set_origin(r, 0)
        with grid.workspace as work:
            real = work.real(np.float32)
            convolve(z, 0.0, 1.0, self._filter, r)
            grid.backward(z, real)
            _weigh(real, self._slope, np.float32(1 / (4 * mean * grid.points)))
            grid.forward(real, z)
        _recombine(z, self._filter, self.diagonal, r)
        return overlap(r, z, grid.copies), overlap(r, r, grid.copies)


@compiled
def _weigh(field: RealField, slope: RealField, scale: np.float32) -> None:
    """field *= scale/slope², where slope = 1/(2√n)."""
    y, w = field.reshape(-1), slope.reshape(-1)
    for i in range(y.size):
        y[i] *= scale / (w[i] * w[i])


@compiled
def _recombine(z: ReciprocalField, root: RadialField, diagonal: RadialField, r: ReciprocalField) -> None:
    """z = s z + (M − s²) r."""
    y, s, m, x = z.reshape(-1), root.reshape(-1), diagonal.reshape(-1), r.reshape(-1)
    for i in range(y.size):
        rest = m[i] - s[i] * s[i]
        y[i] = complex(s[i] * y[i].real + rest * x[i].real, s[i] * y[i].imag + rest * x[i].imag)


def best_preconditioner(functional: Functional, hessian: Hessian) -> Preconditioner:
    diagonal = inverse_stiffness(functional)
    if 0.5 in hessian.slopes and not functional.empty_nyquist:
        return DensityWeighted(functional, diagonal, hessian)
    return Preconditioner(functional, diagonal)
