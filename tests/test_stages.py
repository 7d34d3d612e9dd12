"""Stages, ramps and fixed regions, through the command line."""

from pathlib import Path

import numpy as np
import pytest
from support.launch import assert_same_run, frames, thermo

import parmaze

STAGES = """
[[stages]]
name = "heat"
ensemble = "csvr"
temperature = ["300 K", "900 K"]
steps = 5
fixed = { x = [0.0, 0.5] }

[[stages]]
ensemble = "npt"
cell = "z"
pressure = ["1 bar", "0.2 GPa"]
timestep = "1 fs"
steps = 4

[[stages]]
name = "free"
ensemble = "nph"
pressure = "0.2 GPa"
steps = 3
"""


@pytest.fixture
def staged(sodium):
    Path("plain.toml").write_text(Path("in.toml").read_text())
    Path("in.toml").write_text(Path("in.toml").read_text() + STAGES)


def test_stages_run_in_order(staged, cli):
    cli("run", "in.toml", "output.trajectory_every=1", "output.stress=true")
    table, positions = thermo(), frames()[1]
    assert table["stage"].tolist() == [1] * 6 + [2] * 4 + [3] * 3
    assert table["time_fs"].tolist() == [0, 2, 4, 6, 8, 10, 11, 12, 13, 14, 16, 18, 20]
    assert np.array_equal(np.ptp(positions[:6], axis=0).max(axis=1) > 0, [False, False, True, True])
    assert np.ptp(positions[6:], axis=0).min() > 0
    assert np.ptp(table["conserved_eV"]) < 1e-3 * np.ptp(table["kinetic_eV"])
    np.testing.assert_allclose((table["pxx_GPa"] + table["pyy_GPa"] + table["pzz_GPa"]) / 3, table["pressure_GPa"])
    result = cli.json("analyze", "out")
    assert [(stage["stage"], stage["ensemble"]) for stage in result["stages"]] == [
        ("heat", "csvr"),
        ("2", "npt"),
        ("free", "nph"),
    ]
    assert (result["formula"], result["functional"]) == ("Na4", "perrot + lda")
    assert cli.json("analyze", "out", "--stage", "heat")["frames"] == 6
    assert "did you mean 'heat'" in cli.refuses("analyze", "out", "--stage", "heta")


@pytest.mark.parametrize("stop", [3, 5, 6, 9])
def test_a_run_stopped_in_a_stage_or_at_its_end_resumes(staged, cli, stop):
    parmaze.run("in.toml", callback=lambda step: np.bool_(step.step == stop))
    assert cli.json("run", "in.toml", "--resume")["first_step"] == stop
    cli("run", "in.toml", "output.directory=unbroken")
    assert_same_run("out", "unbroken", 1e-9)


def test_two_like_stages_are_one_run_at_its_cost(sodium, cli):
    cli("run", "in.toml", "dynamics.ensemble=nose-hoover", "output.directory=plain")
    Path("in.toml").write_text(Path("in.toml").read_text() + "[[stages]]\nsteps = 7\n[[stages]]\nsteps = 5\n")
    cli("run", "in.toml", "dynamics.ensemble=nose-hoover")
    assert_same_run("out", "plain", 1e-12)
    assert np.array_equal(thermo()["ffts"], thermo("plain")["ffts"])


def test_adding_a_stage_extends_a_finished_run(sodium, cli):
    cli("run", "in.toml")
    more = '[[stages]]\n[[stages]]\nensemble = "npt"\npressure = "1 bar"\nsteps = 4\n'
    Path("in.toml").write_text(Path("in.toml").read_text() + more)
    cli("run", "in.toml", "--resume")
    cli("run", "in.toml", "output.directory=unbroken")
    assert_same_run("out", "unbroken")
    assert [stage["stage"] for stage in cli.json("analyze", "out")["stages"]] == ["1", "2"]


@pytest.mark.parametrize("change", ["stages.heat.temperature=500", "stages.2.cell=xy", "stages.heat.steps=9"])
def test_changing_a_stage_that_has_run_is_refused_by_name(staged, cli, change):
    cli("run", "in.toml")
    assert change.split("=")[0] in cli.refuses("run", "in.toml", "--resume", change)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("stages.free.ensemble=nvt", "csvr"),
        ("stages.heat.ensemble=npt", "pressure"),
        ("stages.heat.fixed={z=[0.5]}", "fixed"),
        ("stages.free.name=heat", "heat"),
        ("stages.free.temperature=[1,2,3]", "temperature"),
    ],
)
def test_check_validates_every_stage(staged, cli, change, cause):
    assert cause in cli.refuses("check", "in.toml", change)


def test_the_thermostat_follows_its_ramp(sodium, cli):
    ramp = [
        "dynamics.ensemble=csvr",
        "dynamics.thermostat_time=1",
        "dynamics.temperature=[100,1000]",
        "dynamics.steps=90",
    ]
    cli("run", "in.toml", "system.repeat=3", "grid.shape=15", "solver.tolerance=1e-4", *ramp)
    ratios = thermo()["temperature_K"] / np.linspace(100, 1000, 91)
    assert [third.mean() for third in np.array_split(ratios, 3)] == pytest.approx([1] * 3, abs=0.07)


def test_a_chained_run_has_fresh_noise(sodium, cli):
    noisy = [
        "dynamics.ensemble=langevin",
        "dynamics.friction=1e-2 au",
        "system.repeat=[3,2,2]",
        "grid.shape=[15,10,10]",
    ]
    cli("run", "in.toml", *noisy, "output.directory=first")
    cli("run", "in.toml", *noisy, "system.structure=first/final.xyz", "system.repeat=1")
    kicks = [np.diff(frames(folder)[1], 2, axis=0).ravel() for folder in ("first", "out")]
    assert abs(np.corrcoef(*kicks)[0, 1]) < 0.2


def test_copies_of_a_moving_cell_move_differently(sodium, cli):
    cli("run", "in.toml", "output.directory=first")
    cli("run", "in.toml", "system.structure=first/final.xyz", "system.repeat=[1,2,1]", "grid.shape=[15,16,9]")
    moved = frames()[1][-1] - frames()[1][0]
    assert np.abs(moved[:4] - moved[4:]).max() > 0.01
    assert thermo()["temperature_K"][0] == pytest.approx(thermo("first")["temperature_K"][-1], rel=1e-6)


def test_a_run_may_overwrite_its_own_structure_and_still_resume(sodium, cli):
    cli("run", "in.toml")
    own = ["in.toml", "system.structure=out/final.xyz", "system.repeat=1"]
    cli("run", *own, "--overwrite")
    Path("out/final.xyz").unlink()
    assert cli.json("run", *own, "--resume", "dynamics.steps=16")["first_step"] == 12
    cli("run", *own, "system.structure=out/start.xyz", "dynamics.steps=16", "output.directory=unbroken")
    assert_same_run("out", "unbroken", 1e-8)
