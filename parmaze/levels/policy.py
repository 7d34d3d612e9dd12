"""Decides when a run must choose otherwise. `decide` is a pure function: it returns a decision, and changes nothing.

| what the run measures | what follows |
| --- | --- |
| its cell, its forces or its electrons have left the state that was measured | new measurements |
| its solves do work on the atoms | a tighter tolerance, which is relaxed again when they have stopped |
| its conserved quantity drifts, or steps are redone | a shorter step or a tighter tolerance, for good |
| its atoms move much faster or slower | another step |
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parmaze.input.levels import level_named
from parmaze.input.schema import Stage
from parmaze.input.timetable import Timetable
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.levels.balance import (
    BLOCK,
    KEPT_BLOCKS,
    WINDOW,
    harmless_work,
    proven_drift,
    proven_kicks,
    steps_to_next_probe,
    work_bounds,
)
from parmaze.levels.force_error import PROMISED
from parmaze.levels.given import Given
from parmaze.levels.measure import Request
from parmaze.levels.measurements import Measurements, Motion, Temperatures
from parmaze.levels.model import PROBE, TIGHT, solves_loosely, tolerance_of
from parmaze.levels.sample import MOST_ATOMS
from parmaze.levels.times import SHARE, allowed_drift, chosen_times
from parmaze.numerics.arrays import Array
from parmaze.units import FS

# Two forces, temperatures or time steps within this ratio count as alike. Trial runs scatter by a tenth.
_ALIKE = 1.25
# Potentials that are made for one temperature serve within this ratio of it.
_SAME_POTENTIALS = 1.15
# This strain moves a grid's error by about a fifth.
_STALE_STRAIN = 0.025
# New measurements take about as long as this many steps of the sample.
_RENEWAL_STEPS = 400
# The part of a piston's work that a level may lose.
_OF_DRIVE = 0.01
# This factor on the tolerance costs about an eighth more FFTs.
_CAREFUL = math.sqrt(PROBE)


class Watch(NamedTuple):
    """The policy's own state."""

    tightening: float = 1.0
    loosest: float = 1.0
    shortening: float = 1.0
    """Factors on the automatic tolerance, on the loosest that it may become again, and on the automatic step."""
    means: tuple[float, ...] = ()
    """Of the conserved quantity, over each block since the last change."""
    probes: tuple[tuple[float, float, int], ...] = ()
    """Those of `work_bounds`, since the tolerance last changed."""
    probe_after: int = 1
    """The steps from the last probe to the next."""
    redone: int = 0
    """The steps of the last block that jumped."""
    failed: Request | None = None
    """The last request, if its trial run failed. The run then has to leave that state before it asks again."""

    @classmethod
    def first(cls, given: Given) -> "Watch":
        """A small impact can be over before any probe has shown the solves' work. So it starts with tighter solves."""
        return cls(tightening=_CAREFUL if given.may_flow and not given.settings.schedule[0].driving_speed else 1.0)

    def tightening_in(self, stage: Stage) -> float:
        """The predictor does not follow the cell's shape, so loose solves would heat a cell whose shape swings. And
        a kick's impact can be over before any probe has shown their work.
        """
        swings = "pressure" in ENSEMBLES[stage.ensemble].needs and stage.cell != "isotropic"
        return self.tightening * (_CAREFUL if swings or stage.kick else 1)

    def with_probe(self, work: float, variance: float, steps: int) -> "Watch":
        return self._replace(probes=(*self.probes[-WINDOW:], (work, variance, steps)))

    def with_block(self, mean: float, redone: int) -> "Watch":
        return self._replace(means=(*self.means[-KEPT_BLOCKS:], mean), redone=redone)


class Seen(NamedTuple):
    """Where the run is, and its own means over the `age` steps since its stage began or it was last measured.

    At the start of a stage, the cell is the present one, and the motion is that of the stage before. Right after new
    measurements, the age is zero and the motion is theirs.
    """

    timetable: Timetable
    step: int
    starts_stage: bool
    cell: Array
    motion: Motion
    age: int
    swing: float = 0.0
    """The RMS strain of the cell about its mean. That of a few atoms, or of a soft crystal, is wide by right."""
    hottest: float = 0.0
    """The highest `least_temperature` of the last steps. Unlike a mean, it needs no time to settle."""
    electrons: float | None = None
    """Their present k_B T."""
    power: float = 0.0
    """That of a piston, or of any other force from outside."""


