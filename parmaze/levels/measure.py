"""Measures one state of the matter on a small sample. One rank does it, so it is the same on any number of ranks."""

from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parmaze.fft.layout import fastest_shape, inscribed_wave_number
from parmaze.input.levels import level_named
from parmaze.levels.force_error import PROMISED, ForceErrorEstimate, probe_radius
from parmaze.levels.given import Given
from parmaze.levels.grid_search import USUAL_GRID, GridComparison, GridError
from parmaze.levels.measurements import Measurements, Temperatures
from parmaze.levels.sample import Sample
from parmaze.levels.trial_run import Trial, trial_run
from parmaze.numerics.arrays import Shape

# A trial run is repeated if the matter turns out to need a grid that is this much finer than its own.
_TOO_COARSE = 1.4
# A functional that is not convex has many minima in matter whose solves take more FFTs than this. Two grids then
# find different ones, and are slow to compare. So it gets the grid that would have been the reference.
_MANY_MINIMA = 150
# The reference grid's error over the level's, and a tight grid's over k_B T per Wigner-Seitz radius. In hot matter both
# allow more than `cutoff = "auto"` does.
_REFERENCE_ERROR, _TIGHT_ERROR = 0.08, 1e-3


class Request(NamedTuple):
    """The state to measure."""

    level: str | None
    cell: list[list[float]]
    temperatures: Temperatures
    force: float = 0.0
    """The run's own RMS force, if it knows that."""
    shape: Shape | None = None
    """The run's grid, which is a good one for the trial run."""

    @classmethod
    def behind(cls, measured: Measurements) -> "Request":
        return cls(measured.level, measured.cell, measured.temperatures)


def measure(given: Given, sample: Sample, request: Request, warms: bool = True) -> Measurements:
    """`warms` is False if the atoms may stay cold: in a single point, a relaxation, or plates before an impact."""
    level, cell, (lowest, highest, electrons) = level_named(request.level), np.array(request.cell), request.temperatures
    volume, radius, valence = abs(float(np.linalg.det(cell))), sample.radius(cell), max(given.valences)
    cores = given.potentials.made_for(given.model, volume, electrons)
    model = replace(given.potentials.applied(given.model, cores, volume, electrons), temperature=electrons)
    fixed = given.shape_in(cell)
    estimate = ForceErrorEstimate(model.pseudopotentials, model.terms, probe_radius(radius), model.structure_factor)

    def run(q: float, with_filter: bool, rough: bool = False) -> Trial:
        shape = fastest_shape(own := sample.cell(cell), q, model.largest_q)
        on_grid = model.on_grid(shape, inscribed_wave_number(own, shape) * with_filter)
        with closing(sample.surface(on_grid, own, (1 if rough else 0.1) * highest / valence)) as surface:
            return trial_run(surface, sample, radius, highest, short=rough)

    def force_of(trial: Trial) -> float:
        return request.force or trial.motion.force_at(lowest, radius)

    def reference(trial: Trial, by: ForceErrorEstimate = estimate) -> float:
        return by.sufficient(max(PROMISED, _REFERENCE_ERROR * level.force * force_of(trial)))

    def searched(trial: Trial) -> GridError:
        tolerance = 1e-3 * force_of(trial) * radius / valence
        comparison = GridComparison(model, cell, sample, trial.frames, reference(trial), tolerance, warms)
        return comparison.best(level, force_of(trial), lowest * given.atoms / volume, fixed)

    q = inscribed_wave_number(cell, request.shape) if request.shape else USUAL_GRID / radius
    coarser = not fixed or q < inscribed_wave_number(cell, fixed)
    q = q if coarser else inscribed_wave_number(cell, fixed or model.shape)
    if not level.force:
        q = estimate.sufficient(max(PROMISED, _TIGHT_ERROR * lowest / radius)) if not fixed else 0.0
        grid = GridError(fixed or fastest_shape(cell, q, model.largest_q))
        trial = run(inscribed_wave_number(cell, grid.shape), False)
    elif model.options.nonconvex and (trial := run(q, coarser, rough=True)).ffts > _MANY_MINIMA:
        grid = GridError(fixed or fastest_shape(cell, reference(trial, estimate.without_kinks()), model.largest_q))
    else:
        grid = searched(trial := run(q, coarser))
        if (needed := inscribed_wave_number(cell, grid.shape)) > _TOO_COARSE * q and not fixed:
            grid = searched(trial := run(needed, grid.edge > 0))
    if not grid.force:
        error = estimate.on(cell, grid.shape)
        grid = grid._replace(force=error, keeps_promise=not 0 < level.force * force_of(trial) < error - PROMISED)
    return Measurements(*request[:3], radius, trial.motion, force_of(trial), grid, cores, trial.pair)
