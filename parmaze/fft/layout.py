"""The size of the grid, and its division among ranks. Nothing here allocates or communicates.

A process mesh (rows, columns) says how many ranks divide the first and the second axis in real space. With one column
the blocks are slabs, and otherwise pencils.
"""

import math
from itertools import product

import numpy as np

from parmaze.errors import InputError
from parmaze.fft.factors import radices_of
from parmaze.numerics.arrays import Array, Shape

DECOMPOSITIONS = ("auto", "slab", "pencil")
# Pencils pay a second transpose, so they must win this much in balance to be chosen.
_PENCIL_HANDICAP = 1.3
_LONGEST_FAST_RADIX = 16
# For each FFT, the work beside its stages takes about as long as this many stages. It is a fixed number, so that every
# machine chooses the same grid.
_OTHER_WORK = 25


def fast_size(least: int) -> int:
    """The first product of 2, 3 and 5 from `least` up."""
    powers = range(least.bit_length() + 1)
    odd_parts = (3**i * 5**j for i in powers for j in powers if 3**i * 5**j < 2 * least)
    return min(odd << ((least - 1) // odd).bit_length() for odd in odd_parts)


def shape_for_cutoff(cell: Array, cutoff: float) -> Shape:
    """The grid that holds every G with G²/2 ≤ cutoff."""
    reach = math.sqrt(2 * cutoff) * np.linalg.norm(cell, axis=1) / (2 * math.pi)
    nx, ny, nz = (fast_size(max(2 * int(index) + 1, 3)) for index in reach)
    return nx, ny, nz


def is_fast(n: int) -> bool:
    """Whether this length has no prime factor above 13. Those of 17 and 19 take half as long again."""
    return 0 < max(radices_of(n), default=0) <= _LONGEST_FAST_RADIX


def _cost(shape: tuple[int, ...]) -> float:
    """The time that a solve takes on this grid, in units of one stage of an FFT on one point."""
    return math.prod(shape) * (_OTHER_WORK + sum(len(radices_of(n)) for n in shape))


def fastest_shape(cell: Array, q: float, most_q: float = math.inf) -> Shape:
    """Of the grids that give the ions every G within q along each axis, the one that is fastest to transform.

    Where one can, no axis reaches past `most_q`.
    """
    choices = []
    for length in np.linalg.norm(cell, axis=1):
        least = max(math.ceil(q * length / math.pi - 1e-9), 3) | 1
        sizes = [n for n in range(least, fast_size(least) * 5 // 4 + 2) if is_fast(n)]
        most = most_q * length / math.pi
        choices.append(
            [n for n in sizes if n <= most] or [max((n for n in range(3, int(most) + 1) if is_fast(n)), default=3)]
        )
    x, y, z = min(product(*choices), key=_cost)
    return x, y, z


def inscribed_wave_number(cell: Array, shape: Shape) -> float:
    """The radius within which the grid holds every G, off its Nyquist planes."""
    first_missing = (np.array(shape) + 1) // 2
    return float(np.min(2 * math.pi * first_missing / np.linalg.norm(cell, axis=1)))


def largest_wave_number(cell: Array, shape: Shape) -> float:
    """The |G| of the grid's farthest corner."""
    corners = np.array([[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]) * (np.array(shape) // 2)
    return float(np.linalg.norm(corners @ (2 * math.pi * np.linalg.inv(cell).T), axis=1).max())


def largest_block(shape: Shape, mesh: tuple[int, int]) -> float:
    """The most doubles that one rank holds of a field, at any stage of a transform."""
    nx, ny, nz = shape
    rows, columns = mesh
    half = nz // 2 + 1
    x, z = math.ceil(nx / rows), math.ceil(half / columns)
    return 2 * max(x * math.ceil(ny / columns) * half, x * ny * z, nx * math.ceil(ny / rows) * z)


def _meshes(shape: Shape, ranks: int, decomposition: str) -> list[tuple[int, int]]:
    nx, ny, nz = shape
    return [
        (rows, ranks // rows)
        for rows in range(1, min(nx, ny, ranks) + 1)
        if ranks % rows == 0
        and ranks // rows <= min(ny, nz // 2 + 1)
        and (decomposition == "auto" or ranks == 1 or (rows == ranks) == (decomposition == "slab"))
    ]


def process_mesh(shape: Shape, ranks: int, decomposition: str = "auto") -> tuple[int, int]:
    """How many ranks divide the first and the second axis. Slabs leave the second whole."""
    meshes = _meshes(shape, ranks, decomposition)
    if not meshes:
        most = min(ranks, shape[1] * shape[0])
        usable = next(n for n in range(most, 0, -1) if _meshes(shape, n, decomposition))
        pencils_fit = decomposition != "auto" and _meshes(shape, ranks, "auto")
        raise InputError(
            f"a grid of {'×'.join(map(str, shape))} points cannot feed {ranks} ranks"
            + ("" if decomposition == "auto" else f" in {decomposition}s")
            + f": use {usable} rank{'s' * (usable > 1)}"
            + (', or grid.decomposition = "auto"' if pencils_fit else ", or a finer grid")
        )

    def cost(mesh: tuple[int, int]) -> float:
        if mesh[1] == 1:
            return largest_block(shape, mesh)
        # A square mesh sends the fewest messages.
        return largest_block(shape, mesh) * _PENCIL_HANDICAP * sum(mesh) ** 0.25 / (4 * ranks) ** 0.125

    return min(meshes, key=cost)
