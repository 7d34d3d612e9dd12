"""Functions F(n, p), with p = |∇n|²/n^(8/3), as piecewise biquintics with two continuous derivatives.

They serve the GGAs. libxc takes 400 ns per point for PBE, and a table a twentieth of that. `bits.py` finds the patch
from n and from p + p₀, with 8 intervals to each power of two. The small p₀ brings p = 0 into the table. A patch matches
the function and its derivatives at its corners. Those of third and fourth order, which libxc may lack, come from
differences in p.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from parmaze.numerics.arrays import Array
from parmaze.numerics.bits import first_interval, interval_of, interval_start, knots, shift_for
from parmaze.numerics.formulas import Formula, RescaledFormula
from parmaze.numerics.jit import without_heap
from parmaze.numerics.lanes import load, on_stack, store, zeros_like
from parmaze.numerics.pieces import BATCH, PIECES, copy_pieces, horner

# Thinner gas adds nothing: its gradient is round-off, and second derivatives overflow.
THINNEST = 2.0**-46
_DENSEST, _LEAST_P, _MOST_P = 2.0**20, 2.0**-11, 2.0**29
_PER_OCTAVE = 8
_SHIFT = shift_for(_PER_OCTAVE)
_FIRST_ROW, _FIRST_COLUMN = first_interval(THINNEST, _SHIFT), first_interval(_LEAST_P, _SHIFT)
_ROWS = first_interval(_DENSEST, _SHIFT) - _FIRST_ROW + 1
_COLUMNS = first_interval(_MOST_P, _SHIFT) - _FIRST_COLUMN + 1
# From the value and two derivatives at 0 and then at 1, to the powers of the quintic through them.
_HERMITE = np.linalg.inv(
    [[math.perm(k, nu) * end ** max(k - nu, 0) for k in range(6)] for end in (0, 1) for nu in range(3)]
)


def _derivatives(formulas: Sequence[Formula], n: Array, p: Array) -> Array:
    """The sum of the formulas as a function of n and p: F, F_n, F_nn, F_p, F_np and F_pp."""
    scale = n ** (8 / 3)
    sigma, u = p * scale, 8 / 3 * p * scale / n
    with np.errstate(all="ignore"):
        results = (np.array(np.broadcast_arrays(*formula(n, sigma))) for formula in formulas)
        e, v_n, f_nn, v_s, f_ns, f_ss = np.sum([np.where(np.isfinite(r).all(axis=0), r, 0.0) for r in results], 0)
    by_n, by_nn = v_n + u * v_s, f_nn + 2 * u * f_ns + u * u * f_ss + 5 / 3 * u / n * v_s
    return np.array([e, by_n, by_nn, scale * v_s, scale * (f_ns + u * f_ss + 8 / 3 * v_s / n), scale**2 * f_ss])


def _corners(formulas: Sequence[Formula], densities: Array) -> Array:
    """values[row, column, order in n, order in p] at the knots of these rows."""
    ends = knots(_FIRST_COLUMN, _COLUMNS, _SHIFT)
    # Some of libxc's formulas are 0/0 at p = 0, so the first knot is reached by Taylor's series.
    p, step = np.concatenate([[(ends[1] - ends[0]) / 8], ends[1:] - _LEAST_P]), ends * 2e-3
    below, (f, by_n, by_nn, by_p, by_np, by_pp), above = (
        _derivatives(formulas, *np.broadcast_arrays(densities[:, None], p + sign * step)) for sign in (-1, 0, 1)
    )
    first, second = (above - below) / (2 * step), (above[2] + below[2] - 2 * by_nn) / step**2
    values = np.moveaxis(
        np.array([[f, by_p, by_pp], [by_n, by_np, first[4]], [by_nn, first[2], second]]), (0, 1), (2, 3)
    )
    values[:, 0] = values[:, 0] @ np.array([[1, 0, 0], [-p[0], 1, 0], [p[0] ** 2 / 2, -p[0], 1]])
    return values


class SemilocalTable:
    """The table of a sum of formulas. Each octave of n is filled when a density first reaches it."""

    def __init__(self, formulas: Sequence[Formula]) -> None:
        self._formulas, self._filled = formulas, np.zeros(_ROWS, bool)
        # Resident only where it is filled. A last row lets a vector reach past the last patch.
        self._patches = np.zeros((_ROWS + 1, _COLUMNS, 6, 6))

    def _fill_octave(self, row: int) -> None:
        rows = slice(row - row % _PER_OCTAVE, min(row - row % _PER_OCTAVE + _PER_OCTAVE, _ROWS))
        densities = knots(_FIRST_ROW + rows.start, rows.stop - rows.start, _SHIFT)
        corners = _corners(self._formulas, densities)
        data = np.concatenate([corners[:-1], corners[1:]], axis=2)
        data = np.concatenate([data[:, :-1], data[:, 1:]], axis=3)
        tall, wide = (
            np.diff(densities)[:, None, None, None],
            np.diff(knots(_FIRST_COLUMN, _COLUMNS, _SHIFT))[:, None, None],
        )
        orders, powers = np.arange(6) % 3, np.arange(6)
        patches = _HERMITE @ (data * tall ** orders[:, None] * wide**orders) @ _HERMITE.T
        self._patches[rows], self._filled[rows] = patches / tall ** powers[:, None] / wide**powers, True

    def evaluate(self, n: Array, p: Array, out: Array) -> None:
        """out[:, i] = F, F_n, F_nn, F_p, F_np and F_pp. They are zero in thin gas, and linear in p past the table."""
        while (missing := _evaluate(self._patches.reshape(-1), self._filled, n, p, out)) >= 0:
            self._fill_octave(missing)


@lru_cache(maxsize=8)
def _remembered_table(formulas: tuple[Formula, ...]) -> SemilocalTable:
    return SemilocalTable(formulas)


class RescaledTable:
    """The sum of one `RescaledFormula`, which is read from its original's table, and of any other formulas."""

    def __init__(self, rescaled: RescaledFormula, others: tuple[Formula, ...]) -> None:
        self._table, self._scale = _remembered_table((rescaled.formula,)), rescaled.scale
        self._others = _remembered_table(others) if others else None
        orders_in_n = np.array([0, 1, 2, 0, 1, 0])
        self._factors = (self._scale ** (5 / 3 - orders_in_n))[:, None]

    def evaluate(self, n: Array, p: Array, out: Array) -> None:
        """As `SemilocalTable.evaluate`."""
        self._table.evaluate(n / self._scale, p, out)
        out[:, : len(n)] *= self._factors
        if self._others is not None:
            self._others.evaluate(n, p, rest := np.empty((6, len(n))))
            out[:, : len(n)] += rest


