"""The pair distribution g(r), coordination numbers, and the static structure factor S(k).

    g_ab(r) = ⟨pairs of a and b in the shell at r⟩ / (N_a (N_b − δ_ab) V_shell/Ω)
    S(k) = ⟨|Σ exp(ik·R)|²⟩/N

N_a counts the atoms of species a, Ω is the cell's volume, and k is on its reciprocal lattice (Hansen and McDonald,
Theory of Simple Liquids, chapters 2 to 4).
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from parmaze.analysis.first_shell import first_shell
from parmaze.analysis.results import Results
from parmaze.analysis.scales import shrinkage
from parmaze.analysis.species import Species
from parmaze.grid.cell import cell_heights
from parmaze.io.frames import Frames
from parmaze.ions.neighbours import make_bins
from parmaze.ions.pair_sums import count_distances
from parmaze.numerics.arrays import Array

_SHELL, _FARTHEST = 0.05, 12.0  # Å
_K_SHELL, _LARGEST_K = 0.05, 6.0  # 1/Å
_MOST_FRAMES, _MOST_ATOM_FRAMES, _MOST_K_FRAMES = 4000, 4_000_000, 300
# The direct sum for S(k) costs N², so larger systems transform g(r).
_MOST_DIRECT_ATOMS = 2500


def _sampled(frames: Frames, most: int) -> Iterator[tuple[Array, Array]]:
    """Positions and cell, reading a few megabytes at a time."""
    chosen = frames.sample(min(most, _MOST_ATOM_FRAMES // frames.atoms))
    count = max(1, 2**18 // frames.atoms)
    for part in (chosen[start : start + count] for start in range(0, len(chosen), count)):
        batch = slice(part.start, part.stop, part.step)
        yield from zip(frames.read("position", batch), frames.cells[batch], strict=True)


def add_pair_distribution(results: Results, frames: Frames, species: Species) -> None:
    shell_width = _SHELL * shrinkage(frames)
    reach = min(
        _FARTHEST * shrinkage(frames), min(cell_heights(frames.cells[i]).min() for i in frames.sample(_MOST_FRAMES)) / 2
    )
    edges = shell_width * np.arange(max(int(reach / shell_width), 1) + 1)
    r, shells = (edges[1:] + edges[:-1]) / 2, 4 * np.pi / 3 * np.diff(edges**3)
    counts = np.zeros((len(species.names), len(species.names), len(r)), np.int64)
    inverse_volumes = []
    for positions, cell in _sampled(frames, _MOST_FRAMES):
        count_distances(make_bins(positions, cell, edges[-1]), species.kinds, counts)
        inverse_volumes.append(1 / abs(np.linalg.det(cell)))
    counts = counts + counts.transpose(1, 0, 2)

    def distribution(found: Array, centres: int, others: int) -> tuple[Array, Array, dict[str, Any]]:
        g = found / (centres * max(others, 1) * sum(inverse_volumes) * shells)
        neighbours = np.cumsum(found) / (centres * len(inverse_volumes))
        return g, neighbours, first_shell(r, g, neighbours, np.cumsum(found) / 2)

    g, neighbours, shell = distribution(counts.sum(axis=(0, 1)), frames.atoms, frames.atoms - 1)
    table = results.tables["rdf"] = {"r_A": r, "g": g, "neighbours": neighbours}
    results.numbers["rdf"] = shell | {"frames": len(inverse_volumes), "partials": {}}
    distinct_pairs = set(species.pairs(both_orders=False))
    for a, b in species.pairs(both_orders=True):
        name, centres, others = f"{a}-{b}", species.components[a], species.components[b]
        partial, table[f"neighbours_{name}"], results.numbers["rdf"]["partials"][name] = distribution(
            counts[np.ix_(centres, others)].sum(axis=(0, 1)),
            species.sizes[centres].sum(),
            species.sizes[others].sum() - (a == b),
        )
        if (a, b) in distinct_pairs:
            table[f"g_{name}"] = partial
    unclear = [name for name, own in results.numbers["rdf"]["partials"].items() if own["coordination"] is None]
    if shell["coordination"] is None or unclear:
        which = "" if shell["coordination"] is None else f" of {', '.join(unclear)}"
        results.notes.append(
            f"g(r){which} shows no clear first shell within {edges[-1]:.1f} Å, so there is no coordination number: "
            "the fluid has none, the cell is too small, or there are too few frames."
        )


def _direct_sum(frames: Frames, species: Species, pairs: list[tuple[int, int]]) -> tuple[Array, Array]:
    """k, and Re ρ_a ρ_b*/√(N_a N_b) of each pair of species, with ρ_a = Σ exp(ik·R) over the atoms of a.

    The mean is over shells of the reciprocal lattice. Under a barostat a wave keeps its Miller indices, and stays in
    the shell that it has in the mean cell. So every frame counts in every shell.
    """
    shells, largest, width = int(_LARGEST_K / _K_SHELL), _LARGEST_K / shrinkage(frames), _K_SHELL / shrinkage(frames)
    mean_cell = frames.cells.mean(axis=0)
    reach = (largest * np.linalg.norm(mean_cell, axis=1) / (2 * np.pi)).astype(int)
    indices = [np.arange(reach[0] + 1), np.arange(-reach[1], reach[1] + 1), np.arange(-reach[2], reach[2] + 1)]
    miller = np.stack(np.meshgrid(*indices, indexing="ij"), axis=-1)
    k = 2 * np.pi * np.linalg.norm(miller @ np.linalg.inv(mean_cell).T, axis=-1)
    members = [species.kinds == kind for kind in range(len(species.names))]
    products, count = np.zeros((len(pairs), *k.shape)), 0
    for positions, cell in _sampled(frames, min(_MOST_K_FRAMES, 5_000_000 // frames.atoms**2 + 20)):
        fractions, rho = positions @ np.linalg.inv(cell), []
        for own in members:
            x, y, z = (np.exp(2j * np.pi * np.outer(indices[axis], fractions[own, axis])) for axis in range(3))
            rho.append(np.array([(y * phases) @ z.T for phases in x]) / np.sqrt(own.sum()))
        products += [(rho[a] * rho[b].conj()).real for a, b in pairs]
        count += 1
    inside = (k > 0) & (k < largest)
    weights = np.where(miller[..., 0] > 0, 2.0, 1.0)[inside]  # Only one of k and −k is there, off the first plane.
    shell = (k[inside] / width).astype(int)
    sums = np.array([np.bincount(shell, weights * values[inside], shells) for values in (k > 0, k, *products / count)])
    means = sums[1:, sums[0] > 0] / sums[0, sums[0] > 0]
    return means[0], means[1:]


def _transform_of_rdf(
    results: Results, frames: Frames, species: Species, pairs: list[tuple[int, int]]
) -> tuple[Array, Array]:
    """As `_direct_sum`, by S_ab = δ_ab + √(n_a n_b) ∫ (g_ab − 1) sin(kr)/(kr) d³r, with n_a atoms per volume."""
    table = results.tables["rdf"]
    r, densities = table["r_A"], species.sizes * np.mean(1 / np.abs(np.linalg.det(frames.cells)))
    k = np.arange(2 * np.pi / r[-1], _LARGEST_K / shrinkage(frames), _K_SHELL / shrinkage(frames))
    shell_volumes, lorch = 4 * np.pi * r * r * 2 * r[0], np.sinc(r / r[-1])
    transform = np.sinc(np.outer(k, r) / np.pi) * shell_volumes * lorch
    results.notes.append(
        f"S(k) is the transform of g(r) under Lorch's window of {r[-1]:.0f} Å, which lowers peaks and widens "
        f"them by about {2 * np.pi / r[-1]:.1f} /Å."
    )
    partials = []
    for a, b in pairs:
        g = table.get(f"g_{species.names[a]}-{species.names[b]}", table["g"])
        partials.append((a == b) + np.sqrt(densities[a] * densities[b]) * transform @ (g - 1))
    return k, np.array(partials)


def add_structure_factor(results: Results, frames: Frames, species: Species) -> None:
    """The partials are Ashcroft and Langreth's, so with fractions x_a the total is Σ √(x_a x_b) S_ab.

    It must follow `add_pair_distribution`.
    """
    pairs = list(combinations_with_replacement(range(len(species.names)), 2))
    direct = frames.atoms <= _MOST_DIRECT_ATOMS
    k, partials = _direct_sum(frames, species, pairs) if direct else _transform_of_rdf(results, frames, species, pairs)
    if not len(k):
        results.notes.append("No S(k): the cell is too small to hold a wave in its range.")
        return

    def peak(s: Array) -> dict[str, float]:
        return {"peak_per_A": float(k[np.argmax(s)]), "peak_height": float(s.max())}

    products = np.zeros((len(species.names), len(species.names), len(k)))  # Re ρ_a ρ_b*, which can be summed.
    for (a, b), partial in zip(pairs, partials, strict=True):
        products[a, b] = products[b, a] = np.sqrt(species.sizes[a] * species.sizes[b]) * partial
    total = products.sum(axis=(0, 1)) / frames.atoms
    table = results.tables["structure_factor"] = {"k_per_A": k, "S": total}
    results.numbers["structure_factor"] |= peak(total)
    for first, second in species.pairs(both_orders=False):
        rows, columns = species.components[first], species.components[second]
        norm = np.sqrt(species.sizes[rows].sum() * species.sizes[columns].sum())
        partial = table[f"S_{first}-{second}"] = products[np.ix_(rows, columns)].sum(axis=(0, 1)) / norm
        for name in (f"{first}-{second}", f"{second}-{first}"):
            results.numbers["structure_factor"]["partials"][name] = peak(partial)
