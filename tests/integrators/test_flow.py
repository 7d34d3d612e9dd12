"""Flow is not heat: for the temperature, the pressure and every thermostat."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.flow import Parcels, Slices
from parmaze.integrators.noise import Noise
from parmaze.integrators.state import Conditions, Forces, Particles
from parmaze.setup.first_flow import first_flow

CELL = np.diag([4.0, 4.0, 30.0])


def gas(ensemble, count, slices=1, seed=0, **conditions):
    """Two groups at k_B T = 1, which stream through each other along x."""
    rng, left = np.random.default_rng(seed), np.arange(count) % 3 == 0
    masses, groups = rng.uniform(1, 3, count), {"left": left, "right": ~left}
    parcels = Parcels(count, groups, Slices(2, slices), lambda own: [own])
    particles = Particles(
        masses, np.ones((count, 3), bool), np.arange(count), groups=groups, parcels=parcels, streaming=True
    )
    conditions = Conditions(0.1, noise=Noise(1, 7, count), thermostat_time=1.0, friction=1.0, **conditions)
    integrator = ENSEMBLES[ensemble](particles, conditions, lambda at: Forces(0.0, 0 * at.positions, np.zeros((3, 3))))
    velocities = rng.normal(size=(count, 3)) / np.sqrt(masses)[:, None] + np.outer(np.where(left, -9, 5), [1, 0, 0])
    return integrator, integrator.start(rng.random((count, 3)) @ CELL, velocities, CELL)


@pytest.mark.parametrize("slices", [1, 10])
def test_the_temperature_and_the_pressure_are_right_on_average(slices):
    """With ten slices a parcel has only a few atoms, and the flow takes a third of the degrees of freedom."""
    found = [gas("nve", 60, slices, seed) for seed in range(200)]
    assert np.mean([integrator.temperature(state) for integrator, state in found]) == pytest.approx(1, abs=0.025)
    pressure = np.mean([integrator.pressure_tensor(state) for integrator, state in found], axis=0)
    np.testing.assert_allclose(pressure * np.linalg.det(CELL) / 59, np.eye(3), atol=0.05)


@pytest.mark.parametrize("group", ["all", "left"])
@pytest.mark.parametrize("ensemble", ["csvr", "langevin", "nose-hoover"])
def test_a_thermostat_warms_its_group_and_leaves_the_flow(ensemble, group):
    integrator, first = gas(ensemble, 90, 6, temperature=2.0, thermostat_group=group)
    states, left, masses = [first], integrator.particles.groups["left"], integrator.particles.masses
    for _ in range(1200):
        states.append(integrator.step(states[-1]))
    temperatures = np.array([integrator.temperature(state, group) for state in states[100:]])
    assert temperatures.mean() == pytest.approx(2, rel=0.04)
    degrees = np.mean([integrator.thermal_motion(state, group)[1] for state in states])
    assert temperatures.std() == pytest.approx(2 * np.sqrt(2 / degrees), rel=0.25)
    for members in (left, ~left):
        np.testing.assert_allclose((members * masses) @ (states[-1].velocities - first.velocities), 0, atol=1e-9)
    assert np.array_equal(states[-1].velocities[~left], first.velocities[~left]) == (group == "left")
    assert integrator.conserved(states[-1]) == pytest.approx(integrator.conserved(first), abs=0.05)


@given(st.integers(2, 400), st.integers(0, 1000), st.floats(0, 1e4))
def test_heat_and_one_fast_atom_are_no_flow(count, seed, knock):
    rng = np.random.default_rng(seed)
    velocities = rng.normal(size=(count, 3)) + 3
    velocities[0, 0] += knock
    given = rng.random((count, 3)) @ CELL, CELL, velocities, np.ones(count), np.ones((count, 3), bool), 1.0
    assert count < 60 or first_flow(*given) is None


@pytest.mark.parametrize("heat", [0.0, 1.0])
def test_plates_that_fly_at_each_other_are_a_flow(heat):
    rng = np.random.default_rng(1)
    fractions = rng.random((200, 3)) * [1, 1, 0.3] + np.outer(np.arange(200) % 2, [0, 0, 0.5])
    velocities = heat * rng.normal(size=(200, 3)) + np.outer((-1) ** np.arange(200), [0, 0, 4])
    found = first_flow(fractions @ CELL, CELL, velocities, np.ones(200), np.ones((200, 3), bool), 0.6)
    assert found.axis == 2 and found.temperature == pytest.approx(heat, abs=0.15)
    assert found.with_flow == pytest.approx(heat + 16 / 3, rel=0.1)