def semilocal_table(formulas: tuple[Formula, ...]) -> SemilocalTable | RescaledTable:
    """The table of the sum of these formulas."""
    for formula in formulas:
        if isinstance(formula, RescaledFormula):
            return RescaledTable(formula, tuple(other for other in formulas if other is not formula))
    return _remembered_table(formulas)


@without_heap
def _evaluate(patches: Array, filled: Array, n: Array, p: Array, out: Array) -> int:
    """The loop of `SemilocalTable.evaluate`. Returns the number of a row that must be filled first, or −1 when done."""
    rows, starts, every = on_stack(BATCH, np.int64), on_stack(BATCH, np.int64), on_stack(BATCH, np.int64)
    dn, dp, pieces = on_stack(BATCH, np.float64), on_stack(BATCH, np.float64), on_stack(PIECES, np.float64)
    # For each point, F and its first derivative in n and half of its second, as quintics in p.
    plain, by_n, by_nn = on_stack(PIECES, np.float64), on_stack(PIECES, np.float64), on_stack(PIECES, np.float64)
    live, beyond = on_stack(BATCH, np.float64), on_stack(BATCH, np.float64)
    for i in range(BATCH):
        every[i] = i
    for start in range(0, len(n), BATCH):
        count, first = min(BATCH, len(n) - start), np.uint64(start)
        for i in range(count):
            x, y = n[first + np.uint64(i)], p[first + np.uint64(i)]
            live[i], beyond[i] = 1.0 if x > THINNEST else 0.0, y - _MOST_P if y > _MOST_P else 0.0
            x, y = x if x > THINNEST else THINNEST, y + _LEAST_P
            x, y = x if x < _DENSEST else _DENSEST, y if y < _MOST_P else _MOST_P
            row, column = interval_of(x, _SHIFT), interval_of(y, _SHIFT)
            dn[i], dp[i] = x - interval_start(row, _SHIFT), y - interval_start(column, _SHIFT)
            rows[i] = row - _FIRST_ROW
            starts[i] = 36 * (rows[i] * _COLUMNS + column - _FIRST_COLUMN)
        for i in range(count):
            if not filled[np.uint64(rows[i])]:
                return rows[i]
            # Horner's rule in n, on all six powers of p at once. Each vector has two lanes to spare.
            value = load(patches, starts[i] + 30, 8)
            slope = half = zeros_like(value)
            for power in range(4, -1, -1):
                half, slope = half * dn[i] + slope, slope * dn[i] + value
                value = value * dn[i] + load(patches, starts[i] + 6 * power, 8)
            store(plain, 6 * i, value)
            store(by_n, 6 * i, slope)
            store(by_nn, 6 * i, half)
        copy_pieces(plain, every, count, pieces)
        for i in range(count):
            at, (f, f_p, f_pp) = first + np.uint64(i), horner(dp, pieces, i)
            out[0, at], out[3, at] = live[i] * (f + beyond[i] * f_p), live[i] * f_p
            out[5, at] = 0.0 if beyond[i] else live[i] * f_pp
        copy_pieces(by_n, every, count, pieces)
        for i in range(count):
            at, (f_n, f_np, _) = first + np.uint64(i), horner(dp, pieces, i)
            out[1, at], out[4, at] = live[i] * (f_n + beyond[i] * f_np), live[i] * f_np
        copy_pieces(by_nn, every, count, pieces)
        for i in range(count):
            out[2, first + np.uint64(i)] = 2 * live[i] * horner(dp, pieces, i)[0]
    return -1
