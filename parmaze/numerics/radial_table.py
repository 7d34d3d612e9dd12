"""A profile P as piecewise quintics in t = (q/unit)², and the compiled loops that apply it to a grid.

`bits.py` finds the interval, of which there are 64 to each power of two. A profile with a peak at t = 1 has two more
segments. From t = ½ up they count the distance from the peak, on either side, so that the intervals shrink towards it.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from parmaze.numerics.arrays import Array, RadialField, ReciprocalField
from parmaze.numerics.bits import first_interval, interval_of, interval_start, knots, shift_for
from parmaze.numerics.jit import inlined, without_heap
from parmaze.numerics.lanes import on_stack, zeros_on_stack
from parmaze.numerics.pieces import BATCH, PIECES, copy_pieces, horner
from parmaze.numerics.radial import INVERSE_SQUARE, SQUARE, Profile

_SHIFT, _LOWEST, _HIGHEST = shift_for(64), 2.0**-30, 2.0**30
_FIRST = first_interval(_LOWEST, _SHIFT)
_COUNT = first_interval(_HIGHEST, _SHIFT) - _FIRST + 1
# The peak is rounded off within a 64th of this.
_NEAREST = 2.0**-20


class RadialTable(NamedTuple):
    """The polynomials of one profile, with what the compiled loops must know of it."""

    pieces: Array
    """pieces[interval, power], in the distance from the interval's start."""
    peak: float
    """1, or infinity."""
    reach: float
    """In t."""
    at_zero: float


class WaveVectors(NamedTuple):
    """Some planes of a block of wave vectors G = Σ m_i b_i.

    `whole` has each axis's indices m, and `odd` the same with zero at the Nyquist index. `metric` is b_i·b_j, in the
    profile's unit.
    """

    whole: tuple[Array, Array, Array]
    odd: tuple[Array, Array, Array]
    metric: Array


@lru_cache(maxsize=4)
def _stacked_tables(profiles: tuple[Profile, ...]) -> tuple[Array, Array]:
    """Their pieces and their values at zero."""
    tables = [tabulate_profile(profile) for profile in profiles]
    return np.array([table.pieces for table in tables]), np.array([table.at_zero for table in tables])


@lru_cache(maxsize=8)
def _weighted_table(profile: Profile) -> RadialTable:
    pieces, at_zero = (np.tensordot(profile.weights, stack, 1) for stack in _stacked_tables(profile.members))
    return RadialTable(pieces, 1.0 if profile.peak else math.inf, profile.reach**2, float(at_zero))


def tabulate_profile(profile: Profile) -> RadialTable:
    """The table of a long-lived profile. It is remembered, so it is made only once."""
    return _weighted_table(profile) if profile.members else _remembered_table(profile)


def new_table(profile: Profile, least: float = 0.0, most: float = math.inf) -> RadialTable:
    """The table of a profile that is used only once, at zero and from t = `least` to `most`."""
    ends = knots(_FIRST, _COUNT, _SHIFT)
    widths, nodes = np.diff(ends)[:, None], (1 - np.cos(np.pi * np.arange(6) / 5)) / 2
    z, starts = ends[:-1, None] + widths * nodes, ends[:-1]
    segments = [(z, (ends[1:] >= least) & (starts <= min(most, profile.reach**2, 0.5 if profile.peak else math.inf)))]
    if profile.peak:
        segments += [(1 + _NEAREST - z, (starts >= _NEAREST) & (starts <= 0.5)), (1 - _NEAREST + z, starts >= _NEAREST)]
    pieces, solve = np.zeros((len(segments), _COUNT, 6)), np.linalg.inv(np.vander(nodes, increasing=True)).T
    for segment, (t, used) in zip(pieces, segments, strict=True):
        values = profile.function(np.sqrt(t[used]))
        segment[used] = (values - values[:, :1]) @ solve / widths[used] ** np.arange(6)
        segment[used, 0] = values[:, 0]
    at_zero = float(profile.function(np.zeros(1))[0])
    return RadialTable(pieces.reshape(-1, 6), 1.0 if profile.peak else math.inf, profile.reach**2, at_zero)


_remembered_table = lru_cache(maxsize=64)(new_table)


@without_heap
def _columns(waves: WaveVectors, start: int, count: int, base: Array, cross: Array) -> None:
    """For `count` columns along the first axis, from `start` in the flattened plane: t = base + cross·x + m₀₀x².

    The x beside `cross` is zero at Nyquist's.
    """
    (_, y, z), (_, oy, oz), m = waves.whole, waves.odd, waves.metric
    j, k = divmod(start, len(z))
    for n in range(count):
        base[n] = m[1, 1] * y[j] * y[j] + m[2, 2] * z[k] * z[k] + 2 * m[1, 2] * oy[j] * oz[k]
        cross[n] = 2 * (m[0, 1] * oy[j] + m[0, 2] * oz[k])
        j, k = (j, k + 1) if k + 1 < len(z) else (j + 1, 0)


@without_heap
def _squares(waves: WaveVectors, plane: int, count: int, base: Array, cross: Array, t: Array) -> None:
    odd, square = waves.odd[0][plane], waves.metric[0, 0] * waves.whole[0][plane] ** 2
    for n in range(count):
        t[n] = base[n] + cross[n] * odd + square


