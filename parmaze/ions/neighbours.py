"""Linked cells for any periodic cell, however small or skewed, and what is computed from pairs.

The kernels that walk the cells live together, since numba's disk cache does not notice a change in
another file.
"""

import math
from typing import NamedTuple

import numpy as np

from parmaze.grid.cell import cell_heights
from parmaze.numerics.arrays import Array
from parmaze.numerics.jit import compiled


class Bins(NamedTuple):
    """Atoms wrapped into the cell and sorted by bin."""

    cell: Array
    cutoff: float
    counts: Array
    reach: Array
    starts: Array
    order: Array
    positions: Array
    capacity: int
    """The most atoms that the search around one point can meet."""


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
        starts, order, wrapped, fullest = _sort(overwritten, self._cell, self._counts)
        capacity = min(fullest * self._visited, len(overwritten) * self._images)
        return Bins(self._cell, self._cutoff, self._counts, self._reach, starts, order, wrapped, capacity)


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
    order, ordered = np.empty(len(wrapped), np.int64), np.empty_like(wrapped)
    for atom in range(len(wrapped)):
        slot = filled[homes[atom]]
        filled[homes[atom]] += 1
        order[slot] = atom
        a, b, c = wrapped[atom, 0], wrapped[atom, 1], wrapped[atom, 2]
        for axis in range(3):
            ordered[slot, axis] = a * cell[0, axis] + b * cell[1, axis] + c * cell[2, axis]
    return starts, order, ordered, fullest


@compiled
def _home(bins: Bins, slot: int) -> tuple[int, int, int]:
    home = int(np.searchsorted(bins.starts, slot, side="right")) - 1
    return home // (bins.counts[1] * bins.counts[2]), home // bins.counts[2] % bins.counts[1], home % bins.counts[2]


@compiled
def _wrapped(index: int, count: int) -> tuple[int, int]:
    """divmod(index, count), without the slow division."""
    image = 0
    while index < 0:
        image, index = image - 1, index + count
    while index >= count:
        image, index = image + 1, index - count
    return image, index


@compiled
def _collect(bins: Bins, point: Array, home: tuple[int, int, int], slot: int, found: Array, vectors: Array) -> int:
    """Fill `found` with the atoms near `point`, and `vectors` with their separation and its square.

    For the atom in `slot`, each pair is seen from one end only. With slot < 0, all are seen.
    """
    counts, reach, cell, positions = bins.counts, bins.reach, bins.cell, bins.positions
    starts, order, limit, count = bins.starts, bins.order, bins.cutoff**2, np.uint64(0)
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
                start = slot + 1 if own_column and k == 0 else starts[first]
                for other in range(np.uint64(start), np.uint64(starts[first + run])):
                    dx, dy, dz = positions[other, 0] + sx, positions[other, 1] + sy, positions[other, 2] + sz
                    square = dx * dx + dy * dy + dz * dz
                    # To avoid a branch, every atom is stored. The next one overwrites it if it was too far.
                    found[count] = order[other]
                    vectors[count, 0], vectors[count, 1], vectors[count, 2], vectors[count, 3] = dx, dy, dz, square
                    count += np.uint64(square < limit)
                k += run
    return int(np.int64(count))