class Decision(NamedTuple):
    """If there is a `request`, the runner measures and then asks again."""

    watch: Watch
    timetable: Timetable
    request: Request | None = None
    warning: tuple[str, str] | None = None
    """What was seen, and what follows. Each consequence is worth saying once."""


def _differ(ratio: float, limit: float, seen: Seen) -> bool:
    """Whether a ratio of the run's own is above a limit. A young mean must be further off."""
    return bool(ratio ** (1 if seen.starts_stage else min(seen.age / WINDOW, 1)) > limit)


def _strain_of_grid(first: Array, cell: Array, stage: Stage) -> float:
    """The largest relative change of an edge's length, or of the atoms' spacing. A grid's errors follow only these.

    A shear lengthens and shortens an edge again and again, so the grid of its longest is kept.
    """
    ratios = np.linalg.norm(cell, axis=1) / np.linalg.norm(first, axis=1)
    ratios = np.maximum(ratios, 1) if stage.shears else ratios
    return float(np.abs(np.append(ratios, np.cbrt(abs(np.linalg.det(cell) / np.linalg.det(first)))) - 1).max())


def _cell_ahead(seen: Seen) -> Array:
    """The cell to measure in. Under a strain rate it lies ahead, so that the measurements serve twice as long."""
    stage = seen.timetable.stage
    rates, left = np.diag(stage.velocity_gradient), (seen.timetable.end - seen.step) * stage.timestep
    time = min(_STALE_STRAIN / _ALIKE / np.abs(rates).max(), left) if rates.any() else 0.0
    return seen.cell * np.exp(rates * time)


def _request(given: Given, measured: Measurements, watch: Watch, seen: Seen, wanted: Temperatures) -> Request | None:
    """New measurements, if the present ones no longer serve the `wanted` temperatures and the run's own state."""
    asked, follow = watch.failed or Request.behind(measured), given.potentials.follow_state
    noise = 1 + 1 / math.sqrt(given.atoms)
    stage = seen.timetable.stage
    strain = _strain_of_grid(np.array(asked.cell), seen.cell, stage)
    colder, hotter = sorted((wanted.electrons, asked.temperatures.electrons))
    sure = seen._replace(age=max(seen.age, WINDOW)) if stage.strains else seen  # A given strain is no fluctuation.
    stale = _differ(1 + strain, 1 + _STALE_STRAIN + seen.swing, sure)
    if seen.starts_stage:
        stale |= (strain > 1e-9 or hotter > (1 + 1e-9) * colder) if follow else hotter > _ALIKE * colder
    stale |= follow and hotter > _SAME_POTENTIALS * colder

    force, promise = seen.motion.force_at(wanted.lowest, measured.radius), level_named(asked.level).force
    too_coarse = too_fine = False
    if promise and given.settings.level_chooses_grid and not watch.failed:
        least = min(measured.grid.force / promise, measured.force)
        too_coarse = measured.grid.force > PROMISED and _differ(least / force, noise, seen)
        # A grid's cost goes about as the inverse root of the force error.
        saved = (seen.timetable.end - seen.step) * (1 - math.sqrt(measured.force / force))
        worth = saved > BLOCK + _RENEWAL_STEPS * min(MOST_ATOMS / given.atoms, 1)
        too_fine = worth and _differ(force / measured.force, _ALIKE * noise, seen)
    if not (stale or too_coarse or too_fine):
        return None
    own_force = force if too_coarse or (too_fine and not seen.starts_stage) else 0.0
    return Request(asked.level, _cell_ahead(seen).tolist(), wanted, own_force, measured.grid.shape)


def _control_solves(watch: Watch, least: float, allowed: float) -> Watch:
    """Keep the work of the solves in a step, which is at `least` so much, below what is `allowed`."""
    if least > allowed:
        return watch._replace(
            tightening=watch.tightening * max(math.sqrt(allowed / least) / 2, PROBE), probes=(), means=()
        )
    if (
        sum(steps for *_, steps in watch.probes) >= 4 * WINDOW
        and watch.tightening < watch.loosest
        and 2 * least < allowed
    ):
        return watch._replace(tightening=min(2 * watch.tightening, watch.loosest), probes=())
    return watch


