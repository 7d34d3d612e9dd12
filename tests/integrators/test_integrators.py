"""The integrators on forces whose statistics are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.noise import Noise, thermal_velocities
from parmaze.integrators.state import Conditions, Forces, Particles
from parmaze.numerics.philox import philox


def springs(positions, cell):
    """An Einstein crystal of unit stiffness."""
    return Forces(np.sum(positions**2) / 2, -positions)


def ideal_gas(positions, cell):
    return Forces(0.0, 0 * positions, np.zeros((3, 3)))


_WAVES = 2 * np.pi * np.array([[1, 1, 0], [0, 1, 1], [1, 0, 1], [1, 0, 0]])


def stirred_gas(positions, cell):
    """Its potential depends on fractional coordinates alone. So it has no stress, and yet mixes the motions."""
    waves = np.linalg.inv(cell) @ _WAVES.T
    phases = (positions[:, None] - positions) @ waves
    return Forces(0.1 * np.cos(phases).sum(), 0.2 * np.sin(phases).sum(axis=1) @ waves.T, np.zeros((3, 3)))


def elastic_chain(positions, cell):
    """Anharmonic bonds between successive atoms, in a cell that resists any strain."""
    bonds = np.diff(positions, axis=0)
    squares, strain = (bonds**2).sum(axis=1, keepdims=True), cell.T @ cell - 4 * np.eye(3)
    pull = np.pad((1 + squares) * bonds, ((1, 1), (0, 0)))
    derivative = pull[1:-1].T @ bonds + 4 * strain @ cell.T @ cell
    energy = np.sum(squares / 2 + squares**2 / 4) + np.sum(strain**2)
    return Forces(energy, np.diff(pull, axis=0), derivative / np.linalg.det(cell))


def first_velocities(masses, free, temperature, seed):
    return thermal_velocities(masses, free, np.arange(len(masses)), lambda sums: sums, temperature, seed)


def assert_gamma(values, shape, scale):
    """By Kolmogorov and Smirnov, on enough values to tell it from one that is a sixth hotter."""
    assert stats.kstest(values, stats.gamma(shape, scale=scale).cdf).pvalue > 0.003
    assert stats.kstest(values, stats.gamma(shape, scale=7 / 6 * scale).cdf).pvalue < 0.003
    assert np.var(values) == pytest.approx(shape * scale**2, rel=0.25)


def simulate(ensemble, field, steps, atoms=20, free=None, **conditions):
    masses = np.linspace(1, 2, atoms)
    free = np.ones((atoms, 3), bool) if free is None else free
    conditions = {"temperature": 0.5, "thermostat_time": 1.0, "barostat_time": 3.0, "pressure": 1.0} | conditions
    conditions |= {"cell": "z", "own": {"shock_speed": 3.0}} if ensemble == "msst" else {}
    particles = Particles(masses, free, np.arange(atoms))
    integrator = ENSEMBLES[ensemble](
        particles, Conditions(noise=Noise(1, 7, atoms), **conditions), lambda at: field(at.positions, at.cell)
    )
    positions = np.random.default_rng(5).normal(0, 0.3, (atoms, 3))
    states = [integrator.start(positions, first_velocities(masses, free, 0.5, 1), 2 * np.eye(3))]
    for _ in range(steps):
        states.append(integrator.step(states[-1]))
    return integrator, states


def assert_mean(values, expected):
    """Within four standard errors, which must themselves be under 3%."""
    blocks = [block.mean() for block in np.array_split(np.array(values), 11)[1:]]
    error = np.std(blocks, ddof=1) / np.sqrt(10)
    assert error < 0.03 * expected
    assert abs(np.mean(blocks) - expected) < 4 * error


def test_verlet_follows_an_oscillator():
    _, states = simulate("nve", springs, 1000, timestep=0.002)
    omega = np.linspace(1, 2, 20)[:, None] ** -0.5
    exact = states[0].positions * np.cos(2 * omega) + states[0].velocities / omega * np.sin(2 * omega)
    np.testing.assert_allclose(states[-1].positions, exact, atol=2e-6)


@pytest.mark.parametrize(
    ("ensemble", "options"),
    [
        ("nve", {}),
        ("nose-hoover", {}),
        ("npt", {}),
        *((name, {"cell": cell}) for name in ("npt", "nph") for cell in ("full", "z", "xy")),
        ("nph", {}),
        ("csvr", {"thermostat_time": 1e9}),
    ],
)
def test_the_conserved_quantity_is_so_to_second_order(ensemble, options):
    spreads = []
    for steps in (200, 400):
        integrator, states = simulate(ensemble, elastic_chain, steps, timestep=4 / steps, **options)
        spreads.append(np.ptp([integrator.conserved(state) for state in states]))
    assert spreads[0] / spreads[1] == pytest.approx(4, rel=0.05)
    sheared = np.abs(states[-1].cell - states[-1].cell[0, 0] * np.eye(3)).max() > 1e-6
    assert sheared == ("cell" in options)
    if options.get("cell", "full") != "full":
        assert np.array_equal(states[-1].cell != states[0].cell, np.diag([axis in options["cell"] for axis in "xyz"]))


def test_langevin_samples_the_canonical_ensemble():
    integrator, states = simulate("langevin", springs, 8000, timestep=0.1, friction=0.5)
    assert_mean([integrator.temperature(state) for state in states], 0.5)
    assert_mean([state.potential for state in states], 60 * 0.5 / 2)


def test_langevin_diffuses_as_einstein_says():
    integrator, states = simulate("langevin", ideal_gas, 500, 2000, timestep=0.1, friction=2.0)
    spread = integrator.masses * (states[-1].positions - states[0].positions) ** 2
    assert spread.mean() == pytest.approx(2 * 0.5 / 2.0 * (50 - 1 / 2.0), rel=0.06)


@pytest.mark.parametrize(("ensemble", "degrees"), [("nose-hoover", 21), ("csvr", 21), ("langevin", 24), ("npt", 21)])
@pytest.mark.slow
def test_the_kinetic_energy_has_its_canonical_distribution(ensemble, degrees):
    integrator, states = simulate(ensemble, elastic_chain, 12_000, 8, timestep=0.04, thermostat_time=0.4, friction=1.0)
    assert_gamma([state.kinetic for state in states[500::30]], degrees / 2, 0.5)
    assert np.std([integrator.conserved(state) for state in states]) < 0.2 * np.std([state.kinetic for state in states])


@pytest.mark.parametrize("cell", ["isotropic", "z"])
@pytest.mark.slow
def test_npt_gives_a_gas_its_distribution_of_volumes(cell):
    """With the centre of mass at rest it is Ω^(N−1) exp(−PΩ/T). Without MTK's terms the power would be off by one."""
    _, states = simulate(
        "npt", stirred_gas, 12_000, 4, timestep=0.08, thermostat_time=1.0, barostat_time=1.0, cell=cell, pressure=0.1
    )
    assert_gamma([state.volume for state in states[500::25]], 4, 0.5 / 0.1)


