"""The time step, the substeps and the time constants that follow from the user's keys and the measurements."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from parmaze.forces.catalogue import FORCES
from parmaze.input.levels import level_named
from parmaze.input.schema import Output, Stage
from parmaze.input.timetable import Timetable
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.io.trajectory import BYTES_PER_ATOM
from parmaze.levels.balance import WINDOW
from parmaze.levels.given import Given
from parmaze.levels.grid_search import GridError
from parmaze.levels.measurements import Measurements, Motion
from parmaze.numerics.arrays import Array
from parmaze.solvers.catalogue import SOLVERS
from parmaze.units import FS

# A substep, over the level's plain step.
_SUBSTEP = 0.8
# A substep covers at most this fraction of the distance at which two ions repel each other by k_B T. The rare
# collisions with eight times that energy then still have a few substeps at their turning point.
_COLLISION = 0.012
# More substeps than this would cost more than a solve.
_MOST_SUBSTEPS = 64
# The part of a level's drift that the grid may cause. So may the solves, and the rest is for the step itself.
SHARE = 0.4
# A and B of `egg_box_heating`, which `scaling/egg_box.py` finds right to a factor of two. The error of a filtered
# potential is smoother, so less of it is an egg-box force.
_A_PLAIN, _A_FILTERED, _B = 7.5, 4.0, 0.92
# In time scales: the thermostat's time, and that of the barostat and the friction. In aluminium, 150 fs and 1 ps.
_THERMOSTAT, _BAROSTAT = 6.0, 40.0
# The strain in one step. The grid is reviewed after each block of steps, which then strains the cell by under 5%.
_LARGEST_STRAIN = 0.003
# Frames are at most this many 1/ω apart, so that the velocities keep three quarters of their correlation.
_FRAME_PHASE = 0.7
_LARGEST_TRAJECTORY = 5e8


def _rounded(time: float) -> float:
    """To two digits, in fs."""
    return float(f"{time / FS:.1e}") * FS


def allowed_drift(given: Given, measured: Measurements, temperature: float) -> float:
    """The level's promise, as an energy per atom and time."""
    spacing = measured.radius * (4 * math.pi / 3) ** (1 / 3)
    return level_named(measured.level).drift * temperature * math.sqrt(3 * temperature / given.mass) / spacing


def egg_box_heating(grid: GridError, cell: Array, temperature: float, mass: float, step: float) -> float:
    """The energy per time that an atom gains from a grid's RMS force error δF.

    That force depends on where the atom sits between the points, and averages out while the solves sample it finely.
    But an atom that crosses most of a spacing in a step h gets random kicks, which heat it at the rate

        (3/2) δF² h/m × min(1, A exp(−B/s²))

    The last factor is the share of such atoms, where s is the thermal flight of one step in grid spacings.
    """
    flight = step * math.sqrt(3 * temperature / mass) / float(np.max(np.linalg.norm(cell, axis=1) / grid.shape))
    share = min(1.0, (_A_FILTERED if grid.edge else _A_PLAIN) * math.exp(-_B / flight**2))
    return 1.5 * grid.force**2 * step / mass * share


def _longest_step(given: Given, measured: Measurements, temperature: float, scale: float) -> float:
    """The longest step with substeps. Its error grows as its square, times the part of the force that they leave."""
    level, cell = level_named(measured.level), np.array(measured.cell)
    step = scale * min(level.plain_step / math.sqrt(max(measured.pair.misfit, 1e-9)), level.longest_step)
    allowed = SHARE * allowed_drift(given, measured, temperature)
    # A grid on which the solve failed has an infinite error. No step would do there.
    while math.inf > egg_box_heating(measured.grid, cell, temperature, given.mass, step) > allowed:
        step *= 0.99
    return step


def _time_scale_of_terms(stage: Stage, mass: float) -> float:
    """1/ω of an atom of this mass on the stage's walls and springs."""
    stiffness = sum(FORCES[kind].stiffness(dict(values)) for kind, values in stage.forces or ())
    return math.sqrt(mass / stiffness) if stiffness else math.inf


def chosen_times(
    given: Given, measured: Measurements, motion: Motion, index: int, temperature: float, shortening: float = 1.0
) -> Stage:
    """The stage with a number for each key that is "auto". `shortening` multiplies an automatic step and substep."""
    stage = given.settings.schedule[index]
    scale, integrator = motion.time_scale(temperature, measured.radius, given.mass), ENSEMBLES[stage.ensemble]
    level, of_terms = level_named(measured.level), _time_scale_of_terms(stage, given.mass)
    plain = shortening * level.plain_step * min(scale, of_terms)
    # The substeps hold all of such a term, so the solves need only keep clear of its resonance.
    longest = shortening * min(_longest_step(given, measured, temperature, scale), 2 * level.longest_step * of_terms)
    collision = _COLLISION * min(given.valences) ** 2 / temperature / math.sqrt(3 * temperature / given.mass)
    substep, substeps, timestep = min(_SUBSTEP * plain, shortening * collision), stage.substeps, stage.timestep
    if substeps == "auto" and (longest <= plain or SOLVERS[given.settings.solver.method].shadow_energy):
        substeps = 1
    if timestep == "auto":
        limits = [
            getattr(stage, key) / integrator.steps_per_time for key in integrator.times if getattr(stage, key) != "auto"
        ]
        if "friction" in integrator.needs and stage.friction not in ("auto", 0):
            limits.append(1 / stage.friction)
        if stage.duration and (given.settings.electron_ramps[index].changes or stage.absorbed_energy):
            limits.append(2 * stage.duration / WINDOW)  # It moves the surface, as the atoms do.
        if stage.strains:
            limits.append(_LARGEST_STRAIN / float(np.abs(stage.velocity_gradient).max()))
        free = longest if substeps == "auto" else max(min(longest, substeps * substep), substep / _SUBSTEP)
        timestep = min([_rounded(free), *limits])
        if stage.duration:
            timestep = stage.duration / max(math.ceil(stage.duration / timestep - 1e-9), 1)
    if substeps == "auto":
        substeps = 1 if timestep <= substep / _SUBSTEP else min(math.ceil(timestep / substep), _MOST_SUBSTEPS)
    quick, slow = (_rounded(max(scales * scale, 5 * timestep)) for scales in (_THERMOSTAT, _BAROSTAT))
    defaults = {"thermostat_time": quick, "barostat_time": slow, "friction": 1 / slow}
    times: dict[str, Any] = {key: value for key, value in defaults.items() if getattr(stage, key) == "auto"}
    return replace(stage, timestep=timestep, substeps=substeps, **times)


def forecast(given: Given, measured: Measurements | None) -> Timetable:
    """The timetable at step 0."""
    if measured is None:
        return Timetable(list(given.settings.schedule))
    indices = range(len(given.settings.schedule))
    temperatures = [max(given.temperatures(index).highest, given.temperature_of_fastest(index)) for index in indices]
    return Timetable([chosen_times(given, measured, measured.motion, *pair) for pair in enumerate(temperatures)])


def steps_between_frames(timetable: Timetable, atoms: int, measured: Measurements | None) -> int:
    """As many as still resolve the vibrations, or more if the trajectory would be too large."""
    phase = max(stage.timestep for stage in timetable.stages) * (measured.motion.frequency if measured else 0.0)
    resolving = math.floor(min(_FRAME_PHASE / (phase or 1e-300), Output().trajectory_every))
    return max(resolving, math.ceil(BYTES_PER_ATOM * atoms * timetable.last_step / _LARGEST_TRAJECTORY), 1)