def _drift_cause(given: Given, measured: Measurements, watch: Watch, allowed: float, temperature: float) -> str | None:
    """What makes the conserved quantity change by more than this in a step: "step", "solves" or nothing."""
    if watch.redone > BLOCK / 4 or proven_kicks(watch.means, temperature) > allowed:
        return "step"
    if abs(drift := proven_drift(watch.means)) <= allowed:
        return None
    if solves_loosely(given, measured):
        return "solves" if work_bounds(watch.probes, 0.0)[1] > abs(drift) else "step"
    return "solves" if drift < 0 and tolerance_of(given, measured) > TIGHT else "step"


def _cure(given: Given, watch: Watch, seen: Seen, cause: str, present: float) -> tuple[Watch, str]:
    """`present` is the step over the one that would be chosen with no cure. Also returns any words for a warning."""
    settings, index, watch = given.settings, seen.timetable.index, watch._replace(means=(), redone=0)
    if cause == "solves":
        if settings.solver.tolerance != "auto":
            return watch, 'so solver.tolerance may be too loose; use "auto"'
        factor = watch.tightening * _CAREFUL
        return watch._replace(tightening=factor, loosest=factor, probes=()), ""
    if settings.schedule[index].timestep != "auto":
        return watch, f'so {settings.labels[index]}.timestep may be too long; use "auto"'
    if present / _ALIKE < PROBE:
        return watch, "and a shorter step has not cured that"
    return watch._replace(shortening=min(present / _ALIKE, watch.shortening)), "so the time step is shortened"


def decide(given: Given, measured: Measurements, watch: Watch, seen: Seen) -> Decision:
    """Before a step: what the run should go on with."""
    timetable, warning, own = seen.timetable, None, seen.motion.temperature
    if seen.starts_stage and 0 < seen.age < BLOCK:  # The last stage was too short to tell.
        seen, own = seen._replace(motion=measured.motion), 0.0
    wanted = given.temperatures(timetable.index, timetable.progress(seen.step), own, seen.electrons)
    if seen.age and (request := _request(given, measured, watch, seen, wanted)):
        return Decision(watch._replace(probes=()), timetable, request)
    index, present, motion = timetable.index, timetable.stage, seen.motion
    if seen.starts_stage:
        watch = watch._replace(means=(), probes=(), probe_after=1)
        hottest = max(wanted.highest, seen.hottest, given.temperature_of_fastest(index) if index else 0.0)
        stage = chosen_times(given, measured, motion, index, hottest, watch.shortening)
        return Decision(watch, timetable.changed(seen.step, stage))

    temperature = max(wanted.highest, own if seen.age >= WINDOW else 0.0)  # A weak thermostat may lag.
    allowed = allowed_drift(given, measured, temperature) * given.atoms * present.timestep
    allowed = max(allowed, _OF_DRIVE * abs(seen.power) * present.timestep)
    harmless = harmless_work(temperature, given.atoms, SHARE * allowed)
    if given.settings.solver.tolerance == "auto":
        watch = _control_solves(watch, work_bounds(watch.probes, harmless)[0], SHARE * allowed)
    watch = watch._replace(probe_after=steps_to_next_probe(watch.probes, SHARE * allowed, harmless))
    before, hottest = watch.shortening, max(temperature, seen.hottest)
    if cause := _drift_cause(given, measured, watch, allowed, temperature):
        uncured = chosen_times(given, measured, motion, index, hottest).timestep
        watch, cure = _cure(given, watch, seen, cause, present.timestep / uncured)
        step = f"{present.timestep / FS:.3g} fs"
        found = f"at step {seen.step} the conserved quantity drifts or scatters with steps of {step}"
        warning = (found, cure) if cure else None
    stage = chosen_times(given, measured, motion, index, hottest, watch.shortening)
    # Time correlations are best with even steps, so within a stage they change only for a good reason.
    ratio = stage.timestep / present.timestep
    sure = seen._replace(age=WINDOW) if not seen.age or (hottest > temperature and ratio < 1) else seen
    if watch.shortening < before or _differ(1 / ratio, _ALIKE, sure) or _differ(ratio, _ALIKE**2, sure):
        if stage.duration:  # A whole number of steps must still fill it.
            left = (timetable.end - seen.step) * present.timestep
            stage = replace(stage, timestep=left / math.ceil(left / stage.timestep))
        timetable, watch = timetable.changed(seen.step, stage), watch._replace(means=())
    return Decision(watch, timetable, None, warning)
