"""The policy's decisions on made-up series, for 108 atoms of liquid aluminium at 1000 K."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from parmaze.input.load import load_settings
from parmaze.levels.balance import BLOCK, WINDOW, Scatter, least_temperature
from parmaze.levels.given import Given, Potentials
from parmaze.levels.grid_search import GridError
from parmaze.levels.measure import Request
from parmaze.levels.measurements import Measurements, Motion, Temperatures
from parmaze.levels.policy import Seen, Watch, decide
from parmaze.levels.times import allowed_drift, forecast
from parmaze.units import AMU, ANGSTROM, EV, FS, KELVIN

ATOMS, HEAT, FORCE, CELL = 108, 1000 * KELVIN, 0.7 * EV / ANGSTROM, 12.7 * ANGSTROM * np.eye(3)
MOTION = Motion(HEAT, FORCE, 1 / (23 * FS))
MEASURED = Measurements(
    *("fast", CELL.tolist(), Temperatures(HEAT, HEAT, 0.0), 1.65 * ANGSTROM, MOTION, FORCE),
    *(GridError((30, 30, 30), force=0.02 * FORCE), {}, SimpleNamespace(misfit=0.05)),
)


class Policy:
    """It is fed as a run would feed it. Changes of the energy are in units of the promise for one step."""

    def __init__(self, solver=(), stages=({},), atoms=ATOMS, **dynamics):
        sections = {"pseudopotentials": {"Al": "goodwin"}, "accuracy": {"level": "fast"}, "solver": dict(solver)}
        sections |= {"dynamics": {"ensemble": "csvr", "temperature": 1000, "steps": 10_000} | dynamics}
        settings = load_settings(sections | {"stages": list(stages)})
        model = SimpleNamespace(counts={"Al": atoms}, pseudopotentials={"Al": SimpleNamespace(valence=3)}, vacuum=False)
        self.given = Given(settings, model, Potentials(), 27 * AMU, 0.0)
        self.timetable, self.watch = forecast(self.given, MEASURED), Watch()
        self.first_step, self.step, self.said = self.timetable.stage.timestep, 0, []
        self.promise = allowed_drift(self.given, MEASURED, HEAT) * atoms * self.first_step

    def sees(self, cell=CELL, motion=MOTION, age=WINDOW, starts_stage=False, swing=0.0, hottest=0.0, power=0.0):
        seen = Seen(self.timetable, self.step, starts_stage, cell, motion, age, swing, hottest, power=power)
        decision = decide(self.given, MEASURED, self.watch, seen)
        self.watch, self.timetable = decision.watch, decision.timetable
        self.said += [decision.warning[1]] if decision.warning else []
        return decision

    def follows(self, energies, work=0.0):
        """Until its first cure. Each block has a probe, which finds this `work`."""
        for block in np.reshape(energies, (-1, BLOCK)) * self.promise:
            self.step += BLOCK
            self.watch = self.watch.with_block(block.mean(), 0).with_probe(
                work * self.promise, (self.promise / 10) ** 2, BLOCK
            )
            if self.sees().warning:
                break
        return self

    @property
    def step_ratio(self):
        return self.timetable.stage.timestep / self.first_step


STEPS = np.arange(1600)


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(STEPS))


@pytest.mark.parametrize(("slope", "size", "cured"), [(0.5, 10, False), (2, 10, True), (-2, 10, True), (0, 300, False)])
def test_a_drift_is_told_from_scatter(slope, size, cured):
    policy = Policy().follows(slope * STEPS + noise(size))
    assert policy.said == ["so the time step is shortened"] * cured
    assert policy.step_ratio == pytest.approx(0.8 if cured else 1, abs=0.04)


@pytest.mark.slow
def test_a_long_runs_wandering_is_not_taken_for_a_drift():
    """Each false alarm would slow the rest of the run."""
    policy = Policy(steps=100_000).follows(np.cumsum(np.random.default_rng(0).normal(0, 15, 80_000)))
    assert (policy.step, policy.watch.tightening) == (80_000, 1)


def test_a_settling_is_no_drift_and_hides_none():
    settling = 2000 * np.exp(-STEPS / 30) + noise(10)
    assert not Policy().follows(settling).said
    assert (policy := Policy().follows(settling + 3 * STEPS)).said and policy.step < 500


def kicked_gas(heating, seed):
    """The energy of free atoms, which random kicks heat by so many promises."""
    random, promise = np.random.default_rng(seed), Policy().promise / HEAT
    kicks = random.normal(0, np.sqrt(2 * heating * promise / (3 * ATOMS)), (3200, 3 * ATOMS))
    return ((random.normal(size=3 * ATOMS) + kicks.cumsum(axis=0)) ** 2).sum(axis=1) / (2 * promise)


@pytest.mark.parametrize(("heating", "least", "most"), [(0.4, 0, 1), (4, 15, 20)])
def test_the_wandering_shows_a_heating_that_it_hides(heating, least, most):
    assert least <= sum(bool(Policy().follows(kicked_gas(heating, seed)).said) for seed in range(20)) <= most


def test_the_work_of_loose_solves_is_cut_after_one_probe_and_relaxed_when_it_has_stopped():
    policy = Policy()
    policy.watch = policy.watch.with_probe(-500 * policy.promise, (20 * policy.promise) ** 2, 1)
    assert policy.sees().watch.tightening < 0.2 and policy.watch.probe_after == 1
    assert policy.follows(np.zeros(4000)).watch.tightening == 1
    assert (policy.said, policy.step_ratio) == ([], 1)


@pytest.mark.parametrize(("share", "tightened"), [(0.002, False), (0.02, True)])
def test_the_solves_may_lose_a_small_part_of_a_pistons_work(share, tightened):
    policy = Policy()
    policy.watch = policy.watch.with_probe(work := 500 * policy.promise, (20 * policy.promise) ** 2, WINDOW)
    assert (policy.sees(power=work / share / policy.timetable.stage.timestep).watch.tightening < 1) == tightened


@pytest.mark.parametrize(("steps", "tightened"), [(26, False), (100, True)])
def test_a_million_atoms_are_tightened_for_lasting_work_and_not_for_that_of_their_start(steps, tightened):
    """From step 9 to step 34, the solves of liquid aluminium do 1.3 times the work that the level promises."""
    policy = Policy(atoms=10**6)
    for _ in range(steps):
        policy.watch = policy.watch.with_probe(1.3 * policy.promise, (0.04 * policy.promise) ** 2, 1)
        policy.sees()
    assert (policy.watch.tightening < 1) == tightened


def test_a_shear_keeps_the_grid_of_its_longest_edges():
    """The two cells have one volume."""
    sheared, leaning = Policy(strain_rate={"xy": "1e11 1/s"}), CELL @ [[1, 0, 0], [0.4, 1, 0], [0, 0, 1]]
    assert sheared.sees(cell=leaning).request
    sheared.watch = Watch(failed=Request.behind(MEASURED)._replace(cell=leaning.tolist()))
    assert not sheared.sees(cell=CELL).request


def test_work_that_chance_explains_changes_nothing():
    """A run of 10,000 steps has about 160 probes."""
    policy = Policy()
    for work in noise(30 * policy.promise)[:160]:
        policy.watch = policy.watch.with_probe(work, (30 * policy.promise) ** 2, policy.watch.probe_after)
        assert policy.sees().watch.tightening == 1


def test_a_drift_that_the_solves_work_explains_tightens_them_for_good():
    policy = Policy().follows(3 * STEPS + noise(10), work=3)
    assert policy.step_ratio == 1 and policy.watch.tightening < 0.5
    policy = Policy()
    policy.watch = policy.watch.with_probe(0.0, (100 * policy.promise) ** 2, 1)  # It cannot rule them out.
    policy.follows(np.minimum(3 * STEPS, 600) + noise(10))
    assert policy.follows(np.zeros(4000)).watch.tightening < 0.5 and (policy.said, policy.step_ratio) == ([], 1)


def test_a_slow_drift_shows_through_a_large_bounded_error():
    assert Policy().follows(4 * STEPS + noise(300)).said


@pytest.mark.parametrize(
    ("keys", "slope", "advice"),
    [({"timestep": 10}, 5, "timestep may be too long"), ({"solver": {"tolerance": 1e-3}}, -5, "may be too loose")],
)
def test_a_key_of_the_users_is_never_changed(keys, slope, advice):
    policy = Policy(**keys).follows(slope * STEPS + noise(10))
    assert advice in policy.said[0] and (policy.step_ratio, policy.watch.tightening) == (1, 1)


def test_a_cure_survives_new_measurements_and_the_next_stage():
    policy = Policy(stages=[{}, {}]).follows(3 * STEPS + noise(10))
    assert policy.sees(cell=1.05 * CELL).request and not policy.sees(age=0).request
    policy.step, policy.timetable = policy.timetable.end, policy.timetable.next_stage()
    policy.sees(starts_stage=True)
    assert policy.step_ratio == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize(
    ("seen", "renews"),
    [
        ({"cell": 1.015 * CELL}, False),
        ({"cell": 1.04 * CELL}, True),
        ({"cell": 1.04 * CELL, "age": BLOCK}, False),
        ({"cell": 1.04 * CELL, "swing": 0.05}, False),
        ({"cell": 1.3 * CELL, "age": BLOCK}, True),
        ({"motion": MOTION._replace(force=0.6 * FORCE)}, True),
        ({"motion": MOTION._replace(force=0.9 * FORCE)}, False),
        ({"motion": MOTION._replace(force=2 * FORCE)}, True),
    ],
)
def test_only_a_state_that_has_truly_changed_is_measured_again(seen, renews):
    assert bool(Policy().sees(**seen).request) == renews


def test_a_coarser_grid_is_not_sought_for_the_last_few_steps():
    assert not Policy(steps=300).sees(motion=MOTION._replace(force=2 * FORCE)).request


@pytest.mark.parametrize(("faster", "ratio"), [(1.15, 1), (1.5, 1 / 1.5)])
def test_only_a_large_change_of_the_motion_changes_the_step(faster, ratio):
    policy = Policy()
    policy.sees(motion=MOTION._replace(frequency=faster * MOTION.frequency))
    assert policy.step_ratio == pytest.approx(ratio, abs=0.03)


def test_one_fast_atom_shortens_the_step_at_once_and_until_it_has_slowed():
    policy = Policy()
    policy.sees(age=1, hottest=least_temperature(HEAT, 100 * EV, ATOMS))
    assert policy.step_ratio < 0.2
    policy.sees()
    assert policy.step_ratio == 1


@pytest.mark.parametrize("atoms", [2, 100, 5000])
def test_thermal_atoms_are_not_taken_for_hotter_ones(atoms):
    energies = np.random.default_rng(atoms).gamma(1.5, size=(500, atoms))
    assert 0.6 < max(least_temperature(2 / 3 * one.mean(), one.max(), atoms) for one in energies) < 1.25


def test_a_stage_keeps_its_duration_when_its_step_changes():
    policy = Policy(stages=[{"duration": "10 ps"}])
    policy.step = 100
    policy.sees(motion=MOTION._replace(frequency=1.7 * MOTION.frequency))
    assert policy.step_ratio < 0.7 and policy.timetable.time(policy.timetable.end) == pytest.approx(10_000 * FS)


def test_a_coarse_grid_shortens_the_step():
    given = Policy().given
    coarse = replace(MEASURED, grid=GridError((48, 48, 48), force=0.02 * FORCE))
    assert forecast(given, coarse).stage.timestep < 0.8 * Policy().first_step


@pytest.mark.parametrize(("change", "exchange", "jumps"), [(0.02, 0.3, False), (1, 0.3, True), (1, 100, False)])
def test_a_jump_stands_out_from_the_scatter_and_from_the_energy_that_moves(change, exchange, jumps):
    scatter = Scatter()
    for usual in noise(0.005 * EV):
        assert not scatter.is_jump(usual, 0.0, HEAT, ATOMS)
        scatter = scatter.including(usual)
    assert scatter.is_jump(change * EV, exchange * EV, HEAT, ATOMS) == jumps
