"""Times that are tiny, huge or in the wrong unit, and durations that the steps cannot fill."""

from pathlib import Path

import pytest
from support.launch import thermo

from parmaze.setup import plan

LEVEL = "accuracy.level=fast"
TWO_STAGES = '[[stages]]\nsteps = 2\n[[stages]]\nname = "late"\nsteps = 2\n'


def add_stages():
    Path("in.toml").write_text(Path("in.toml").read_text() + TWO_STAGES)


def time_warnings(cli, *changes):
    return [text for text in cli.json("check", "in.toml", *changes)["warnings"] if " fs" in text]


@pytest.mark.parametrize("step", [[], [LEVEL, "dynamics.timestep=auto"]], ids=["given", "auto"])
@pytest.mark.parametrize("section", ["dynamics", "stages.late"])
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (["duration=1e-12"], "duration = 1e-12 fs is far too short"),
        (["duration=1e-300"], "a number alone is in fs"),
        (["duration=1e30 ns"], "duration = 1e+36 fs is over 9e+15 steps"),
        (["duration=1000", "timestep=1e-307"], "duration = 1000 fs is over 9e+15 steps"),
        (["timestep=1e-300"], "timestep = 1e-300 fs is far too short"),
        (["ensemble=nose-hoover", "thermostat_time=1e-13"], "thermostat_time"),
        (["ensemble=nph", "pressure=0", "barostat_time=1e-12"], "barostat_time"),
        (["ensemble=langevin", "friction=1e12 1/fs"], "friction"),
    ],
)
def test_a_time_that_no_run_can_mean_is_refused_by_name(sodium, cli, step, section, keys, cause):
    if section != "dynamics":
        add_stages()
    message = cli.refuses("run", "in.toml", *step, *(f"{section}.{key}" for key in keys))
    assert cause in message
    assert f"error: {section}." in message
    assert not Path("out").exists()


def test_a_single_point_does_not_judge_the_times(sodium, cli):
    cli("energy", "in.toml", "dynamics.duration=1e-12")


@pytest.mark.parametrize(("duration", "lasts"), [(1, 5), (12, 10), (13, 15)])
def test_a_duration_that_the_steps_miss_is_named_with_the_true_one(sodium, cli, duration, lasts):
    said = cli("run", "in.toml", "dynamics.timestep=5", f"dynamics.duration={duration}")
    assert f"dynamics.duration = {duration} fs is no whole number of steps of 5 fs, so the run lasts {lasts} fs" in said
    assert thermo()["time_fs"][-1] == lasts


def test_only_the_stage_that_misses_its_duration_is_named(sodium, cli):
    add_stages()
    (warning,) = time_warnings(cli, "dynamics.timestep=3", "stages.1.duration=1 ps", "stages.late.duration=1")
    assert "so stages.late lasts 3 fs" in warning


@pytest.mark.parametrize("key", ["timestep", "thermostat_time"])
def test_a_time_in_seconds_that_can_be_run_gets_a_warning(sodium, cli, key):
    (warning,) = time_warnings(cli, "dynamics.ensemble=csvr", f"dynamics.{key}=1e-15")
    assert warning.startswith(f"dynamics.{key} = 1e-15 fs is so short")


def test_a_key_that_cuts_the_automatic_step_is_named(sodium, cli):
    automatic = ["dynamics.timestep=auto", "dynamics.ensemble=nose-hoover"]
    assert not time_warnings(cli, *automatic, "dynamics.duration=101")
    (warning,) = time_warnings(cli, *automatic, "dynamics.duration=101", "dynamics.thermostat_time=0.1")
    assert "dynamics.thermostat_time = 0.1 fs cuts the automatic time step" in warning


def test_a_stored_run_with_such_a_time_still_resumes(sodium, cli, monkeypatch):
    add_stages()
    with monkeypatch.context() as as_released:
        as_released.setattr(plan, "check_times", lambda *_: None)
        cli("run", "in.toml", "stages.1.duration=1e-12")
    cli("run", "in.toml", "--resume", "stages.1.duration=1e-12", "stages.late.steps=4")
    assert thermo()["step"][-1] == 5
    assert "too short" in cli.refuses("run", "in.toml", "--resume", "stages.1.duration=1e-12", "stages.2.duration=1e-9")
