"""How matter beside vacuum screens a charge at long waves, in a model like Thomas and Fermi's.

    (−∇²/4π + χ(r)) ψ = (1 + χ(r) V_s) c,   χ = √(n/n₀)/K

c is the amount by which the density misses the target of `long_waves.py`, and ψ the potential of the target's move that
ends that miss. K is the stiffness of the matter at its density n₀. Hot electrons also fill the vacuum as a thin gas,
with χ = n/T.

In a uniform gas each wave has its own equation. Here they are coupled, so they go on a grid of their own, with about a
hundredth of the points. Every rank solves it.
"""

import math

import numpy as np
from scipy import fft

from parmaze.grid.grid import Grid
from parmaze.numerics.arrays import Array, ReciprocalField

# The grid's largest wave number over that of the long waves, and the exponent of the Gaussian that has damped √n there.
_REACH, _DAMPING = 1.5, 1.5
# √(n/n₀) is lowered by this, so that the ripples that are left in vacuum do not screen. These three numbers give the
# fewest iterations in slabs of Al and Na, with one density or two.
_RIPPLES = 0.1
# The model itself is no better than a tenth.
_RESIDUAL, _MOST_ITERATIONS = 0.02, 500


class Screening:
    """For the waves of this rank whose indices are `miller`. Every method is collective."""

    def __init__(self, grid: Grid, cell: Array, miller: Array, soft: float, stiffness: float, of_vapour: float) -> None:
        """`of_vapour` is the χ of a thin gas of electrons, over its n/n₀."""
        self._of_vapour = of_vapour
        self._comm, self._soft, self._stiffness, self._long = grid.comm, soft, stiffness, tuple(miller.T)
        reach = (_REACH * math.sqrt(4 * math.pi / soft) * np.linalg.norm(cell, axis=1) / (2 * math.pi)).astype(int)
        self._shape = tuple(fft.next_fast_len(2 * most + 1, real=True) for most in reach.tolist())
        self._places, near = grid.waves_within(reach)
        self._near = tuple(near.T)
        indices = [np.fft.fftfreq(size, 1 / size) for size in self._shape[:2]] + [np.arange(self._shape[2] // 2 + 1)]
        waves = 2 * math.pi * np.stack(np.meshgrid(*indices, indexing="ij"), axis=-1) @ np.linalg.inv(cell).T
        self._inverse_coulomb = (np.sum(waves**2, axis=-1) / (4 * math.pi)).astype(np.float32)
        self._copies = np.where((indices[2] == 0) | (2 * indices[2] == self._shape[2]), 1, 2).astype(np.float32)
        self._root = np.zeros(0)

    def follow(self, root: ReciprocalField, scale: float) -> None:
        """Take χ from these coefficients of √n, where √n₀ is `scale`. It is not collective."""
        self._root = root.take(self._places) / scale

    def _times(self, field: Array, waves: Array) -> Array:
        return fft.rfftn(field * fft.irfftn(waves, self._shape))

    def move(self, miss: Array) -> Array:
        """The target's move at this rank's waves, by conjugate gradients."""
        both = np.zeros((2, *self._inverse_coulomb.shape), complex)
        both[0][self._long], both[1][self._near] = miss, self._root
        charge, root = self._comm.sum_in_place(both.view(float)).view(complex)
        if not (size := np.abs(charge).max()):
            return miss
        window = np.exp(-_DAMPING * self._soft * self._inverse_coulomb / _REACH**2)
        smooth = fft.irfftn(root * window, self._shape, norm="forward")
        of_matter = (smooth - _RIPPLES) / ((1 - _RIPPLES) * self._stiffness)
        response = np.maximum(
            of_matter, np.minimum(self._of_vapour * smooth**2, smooth / self._stiffness).clip(0)
        ).astype(np.float32)
        softness = 1 / (self._inverse_coulomb + response.mean())
        residual = self._times(1 + self._soft * response, (charge / size).astype(np.complex64))
        potential, direction, before = 0 * residual, 0 * residual, 1.0
        goal = _RESIDUAL**2 * np.vdot(residual, residual).real
        for _ in range(_MOST_ITERATIONS):
            overlap = np.vdot(self._copies * softness * residual, residual).real
            direction = softness * residual + overlap / before * direction
            product = self._inverse_coulomb * direction + self._times(response, direction)
            length = overlap / np.vdot(self._copies * direction, product).real
            potential, residual, before = potential + length * direction, residual - length * product, overlap
            if np.vdot(residual, residual).real < goal:
                break
        return size * (self._inverse_coulomb * potential)[self._long]
