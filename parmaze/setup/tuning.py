"""What `accuracy.level` and the keys that are "auto" choose for one state of the matter.

It all comes from a trial run of a small sample, and so is the same on any number of ranks. A checkpoint stores it.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from parmaze.atom.plasma import Core
from parmaze.atom.validity import ElectronDensities
from parmaze.fft.layout import fastest_shape, inscribed_wave_number
from parmaze.input.levels import LEVELS
from parmaze.input.schema import DEFAULT_TOLERANCE, Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.numerics.arrays import Array, Shape
from parmaze.setup.average_atoms import Cores, make_atoms, with_cores
from parmaze.setup.force_error import PROMISED, ForceErrorEstimate, probe_radius
from parmaze.setup.grid_search import GridComparison, GridError, excess, potentials_with, shapes_between
from parmaze.setup.sample import Sample
from parmaze.setup.system import System
from parmaze.setup.trial_run import TrialRun, trial_run
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.correction import Correction
from parmaze.solvers.model import Model
from parmaze.units import KELVIN

# Matter that has no temperature is judged at the first, and none is judged below the second.
_ROOM_TEMPERATURE, _COLDEST = 300 * KELVIN, 10 * KELVIN
# A ramp is judged down to this fraction of its highest temperature.
_RAMP_FLOOR = 0.1
# In 1/(Wigner-Seitz radius): the grid of a trial run, which serves the simple metals. Harder potentials repeat it.
_TRIAL_GRID, _TOO_COARSE = 13.0, 1.4
# The reference grid's error over the level's, and a tight grid's over k_B T per Wigner-Seitz radius. In hot matter both
# allow more than `cutoff = "auto"` does.
_REFERENCE_ERROR, _TIGHT_ERROR = 0.08, 1e-3
# Far below any level's force error, and it spares four fifths of the Ewald sum's pairs.
_EWALD_ACCURACY = 1e-7
# The loosest tolerance of a single point or a relaxation, whose forces must be smooth near zero.
_STATIC_TOLERANCE = 1e-6
# A gradient in single precision leaves noise in the potential. This, times the grid's q², is a generous bound on it.
_SINGLE_ROUND_OFF = 3e-6


class Temperatures(NamedTuple):
    """The k_B T of one stage: the ions' lowest and highest, and the electrons' at its start."""

    lowest: float
    highest: float
    electrons: float


def stage_temperatures(settings: Settings, system: System) -> list[Temperatures]:
    """A stage without a thermostat keeps the last target."""
    given, first = system.facts.velocities_K, settings.schedule[0].temperature
    otherwise = settings.electron_temperatures[0] if settings.average_atoms else _ROOM_TEMPERATURE
    last = given * KELVIN if given else (first and first.first) or otherwise
    ends, found = (
        (last if given else last / 2, last),
        [],
    )  # A perfect crystal turns half its heat into potential energy.
    for stage, electrons in zip(settings.schedule, settings.electron_ramps, strict=True):
        if stage.temperature and "temperature" in ENSEMBLES[stage.ensemble].needs:
            ends, last = stage.temperature, stage.temperature.last
        highest = max(*ends, _COLDEST)
        if settings.average_atoms and electrons.changes:  # They are tuned again and again along a ramp.
            ends = ends[0], ends[0]
            highest = max(ends[0], _COLDEST)
        found.append(Temperatures(max(min(ends), _RAMP_FLOOR * highest, _COLDEST), highest, electrons.first))
        ends = last, last
    return found


@dataclass(frozen=True)
class Tuning:
    """The choices for the matter in this cell at these temperatures, and the measurements behind them."""

    level: str | None
    cell: list[list[float]]
    temperatures: Temperatures
    grid: GridError
    tolerance: float
    predictor: str | int
    force: float
    """The RMS of a force's components, at the lowest temperature."""
    frequency: float
    radius: float
    misfit: float
    """The fraction of the RMS force that the pair force leaves."""
    pair_cutoff: float
    pair_coefficients: list[float]
    pair_data: list[Any]
    cores: Cores
    """The average atoms' potentials, if the input has any."""
    warning: str | None = None

    @property
    def gradient_precision(self) -> type:
        """Single, if its round-off is far below the tolerance. Between a plasma's cores it is not."""
        round_off = _SINGLE_ROUND_OFF * inscribed_wave_number(np.array(self.cell), self.grid.shape) ** 2
        return np.float32 if self.predictor == "mean" and self.tolerance > round_off and not self.cores else np.float64

    def electrons(self, counts: Mapping[str, float]) -> ElectronDensities:
        """The electrons' densities in this cell, by its average atoms."""
        ionisations = {name: core.ionisation for name, core in self.cores.items()}
        return ElectronDensities.of(counts, ionisations, abs(float(np.linalg.det(self.cell))))

    def applied(self, model: Model) -> Model:
        """The input's model, with these choices made."""
        grid, volume, atoms = self.grid, abs(float(np.linalg.det(self.cell))), sum(model.counts.values())
        model = replace(
            model, shape=grid.shape, options=replace(model.options, tolerance=self.tolerance, predictor=self.predictor)
        )
        if self.cores:
            model = with_cores(model, self.cores, volume, self.temperatures.electrons)
        if not (self.level and LEVELS[self.level].force):
            return model
        energy, entropy = atoms * grid.missing_energy, atoms * grid.missing_entropy
        missing = Correction(
            "finite_basis", volume, energy, grid.missing_pressure, self.temperatures.electrons, entropy
        )
        return replace(
            model,
            pseudopotentials=potentials_with(model.pseudopotentials, grid.edge),
            options=replace(model.options, loose=self.predictor == "mean", gradient_precision=self.gradient_precision),
            corrections=(*model.corrections, missing),
            ewald_accuracy=_EWALD_ACCURACY,
        )

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Tuning":
        shape, *rest = stored["grid"]
        grid, temperatures = GridError(tuple(shape), *rest), Temperatures(*stored["temperatures"])
        cores = {name: Core(*numbers) for name, numbers in stored["cores"].items()}
        return replace(cls(**stored), grid=grid, temperatures=temperatures, cores=cores)


