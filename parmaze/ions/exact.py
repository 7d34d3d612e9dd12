"""The exact structure factor S(G) = Σ exp(−iG·R), as a product of three tables of phases.

The sum over atoms is a matrix product. Along the first axis, which no rank divides, ±h share a
cosine and a sine, so that product is real and costs half as much. S is zero on Nyquist planes.
"""

import math

import numpy as np

from parmaze.grid.grid import Grid
from parmaze.numerics.arrays import Array, ReciprocalField
from parmaze.numerics.jit import compiled

# Doubles in a block of phases, which should stay in the core's own cache.
_BLOCK = 2**15

Tables = tuple[Array, Array, Array, int]
"""The phases along each axis, and the rows in a block."""


class ExactSum:
    """The structure factor by the plain sum over atoms, which is the fastest way for a few of them."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._indices = (np.arange((grid.shape[0] + 1) // 2), grid.indices[1], grid.indices[2])
        self._live = (np.ones(len(self._indices[0])), 1.0 - grid.nyquist[1], 1.0 - grid.nyquist[2])

    def locate(self, fractions: Array) -> Tables:
        """What the two other methods need of atoms at these fractional coordinates."""
        x, y, z = (_phases(fractions, axis, self._indices[axis], self._live[axis]) for axis in range(3))
        return x, y, z, max(1, _BLOCK // (2 * len(z) * max(len(fractions), 2 * len(x))))

    def structure_factor(self, tables: Tables, out: ReciprocalField) -> None:
        self._grid.comm.clock.counts["atoms_spread"] += tables[0].shape[2]
        with self._grid.workspace as work:  # The sum itself is always in double precision.
            _sum_phases(*tables, total := out if out.dtype == complex else work.reciprocal())
            out[...] = total

    def gradients(self, tables: Tables, overwritten: ReciprocalField) -> Array:
        """This rank's part of ∂/∂s Σ_G Re(f* S) for each atom's fractional coordinates s. f is `overwritten`."""
        grid = self._grid
        with grid.workspace as work:
            field = overwritten if overwritten.dtype == complex else work.reciprocal()
            field[...] = overwritten
            return _differentiate(*tables, grid.indices[1], grid.indices[2], grid.multiplicity, field)


@compiled
def _phases(fractions: Array, axis: int, indices: Array, live: Array) -> Array:
    """table[index, 0 or 1, atom]: the real and imaginary part of exp(−2πi index s)."""
    powers = np.empty((np.abs(indices).max() + 1, len(fractions)), np.complex128)
    powers[0] = 1
    turn = np.exp(-2j * math.pi * fractions[:, axis])
    for n in range(1, len(powers)):
        for atom in range(len(fractions)):
            powers[n, atom] = powers[n - 1, atom] * turn[atom]
    table = np.empty((len(indices), 2, len(fractions)))
    for row, index in enumerate(indices):
        for atom in range(len(fractions)):
            table[row, 0, atom] = live[row] * powers[abs(index), atom].real
            table[row, 1, atom] = live[row] * np.sign(index) * powers[abs(index), atom].imag
    return table


@compiled
def _sum_phases(x: Array, y: Array, z: Array, block: int, out: ReciprocalField) -> None:
    """out[h, k, m] = Σ_atoms x_h y_k z_m, for `block` rows k at a time."""
    nx, ny, nz = out.shape
    atoms = x.shape[2]
    flat = out.reshape(nx, ny * nz)
    flat[nx // 2] = 0
    products = np.empty((2 * block * nz, atoms))
    for start in range(0, ny, block):
        columns = min(block, ny - start) * nz
        for c in range(columns):
            k, m = start + c // nz, c % nz
            for a in range(atoms):
                products[2 * c, a] = y[k, 0, a] * z[m, 0, a] - y[k, 1, a] * z[m, 1, a]
                products[2 * c + 1, a] = y[k, 0, a] * z[m, 1, a] + y[k, 1, a] * z[m, 0, a]
        sums = np.dot(x.reshape(-1, atoms), products[: 2 * columns].T)
        for h in range(len(x)):
            even, odd = sums[2 * h], sums[2 * h + 1]
            plus, minus = flat[h, start * nz :], flat[-h, start * nz :]
            for c in range(columns):
                plus[c] = complex(even[2 * c] - odd[2 * c + 1], even[2 * c + 1] + odd[2 * c])
                minus[c] = complex(even[2 * c] + odd[2 * c + 1], even[2 * c + 1] - odd[2 * c])


@compiled
def _differentiate(
    x: Array, y: Array, z: Array, block: int, ky: Array, kz: Array, multiplicity: Array, field: ReciprocalField
) -> Array:
    """For each atom, the gradient of Σ_G Re(field* exp(−iG·R)) in its fractional coordinates."""
    nx, ny, nz = field.shape
    atoms = x.shape[2]
    flat = field.reshape(nx, ny * nz)
    # The first axis's phases, and beside them their derivatives with respect to 2πs.
    both = np.empty((2 * len(x), 2 * atoms))
    for h in range(len(x)):
        for a in range(atoms):
            both[2 * h, a], both[2 * h + 1, a] = x[h, 0, a], x[h, 1, a]
            both[2 * h, atoms + a], both[2 * h + 1, atoms + a] = h * x[h, 1, a], -h * x[h, 0, a]
    gx, gy, gz = np.zeros(atoms), np.zeros(atoms), np.zeros(atoms)
    for start in range(0, ny, block):
        columns = min(block, ny - start) * nz
        folded = np.empty((2 * len(x), 2 * columns))
        for h in range(len(x)):
            even, odd = folded[2 * h], folded[2 * h + 1]
            plus, minus = flat[h, start * nz :], flat[-h, start * nz :]
            half = 0.5 if h == 0 else 1.0
            for c in range(columns):
                even[2 * c] = half * (plus[c].real + minus[c].real)
                even[2 * c + 1] = -half * (plus[c].imag + minus[c].imag)
                odd[2 * c], odd[2 * c + 1] = plus[c].imag - minus[c].imag, plus[c].real - minus[c].real
        sums = np.dot(folded.T, both)
        for c in range(columns):
            k, m = start + c // nz, c % nz
            re, im = sums[2 * c, :atoms], sums[2 * c + 1, :atoms]
            slope_re, slope_im = sums[2 * c, atoms:], sums[2 * c + 1, atoms:]
            yr, yi, zr, zi = y[k, 0], y[k, 1], z[m, 0], z[m, 1]
            weight = 2 * math.pi * multiplicity[m]
            along_y, along_z = weight * ky[k], weight * kz[m]
            for a in range(atoms):
                er, ei = yr[a] * zr[a] - yi[a] * zi[a], yr[a] * zi[a] + yi[a] * zr[a]
                imaginary = re[a] * ei + im[a] * er
                gx[a] += weight * (slope_re[a] * er - slope_im[a] * ei)
                gy[a] += along_y * imaginary
                gz[a] += along_z * imaginary
    return np.stack((gx, gy, gz), axis=1)
