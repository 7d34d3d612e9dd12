"""What a run does when its matter changes, or its energy drifts or jumps. All triggers but the last are real."""

import json
from itertools import count
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk, fcc100
from support.launch import parmaze, thermo

from parmaze import Parmaze
from parmaze.solvers.predictors.block_mean import BlockMean

LIQUID = """\
[system]
composition = "Al"
atoms = 8
density = "2.4 g/cm3"
[pseudopotentials]
Al = "goodwin"
[functional]
kinetic = "wt"
[accuracy]
level = "fast"
[dynamics]
ensemble = "csvr"
temperature = 1000
steps = 10
"""
ALUMINIUM = {"Al": "goodwin"}


@pytest.fixture(autouse=True)
def liquid(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.toml").write_text(LIQUID)


def use_structure(atoms, sections):
    atoms.write("atoms.xyz", write_info=False)
    Path("in.toml").write_text(f'[system]\nstructure = "atoms.xyz"\n[pseudopotentials]\nAl = "goodwin"\n{sections}')


def test_a_strained_cell_is_measured_again_but_seldom(cli):
    first = cli.json("check", "in.toml")
    keys = "dynamics.ensemble=npt", "dynamics.pressure=60 GPa", "dynamics.steps=300"
    cli("run", "in.toml", *keys)
    assert thermo()["volume_A3"][-1] < 0.75 * first["volume_A3"] and 1 <= cli.out.count("the grid is") <= 4
    summary = json.loads(Path("out/summary.json").read_text())
    assert summary["accuracy"]["rms_force_eV_per_A"] > 1.3 * first["accuracy"]["rms_force_eV_per_A"]
    last = ase.io.read("out/final.xyz")
    with Parmaze(
        pseudopotentials=ALUMINIUM, functional=summary["input"]["functional"], grid={"cutoff": "60 Ha"}
    ) as fine:
        true = fine.get_forces(last)
    assert np.linalg.norm(last.get_forces() - true) < 0.03 * np.linalg.norm(true)


def test_a_run_outlives_a_trial_run_that_fails(cli):
    """The sample is at once at a target that this weak thermostat never reaches, and where wgc has no minimum."""
    crystal = bulk("Al", a=4.0, cubic=True).repeat((2, 1, 1))
    stages = "[[stages]]\ntemperature = 100\n[[stages]]\ntemperature = 50000\nsteps = 600\nthermostat_time = 1e9\n"
    use_structure(crystal, LIQUID[LIQUID.index("[functional]") :].replace('"wt"', '"wgc"') + stages)
    summary = cli.json("run", "in.toml")
    assert [text[:29] for text in summary["warnings"] if "trial" in text] == ["at step 10 a trial run failed"]
    assert summary["step"] == 610 and np.ptp(thermo()["conserved_eV"]) < 0.005


@pytest.mark.slow
def test_a_drift_is_cured_and_the_cure_survives_a_stage_and_a_resume(cli):
    """A guess that lags behind the atoms makes loose solves a friction."""
    Path("in.toml").write_text(LIQUID + "[[stages]]\nsteps = 2000\n[[stages]]\ntemperature = 1500\n")
    first = cli.json("check", "in.toml")["accuracy"]["tolerance"]
    summary = cli.json("run", "in.toml", "solver.predictor=1")
    assert summary["accuracy"]["tolerance"] < 0.5 * first and summary["warnings"] == []
    resumed = cli.json("run", "in.toml", "solver.predictor=1", "dynamics.steps=14", "--resume")
    assert resumed["step"] == 2014 and thermo()["residual"][-14:].max() < 0.5 * first


def test_a_drift_from_the_users_tolerance_is_named_and_the_key_is_kept(cli):
    summary = cli.json("run", "in.toml", "solver.tolerance=0.01", "solver.predictor=1", "dynamics.steps=200")
    assert any("solver.tolerance may be too loose" in text for text in summary["warnings"])
    assert summary["accuracy"]["tolerance"] == 0.01


def collision(speed, sections):
    """One atom of a crystal flies at its neighbour, at this speed in km/s."""
    atoms = bulk("Al", a=4.0, cubic=True).repeat((2, 1, 1))
    atoms.rattle(0.02, seed=1)
    atoms.set_velocities(np.outer(np.arange(8) == 0, [0, 0.5**0.5, 0.5**0.5]) * speed * 0.01 / units.fs)
    use_structure(atoms, f'[functional]\nkinetic = "lkt"\n{sections}')


@pytest.mark.parametrize(
    ("speed", "step", "ranks"),
    [(20, 6, 0), *(pytest.param(12, 16, ranks, marks=pytest.mark.slow) for ranks in (1, 2, 3, 4))],
)
def test_a_step_that_jumps_is_made_again_without_any_level(speed, step, ranks):
    collision(speed, f"[grid]\nshape = [32, 16, 16]\n[dynamics]\ntimestep = {step}\nsteps = 6\n")
    _, said = parmaze(ranks, "run", "in.toml")
    assert said.count("jumps by") == 1 and "shorten dynamics.timestep" in said and "made again" in said
    assert np.abs(np.diff(thermo()["conserved_eV"])).max() < 0.1 * thermo()["kinetic_eV"][0]


def test_the_step_follows_one_fast_atom(cli):
    collision(30, '[accuracy]\nlevel = "fast"\n[dynamics]\nduration = "20 fs"\n')
    assert cli.json("run", "in.toml")["warnings"] == []
    assert np.abs(thermo()["conserved_eV"] - thermo()["conserved_eV"][0]).max() < 0.01 * thermo()["kinetic_eV"][0]


def test_a_jump_that_stays_is_blamed_on_the_step(cli):
    collision(20, "[grid]\nshape = [32, 16, 16]\n[dynamics]\ntimestep = 40\nsteps = 1\n")
    assert "the atoms move too far in a step; shorten dynamics.timestep" in cli("run", "in.toml")


def test_a_jump_that_stays_is_blamed_on_the_tolerance(cli):
    collision(3, "[grid]\nshape = [32, 16, 16]\n[solver]\ntolerance = 0.3\n[dynamics]\ntimestep = 2\nsteps = 30\n")
    assert "the solves are too loose; lower solver.tolerance" in cli("run", "in.toml")


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [0, 2])
def test_an_impact_keeps_the_energy_that_it_turns_into_heat(ranks):
    plate = fcc100("Al", (2, 2, 5), 4.0, periodic=True)
    other = plate.copy()
    other.translate([1.4, 1.4, 13])
    atoms = plate + other
    atoms.center(vacuum=7, axis=2)
    atoms.rattle(0.03, seed=1)
    atoms.set_velocities(np.repeat([[0, 0, 1], [0, 0, -1]], len(plate), axis=0) * 0.015 / units.fs)
    use_structure(atoms, '[accuracy]\nlevel = "fast"\n[dynamics]\nduration = "0.5 ps"\n')
    parmaze(ranks, "run", "in.toml")
    kinetic, conserved = thermo()["kinetic_eV"], thermo()["conserved_eV"]
    assert kinetic.min() < 0.5 * kinetic[0] and abs(conserved[-10:].mean() - conserved[0]) < 0.01 * kinetic[0]