@compiled
def screened_coulomb(
    bins: Bins, charges: Array, homes: Array, alpha: float, forces: Array, strain: Array
) -> tuple[float, int]:
    """Σ Z Z′ erfc(αr)/r over the pairs, and their number. It adds to `forces`, and dE/dε to `strain`.

    The home rank of each atom of a pair counts half of that pair.
    """
    found, vectors = np.empty(bins.capacity, np.int64), np.empty((bins.capacity, 4))
    energy, pairs = 0.0, 0
    xx = yy = zz = yz = xz = xy = 0.0
    for slot, atom in enumerate(bins.order):
        fx = fy = fz = 0.0
        for n in range(_collect(bins, bins.positions[slot], _home(bins, slot), slot, found, vectors)):
            product = charges[atom] * charges[found[n]] * (homes[atom] + homes[found[n]]) / 2
            if product == 0:
                continue
            r, pairs = math.sqrt(vectors[n, 3]), pairs + 1
            pair = product * math.erfc(alpha * r) / r
            push = (pair + product * 2 * alpha / math.sqrt(math.pi) * math.exp(-((alpha * r) ** 2))) / r**2
            energy += pair
            x, y, z = vectors[n, 0], vectors[n, 1], vectors[n, 2]
            px, py, pz = push * x, push * y, push * z
            fx, fy, fz = fx - px, fy - py, fz - pz
            xx, yy, zz, yz, xz, xy = xx + px * x, yy + py * y, zz + pz * z, yz + py * z, xz + px * z, xy + px * y
            forces[found[n], 0] += px
            forces[found[n], 1] += py
            forces[found[n], 2] += pz
        forces[atom, 0] += fx
        forces[atom, 1] += fy
        forces[atom, 2] += fz
    for index, total in enumerate((xx, xy, xz, xy, yy, yz, xz, yz, zz)):
        strain[index // 3, index % 3] -= total
    return energy, pairs


@compiled
def first_pair(bins: Bins) -> tuple[int, int, float]:
    """Two atoms within the cutoff and their distance, or −1 for the atoms if there are none."""
    found, vectors = np.empty(bins.capacity, np.int64), np.empty((bins.capacity, 4))
    for slot in range(len(bins.order)):
        if _collect(bins, bins.positions[slot], _home(bins, slot), slot, found, vectors):
            return bins.order[slot], found[0], math.sqrt(vectors[0, 3])
    return -1, -1, math.inf


@compiled
def count_lonely(bins: Bins, fractions: Array) -> int:
    """How many of these points of the cell have no atom within the cutoff."""
    found, vectors = np.empty(bins.capacity, np.int64), np.empty((bins.capacity, 4))
    point = np.empty(3)
    lonely = 0
    for s in fractions:
        for axis in range(3):
            point[axis] = s[0] * bins.cell[0, axis] + s[1] * bins.cell[1, axis] + s[2] * bins.cell[2, axis]
        home = int(s[0] * bins.counts[0]), int(s[1] * bins.counts[1]), int(s[2] * bins.counts[2])
        lonely += _collect(bins, point, home, np.int64(-1), found, vectors) == 0  # type: ignore[arg-type]
    return lonely


@compiled
def count_distances(bins: Bins, kinds: Array, histogram: Array) -> None:
    """Add each pair once to histogram[kind, other kind, shell], with shells out to the cutoff."""
    found, vectors = np.empty(bins.capacity, np.int64), np.empty((bins.capacity, 4))
    shells = histogram.shape[2]
    for slot in range(len(bins.order)):
        for n in range(_collect(bins, bins.positions[slot], _home(bins, slot), slot, found, vectors)):
            shell = min(int(math.sqrt(vectors[n, 3]) / bins.cutoff * shells), shells - 1)
            histogram[kinds[bins.order[slot]], kinds[found[n]], shell] += 1


@compiled
def _cubics(table: Array) -> Array:
    """cubics[kind, other kind, interval, power] of uniform cubic B-splines."""
    cubics = np.empty((len(table), len(table), table.shape[2] - 3, 4))
    for a, b, i in np.ndindex(cubics.shape[:3]):
        p, q, r, s = table[a, b, i : i + 4]
        cubics[a, b, i] = (p + 4 * q + r) / 6, (r - p) / 2, (p + r) / 2 - q, (s - p) / 6 + (q - r) / 2
    return cubics


@compiled
def spline_forces(bins: Bins, kinds: Array, homes: Array, table: Array) -> Array:
    """The forces of the pair force s(r)/r², where s is the cubic B-spline `table[kind, other kind]` out to the cutoff.

    The home rank of each atom of a pair counts half of that pair.
    """
    found, vectors = np.empty(bins.capacity, np.int64), np.empty((bins.capacity, 4))
    forces, intervals = np.zeros((len(kinds), 3)), table.shape[2] - 3
    cubics, per_length = _cubics(table), intervals / bins.cutoff
    for slot, atom in enumerate(bins.order):
        fx = fy = fz = 0.0
        a, home = np.uint64(kinds[atom]), homes[atom]
        for n in range(np.uint64(_collect(bins, bins.positions[slot], _home(bins, slot), slot, found, vectors))):
            other, r = np.uint64(found[n]), math.sqrt(vectors[n, 3])
            interval = min(int(r * per_length), intervals - 1)
            t, b, i = r * per_length - interval, np.uint64(kinds[other]), np.uint64(interval)
            spline = cubics[a, b, i, 0] + t * (cubics[a, b, i, 1] + t * (cubics[a, b, i, 2] + t * cubics[a, b, i, 3]))
            push = spline * (home + homes[other]) / (2 * r * vectors[n, 3])
            px, py, pz = push * vectors[n, 0], push * vectors[n, 1], push * vectors[n, 2]
            fx, fy, fz = fx - px, fy - py, fz - pz
            forces[other, 0] += px
            forces[other, 1] += py
            forces[other, 2] += pz
        forces[atom, 0] += fx
        forces[atom, 1] += fy
        forces[atom, 2] += fz
    return forces


@compiled
def soft_repulsion(bins: Bins) -> Array:
    """For each atom, the sum of its overlaps with others, as vectors away from them. The cutoff is their diameter."""
    found, vectors = np.empty(bins.capacity, np.int64), np.empty((bins.capacity, 4))
    pushes = np.zeros((len(bins.order), 3))
    for slot, atom in enumerate(bins.order):
        for n in range(_collect(bins, bins.positions[slot], _home(bins, slot), slot, found, vectors)):
            overlap = bins.cutoff / math.sqrt(vectors[n, 3]) - 1
            for axis in range(3):
                pushes[atom, axis] -= overlap * vectors[n, axis]
                pushes[found[n], axis] += overlap * vectors[n, axis]
    return pushes


@compiled
def ghost_fractions(fractions: Array, corner: Array, extent: Array) -> Array:
    """The fractional coordinates in the box of a rank's ghost atoms: ((s − corner) mod 1) / extent."""
    within = np.empty((len(fractions), 3))
    for atom in range(len(fractions)):
        for axis in range(3):
            s = fractions[atom, axis] - corner[axis]
            within[atom, axis] = (s - np.floor(s)) / extent[axis]
    return within
