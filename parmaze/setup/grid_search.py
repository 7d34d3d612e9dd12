"""Finds the coarsest grid that keeps a level's promise, by measuring its errors on the frames of a trial run.

A coarse grid lacks some energy, mostly inside the ions' cores. That hardly depends on where the ions are, so it is
added back as a function of the volume, which also corrects the pressure. Its size is the mean over the frames.
With hot electrons it is a free energy, and the entropy that the grid lacks is added back too.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import closing
from itertools import count
from typing import NamedTuple

import numpy as np

from parmaze.errors import RunError
from parmaze.fft.layout import fastest_shape, inscribed_wave_number
from parmaze.input.levels import Level
from parmaze.numerics.arrays import Array, Shape
from parmaze.potentials.filter import filtered
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.setup.sample import Sample
from parmaze.solvers.model import Model

# The measured error may use this fraction of the promise. The rest is for other frames, and for the solver.
_MARGIN = 0.88
# The correction is taken to miss at least this fraction of itself, as the matter changes.
_CORRECTION_ERROR = 0.05
# In 1/(Wigner-Seitz radius): the coarsest grid that is tried, which has 3.6 points between two atoms.
_COARSEST = 7.0
_RUNG = 1.03


class GridError(NamedTuple):
    """A grid, and how its results differ from the reference's. Energies are per atom."""

    shape: Shape
    edge: float = 0.0
    """The wave number at which the filter on the potentials ends. Zero if there is none."""
    force: float = 0.0
    """The RMS error of a force's components."""
    pressure: float = 0.0
    """The error that is left after the correction."""
    missing_energy: float = 0.0
    missing_pressure: float = 0.0
    missing_entropy: float = 0.0


class _Results(NamedTuple):
    """Of each frame."""

    energies: Array
    forces: Array
    pressures: Array
    entropies: Array


def potentials_with(potentials: Mapping[str, Pseudopotential], edge: float) -> dict[str, Pseudopotential]:
    return {name: filtered(potential, edge) if edge else potential for name, potential in potentials.items()}


def _is_fast(points: int) -> bool:
    """Whether it is even, and a product of 2, 3, 5 and at most one 7."""
    return points % 2 == 0 and 2**14 * 3**9 * 5**6 * 7 % points == 0


def shapes_between(cell: Array, radius: float, finest: float) -> Iterator[Shape]:
    """Grids that are fast to transform, from the coarsest up to the wave number `finest`."""
    rungs = math.ceil(math.log(max(finest * radius / _COARSEST, 1), _RUNG))
    lengths, shapes = np.linalg.norm(cell, axis=1), set()
    for q in _COARSEST / radius * _RUNG ** np.arange(rungs):
        x, y, z = (next(n for n in count(max(math.ceil(q * length / math.pi), 4)) if _is_fast(n)) for length in lengths)
        shapes.add((x, y, z))
    yield from (shape for shape in sorted(shapes, key=math.prod) if inscribed_wave_number(cell, shape) < finest)


class GridComparison:
    """Compares grids of the whole `cell` with a reference grid, which reaches the wave number `reference`.

    Atoms that are not `moving` stay at the sample's own places, and a perfect crystal's error there can differ from
    that of warm frames. So the correction of the pressure must then serve those places too.
    """

    def __init__(
        self,
        model: Model,
        cell: Array,
        sample: Sample,
        frames: list[Array],
        reference: float,
        tolerance: float,
        moving: bool,
    ) -> None:
        self._model, self._cell, self._sample = model, cell, sample
        self._frames, self._warm = frames if moving else [*frames, sample.fractions], slice(len(frames))
        self._reference, self._tolerance = reference, tolerance
        self._references: dict[bytes, _Results] = {}
        self.pressure = 0.0
        """The reference's, without the ions' kinetic part."""

    def _results(self, cell: Array, shape: Shape, edge: float) -> _Results:
        potentials, rows = potentials_with(self._model.pseudopotentials, edge), []
        with closing(self._sample.surface(self._model, potentials, cell, shape, self._tolerance)) as surface:
            surface.wants_stress = True
            for fractions in self._frames:
                point = surface.solve(fractions @ cell, cell)
                pressure, atoms = -np.trace(surface.stress()) / 3, len(fractions)
                entropy = surface.local_heat() / surface.temperature if surface.temperature else 0.0
                rows.append((point.energy / atoms, point.forces, pressure, entropy / atoms))
        return _Results(*map(np.array, zip(*rows, strict=True)))

    def error(self, shape: Shape, edge: float) -> GridError:
        """A smaller sample is strained a little, so that a whole number of this grid's spacings fits into it."""
        points = np.maximum(np.round(self._sample.edges * shape), 3)
        cell = (points / shape).round(14)[:, None] * self._cell
        if cell.tobytes() not in self._references:
            end = min(potential.largest_q for potential in self._model.pseudopotentials.values())
            self._references[cell.tobytes()] = self._results(cell, fastest_shape(cell, self._reference, end), 0.0)
        exact = self._references[cell.tobytes()]
        self.pressure = float(exact.pressures[self._warm].mean())
        try:
            nx, ny, nz = map(int, points)
            energies, forces, pressures, entropies = map(np.subtract, exact, self._results(cell, (nx, ny, nz), edge))
        except RunError:
            return GridError(shape, edge, math.inf, math.inf)
        # A sample without vacuum stands for only the filled part of the cell.
        pressures *= self._model.options.filled / self._sample.filled
        left = max(np.ptp(pressures), _CORRECTION_ERROR * abs(pressures.mean()))
        missing = (float(values[self._warm].mean()) for values in (energies, pressures, entropies))
        return GridError(shape, edge, float(np.sqrt(np.mean(forces[self._warm] ** 2))), float(left), *missing)


def excess(error: GridError, level: Level, force: float, pressure: float) -> float:
    """The larger of its two errors, over what the level allows in matter with this RMS force and this pressure."""
    allowed = max(level.pressure, level.relative_pressure * abs(pressure))
    return max(error.force / (level.force * force), error.pressure / allowed) / _MARGIN
