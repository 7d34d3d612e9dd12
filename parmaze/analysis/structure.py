"""The pair distribution g(r), coordination numbers, and the static structure factor S(k)."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np

from parmaze.analysis.findings import Findings
from parmaze.analysis.scales import shrinkage
from parmaze.arrays import Array
from parmaze.io.frames import Frames
from parmaze.ions.neighbours import cell_heights, count_distances, make_bins

_SHELL, _FARTHEST = 0.05, 12.0  # Å
_K_SHELL, _LARGEST_K = 0.05, 6.0  # 1/Å
_MOST_FRAMES, _MOST_ATOM_FRAMES, _MOST_K_FRAMES = 4000, 4_000_000, 300
# The direct sum for S(k) costs N², so larger systems transform g(r).
_MOST_DIRECT_ATOMS = 2500
# With fewer pairs than this in the first shell, a peak is noise.
_LEAST_PAIRS = 500


def _sampled(frames: Frames, most: int) -> Iterator[tuple[Array, Array]]:
    """Positions and cell, reading a few megabytes at a time."""
    chosen = frames.sample(min(most, _MOST_ATOM_FRAMES // frames.atoms))
    count = max(1, 2**18 // frames.atoms)
    for part in (chosen[start : start + count] for start in range(0, len(chosen), count)):
        batch = slice(part.start, part.stop, part.step)
        yield from zip(frames.read("position", batch), frames.cells[batch], strict=True)


def _first_shell(r: Array, g: Array, neighbours: Array, pairs: Array) -> dict[str, Any]:
    """The first peak, the minimum after it, and the neighbours within that. None where they do not stand out."""
    empty = dict.fromkeys(("first_peak_A", "first_peak_height", "first_minimum_A", "coordination"))
    smooth = np.convolve(g, [1 / 4, 1 / 2, 1 / 4], "same")
    rise = np.flatnonzero((smooth > 1.3) & (pairs > 20))
    if len(rise) == 0:
        return empty
    peak = int(rise[0] + np.argmax(smooth[rise[0] : int(1.3 * rise[0]) + 1]))
    valley = smooth[peak : min(int(1.6 * peak) + 1, len(g) - 1)]
    if len(valley) < 2 or np.argmin(valley) == len(valley) - 1:
        return empty
    minimum = peak + int(np.argmin(valley))
    # A crystal's counts are exact, however few.
    if (pairs[minimum] < _LEAST_PAIRS and smooth[minimum] > 0) or smooth[minimum] > 1 or minimum == peak:
        return empty
    peak += int(np.argmax(g[max(peak - 1, 0) : peak + 2])) - (peak > 0)
    return dict(zip(empty, map(float, (r[peak], g[peak], r[minimum], neighbours[minimum])), strict=True))


def add_pair_distribution(findings: Findings, frames: Frames) -> None:
    shell_width = _SHELL * shrinkage(frames)
    reach = min(
        _FARTHEST * shrinkage(frames), min(cell_heights(frames.cells[i]).min() for i in frames.sample(_MOST_FRAMES)) / 2
    )
    edges = shell_width * np.arange(max(int(reach / shell_width), 1) + 1)
    r, shells = (edges[1:] + edges[:-1]) / 2, 4 * np.pi / 3 * np.diff(edges**3)
    counts = np.zeros((len(frames.elements), len(frames.elements), len(r)), np.int64)
    inverse_volumes = []
    for positions, cell in _sampled(frames, _MOST_FRAMES):
        count_distances(make_bins(positions, cell, edges[-1]), frames.kinds, counts)
        inverse_volumes.append(1 / abs(np.linalg.det(cell)))
    counts = counts + counts.transpose(1, 0, 2)
    sizes = np.bincount(frames.kinds)

    def distribution(found: Array, centres: int, others: int) -> tuple[Array, Array, dict[str, Any]]:
        g = found / (centres * max(others, 1) * sum(inverse_volumes) * shells)
        neighbours = np.cumsum(found) / (centres * len(inverse_volumes))
        return g, neighbours, _first_shell(r, g, neighbours, np.cumsum(found) / 2)

    g, neighbours, shell = distribution(counts.sum(axis=(0, 1)), frames.atoms, frames.atoms - 1)
    table = findings.tables["rdf"] = {"r_A": r, "g": g, "neighbours": neighbours}
    findings.numbers["rdf"] = shell | {"frames": len(inverse_volumes), "partials": {}}
    for a, b in product(range(len(sizes)), repeat=2) if len(sizes) > 1 else ():
        name = f"{frames.elements[a]}-{frames.elements[b]}"
        partial, table[f"neighbours_{name}"], findings.numbers["rdf"]["partials"][name] = distribution(
            counts[a, b], sizes[a], sizes[b] - (a == b)
        )
        if a <= b:
            table[f"g_{name}"] = partial
    if shell["coordination"] is None:
        findings.notes.append(
            f"g(r) shows no clear first shell within {edges[-1]:.1f} Å, so there is no coordination number: "
            "the fluid has none, the cell is too small, or there are too few frames."
        )


def _direct_sum(frames: Frames) -> tuple[Array, Array]:
    """|Σ exp(ik·R)|²/N, averaged over the reciprocal lattice in shells."""
    shells, largest, width = int(_LARGEST_K / _K_SHELL), _LARGEST_K / shrinkage(frames), _K_SHELL / shrinkage(frames)
    sums = np.zeros((3, shells))
    for positions, cell in _sampled(frames, min(_MOST_K_FRAMES, 5_000_000 // frames.atoms**2 + 20)):
        reciprocal = 2 * np.pi * np.linalg.inv(cell).T
        reach = (largest * np.linalg.norm(cell, axis=1) / (2 * np.pi)).astype(int)
        indices = [np.arange(-reach[0], reach[0] + 1), np.arange(-reach[1], reach[1] + 1), np.arange(reach[2] + 1)]
        x, y, z = (np.exp(1j * np.outer(index, positions @ b)) for index, b in zip(indices, reciprocal, strict=True))
        in_plane = indices[0][:, None, None] * reciprocal[0] + indices[1][:, None] * reciprocal[1]
        for index, phases in zip(indices[2], z, strict=True):
            k = np.linalg.norm(in_plane + index * reciprocal[2], axis=2)
            inside = (k > 0) & (k < largest)
            values = np.abs((x * phases) @ y.T)[inside] ** 2 / frames.atoms
            for total, weights in zip(sums, (None, k[inside], values), strict=True):
                total += (2 if index else 1) * np.bincount((k[inside] / width).astype(int), weights, shells)[:shells]
    filled = sums[0] > 0
    return sums[1, filled] / sums[0, filled], sums[2, filled] / sums[0, filled]


def add_structure_factor(findings: Findings, frames: Frames) -> None:
    """After `add_pair_distribution`."""
    if frames.atoms <= _MOST_DIRECT_ATOMS:
        k, s = _direct_sum(frames)
    else:
        r, g = findings.tables["rdf"]["r_A"], findings.tables["rdf"]["g"]
        k = np.arange(2 * np.pi / r[-1], _LARGEST_K / shrinkage(frames), _K_SHELL / shrinkage(frames))
        density = frames.atoms * np.mean(1 / np.abs(np.linalg.det(frames.cells)))
        s = 1 + 4 * np.pi * density * 2 * r[0] * np.sinc(np.outer(k, r) / np.pi) @ (
            r * r * (g - 1) * np.sinc(r / r[-1])
        )
        findings.notes.append(
            f"S(k) is the transform of g(r) under Lorch's window of {r[-1]:.0f} Å, which lowers peaks and widens "
            f"them by about {2 * np.pi / r[-1]:.1f} /Å."
        )
    if len(k):
        findings.tables["structure_factor"] = {"k_per_A": k, "S": s}
        findings.numbers["structure_factor"] = {"peak_per_A": float(k[np.argmax(s)]), "peak_height": float(s.max())}
