"""Functions of one positive number as piecewise polynomials, and the compiled loops that apply them to a field.

They serve the local terms e(n) and the powers of n. One call of libxc's LDA on a grid costs as much as 24 FFTs, and
`pow` as much as four, so both are looked up instead. `bits.py` finds the interval, of which there are 64 to each power
of two. The derivative is interpolated by a quartic, right to 10⁻¹². The value is that quartic's integral and the
curvature is its derivative, so the three are consistent.
"""

import math
from collections.abc import Callable

import numpy as np

from parmaze.numerics.arrays import Array, RealField
from parmaze.numerics.bits import first_interval, interval_of, interval_start, knots, shift_for
from parmaze.numerics.jit import inlined, without_heap
from parmaze.numerics.lanes import on_stack, zeros_on_stack
from parmaze.numerics.pieces import BATCH, PIECES, copy_pieces, horner

# Arguments are scaled so that r_s = 1, the seam of Perdew and Zunger's correlation, is a knot.
_SCALE = 4 * math.pi / 3
_INTERVALS, _OCTAVES, _LOWEST = 64, 120, 2.0**-100
_HIGHEST, _SHIFT = _LOWEST * 2.0**_OCTAVES, shift_for(_INTERVALS)
_FIRST = first_interval(_LOWEST, _SHIFT)
_TINY = _LOWEST / _SCALE
# A sum over a field is split into this many, which keeps round-off small on large grids.
_SUMS = 256
# Within single precision's range.
_LARGEST = 1e30
# Deep in vacuum, √n is the round-off of an FFT in single precision, and so exactly zero at some points. The curvature
# of a power such as |√n|^(5/3) would be infinite there. So a magnitude is at least this, which is below that round-off.
_LEAST_SINGLE = 1e-9


def tabulate(function: Callable[[Array], tuple[Array, Array]]) -> Array:
    """table[interval, power], from a function that returns its value and its derivative."""
    ends = knots(_FIRST, _OCTAVES * _INTERVALS + 1, _SHIFT)
    centres, halves = (ends[1:] + ends[:-1]) / 2, np.diff(ends)[:, None] / 2
    nodes = np.cos(np.pi * (np.arange(5) + 0.5) / 5)
    values, slopes = function((centres[:, None] + halves * nodes) / _SCALE)
    quartic = np.linalg.solve(np.vander(nodes, increasing=True), (slopes - slopes[:, 2:3]).T).T
    quartic[:, 0] += slopes[:, 2]
    integral = quartic / (halves / _SCALE) ** np.arange(5) / np.arange(1, 6)
    return np.ascontiguousarray(np.column_stack([values[:, 2], integral]))


def in_precision(table: Array, precision: type) -> Array:
    """The table for fields of this precision. In single precision it keeps cubics, whose slopes are right to 10⁻⁷."""
    return table if precision is np.float64 else np.clip(table[:, :4], -_LARGEST, _LARGEST).astype(precision)


@without_heap
def _fetch(table: Array, count: int, offsets: Array, rows: Array, pieces: Array) -> None:
    """Turn `count` arguments into `offsets` from their intervals' centres, and copy out their `pieces`.

    With this done apart, the loop that evaluates them vectorises. Arguments beyond the table, and NaN,
    take its ends.
    """
    for i in range(count):
        y = offsets[i] * _SCALE
        y = y if y > _LOWEST else _LOWEST
        y = y if y < _HIGHEST else _HIGHEST
        index = interval_of(y, _SHIFT)
        centre = interval_start(2 * index + 1, _SHIFT - 1)  # Where its second half starts.
        offsets[i] = (y - centre) * (1 / _SCALE)
        rows[i] = index - _FIRST
    copy_pieces(table, rows, count, pieces)


@without_heap
def _fetch_magnitudes(table: Array, x: Array, start: int, offsets: Array, rows: Array, pieces: Array) -> int:
    """`_fetch` for the batch of |x| from `start`. Returns its length."""
    count, least = min(BATCH, x.size - start), offsets.dtype.type(_LEAST_SINGLE if x.itemsize == 4 else 0.0)
    for i in range(count):
        offsets[i] = max(abs(x[np.uint64(start + i)]), least)
    _fetch(table, count, offsets, rows, pieces)
    return count


@without_heap
def _fetch_densities(
    table: Array, x: Array, root: bool, core: RealField | None, start: int, offsets: Array, rows: Array, pieces: Array
) -> int:
    """`_fetch` for the batch of n + core from `start`, where n is x or its square. Returns its length."""
    count = min(BATCH, x.size - start)
    for i in range(count):
        at = np.uint64(start + i)
        offsets[i] = x[at] * x[at] if root else x[at]
    if core is not None:
        extra = core.reshape(-1)
        for i in range(count):
            offsets[i] += extra[np.uint64(start + i)]
    _fetch(table, count, offsets, rows, pieces)
    return count


