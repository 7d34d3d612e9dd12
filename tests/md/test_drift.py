"""How a run tells a drift of its energy from scatter and from a random walk."""

import numpy as np
import pytest
from parmaze.md.drift import DriftWatch, walk_variance


@pytest.mark.parametrize(
    ("slope", "noise", "exceeds"), [(0.5e-5, 1e-4, False), (2e-5, 1e-4, True), (0, 5e-3, False), (0, 0.1, True)]
)
def test_a_drift_or_a_resonance_is_told_from_noise(slope, noise, exceeds):
    watch, verdicts = DriftWatch(), []
    for step, value in enumerate(np.random.default_rng(0).normal(0, noise, 1500)):
        watch = watch.including(slope * step + value)
        verdicts.append(watch.exceeds(1e-3, 0.01, 0.01, 100))
    assert any(verdicts) == exceeds


def test_a_shift_while_the_matter_settles_is_no_drift():
    watch, noise = DriftWatch(), np.random.default_rng(0).normal(0, 1e-4, 1000)
    values = 0.02 * np.exp(-np.arange(1000) / 30) + noise
    assert not any((watch := watch.including(value)).exceeds(1e-3, 0.01, 0.01, 100) for value in values)


def test_a_watch_knows_a_loss_from_a_gain():
    assert DriftWatch((), (0.0, -1.0), 0.1).falls
    assert not DriftWatch((), (0.0, 1.0), 0.1).falls
    assert not DriftWatch((), (0.0, -1.0), 1.0).falls


def test_a_random_walk_is_seldom_taken_for_a_drift():
    """In a block it goes twice as far as the allowed drift, as in a small cell of liquid lithium."""

    def alarms(seed):
        watch, walk = DriftWatch(), np.random.default_rng(seed).normal(0, 2.5e-4, 4000).cumsum()
        return any((watch := watch.including(value)).exceeds(1e-3, 0.01, 0.01, 100) for value in walk)

    assert sum(map(alarms, range(50))) <= 8


def test_a_walk_is_measured_beneath_a_slope_and_a_larger_scatter():
    random = np.random.default_rng(0)
    blocks = random.normal(0, 0.5, (3000, 100)).cumsum(axis=1) + random.normal(0, 2, (3000, 100)) + np.arange(100)
    assert np.mean([walk_variance(block) for block in blocks]) == pytest.approx(0.25, rel=0.05)


def _kicked_gas(heating, seed):
    """The energy of 100 free atoms of unit mass at k_B T = 1, which random kicks heat by so much per atom and step."""
    random = np.random.default_rng(seed)
    kicks = random.normal(0, np.sqrt(2 * heating / 3), (3000, 300))
    return ((random.normal(size=300) + kicks.cumsum(axis=0)) ** 2).sum(axis=1) / 2


@pytest.mark.parametrize(("heating", "least", "most"), [(0.6, 0, 1), (2.5, 15, 20)])
def test_the_wandering_shows_a_heating_that_it_hides(heating, least, most):
    """The gain over these 3,000 steps is hardly more than the distance that the energy wanders."""

    def alarms(seed):
        watch, energies = DriftWatch(), _kicked_gas(heating * 1e-5, seed)
        return any((watch := watch.including(value)).exceeds(1e-3, 0.01, 1.0, 100) for value in energies)

    assert least <= sum(map(alarms, range(20))) <= most


def test_a_watch_is_restored_from_a_checkpoint_without_walks():
    assert DriftWatch.from_lists([1.0], [2.0], 3.0) == DriftWatch((1.0,), (2.0,), 3.0, ())
