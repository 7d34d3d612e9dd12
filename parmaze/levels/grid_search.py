"""Finds the coarsest grid that keeps a level's promise, by measuring its errors on the frames of a trial run.

A coarse grid lacks some energy, mostly inside the ions' cores. That hardly depends on where the ions are, so it is
added back as a function of the volume, which also corrects the pressure. Its size is the mean over the frames.
With hot electrons it is a free energy, and the entropy that the grid lacks is added back too.
"""

import math
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple

import numpy as np

from parmaze.errors import RunError
from parmaze.fft.layout import fastest_shape, inscribed_wave_number, is_fast
from parmaze.input.levels import Level
from parmaze.levels.sample import Sample
from parmaze.numerics.arrays import Array, Shape
from parmaze.solvers.model import Model

# The measured error may use this fraction of the promise. The rest is for other frames, and for the solver.
_MARGIN = 0.88
# The correction is taken to miss at least this fraction of itself, as the matter changes.
_CORRECTION_ERROR = 0.05
# In 1/(Wigner-Seitz radius): the wave number that a simple metal needs. No grid under half of it is tried.
USUAL_GRID = 13.0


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
    keeps_promise: bool = True


class _Results(NamedTuple):
    """Of each frame."""

    energies: Array
    forces: Array
    pressures: Array
    entropies: Array


def _shapes_from(cell: Array, coarsest: float) -> Iterator[Shape]:
    """Ever finer grids from the wave number `coarsest`. Their sizes are even, and fast to transform."""
    lengths = np.linalg.norm(cell, axis=1)
    points = np.maximum(np.ceil(coarsest * lengths / math.pi - 1e-9), 4).astype(int)
    while True:
        while (slow := np.array([n % 2 or not is_fast(n) for n in points.tolist()])).any():
            points += slow
        yield int(points[0]), int(points[1]), int(points[2])
        points += np.isclose(points / lengths, min(points / lengths))


class GridComparison:
    """Compares grids of the whole `cell` with a reference grid, which reaches the wave number `reference`.

    A perfect crystal's error can differ from that of warm frames. So unless the sample `warms`, the correction of the
    pressure must serve its own places too.
    """

    def __init__(
        self,
        model: Model,
        cell: Array,
        sample: Sample,
        frames: list[Array],
        reference: float,
        tolerance: float,
        warms: bool,
    ) -> None:
        self._model, self._cell, self._sample = model, cell, sample
        self._frames, self._warm = frames if warms else [*frames, sample.fractions], slice(len(frames))
        self._reference, self._tolerance = reference, tolerance
        self._references: dict[bytes, _Results] = {}
        self._pressure = 0.0
        """The reference's, without the ions' kinetic part."""

    def _results(self, cell: Array, shape: Shape, edge: float) -> _Results:
        rows = []
        with closing(self._sample.surface(self._model.on_grid(shape, edge), cell, self._tolerance)) as surface:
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
            self._references[cell.tobytes()] = self._results(cell, self._finest(cell), 0.0)
        exact = self._references[cell.tobytes()]
        self._pressure = float(exact.pressures[self._warm].mean())
        try:
            nx, ny, nz = map(int, points)
            energies, forces, pressures, entropies = map(np.subtract, exact, self._results(cell, (nx, ny, nz), edge))
        except RunError:
            return GridError(shape, edge, math.inf, math.inf)
        # A sample without vacuum stands for only the filled part of the cell.
        pressures *= self._model.options.filled / self._sample.filled
        left = max(np.ptp(pressures), _CORRECTION_ERROR * abs(pressures.mean()))
        energy, pressure, entropy = (float(values[self._warm].mean()) for values in (energies, pressures, entropies))
        force = float(np.sqrt(np.mean(forces[self._warm] ** 2)))
        return GridError(shape, edge, force, float(left), energy, pressure, entropy)

    def best(self, level: Level, force: float, kinetic: float, given: Shape | None) -> GridError:
        """The coarsest grid that keeps the promise, or a `given` one, with or without the filter.

        `force` is the matter's RMS force, and `kinetic` its ions' pressure.
        """

        def excess(error: GridError) -> float:
            allowed = max(level.pressure, level.relative_pressure * abs(self._pressure + kinetic))
            return max(error.force / (level.force * force), error.pressure / allowed) / _MARGIN

        least = 0.0
        for shape in [given] if given else _shapes_from(self._cell, USUAL_GRID / 2 / self._sample.radius(self._cell)):
            if (q := inscribed_wave_number(self._cell, shape)) >= self._reference:
                break
            if q > least:
                best = min((self.error(shape, edge) for edge in (0.0, q)), key=excess)
                if given or excess(best) <= 1:
                    return best._replace(keeps_promise=excess(best) <= 1)
                least = q * min(excess(best) ** 0.05, 1.25)  # No error falls faster than the 20th power of q.
        return GridError(given or self._finest(self._cell))

    def _finest(self, cell: Array) -> Shape:
        return fastest_shape(cell, self._reference, self._model.largest_q)