@without_heap
def _look_up(table: RadialTable, t: Array, count: int, values: Array, slopes: Array, curvatures: Array) -> None:
    """P, P′ and P″ for a batch of t."""
    offsets, places, pieces = on_stack(BATCH, np.float64), zeros_on_stack(BATCH, np.int64), on_stack(PIECES, np.float64)
    peak, reach, at_zero = table.peak, table.reach, table.at_zero
    for n in range(count):
        segment = 0 if t[n] < peak / 2 else _COUNT if t[n] < peak else 2 * _COUNT
        value = abs(t[n] - peak) + _NEAREST if segment else t[n]
        value = value if value > _LOWEST else _LOWEST
        value = value if value < _HIGHEST else _HIGHEST
        index = interval_of(value, _SHIFT)
        offsets[n], places[n] = value - interval_start(index, _SHIFT), index - _FIRST + segment
    copy_pieces(table.pieces, places, count, pieces)
    for n in range(count):
        value, slope, curvature = horner(offsets, pieces, n)
        live = 1.0 if (t[n] > 0) & (t[n] <= reach) else 0.0
        falling = (t[n] >= peak / 2) & (t[n] < peak)
        values[n] = live * value if t[n] > 0 else at_zero
        slopes[n], curvatures[n] = live * (-slope if falling else slope), live * curvature


@inlined
def _buffer() -> Array:
    return zeros_on_stack(BATCH, np.float64)


@without_heap
def fill(table: RadialTable, waves: WaveVectors, weights: Array, add: bool, out: RadialField) -> None:
    """out is, or gains, w₀P + w₁tP′ + w₂t²P″. The metric of `waves` is in the profile's unit."""
    base, cross, t, values, slopes, curvatures = _buffer(), _buffer(), _buffer(), _buffer(), _buffer(), _buffer()
    flat, size, w0, w1, w2 = out.reshape(-1), out.shape[1] * out.shape[2], weights[0], weights[1], weights[2]
    for start in range(0, size, BATCH):
        count = min(BATCH, size - start)
        _columns(waves, start, count, base, cross)
        for plane in range(len(out)):
            _squares(waves, plane, count, base, cross, t)
            _look_up(table, t, count, values, slopes, curvatures)
            first = np.uint64(plane * size + start)
            for n in range(np.uint64(count)):
                value = w0 * values[n] + t[n] * (w1 * slopes[n] + w2 * t[n] * curvatures[n])
                flat[first + n] = flat[first + n] + value if add else value


@without_heap
def _fill_power(inverse: bool, waves: WaveVectors, weight: float, add: bool, out: RadialField) -> None:
    """out is, or gains, weight·t or weight/t, and nothing at t = 0."""
    base, cross, t, flat, size = _buffer(), _buffer(), _buffer(), out.reshape(-1), out.shape[1] * out.shape[2]
    for start in range(0, size, BATCH):
        count = min(BATCH, size - start)
        _columns(waves, start, count, base, cross)
        for plane in range(len(out)):
            _squares(waves, plane, count, base, cross, t)
            first = np.uint64(plane * size + start)
            for n in range(np.uint64(count)):
                value = (weight / t[n] if t[n] > 0 else 0.0) if inverse else weight * t[n]
                flat[first + n] = flat[first + n] + value if add else value


def fill_profile(profile: Profile, waves: WaveVectors, weights: Array, add: bool, out: RadialField) -> None:
    """As `fill`, from a profile that lasts."""
    if power := {SQUARE: 1, INVERSE_SQUARE: -1}.get(profile):  # For P = t^m: tP′ = mP, and t²P″ = m(m − 1)P.
        _fill_power(power < 0, waves, weights[0] + power * (weights[1] + (power - 1) * weights[2]), add, out)
    else:
        fill(tabulate_profile(profile), waves, weights, add, out)


@without_heap
def moments(
    table: RadialTable, waves: WaveVectors, copies: Array, a: ReciprocalField, b: ReciprocalField, out: Array
) -> float:
    """Σ_G P Re(a* b) over a block. For the stress, out[i, j] gains Σ_G P′ Re(a* b) m_i m_j for i ≤ j."""
    base, cross, t, values, slopes, unused = _buffer(), _buffer(), _buffer(), _buffer(), _buffer(), _buffer()
    # Sums along each column: of P, and of P′ times 1, x and x².
    plain, flat, linear, square = _buffer(), _buffer(), _buffer(), _buffer()
    (x, y, z), (ox, oy, oz), u, v = waves.whole, waves.odd, a.reshape(-1), b.reshape(-1)
    total, size = 0.0, len(y) * len(z)
    for start in range(0, size, BATCH):
        count = min(BATCH, size - start)
        _columns(waves, start, count, base, cross)
        for plane in range(len(a)):
            _squares(waves, plane, count, base, cross, t)
            _look_up(table, t, count, values, slopes, unused)
            first, odd, whole = np.uint64(plane * size + start), ox[plane], x[plane] ** 2
            for n in range(np.uint64(count)):
                product = u[first + n].real * v[first + n].real + u[first + n].imag * v[first + n].imag
                plain[n] += product * values[n]
                flat[n] += product * slopes[n]
                linear[n] += product * slopes[n] * odd
                square[n] += product * slopes[n] * whole
        for n in range(count):
            j, k = divmod(start + n, len(z))
            total += copies[k] * plain[n]
            out[0, 0] += copies[k] * square[n]
            out[0, 1] += copies[k] * linear[n] * oy[j]
            out[0, 2] += copies[k] * linear[n] * oz[k]
            out[1, 1] += copies[k] * flat[n] * y[j] * y[j]
            out[1, 2] += copies[k] * flat[n] * oy[j] * oz[k]
            out[2, 2] += copies[k] * flat[n] * z[k] * z[k]
            plain[n] = flat[n] = linear[n] = square[n] = 0.0
    return total
