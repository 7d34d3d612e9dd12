"""The energy's balance: what the conserved quantity and the solves' measured work prove, beyond their noise."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from parmaze.numerics.arrays import Array

# The steps of a block, which last about one and a half vibrations. The mean of a block hides their bounded error.
BLOCK = 16
# After this many steps a mean is as good as it gets. Older steps then fade.
WINDOW = 8 * BLOCK
# The drift is tested over at most this many blocks.
KEPT_BLOCKS = 2 * WINDOW
# The chance that one test takes noise for a finding. A run makes thousands of tests, but most are nearly alike.
_CHANCE = 1e-4
_DEVIATIONS = float(-stdtrit(math.inf, _CHANCE))
# Over √N k_B T, by which the energy fluctuates: the usual change of the conserved quantity in a step at `fast`.
_USUAL_CHANGE = 0.02


def faded(mean: Any, value: Any, age: int) -> Any:
    """A mean over about the last half of `age` steps, or of the window, with one more value."""
    return mean + (value - mean) / (1 + min(age, WINDOW) / 2)


def least_temperature(temperature: float, fastest: float, atoms: int) -> float:
    """A lower bound on the true k_B T, from the velocities of a single step.

    `temperature` is that step's own, which fluctuates. `fastest` is the largest kinetic energy of an atom.
    """
    return max(temperature / (1 + _DEVIATIONS * math.sqrt(2 / (3 * atoms))), fastest / math.log(atoms / _CHANCE))


class Scatter(NamedTuple):
    """The mean square of the conserved quantity's changes in the last steps. Every run keeps it."""

    square: float = 0.0
    steps: int = 0

    def including(self, change: float) -> "Scatter":
        return Scatter(faded(self.square, change**2, self.steps), self.steps + 1)

    def is_unusual(self, change: float) -> bool:
        return abs(change) > _DEVIATIONS * math.sqrt(self.square)

    def is_jump(self, change: float, exchange: float, temperature: float, atoms: int) -> bool:
        """Whether a change is far beyond the usual ones and matters, or is too large for any run.

        `exchange` is the change of the potential energy. The fewer steps the scatter has seen, the less it is trusted.
        """
        square = (change / (_USUAL_CHANGE * (math.sqrt(atoms) * temperature + abs(exchange)))) ** 2
        return square > WINDOW or (square > max(WINDOW / (self.steps + 1), 1) and self.is_unusual(change / 2))


@cache
def _student(count: int, blocks: int) -> float:
    """A run has more short stretches than long ones, so each of them is given less chance."""
    return float(-stdtrit(count - 1, _CHANCE * count * blocks / KEPT_BLOCKS))


def _means_and_bounds(values: Array, blocks: int = 1) -> tuple[Array, Array]:
    """The mean of the last 2, 3, 4, … values, which are each of so many blocks, and how far each mean may be off.

    So a shift while the matter settles widens only the bounds of the stretches that hold it.
    """
    counts, newest_first = np.arange(1, len(values) + 1), values[::-1]
    means, squares = np.cumsum(newest_first) / counts, np.cumsum(newest_first**2) / counts
    # Neighbouring changes of a random walk's means are correlated, so their sum has 3/2 times the variance.
    errors = np.sqrt(1.5 * np.maximum(squares - means**2, 0)[1:] / counts[:-1])
    return means[1:], errors * [_student(count, blocks) for count in counts[1:].tolist()]


def proven_drift(means: Sequence[float]) -> float:
    """The least change per step, up or down, that these means of the conserved quantity over blocks prove.

    Means over four blocks hide more of the bounded error, so they show a slow drift sooner.
    """
    proven = [0.0]
    for blocks in (1, 4):
        longer = np.reshape(means[len(means) % blocks :], (-1, blocks)).mean(axis=1)
        slopes, bounds = _means_and_bounds(np.diff(longer), blocks)
        proven += list(np.sign(slopes) * np.maximum(np.abs(slopes) - bounds, 0) / (blocks * BLOCK))
    return float(max(proven, key=abs))


def proven_kicks(means: Sequence[float], temperature: float) -> float:
    """The least gain per step from random kicks, which the energy's wandering proves long before its slope does.

    By the fluctuation-dissipation relation, the gain is the variance that the random walk gains, over 2k_BT. Two
    changes of the means that are two blocks apart differ by the variance of 4/3 blocks, whatever the slope is.
    """
    changes = np.diff(means)
    gains, bounds = _means_and_bounds(0.75 * (changes[2:] - changes[:-2]) ** 2 / (2 * temperature))
    return float(np.minimum(gains - bounds, _means_and_bounds(changes[2:])[0]).max(initial=0)) / BLOCK


def harmless_work(temperature: float, atoms: int, allowed: float) -> float:
    """The total work that the solves' errors may do on the atoms before it counts as a drift.

    It is one step's usual error, plus the work `allowed` in each of `WINDOW` steps. That second part matters in a large
    cell, where even the brief work of a run's first steps stands out from the noise. Those do up to half of it.
    """
    return _USUAL_CHANGE * math.sqrt(atoms) * temperature + WINDOW * allowed


def work_bounds(probes: Sequence[Sequence[float]], harmless: float) -> tuple[float, float]:
    """The least and the most that the solves' work in a step can be, without its sign.

    A probe is the work δF·v h of one step's force error δF, the variance that chance would give that, and the steps
    since the probe before.
    """
    work, variance, steps = np.reshape(probes, (-1, 3))[::-1].T
    work, doubt = np.abs(np.cumsum(steps * work)), _DEVIATIONS * np.sqrt(np.cumsum(steps**2 * variance))
    least = (work - doubt - harmless) / np.cumsum(steps)
    return float(least.max(initial=0)), float((work + doubt)[-1] / steps.sum()) if len(steps) else math.inf


def steps_to_next_probe(probes: Sequence[Sequence[float]], allowed: float, harmless: float) -> int:
    """Probes grow rare. But if the last few suggest more work than is `allowed`, one comes before it does harm."""
    work, variance, steps = np.reshape(probes, (-1, 3))[::-1].T
    if not len(steps):
        return 1
    sums, doubts = np.abs(np.cumsum(work[:BLOCK])), 2 / 3 * _DEVIATIONS * np.sqrt(np.cumsum(variance[:BLOCK]))
    rates = (sums / np.arange(1, len(sums) + 1))[sums > doubts]
    usual = np.clip(steps.sum(), BLOCK // 2, WINDOW) // 2
    return int(np.clip(harmless / rates.max(), 1, usual) if (rates > allowed).any() else usual)