@pytest.mark.parametrize(
    ("key", "check"),
    [
        ("solver.tolerance=1e-7", lambda summary: thermo()["residual"][-5:].max() < 1e-7),
        ("dynamics.timestep=7", lambda _: np.diff(thermo()["time_fs"])[-10:] == pytest.approx([7] * 10)),
        ("dynamics.substeps=1", lambda summary: summary["timetable"][0]["substeps"] == 1),
        ("dynamics.thermostat_time=777", lambda summary: summary["timetable"][0]["thermostat_time"] == "777 fs"),
    ],
)
def test_a_key_that_is_given_at_a_resume_wins(cli, key, check):
    assert not check(cli.json("run", "in.toml"))
    assert check(cli.json("run", "in.toml", "dynamics.steps=20", key, "--resume"))


def test_a_resumed_ramp_of_average_atoms_follows_the_unbroken_one(cli):
    Path("in.toml").write_text(
        '[system]\ncomposition = "C"\natoms = 4\ndensity = "3 g/cm3"\n[pseudopotentials]\nC = "average-atom"\n'
        '[dynamics]\ntemperature = ["50 eV", "62 eV"]\nsteps = 12\n[output]\ncheckpoint_every = 3\n'
    )
    cli("run", "in.toml", "output.directory=whole")
    cli("run", "in.toml")
    Path("out/checkpoint.previous.h5").replace("out/checkpoint.h5")
    assert cli.json("run", "in.toml", "--resume")["first_step"] == 9
    np.testing.assert_allclose(thermo()["temperature_K"], thermo("whole")["temperature_K"], rtol=1e-6)


@pytest.mark.filterwarnings("ignore:the nonlocal kernel")
@pytest.mark.parametrize(("order", "name"), [(1, "xwm"), (-1, "ext-wt")])
def test_a_calculator_keeps_the_functional_that_it_first_chose(order, name):
    crystal, slab = bulk("Al", a=4.0, cubic=True), fcc100("Al", (1, 1, 4), 4.0, 6, periodic=True)
    energies = []
    for functional in ({}, {"kinetic": name}):
        with Parmaze(pseudopotentials=ALUMINIUM, functional=functional, accuracy={"level": "fast"}) as calculator:
            energies.append([calculator.get_potential_energy(atoms) for atoms in (crystal, slab)[::order]])
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


@pytest.mark.slow
def test_a_dilute_alloy_starts(cli, potentials):
    Path("in.toml").write_text(
        '[system]\ncrystal = "bcc"\ncomposition = { Na = 249, Al = 1 }\nlattice_constant = 4.3\nrepeat = 5\n'
        f'[pseudopotentials]\nAl = "goodwin"\nNa = "topp-hopfield"\n{LIQUID[LIQUID.index("[accuracy]") :]}'
    )
    assert cli.json("run", "in.toml", "dynamics.temperature=300")["step"] == 10
    assert np.ptp(thermo()["conserved_eV"]) < 0.02 * np.ptp(thermo()["kinetic_eV"])


def test_a_density_that_has_got_a_node_is_found_anew(cli, monkeypatch):
    """No input is known to give such a guess, so this one fault is made by hand."""
    use_structure(fcc100("Al", (1, 1, 6), 4.0, 5, periodic=True), LIQUID[LIQUID.index("[functional]") :])
    predict, calls = BlockMean.predict, count()

    def spoilt(predictor):
        predict(predictor)
        if next(calls) == 5:
            predictor._functional.x[0, 0, 3] += 0.1

    monkeypatch.setattr(BlockMean, "predict", spoilt)
    summary = cli.json("run", "in.toml", "functional.kinetic=lkt")
    assert (summary["redone_steps"], summary["warnings"]) == (1, []) and np.ptp(thermo()["conserved_eV"]) < 0.02
