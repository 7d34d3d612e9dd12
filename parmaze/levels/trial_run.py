"""A short run of the sample at the real run's temperature. It displaces the atoms, and measures how they move."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from parmaze.ions.pair_force import CUTOFF_RADII, ForceData, PairFit, PairForce
from parmaze.levels.measurements import Motion, motion_sums
from parmaze.levels.sample import Sample
from parmaze.numerics.arrays import Array
from parmaze.solvers.surface import BornOppenheimerSurface

# The steps that are left to settle. As many more are measured, and together they last about two periods.
_SETTLING = 16
# A step lasts this many time scales.
_STEP = 0.4


class Trial(NamedTuple):
    """What a trial run found."""

    motion: Motion
    pair: PairFit
    frames: list[Array]
    """Two sets of fractional coordinates, some time apart."""
    ffts: float
    """Those of a step, on average."""


def trial_run(surface: BornOppenheimerSurface, sample: Sample, radius: float, temperature: float, short: bool) -> Trial:
    """Velocity Verlet at a constant kinetic energy. A `short` run has half the steps."""
    cell, masses, count = surface.grid.cell, sample.masses[:, None], len(sample.masses)
    kinds, pair = np.unique(sample.numbers)[:, None] == sample.numbers, PairForce(surface.ions, CUTOFF_RADII * radius)
    positions, frames, sums, data = sample.fractions @ cell, [], np.zeros((4, len(kinds))), []
    velocities = np.random.default_rng(0).normal(size=(count, 3)) / np.sqrt(masses)
    if count > 1:
        velocities -= sample.masses @ velocities / masses.sum()
    forces, settling = surface.solve(positions, cell).forces, _SETTLING // 2 if short else _SETTLING
    surface.comm.clock.reset()
    for step in range(2 * settling):
        velocities *= math.sqrt(3 * max(count - 1, 1) * temperature / np.sum(masses * velocities**2))
        h = _STEP * Motion.of(temperature, sums).time_scale(temperature, radius, masses.min()) * (1 if step else 0.1)
        # No force may throw an atom further than a tenth of a radius, however bad the start is.
        h = min(h, math.sqrt(0.2 * radius / max(np.abs(forces / masses).max(), 1e-300)))
        shifts = h * (velocities + h / 2 * forces / masses)
        positions, before = positions + shifts, forces
        forces = surface.solve(positions, cell).forces
        velocities += h / 2 * (before + forces) / masses
        sums = motion_sums(kinds, masses, shifts, before, forces) + (0 if step == settling else sums)
        if step >= settling and step % 2:
            data.append(pair.data(positions, cell, forces))
            frames.append(positions @ surface.grid.inverse_cell)
    total = reduce(ForceData.joined, data)
    fit = PairFit(CUTOFF_RADII * radius, pair.fitted(total), total)
    return Trial(
        Motion.of(temperature, sums), fit, [frames[1], frames[-1]], surface.comm.clock.counts["ffts"] / (2 * settling)
    )
