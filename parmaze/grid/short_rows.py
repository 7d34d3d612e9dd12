"""The real transform of short rows as a product with a matrix, which vectorises where FFTW's does not.

With a, b, c and d the values at n, −n, N/2 − n and N/2 + n, and θ = 2πkn/N, a quarter of the n suffice:

    even k:  X_k = Σ_n (a + b + c + d) cos θ − i (a − b − c + d) sin θ
    odd k:   X_k = Σ_n (a + b − c − d) cos θ − i (a − b + c − d) sin θ

These four sums lie side by side in memory, as the real and imaginary parts of two neighbouring k. An odd length has
no c and d, and needs half of the n. The inverse is the transpose. The cost grows as N², so it is for short rows.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from parmaze.arrays import Array, compiled, inlined

LENGTHS = range(20, 100)
"""Those at which it can be the faster."""
# Rows at a time, each with a vector register of so many bytes for its sums.
_ROWS, _BYTES = 8, 32


def _matrix(length: int, forward: bool, precision: type) -> Array:
    """matrix[vector, a, :], for the columns 4b + sum, where (a, b) is (n, pair of k), or the reverse."""
    n, k = np.arange(length // (2 if length % 2 else 4) + 1), np.arange(length // 4 * 2 + 2)
    if forward:  # Where points coincide, the sums hold them twice.
        weights = np.where((n == 0) | (4 * n == length) & (length % 2 == 0), 0.5, 1.0)[:, None] * (2 * k <= length)
    else:
        weights = np.where(2 * k % length == 0, 1.0, 2.0) * (2 * k <= length)
    phases = weights * np.exp(-2j * np.pi * (np.outer(n, k) % length) / length)
    fours = phases.view(float).reshape(len(n), -1, 4)
    rows = (fours if forward else fours.swapaxes(0, 1)).reshape(len(n) if forward else len(k) // 2, -1)
    width = _BYTES // np.dtype(precision).itemsize
    padded = np.pad(rows, ((0, 0), (0, -rows.shape[1] % width)))
    return np.ascontiguousarray(padded.reshape(len(rows), -1, width).swapaxes(0, 1), precision)


class ShortRows:
    """Stands in for one of mpi4py-fft's real plans along the last axis."""

    def __init__(self, source: Array, target: Array) -> None:
        self.input_array, self.output_array, self._forward = source, target, source.dtype.kind == "f"
        real = source if self._forward else target
        self._matrix = _matrix(real.shape[2], self._forward, real.dtype.type)

    def __call__(self, source: Array | None = None, target: Array | None = None) -> None:
        source, target = self.input_array if source is None else source, self.output_array if target is None else target
        (_forward if self._forward else _backward)(source, self._matrix, target)


@intrinsic
def _multiply(_: Any, given: Any, matrix: Any, vector: Any, result: Any) -> Any:
    """One vector of each row of result[row, 4b + s] = Σ_a given[row, 4a + s]·M[a, 4b + s], kept in registers."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        x, m, y = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 1, 3))
        real, integer, width = context.get_value_type(given.dtype), ir.IntType(64), 8 * _BYTES // given.dtype.bitwidth
        terms, x_row, y_row = (builder.extract_value(array.shape, 1) for array in (m, x, y))

        def address(array: Any, length: int, *products: tuple[Any, Any]) -> Any:
            pointer = array.data
            for a, b in products:
                pointer = builder.gep(pointer, [builder.mul(a, b)])
            return builder.bitcast(pointer, ir.VectorType(real, length).as_pointer())

        sums = [cgutils.alloca_once_value(builder, ir.VectorType(real, width)([0.0] * width)) for _ in range(_ROWS)]
        tiled = ir.VectorType(ir.IntType(32), width)([i % 4 for i in range(width)])
        with cgutils.for_range(builder, terms) as loop:
            place = builder.add(builder.mul(arguments[2], terms), loop.index)
            column = builder.load(address(m, width, (place, integer(width))), align=4)
            for row, total in enumerate(sums):
                four = builder.load(address(x, 4, (integer(row), x_row), (loop.index, integer(4))), align=4)
                product = builder.fmul(builder.shuffle_vector(four, four, tiled), column, flags=("contract",))
                builder.store(builder.fadd(builder.load(total), product, flags=("contract",)), total)
        for row, total in enumerate(sums):
            target = address(y, width, (integer(row), y_row), (arguments[2], integer(width)))
            builder.store(builder.load(total), target, align=4)

    return types.none(given, matrix, types.int64, result), emit


@inlined
def _buffers(matrix: Array) -> tuple[Array, Array]:
    vectors, terms, width = matrix.shape
    return np.zeros((_ROWS, 4 * terms), matrix.dtype), np.zeros((_ROWS, vectors * width), matrix.dtype)


@compiled
def _forward(real: Array, matrix: Array, spectrum: Array) -> None:
    x, y, (sums, parts) = real.ravel(), spectrum.ravel().view(real.dtype), _buffers(matrix)
    length, size, rows = real.shape[2], 2 * spectrum.shape[2], real.shape[0] * real.shape[1]
    u, even = np.uint64, real.dtype.type(1 - length % 2)
    for first in range(0, rows, _ROWS):
        count = min(_ROWS, rows - first)
        for row in range(count):
            start = (first + row) * length
            half = start + length // 2
            for n in range(matrix.shape[1]):
                a, b = x[u(start + n)], x[u(start + (length - n if n else 0))]
                c, d = even * x[u(half - n)], even * x[u(half + n)]
                p, q, r, s = a + b, a - b, c + d, d - c
                sums[row, u(4 * n)], sums[row, u(4 * n + 1)], sums[row, u(4 * n + 2)], sums[row, u(4 * n + 3)] = (
                    p + r,
                    q + s,
                    p - r,
                    q - s,
                )
        for vector in range(len(matrix)):
            _multiply(sums, matrix, vector, parts)
        for row in range(count):
            for i in range(size):
                y[u((first + row) * size + i)] = parts[row, i]


@compiled
def _backward(spectrum: Array, matrix: Array, real: Array) -> None:
    x, y, (parts, sums) = real.ravel(), spectrum.ravel().view(real.dtype), _buffers(matrix)
    length, size, rows = real.shape[2], 2 * spectrum.shape[2], real.shape[0] * real.shape[1]
    u = np.uint64
    for first in range(0, rows, _ROWS):
        count = min(_ROWS, rows - first)
        for row in range(count):
            for i in range(size):
                parts[row, i] = y[u((first + row) * size + i)]
        for vector in range(len(matrix)):
            _multiply(parts, matrix, vector, sums)
        for row in range(count):
            start = (first + row) * length
            half = start + length // 2
            for n in range(length // (2 if length % 2 else 4) + 1):
                p, q, r, s = (
                    sums[row, u(4 * n)],
                    sums[row, u(4 * n + 1)],
                    sums[row, u(4 * n + 2)],
                    sums[row, u(4 * n + 3)],
                )
                if not length % 2:
                    x[u(half - n)], x[u(half + n)] = (p - r) - (q - s), (p - r) + (q - s)
                x[u(start + (length - n if n else 0))], x[u(start + n)] = (p + r) - (q + s), (p + r) + (q + s)
