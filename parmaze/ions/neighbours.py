"""Linked cells for any periodic cell, however small or skewed, and the search for pairs in them."""

import math
from typing import NamedTuple

import numpy as np

from parmaze.grid.cell import cell_heights
from parmaze.numerics.arrays import Array
from parmaze.numerics.jit import ZERO, compiled, inlined, without_heap
from parmaze.numerics.lanes import lanes_below, load, lowest_bit

# Pairs at a time, which stay in the core's own cache.
_BATCH = 512
# The atoms whose distances are tested at once.
_GROUP = 32


class Bins(NamedTuple):
    """Atoms wrapped into the cell and sorted by bin."""

    cell: Array
    cutoff: float
    counts: Array
    reach: Array
    starts: Array
    order: Array
    positions: tuple[Array, Array, Array]
    """Their x, y and z, each followed by `_GROUP` zeros."""
    capacity: int
    """The most atoms that the search around one point can meet."""


class Pairs(NamedTuple):
    """A batch of pairs. Atoms go by their slots, which are their places in `Bins.order`."""

    firsts: Array
    seconds: Array
    x: Array
    y: Array
    z: Array
    """From the first atom to the second."""
    squares: Array


class Binning:
    """The division of one cell into bins, for a cutoff and about this many atoms."""

    def __init__(self, cell: Array, cutoff: float, atoms: float) -> None:
        heights = cell_heights(cell)
        # Narrow bins spare the search most atoms beyond the cutoff. But visiting a row of bins takes time, so rows
        # are wider where the cutoff is short. Along a row the bins are contiguous, and cost nothing.
        spacing = (abs(np.linalg.det(cell)) / max(atoms, 1)) ** (1 / 3)
        length = max(cutoff, 1.5 * spacing)
        widths = length / np.array([2, 2, 4] if cutoff > 2.5 * spacing else [1, 1, 4])
        self._cell, self._cutoff = cell, float(cutoff)
        self._counts = np.clip(heights / widths, 1, 1024).astype(np.int64)
        self._reach = np.ceil(cutoff * self._counts / heights).astype(np.int64)
        self._visited = int(np.prod(2 * self._reach + 1))
        self._images = int(np.prod(2 * self._reach // self._counts + 1))

    def sort(self, overwritten: Array) -> Bins:
        """From fractional coordinates, which are overwritten."""
        starts, order, (x, y, z), fullest = _sort(overwritten, self._cell, self._counts)
        capacity = min(fullest * self._visited, len(overwritten) * self._images)
        return Bins(self._cell, self._cutoff, self._counts, self._reach, starts, order, (x, y, z), capacity)


def make_bins(positions: Array, cell: Array, cutoff: float) -> Bins:
    return Binning(cell, cutoff, len(positions)).sort(positions @ np.linalg.inv(cell))


@compiled
def _sort(wrapped: Array, cell: Array, counts: Array) -> tuple[Array, Array, Array, int]:
    homes = np.zeros(len(wrapped), np.int32)
    starts = np.zeros(counts[0] * counts[1] * counts[2] + 1, np.int64)
    for atom in range(len(wrapped)):
        for axis in range(3):
            wrapped[atom, axis] -= np.floor(wrapped[atom, axis])
            index = min(max(int(wrapped[atom, axis] * counts[axis]), 0), counts[axis] - 1)
            homes[atom] = homes[atom] * counts[axis] + index
        starts[homes[atom] + 1] += 1
    fullest = starts.max()
    for home in range(1, len(starts)):
        starts[home] += starts[home - 1]
    filled = starts.copy()
    order, ordered = np.empty(len(wrapped), np.int64), np.zeros((3, len(wrapped) + _GROUP))
    for atom in range(len(wrapped)):
        slot = filled[homes[atom]]
        filled[homes[atom]] += 1
        order[slot] = atom
        a, b, c = wrapped[atom, 0], wrapped[atom, 1], wrapped[atom, 2]
        for axis in range(3):
            ordered[axis, slot] = a * cell[0, axis] + b * cell[1, axis] + c * cell[2, axis]
    return starts, order, ordered, fullest


@inlined
def _wrapped(index: int, count: int) -> tuple[int, int]:
    """divmod(index, count), without the slow division."""
    image = 0
    while index < 0:
        image, index = image - 1, index + count
    while index >= count:
        image, index = image + 1, index - count
    return image, index


@compiled
def new_pairs(bins: Bins) -> Pairs:
    slots, reals = np.empty((2, _BATCH + bins.capacity), np.uint32), np.empty((4, _BATCH + bins.capacity))
    return Pairs(slots[0], slots[1], reals[0], reals[1], reals[2], reals[3])


@without_heap
def _collect(
    bins: Bins, point: tuple[float, float, float], home: tuple[int, int, int], slot: int, pairs: Pairs, before: int
) -> int:
    """Add the atoms near `point` to the pairs, of which there are so many `before`. Returns their new number.

    For the atom in `slot`, each pair is seen from one end only. With slot < 0, all are seen.
    """
    counts, reach, cell, (xs, ys, zs) = bins.counts, bins.reach, bins.cell, bins.positions
    starts, limit, count = bins.starts, bins.cutoff**2, np.uint64(before)
    for i in range(0 if slot >= 0 else -reach[0], reach[0] + 1):
        a, x = _wrapped(home[0] + i, counts[0])
        for j in range(0 if slot >= 0 and i == 0 else -reach[1], reach[1] + 1):
            b, y = _wrapped(home[1] + j, counts[1])
            own_column = slot >= 0 and i == 0 and j == 0
            k = 0 if own_column else -reach[2]
            while k <= reach[2]:  # Bins along the last axis are contiguous, up to the cell's face.
                c, z = _wrapped(home[2] + k, counts[2])
                run = min(reach[2] + 1 - k, counts[2] - z)
                first = (x * counts[1] + y) * counts[2] + z
                sx = a * cell[0, 0] + b * cell[1, 0] + c * cell[2, 0] - point[0]
                sy = a * cell[0, 1] + b * cell[1, 1] + c * cell[2, 1] - point[1]
                sz = a * cell[0, 2] + b * cell[1, 2] + c * cell[2, 2] - point[2]
                start = slot + 1 if own_column and k == 0 else starts[np.uint64(first)]
                stop = starts[np.uint64(first + run)]
                for group in range(start, stop, _GROUP):
                    dx, dy, dz = (
                        load(xs, group, _GROUP) + sx,
                        load(ys, group, _GROUP) + sy,
                        load(zs, group, _GROUP) + sz,
                    )
                    near = lanes_below(dx * dx + dy * dy + dz * dz, limit) & (1 << min(stop - group, _GROUP)) - 1
                    while near:
                        other, near = np.uint64(group + lowest_bit(near)), near & near - 1
                        pairs.firsts[count], pairs.seconds[count] = slot, other
                        pairs.x[count], pairs.y[count], pairs.z[count] = xs[other] + sx, ys[other] + sy, zs[other] + sz
                        count += np.uint64(1)
                k += run
    return int(np.int64(count))


@without_heap
def next_pairs(bins: Bins, slot: int, pairs: Pairs) -> tuple[int, int]:
    """Fill a batch with the pairs of the atoms from `slot` on. Returns the next slot, and the number of pairs."""
    count, columns, rows, low, high = ZERO, bins.counts[2], bins.counts[1], 0, len(bins.starts) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if bins.starts[middle] <= slot else (low, middle)
    x, y, z = low // (rows * columns), low // columns % rows, low % columns
    while slot < len(bins.order) and count < _BATCH:
        while bins.starts[low + 1] <= slot:
            low, z = low + 1, z + 1
            y, z = (y + 1, 0) if z == columns else (y, z)
            x, y = (x + 1, 0) if y == rows else (x, y)
        point = bins.positions[0][slot], bins.positions[1][slot], bins.positions[2][slot]
        count, slot = _collect(bins, point, (x, y, z), slot, pairs, count), slot + 1
    for n in range(count):
        pairs.squares[n] = pairs.x[n] ** 2 + pairs.y[n] ** 2 + pairs.z[n] ** 2
    return slot, count


@compiled
def first_pair(bins: Bins) -> tuple[int, int, float]:
    """Two atoms within the cutoff and their distance, or −1 for the atoms if there are none."""
    pairs = new_pairs(bins)
    if next_pairs(bins, ZERO, pairs)[1]:
        return bins.order[pairs.firsts[0]], bins.order[pairs.seconds[0]], math.sqrt(pairs.squares[0])
    return -1, -1, math.inf


@compiled
def count_lonely(bins: Bins, fractions: Array) -> int:
    """How many of these points of the cell have no atom within the cutoff."""
    pairs, cell, lonely = new_pairs(bins), bins.cell, 0
    for n in range(len(fractions)):
        a, b, c = fractions[n, 0], fractions[n, 1], fractions[n, 2]
        point = (
            a * cell[0, 0] + b * cell[1, 0] + c * cell[2, 0],
            a * cell[0, 1] + b * cell[1, 1] + c * cell[2, 1],
            a * cell[0, 2] + b * cell[1, 2] + c * cell[2, 2],
        )
        home = int(a * bins.counts[0]), int(b * bins.counts[1]), int(c * bins.counts[2])
        lonely += _collect(bins, point, home, ZERO - 1, pairs, ZERO) == 0
    return lonely


@compiled
def ghost_fractions(fractions: Array, corner: Array, extent: Array) -> Array:
    """The fractional coordinates in the box of a rank's ghost atoms: ((s − corner) mod 1) / extent."""
    within = np.empty((len(fractions), 3))
    for atom in range(len(fractions)):
        for axis in range(3):
            s = fractions[atom, axis] - corner[axis]
            within[atom, axis] = (s - np.floor(s)) / extent[axis]
    return within