class _Measurements:
    """The trial runs and the grid comparisons of one state."""

    def __init__(self, model: Model, sample: Sample, cell: Array, temperatures: Temperatures) -> None:
        self._model, self._sample, self._cell = replace(model, temperature=temperatures.electrons), sample, cell
        self._temperatures, self.radius = temperatures, sample.radius(cell)
        self._valence = max(potential.valence for potential in model.pseudopotentials.values())
        self.end = min(potential.largest_q for potential in model.pseudopotentials.values())
        """Of the shortest table of a potential."""
        self.estimate = ForceErrorEstimate(
            model.pseudopotentials, self._model.terms, probe_radius(self.radius), model.structure_factor
        )

    def potential_scale(self, force: float) -> float:
        """The potential whose gradient across an atom exerts this force on its electrons."""
        return force * self.radius / self._valence

    def trial(self, q: float, with_filter: bool) -> TrialRun:
        cell, temperature = self._sample.cell(self._cell), self._temperatures.highest
        shape = fastest_shape(cell, q, self.end)
        edge = inscribed_wave_number(cell, shape) if with_filter else 0.0
        potentials = potentials_with(self._model.pseudopotentials, edge)
        surface = self._sample.surface(self._model, potentials, cell, shape, 0.1 * temperature / self._valence)
        return trial_run(surface, self._sample, self.radius, temperature)

    def lowest_force(self, trial: TrialRun) -> float:
        """The RMS force at the lowest temperature. It grows as √T, and symmetry cannot make it count as zero."""
        lowest, highest, _ = self._temperatures
        return max(trial.force, highest / self.radius) * math.sqrt(lowest / highest)

    def grid(self, trial: TrialRun, level: str, given: Shape | None, moving: bool) -> tuple[GridError, bool]:
        """The first grid that keeps the promise, or the best form of a `given` one; and whether it does keep it."""
        cell, force = self._cell, self.lowest_force(trial)
        finest = self.estimate.sufficient(max(PROMISED, _REFERENCE_ERROR * LEVELS[level].force * force))
        tolerance = 1e-3 * self.potential_scale(force)
        comparison = GridComparison(self._model, cell, self._sample, trial.frames, finest, tolerance, moving)
        kinetic = self._temperatures.lowest * sum(self._model.counts.values()) / abs(np.linalg.det(cell))

        def over(error: GridError) -> float:
            return excess(error, LEVELS[level], force, comparison.pressure + kinetic)

        if given and inscribed_wave_number(cell, given) >= finest:
            return GridError(given, force=self.estimate.on(cell, given)), True
        skip_to = 0.0
        for shape in [given] if given else shapes_between(cell, self.radius, finest):
            if (q := inscribed_wave_number(cell, shape)) < skip_to:
                continue
            best = min((comparison.error(shape, edge) for edge in (0.0, q)), key=over)
            if given or over(best) <= 1:
                return best, over(best) <= 1
            skip_to = q * min(over(best) ** 0.05, 1.25)  # No error falls faster than the 20th power of q.
        shape = fastest_shape(cell, finest, self.end)
        return GridError(shape, force=self.estimate.on(cell, shape)), True


