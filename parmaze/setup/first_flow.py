"""Finds whether a structure's own velocities hold a flow, as those of two plates before an impact do."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from parmaze.integrators.flow import Flow, Parcels, Slices
from parmaze.numerics.arrays import Array

# The chance that thermal velocities are taken for a flow.
_CHANCE = 1e-7
# A flow with less than this part of the kinetic energy, such as a faint sound wave in a large cell, stays heat.
_LEAST_SHARE = 0.1


class FirstFlow(NamedTuple):
    """The edge along which it varies, and two values of k_B T: that of the heat, and that of all motion."""

    axis: int
    temperature: float
    with_flow: float


def first_flow(
    positions: Array, cell: Array, velocities: Array, masses: Array, free: Array, filled: float
) -> FirstFlow | None:
    """By Fisher's test: the slices' velocities differ by more than the motion within them explains."""
    kinetic = float(np.sum(free * masses[:, None] * velocities**2)) / 2
    of_drift = float(np.sum((masses @ (free * velocities)) ** 2) / masses.sum()) / 2
    found = []
    for axis in range(3):
        parcels = Parcels(len(masses), {}, Slices.across(axis, cell, len(masses), filled), lambda own: [own])
        flow = Flow.of(*parcels.sums(positions, cell, velocities, masses, free))
        heat, within = float(flow.heat.sum()), float(flow.degrees.sum())
        ordered, between = kinetic - of_drift - heat, float(free.sum()) - within - 3
        if min(within, between) > 0 and ordered - heat * between / within > _LEAST_SHARE * kinetic:
            ratio = ordered * within / (between * max(heat, 1e-30 * kinetic))
            if fdtrc(between, within, ratio) < _CHANCE:
                found.append(FirstFlow(axis, 2 * heat / within, 2 * kinetic / float(free.sum())))
    return min(found, key=lambda flow: flow.temperature, default=None)
