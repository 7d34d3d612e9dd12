"""Follows a shock's front through a run's profiles. It is where the flow falls most steeply along the axis."""

from typing import NamedTuple

import numpy as np

from parmaze.analysis.profiles import Profiles
from parmaze.numerics.arrays import Array

# In Å: the flow on either side of a front is the mean over this length, which is a few layers of atoms.
WINDOW = 10.0
# A window with less than this part of the usual mass reaches into vacuum.
_FILLED = 0.7
# A front that has lost half its height has met a surface or a release wave.
_FADED = 0.5
# A front is at least this many times higher than the usual step of the flow, which is thermal noise.
_CLEAR = 8.0


class Front(NamedTuple):
    """One front, in the profiles with these indices. Places are in Å and never wrapped, and flows are in km/s."""

    direction: int
    """1 if it runs along the axis, and −1 if against it."""
    indices: Array
    places: Array
    flow_behind: float
    flow_ahead: float

    @property
    def origin(self) -> float:
        return float(self.places[0])


def _front(profiles: Profiles, direction: int) -> Front | None:
    """The front that runs this way, into the thinner matter."""
    density, width = profiles.columns["density_g_cm3"], 2 * profiles.columns["position_A"][0, 0]
    count, momenta = max(round(WINDOW / width), 1), density * np.nan_to_num(profiles.flow)

    def beside(values: Array, side: int) -> Array:
        """The sums over the window below or above the lower face of each slice."""
        return np.sum([np.roll(values, -shift if side > 0 else shift + 1, axis=1) for shift in range(count)], axis=0)

    behind, ahead = beside(density, -direction), beside(density, direction)
    filled = np.minimum(behind, ahead) > _FILLED * np.median(ahead[0][ahead[0] > 0.5 * ahead[0].mean()])
    flows = [beside(momenta, side * direction) / np.maximum(mass, 1e-300) for side, mass in ((-1, behind), (1, ahead))]
    steps = direction * (flows[0] - flows[1])
    if not filled.any():
        return None
    heights = np.where(filled & (behind > ahead), steps, 0.0)
    peaks, rows = heights.argmax(axis=1), np.arange(len(heights))
    usual = np.percentile(heights[rows, peaks], 75)
    if not usual > _CLEAR * np.percentile(np.abs(steps[filled]), 25):
        return None
    # Where the step is at least half its height, its centre is the front's place, to a part of a slice.
    offsets = np.arange(-count, count + 1)
    near = steps[rows[:, None], (peaks[:, None] + offsets) % density.shape[1]]
    near = np.maximum(near - near[:, count : count + 1] / 2, 0)
    places = width * (peaks + near @ offsets / np.maximum(near.sum(axis=1), 1e-300))
    places = np.unwrap(places, period=width * density.shape[1])
    # It is one front while it is high, has whole windows on both sides, and goes on through the matter ahead.
    whole = filled[rows[:, None], (peaks[:, None] + offsets[[count // 2, -1 - count // 2]]) % density.shape[1]].all(
        axis=1
    )
    present = whole & (heights[rows, peaks] > _FADED * usual)
    onward = direction * (np.diff(places) - 10 * flows[1][rows, peaks][1:] * np.diff(profiles.times))
    linked = (
        present[1:]
        & present[:-1]
        & (np.abs(onward - np.median(onward[present[1:]] if present[1:].any() else 0)) < WINDOW)
    )
    starts, ends = np.flatnonzero(np.diff(linked, prepend=False, append=False)).reshape(-1, 2).T
    if not len(starts):
        return None
    longest = np.argmax(ends - starts)
    indices = np.arange(starts[longest], ends[longest] + 1)
    sides = [(peaks[indices] + side * direction * (count // 2)) % density.shape[1] for side in (-1, 1)]
    found = [float(np.median(own[indices, side])) for own, side in zip(flows, sides, strict=True)]
    return Front(direction, indices, places[indices], *found)


def leading_front(profiles: Profiles) -> Front | None:
    """An impact sends one front each way. This is the one that lasts longer."""
    fronts = [front for direction in (1, -1) if (front := _front(profiles, direction))]
    return max(fronts, key=lambda front: len(front.indices), default=None)