@pytest.mark.slow
def test_nph_shares_out_its_enthalpy_as_the_ensemble_does():
    """What the potential leaves goes to K, PΩ and the cell, by a Dirichlet distribution of 9/2, 4 and 1/2."""
    integrator, states = simulate("nph", stirred_gas, 20_000, 4, timestep=0.08, barostat_time=0.3, pressure=0.3)
    parts = np.array([(s.kinetic, 0.3 * s.volume, integrator.cell_kinetic(s)) for s in states[500::40]])
    for fraction, weight in zip((parts / parts.sum(axis=1, keepdims=True)).T, (4.5, 4, 0.5), strict=True):
        assert stats.kstest(fraction, stats.beta(weight, 9 - weight).cdf).pvalue > 0.003
        assert stats.kstest(fraction, stats.beta(weight + 0.5, 8.5 - weight).cdf).pvalue < 0.003


def test_a_net_momentum_is_no_heat():
    integrator, (state,) = simulate("nve", ideal_gas, 0, timestep=0.1)
    assert integrator.temperature(integrator.with_velocities(state, state.velocities + 0.3)) == pytest.approx(0.5)


@pytest.mark.parametrize("ensemble", ["nose-hoover", "csvr", "langevin"])
def test_one_free_atom_among_fixed_ones_gets_warm(ensemble):
    free = np.arange(5)[:, None] == [0, 0, 0]
    integrator, states = simulate(ensemble, springs, 4000, 5, free, timestep=0.1, friction=1.0)
    assert np.mean([integrator.temperature(state) for state in states]) == pytest.approx(0.5, rel=0.2)


@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_fixed_coordinates_stay_fixed(ensemble):
    free = np.ones((20, 3), bool)
    free[:3] = False
    _, states = simulate(ensemble, elastic_chain, 30, free=free, timestep=0.02, friction=1.0)
    first, last = (state.positions @ np.linalg.inv(state.cell) for state in (states[0], states[-1]))
    assert np.array_equal(np.abs(last - first) > 1e-12, free)


@given(seed=st.integers(0, 2**63 - 1), atoms=st.integers(2, 40))
def test_first_velocities_have_the_temperature_and_no_momentum(seed, atoms):
    masses = np.linspace(1, 30, atoms)
    velocities = first_velocities(masses, np.ones((atoms, 3), bool), 0.7, seed)
    assert np.abs(masses @ velocities).max() < 1e-12
    assert np.sum(masses @ velocities**2) == pytest.approx(0.7 * (3 * atoms - 3))


def test_noise_is_independent_between_steps_seeds_and_starts():
    keys = [(1, 1, 0), (1, 1, 1), (2, 1, 0), (1, 2, 0)]
    draws = np.vstack(
        [Noise(seed, start, 7000).of_atoms(step, np.arange(7000)).reshape(2, -1) for seed, start, step in keys]
    )
    assert np.abs(np.cov(draws) - np.eye(8)).max() < 0.04
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.003


@pytest.mark.parametrize("digest", [None, 5])
def test_an_atoms_noise_does_not_depend_on_its_company(digest):
    noise = Noise(3, digest, 50)
    assert np.array_equal(noise.of_atoms(4, np.arange(20, 31)), noise.of_atoms(4, np.arange(50))[:, 20:31])


def test_philox_is_numpys():
    theirs = np.random.Philox(key=np.array([5, 6], np.uint64), counter=[0, 2, 3, 4]).random_raw(4)
    assert list(philox(*np.array([5, 6, 1, 2, 3, 4], np.uint64))) == theirs.tolist()
