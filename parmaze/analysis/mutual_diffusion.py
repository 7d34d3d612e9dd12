"""The mutual diffusion coefficient of a binary mixture, after Maxwell and Stefan, and Darken's estimate of it.

With the number fractions x₁ and x₂, and R = x₂ Σ₁ r − x₁ Σ₂ r over the atoms of each component,

    D₁₂ = (1/6N x₁x₂) d⟨|R(t) − R(0)|²⟩/dt

If different atoms move independently, that is Darken's x₂D₁ + x₁D₂. Fick's coefficient is D₁₂ times the mixture's
thermodynamic factor, which is 1 for an ideal one.

R is a single vector, so its noise grows quickly with the lag. Its slope is therefore compared with Darken's at the
earliest lags at which that one has settled.
"""

import numpy as np

from parmaze.analysis.even_times import EvenTimes
from parmaze.analysis.mobility import Mobility
from parmaze.analysis.results import Results
from parmaze.analysis.species import Species
from parmaze.analysis.statistics import mean_and_error
from parmaze.io.frames import Frames

_BLOCKS, _VALUES_AT_ONCE = 10, 2**22
# Darken's slope has settled once it stays within this fraction of its last value.
_SETTLED = 0.1


def add_mutual_diffusion(
    results: Results, frames: Frames, species: Species, mobility: Mobility, even: EvenTimes
) -> None:
    """It follows the components' own D.

    The components are two elements, each with all its isotopes, or else two isotopes of the only element.
    """
    if not species.components:
        return
    names = species.elements if len(species.elements) > 1 else species.names
    own = [results.numbers["diffusion_cm2_per_s"]["by_element"][name] for name in names]
    if len(own) > 2 or not mobility.free.all() or any(entry["einstein"] is None for entry in own):
        results.notes.append(
            "No mutual diffusion: it needs two elements, or two isotopes of one, that both diffuse, and no fixed atoms."
        )
        return
    if names != species.names:
        results.notes.append(f"The mutual diffusion is that of {' and '.join(names)}, each with all its isotopes.")
    kinds = species.atoms_of(names[1]).astype(int)
    others = np.bincount(kinds)[::-1] / frames.atoms
    darken, errors = (others * [entry[key] for entry in own] for key in ("einstein", "einstein_error"))
    results.give("darken_diffusion_cm2_per_s", float(darken.sum()), float(np.hypot(*errors)))

    curve = others @ [results.tables["msd"][f"msd_A2_{name}"] for name in names]
    lags = np.arange(1, (len(curve) + 1) // 2)
    slopes = (curve[2 * lags] - curve[lags]) / lags
    lag = int(lags[np.flatnonzero(np.abs(slopes / slopes[-1] - 1) > _SETTLED).max(initial=-1) + 1])

    weights, count = (others * [1, -1])[kinds], max(1, _VALUES_AT_ONCE // (3 * frames.atoms))
    pieces = [slice(start, start + count) for start in range(even.first, len(frames), count)]
    path = np.concatenate([weights @ frames.read("position", piece) for piece in pieces])
    cells = frames.cells[even.first :]
    path = even.of((path[:, None] @ np.linalg.solve(cells, cells.mean(axis=0, keepdims=True)))[:, 0])
    far, near = (np.sum((path[step:] - path[:-step]) ** 2, axis=1) for step in (2 * lag, lag))
    growth = far - (near[:-lag] + near[lag:]) / 2
    scale = darken.sum() / (frames.atoms * others.prod() * (curve[2 * lag] - curve[lag]))
    blocks = [
        scale * block.mean() for block in np.array_split(growth, int(np.clip(len(growth) // (4 * lag), 2, _BLOCKS)))
    ]
    results.give("mutual_diffusion_cm2_per_s", *mean_and_error(blocks))
