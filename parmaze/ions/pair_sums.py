"""The compiled sums over the pairs that `neighbours.py` finds.

Each takes a batch of pairs at a time. What is dear is computed in a loop of its own, which then vectorises. Where ranks
share the atoms, the home rank of each atom of a pair counts half of that pair.
"""

import math
from functools import cache

import numpy as np

from parmaze.ions.neighbours import Bins, Pairs, new_pairs, next_pairs
from parmaze.numerics.arrays import Array
from parmaze.numerics.jit import ZERO, compiled, without_heap


@without_heap
def _push(pairs: Pairs, count: int, pushes: Array, forces: Array) -> None:
    """The second atom of each pair gains its push times the pair's vector, and the first the opposite."""
    pair, stop = np.uint64(0), np.uint64(count)
    while pair < stop:
        first, fx, fy, fz = pairs.firsts[pair], 0.0, 0.0, 0.0
        while pair < stop and pairs.firsts[pair] == first:
            push, second = pushes[pair], pairs.seconds[pair]
            x, y, z = push * pairs.x[pair], push * pairs.y[pair], push * pairs.z[pair]
            forces[second, 0] += x
            forces[second, 1] += y
            forces[second, 2] += z
            fx, fy, fz, pair = fx + x, fy + y, fz + z, pair + np.uint64(1)
        forces[first, 0] -= fx
        forces[first, 1] -= fy
        forces[first, 2] -= fz


@compiled
def _add_unsorted(bins: Bins, by_slot: Array, forces: Array) -> None:
    for slot, atom in enumerate(bins.order):
        for axis in range(3):
            forces[atom, axis] += by_slot[slot, axis]


@cache
def _erf_series(reach: float) -> Array:
    """erf(x)/x for x up to `reach`, as a polynomial in u = 2x²/reach² − 1. Its error is far below erfc(reach)."""
    erf = np.vectorize(lambda u: math.erf(x := reach * math.sqrt((u + 1) / 2)) / x)
    series = np.polynomial.Chebyshev.interpolate(erf, 64).trim(max(1e-4 * math.erfc(reach), 1e-14))
    return series.convert(kind=np.polynomial.Polynomial).coef


def screened_coulomb(
    bins: Bins, charges: Array, homes: Array, alpha: float, forces: Array, strain: Array
) -> tuple[float, int]:
    """Σ Z Z′ erfc(αr)/r over the pairs, and their number. It adds to `forces`, and dE/dε to `strain`."""
    series = alpha * _erf_series(round(alpha * bins.cutoff, 12))
    return _screened_coulomb(bins, charges[bins.order], homes[bins.order], series, forces, strain)


@compiled
def _screened_coulomb(
    bins: Bins, charges: Array, homes: Array, series: Array, forces: Array, strain: Array
) -> tuple[float, int]:
    """The potential is 1/r less the `series` in u = 2r²/cutoff² − 1."""
    pairs, by_slot, scale = new_pairs(bins), np.zeros((len(charges), 3)), 2 / bins.cutoff**2
    work = np.empty((3, len(pairs.x)))
    pushes, values, slopes = work[0], work[1], work[2]
    energy = xx = yy = zz = yz = xz = xy = 0.0
    slot, counted = ZERO, 0
    while slot < len(charges):
        slot, count = next_pairs(bins, slot, pairs)
        for n in range(count):
            a, b = pairs.firsts[n], pairs.seconds[n]
            pushes[n], values[n], slopes[n] = charges[a] * charges[b] * (homes[a] + homes[b]) / 2, 0.0, 0.0
            counted += pushes[n] != 0
        for power in range(len(series) - 1, -1, -1):
            coefficient = series[power]
            for n in range(count):
                u = scale * pairs.squares[n] - 1
                slopes[n], values[n] = slopes[n] * u + values[n], values[n] * u + coefficient
        for n in range(count):
            inverse, x, y, z = 1 / math.sqrt(pairs.squares[n]), pairs.x[n], pairs.y[n], pairs.z[n]
            energy += pushes[n] * (inverse - values[n])
            pushes[n] = push = pushes[n] * (inverse * inverse * inverse + 2 * scale * slopes[n])
            xx, yy, zz = xx + push * x * x, yy + push * y * y, zz + push * z * z
            yz, xz, xy = yz + push * y * z, xz + push * x * z, xy + push * x * y
        _push(pairs, count, pushes, by_slot)
    _add_unsorted(bins, by_slot, forces)
    for index, total in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz)):
        strain[index // 3, index % 3] -= total
    return energy, counted


def spline_forces(bins: Bins, kinds: Array, homes: Array, cubics: Array) -> Array:
    """The forces of the pair force s(r)/r², where s has cubics[kind, other kind, interval, power] out to the cutoff."""
    return _spline_forces(bins, kinds[bins.order], homes[bins.order], cubics)


@compiled
def _spline_forces(bins: Bins, kinds: Array, homes: Array, cubics: Array) -> Array:
    pairs, by_slot, forces = new_pairs(bins), np.zeros((len(kinds), 3)), np.zeros((len(kinds), 3))
    pushes, intervals = np.empty(len(pairs.x)), np.empty(len(pairs.x), np.uint32)
    slot, per_length, last = ZERO, cubics.shape[2] / bins.cutoff, cubics.shape[2] - 1
    while slot < len(kinds):
        slot, count = next_pairs(bins, slot, pairs)
        for n in range(count):
            r = math.sqrt(pairs.squares[n])
            intervals[n] = interval = min(int(r * per_length), last)
            pushes[n], pairs.squares[n] = 0.5 / (r * r * r), r * per_length - interval
        for n in range(count):
            first, second, i, t = pairs.firsts[n], pairs.seconds[n], intervals[n], pairs.squares[n]
            a, b = np.uint64(kinds[first]), np.uint64(kinds[second])
            spline = cubics[a, b, i, 0] + t * (cubics[a, b, i, 1] + t * (cubics[a, b, i, 2] + t * cubics[a, b, i, 3]))
            pushes[n] *= spline * (homes[first] + homes[second])
        _push(pairs, count, pushes, by_slot)
    _add_unsorted(bins, by_slot, forces)
    return forces


@compiled
def soft_repulsion(bins: Bins) -> Array:
    """For each atom, the sum of its overlaps with others, as vectors away from them. The cutoff is their diameter."""
    pairs, by_slot, pushes = new_pairs(bins), np.zeros((len(bins.order), 3)), np.zeros((len(bins.order), 3))
    slot = ZERO
    while slot < len(bins.order):
        slot, count = next_pairs(bins, slot, pairs)
        for n in range(count):
            pairs.squares[n] = bins.cutoff / math.sqrt(pairs.squares[n]) - 1
        _push(pairs, count, pairs.squares, by_slot)
    _add_unsorted(bins, by_slot, pushes)
    return pushes


@compiled
def count_distances(bins: Bins, kinds: Array, histogram: Array) -> None:
    """Add each pair once to histogram[kind, other kind, shell], with shells out to the cutoff."""
    pairs, shells, slot = new_pairs(bins), histogram.shape[2], ZERO
    while slot < len(bins.order):
        slot, count = next_pairs(bins, slot, pairs)
        for n in range(count):
            shell = min(int(math.sqrt(pairs.squares[n]) / bins.cutoff * shells), shells - 1)
            histogram[kinds[bins.order[pairs.firsts[n]]], kinds[bins.order[pairs.seconds[n]]], shell] += 1
