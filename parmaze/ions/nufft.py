"""The exact structure factor of many atoms, by a non-uniform FFT (NUFFT) along the first two axes.

Each atom is spread, with its phases along the third axis, on a mesh that is a third finer than the grid. The window is
exp(β√(1 − t²)), as in FINUFFT (Barnett, Magland and af Klinteberg, SIAM J. Sci. Comput. 41, C479 (2019)), and its
transform is divided out. The aliases stay beyond the grid, unlike those of `particle_mesh.py`, so S is right to 10⁻⁹√N
even at the grid's edge. In single precision the window is half as wide, and S is right to 3·10⁻⁴√N.
"""

import math

import numpy as np

from parmaze.fft.layout import fast_size
from parmaze.fft.oversampled import OversampledTransform
from parmaze.grid.grid import Grid
from parmaze.numerics.arrays import Array, ReciprocalField, Shape
from parmaze.numerics.jit import compiled, inlined

# The window's points along an axis, in each precision. `_gather` takes four planes at a time.
_WIDTHS: dict[type, int] = {np.float64: 16, np.float32: 8}

Stencils = tuple[Array, Array, Array, Array]
"""What `_windows` and `_phases` return."""


def mesh_sizes(shape: Shape) -> tuple[int, int]:
    x, y = (fast_size(max(math.ceil(4 * n / 3), *_WIDTHS.values())) for n in shape[:2])
    return x, y