@inlined
def _buffers(table: Array) -> tuple[Array, Array, Array]:
    return on_stack(BATCH, table.dtype), zeros_on_stack(BATCH, np.int64), on_stack(PIECES, table.dtype)


@without_heap
def add_local(
    table: Array, field: RealField, root: bool, core: RealField | None, gradient: RealField, curvature: RealField
) -> float:
    """Σ e(n + core), where n is `field` or its square. Adds ∂e/∂field and ∂²e/∂field²."""
    x, g, h = field.reshape(-1), gradient.reshape(-1), curvature.reshape(-1)
    offsets, rows, pieces = _buffers(table)
    sums = zeros_on_stack(_SUMS, np.float64)
    for start in range(0, x.size, BATCH):
        count = _fetch_densities(table, x, root, core, start, offsets, rows, pieces)
        block = table.dtype.type(0)
        for i in range(count):
            at = np.uint64(start + i)
            e, v, f = horner(offsets, pieces, i)
            block += e
            slope = x[at] + x[at]
            first, second = (slope * v, slope * slope * f + v + v) if root else (v, f)
            g[at] += first
            h[at] += second
        sums[start // BATCH % _SUMS] += block
    return sums.sum()


@without_heap
def sum_local(table: Array, field: RealField, root: bool, core: RealField | None) -> float:
    """Σ e(n + core) alone."""
    x = field.reshape(-1)
    offsets, rows, pieces = _buffers(table)
    sums = zeros_on_stack(_SUMS, np.float64)
    for start in range(0, x.size, BATCH):
        block = table.dtype.type(0)
        for i in range(_fetch_densities(table, x, root, core, start, offsets, rows, pieces)):
            block += horner(offsets, pieces, i)[0]
        sums[start // BATCH % _SUMS] += block
    return sums.sum()


@without_heap
def raise_to(exponent: float, table: Array, field: RealField, scale: float, out: RealField) -> None:
    """out = scale·|field|^exponent. The table is not read for a square or a square root."""
    x, y, scale = field.reshape(-1), out.reshape(-1), out.dtype.type(scale)
    if exponent == 2:
        for i in range(x.size):
            y[i] = scale * x[i] * x[i]
    elif exponent == 0.5:
        for i in range(x.size):
            y[i] = scale * math.sqrt(abs(x[i]))
    else:
        offsets, rows, pieces = _buffers(table)
        for start in range(0, x.size, BATCH):
            for i in range(_fetch_magnitudes(table, x, start, offsets, rows, pieces)):
                y[np.uint64(start + i)] = scale * horner(offsets, pieces, i)[0]


@without_heap
def chain_rule(
    exponent: float,
    table: Array,
    field: RealField,
    potential: RealField,
    slope: RealField,
    curvature: RealField,
    add: bool,
) -> None:
    """For f = |field|^exponent and u = δE/δf: slope = f′, curvature is f″u or gains it, and u becomes f′u."""
    x, u, w, h = field.reshape(-1), potential.reshape(-1), slope.reshape(-1), curvature.reshape(-1)
    zero, one, two = x.dtype.type(0), x.dtype.type(1), x.dtype.type(2)
    if exponent == 2:
        for i in range(x.size):
            w[i] = two * x[i]
            h[i] = (h[i] if add else zero) + two * u[i]
            u[i] *= two * x[i]
    elif exponent == 0.5:
        for i in range(x.size):
            first = 0.5 / math.sqrt(abs(x[i]) + _TINY)
            w[i] = first
            h[i] = (h[i] if add else 0) - 2 * first * first * first * u[i]
            u[i] *= first
    else:
        offsets, rows, pieces = _buffers(table)
        for start in range(0, x.size, BATCH):
            for i in range(_fetch_magnitudes(table, x, start, offsets, rows, pieces)):
                at = np.uint64(start + i)
                _, first, second = horner(offsets, pieces, i)
                first, by_f = math.copysign(one, x[at]) * first, u[at]
                w[at] = first
                h[at] = (h[at] if add else zero) + second * by_f
                u[at] = first * by_f


@without_heap
def add_power(
    table: Array, field: RealField, weight: float, slope: RealField, gradient: RealField, curvature: RealField
) -> None:
    """For the table's f(|field|): slope = f′, and gradient and curvature gain weight·f′ and weight·f″."""
    x, w, g, h = field.reshape(-1), slope.reshape(-1), gradient.reshape(-1), curvature.reshape(-1)
    offsets, rows, pieces = _buffers(table)
    for start in range(0, x.size, BATCH):
        for i in range(_fetch_magnitudes(table, x, start, offsets, rows, pieces)):
            at = np.uint64(start + i)
            _, first, second = horner(offsets, pieces, i)
            w[at] = first = math.copysign(1.0, x[at]) * first
            g[at] += weight * first
            h[at] += weight * second