def tune(
    settings: Settings,
    model: Model,
    sample: Sample,
    cell: Array,
    temperatures: Temperatures,
    level: str | None,
    moving: bool,
) -> Tuning:
    """Measure and choose, on this rank alone. `model` has the input's own grid, if it gives one.

    `moving` is False for a single point or a relaxation.
    """
    cores, volume = {}, abs(float(np.linalg.det(cell)))
    if settings.average_atoms:
        atoms = make_atoms(settings, model.counts, volume, model.terms_at, temperatures.electrons)
        cores = {name: core for name, (_, core) in atoms.items()}
        model = with_cores(model, cores, volume, temperatures.electrons)
    found = _Measurements(model, sample, cell, temperatures)
    chooses_grid, q = settings.level_chooses_grid, inscribed_wave_number(cell, model.shape)
    if level and LEVELS[level].force:
        first = min(math.inf if chooses_grid else q, _TRIAL_GRID / found.radius)
        trial = found.trial(first, chooses_grid or first < q)
        grid, kept = found.grid(trial, level, None if chooses_grid else model.shape, moving)
        if (q := inscribed_wave_number(cell, grid.shape)) > _TOO_COARSE * first and chooses_grid:
            trial = found.trial(q, grid.edge > 0)
            grid, kept = found.grid(trial, level, None, moving)
    else:
        shape = (
            fastest_shape(
                cell,
                found.estimate.sufficient(max(PROMISED, _TIGHT_ERROR * temperatures.lowest / found.radius)),
                found.end,
            )
            if chooses_grid
            else model.shape
        )
        grid, kept = GridError(shape, force=found.estimate.on(cell, shape)), True
        trial = found.trial(inscribed_wave_number(cell, shape), False)

    force, tolerance, warning = found.lowest_force(trial), settings.solver.tolerance, None
    if tolerance == "auto":
        factor = LEVELS[level].tolerance if level and settings.solver.norm == "rms-potential" else 0.0
        tolerance = max(float(f"{factor * found.potential_scale(force):.1e}"), DEFAULT_TOLERANCE)
        tolerance = tolerance if moving else min(tolerance, _STATIC_TOLERANCE)
    solver = settings.solver
    loose = (
        tolerance > _STATIC_TOLERANCE
        and solver.tolerance == "auto"
        and SOLVERS[solver.method].by_newton
        and not solver.predictor
    )
    if not kept:
        warning = (
            f'the given grid has a force error of {grid.force / force:.1%}, or a pressure error, beyond what "{level}" '
            "promises; remove grid.cutoff and grid.shape, so that the level can choose"
        )
    data = trial.data
    return Tuning(
        level=level,
        cell=cell.tolist(),
        temperatures=temperatures,
        grid=grid,
        tolerance=tolerance,
        predictor="mean" if loose else model.options.predictor,
        force=force,
        frequency=trial.frequency,
        radius=found.radius,
        misfit=data.misfit(trial.coefficients),
        pair_cutoff=trial.pair_cutoff,
        pair_coefficients=trial.coefficients.tolist(),
        pair_data=data.as_lists(),
        cores=cores,
        warning=warning,
    )