def _sharpness(n: int, size: int, width: int) -> float:
    """The β whose window's transform dies out just before the first alias."""
    return 0.98 * math.pi * width * (1 - (n - 1) // 2 / size)


def _unspreading(n: int, size: int, width: int) -> Array:
    """One over the window's transform, and zero at Nyquist's wave number."""
    index = np.minimum(np.arange(n), n - np.arange(n))
    angles, weights = np.polynomial.legendre.leggauss(64)
    t, root = np.sin(np.pi / 2 * angles), np.cos(np.pi / 2 * angles)
    integrand = np.exp(_sharpness(n, size, width) * (root - 1)) * np.cos(np.pi * width / size * np.outer(index, t))
    return (2 * index != n) / (np.pi * width / 4 * integrand @ (root * weights))


class NufftSum:
    """The structure factor by that NUFFT. It has the methods of `ExactSum`."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._precision, self._width = grid, grid.precision, _WIDTHS[grid.precision]
        sizes = mesh_sizes(grid.shape)
        axes = [(n, size, self._width) for n, size in zip(grid.shape, sizes, strict=False)]
        self._transform = OversampledTransform(
            grid.transform, sizes, (_unspreading(*axes[0]), _unspreading(*axes[1])), self._precision
        )
        self._sizes, self._sharpness = np.array(sizes), np.array([_sharpness(*axis) for axis in axes])
        self._live = 1.0 - grid.nyquist[2]
        self._mesh: Array = self._transform.mesh.view(self._precision)

    def locate(self, fractions: Array) -> Stencils:
        windows: Array = np.empty((len(fractions), 2, 2, self._width), self._precision)
        order, corners = _windows(fractions, self._sizes, self._sharpness, self._transform.first_plane, windows)
        phases: Array = _phases(fractions, self._grid.indices[2][0], self._live).astype(self._precision, copy=False)
        return order, corners, windows, phases

    def structure_factor(self, stencils: Stencils, out: ReciprocalField) -> None:
        self._grid.comm.clock.counts["atoms_spread"] += _spread(*stencils, self._sizes[0], self._mesh)
        self._transform.forward(out)

    def gradients(self, stencils: Stencils, overwritten: ReciprocalField) -> Array:
        """This rank's part of ∂/∂s Σ_G Re(f* S) for each atom's fractional coordinates s. f is `overwritten`."""
        self._transform.backward(overwritten)
        return _gather(*stencils, self._grid.indices[2], self._grid.multiplicity, self._sizes[0], self._mesh)


@inlined
def _by_plane(planes: Array, size: int) -> Array:
    """The atoms in the order of their planes, by counting."""
    starts, order = np.zeros(size + 1, np.int64), np.empty(len(planes), np.int64)
    for plane in planes:
        starts[plane + 1] += 1
    for plane in range(size):
        starts[plane + 1] += starts[plane]
    for atom in range(len(planes)):
        order[starts[planes[atom]]] = atom
        starts[planes[atom]] += 1
    return order


@compiled
def _windows(fractions: Array, sizes: Array, sharpness: Array, origin: int, windows: Array) -> tuple[Array, Array]:
    """The atoms by plane, in which order they find the mesh in the cache, and each one's first point from the block's
    corner.

    It fills in windows[atom, axis, d/ds, point].
    """
    corners, width = np.empty((len(fractions), 2), np.int64), windows.shape[3]
    for atom in range(len(fractions)):
        for axis in range(2):
            centre, beta = fractions[atom, axis] * sizes[axis], sharpness[axis]
            first = math.floor(centre) + 1 - width // 2
            corners[atom, axis] = (first - (0 if axis else origin)) % sizes[axis]
            for j in range(width):
                t = (first + j - centre) * (2 / width)
                root = math.sqrt(max(1 - t * t, 0.0))
                value = math.exp(beta * (root - 1))
                windows[atom, axis, 0, j] = value
                # At the window's ends the slope diverges, where its value is lost in round-off.
                windows[atom, axis, 1, j] = value * beta * t / max(root, 0.05) * sizes[axis] * (2 / width)
    return _by_plane(corners[:, 0], sizes[0]), corners


@compiled
def _phases(fractions: Array, first: int, factors: Array) -> Array:
    """factors[m]·exp(−2πi (first + m) s) for each atom, with real and imaginary parts in turn."""
    table = np.empty((len(fractions), len(factors)), np.complex128)
    turn = np.exp(-2j * math.pi * fractions[:, 2])
    phase = np.exp(-2j * math.pi * first * fractions[:, 2])
    for m in range(len(factors)):
        for atom in range(len(fractions)):
            table[atom, m] = factors[m] * phase[atom]
            phase[atom] *= turn[atom]
    return table.view(np.float64)


@inlined
def _plane(first: int, i: int, size: int, planes: int) -> tuple[int, np.float32]:
    """The window's i-th plane in this block and 1, or any plane and 0 if another rank has it."""
    plane = (first + i) % size
    return (plane, np.float32(1)) if plane < planes else (i % planes, np.float32(0))


@compiled
def _spread(order: Array, corners: Array, windows: Array, phases: Array, size: int, mesh: Array) -> int:
    """mesh = Σ_atoms window_x window_y phases_z, on this rank's planes. Returns how many atoms touch them."""
    (planes, rows, length), width = mesh.shape, windows.shape[3]
    flat, patch = mesh.reshape(planes, rows * length), np.empty(width * length, mesh.dtype)
    touching = cleared = 0
    for atom in order:
        first, row = corners[atom, 0], corners[atom, 1]
        if first >= planes and first + width <= size:
            continue
        touching += 1
        # A plane is cleared just before its first use, and so is fetched only once.
        reach = min(first + width, planes)
        flat[cleared:reach], cleared = 0.0, reach
        for j in range(width):
            weight, start = windows[atom, 1, 0, j], np.uint64(j * length)
            for k in range(length):
                patch[start + np.uint64(k)] = weight * phases[atom, k]
        # A plane's rows are contiguous, up to the cell's face.
        near, start = np.uint64(min(width, rows - row) * length), np.uint64(row * length)
        for i in range(width):
            plane, weight = np.uint64((first + i) % size), windows[atom, 0, 0, i]
            if plane < planes:
                for c in range(near):
                    flat[plane, start + c] += weight * patch[c]
                for c in range(np.uint64(patch.size) - near):
                    flat[plane, c] += weight * patch[near + c]
    flat[cleared:] = 0.0
    return touching


@compiled
def _gather(
    order: Array, corners: Array, windows: Array, phases: Array, kz: Array, multiplicity: Array, size: int, mesh: Array
) -> Array:
    """The adjoint of `_spread`, differentiated: each atom's gradient in its fractional coordinates."""
    (planes, rows, length), width = mesh.shape, windows.shape[3]
    flat = mesh.reshape(planes, rows * length)
    values, slopes, sums = (
        np.empty(width * length, mesh.dtype),
        np.empty(width * length, mesh.dtype),
        np.empty((3, length), mesh.dtype),
    )
    gradients = np.zeros((len(corners), 3))
    for atom in order:
        first, row = corners[atom, 0], corners[atom, 1]
        if first >= planes and first + width <= size:
            continue
        values[:], slopes[:] = 0.0, 0.0
        near = min(width, rows - row) * length
        for i in range(0, width, 4):
            (p0, m0), (p1, m1) = _plane(first, i, size, planes), _plane(first, i + 1, size, planes)
            (p2, m2), (p3, m3) = _plane(first, i + 2, size, planes), _plane(first, i + 3, size, planes)
            if m0 + m1 + m2 + m3 == 0:
                continue
            w = windows[atom, 0]
            w0, w1, w2, w3 = m0 * w[0, i], m1 * w[0, i + 1], m2 * w[0, i + 2], m3 * w[0, i + 3]
            d0, d1, d2, d3 = m0 * w[1, i], m1 * w[1, i + 1], m2 * w[1, i + 2], m3 * w[1, i + 3]
            for source, target, count in ((row * length, 0, near), (0, near, values.size - near)):
                for c in range(np.uint64(count)):
                    here, there = np.uint64(source) + c, np.uint64(target) + c
                    a0, a1, a2, a3 = flat[p0, here], flat[p1, here], flat[p2, here], flat[p3, here]
                    values[there] += w0 * a0 + w1 * a1 + w2 * a2 + w3 * a3
                    slopes[there] += d0 * a0 + d1 * a1 + d2 * a2 + d3 * a3
        sums[:] = 0.0  # Over the rows too: with x's slopes, with y's, and with neither.
        for j in range(0, width, 4):
            w = windows[atom, 1]
            w0, w1, w2, w3 = w[0, j], w[0, j + 1], w[0, j + 2], w[0, j + 3]
            d0, d1, d2, d3 = w[1, j], w[1, j + 1], w[1, j + 2], w[1, j + 3]
            step = np.uint64(length)
            for k in range(step):
                k0 = np.uint64(j) * step + k
                k1, k2, k3 = k0 + step, k0 + step + step, k0 + step + step + step
                a0, a1, a2, a3 = values[k0], values[k1], values[k2], values[k3]
                sums[0, k] += w0 * slopes[k0] + w1 * slopes[k1] + w2 * slopes[k2] + w3 * slopes[k3]
                sums[1, k] += d0 * a0 + d1 * a1 + d2 * a2 + d3 * a3
                sums[2, k] += w0 * a0 + w1 * a1 + w2 * a2 + w3 * a3
        gx = gy = gz = 0.0
        for m in range(len(kz)):
            real, imaginary = multiplicity[m] * phases[atom, 2 * m], multiplicity[m] * phases[atom, 2 * m + 1]
            gx += sums[0, 2 * m] * real + sums[0, 2 * m + 1] * imaginary
            gy += sums[1, 2 * m] * real + sums[1, 2 * m + 1] * imaginary
            gz += 2 * math.pi * kz[m] * (sums[2, 2 * m] * imaginary - sums[2, 2 * m + 1] * real)
        gradients[atom, 0], gradients[atom, 1], gradients[atom, 2] = gx, gy, gz
    return gradients
