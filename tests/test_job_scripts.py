"""The job scripts, run as a scheduler would, with mock commands that record their arguments."""

import os
import subprocess

import pytest
from support.systems import ROOT

NAME = "Bob's $HOME  *scan.toml"


@pytest.fixture
def job(tmp_path):
    """Runs a script in a folder with spaces. Returns its outcome, and the arguments of each mock that it called."""
    folder = tmp_path / "my jobs"
    folder.mkdir()
    for command in ("my mpirun", "my python", "qsub", "scontrol"):
        status = "${RUN_STATUS:-0}" if command == "my mpirun" else "0"
        (folder / command).write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" > "$0.called"\nexit {status}\n')
        (folder / command).chmod(0o755)
    (folder / "my nodes").write_text("a\nb\n")
    (folder / NAME).touch()
    environment = {
        "PATH": f"{folder}{os.pathsep}{os.defpath}",
        "PARMAZE_LAUNCHER": folder / "my mpirun",
        "PARMAZE_PYTHON": "my python",
        "PBS_O_WORKDIR": folder,
        "PBS_NODEFILE": folder / "my nodes",
        "PBS_JOBID": "7",
        "PBS_ARRAY_INDEX": "3",
        "SLURM_JOB_ID": "7",
        "SLURM_NTASKS": "2",
        "SLURM_ARRAY_TASK_ID": "3",
    }

    def run(script, *arguments, **variables):
        command = ["bash", ROOT / "jobs" / script, *arguments]
        done = subprocess.run(command, env=environment | variables, cwd=folder, capture_output=True, check=False)
        return done, {path.stem: path.read_text().splitlines() for path in folder.glob("*.called")}

    return run


@pytest.mark.parametrize("scheduler", ["pbs", "slurm"])
@pytest.mark.parametrize(("script", "command"), [("single", "run"), ("long", "run"), ("array", "scan")])
def test_names_with_spaces_stay_whole(job, scheduler, script, command):
    given = ([], {"PARMAZE_INPUT": NAME, "PARMAZE_SCAN": NAME}) if scheduler == "pbs" else ([NAME], {})
    done, called = job(f"{scheduler}/{script}.sh", *given[0], **given[1])
    assert done.returncode == 0, done.stderr
    assert called["my mpirun"][:8] == ["-n", "2", "my python", "-m", "parmaze", command, NAME, "--resume"]


@pytest.mark.parametrize(
    ("scan", "words"),
    [
        ("shock.py in.toml --densities 1  2 ", ["shock.py", "in.toml", "--densities", "1", "2"]),
        (f"'my shock.py' \"{NAME}\" * $HOME", ["my shock.py", NAME, "*", "$HOME"]),
        ('shock.py --set functional.xc=["lda_x"]', ["shock.py", "--set", 'functional.xc=["lda_x"]']),
    ],
)
def test_a_pbs_array_splits_its_words_and_expands_nothing(job, scan, words):
    assert job("pbs/array.sh", PARMAZE_SCAN=scan)[1]["my mpirun"][3:] == [*words, "--task", "3"]


@pytest.mark.parametrize("scan", ["", "in.toml 'unclosed name"])
def test_a_pbs_array_refuses_what_it_cannot_split(job, scan):
    done, called = job("pbs/array.sh", PARMAZE_SCAN=scan)
    assert (done.returncode, called) == (2, {})
    assert b"PARMAZE_SCAN must name an input" in done.stderr


@pytest.mark.parametrize(
    ("scheduler", "command", "words"),
    [("pbs", "qsub", ["-V", "-W", "depend=afterany:7", "long.sh"]), ("slurm", "scontrol", ["requeue", "7"])],
)
def test_a_long_job_that_stopped_goes_back_into_the_queue(job, scheduler, command, words):
    assert job(f"{scheduler}/long.sh", PARMAZE_INPUT=NAME, RUN_STATUS="3")[1][command] == words


@pytest.mark.parametrize("scheduler", ["pbs", "slurm"])
def test_a_sweep_passes_its_words_on(job, scheduler):
    _, called = job(f"{scheduler}/scaling.sh", "weak", "--output", NAME)
    assert called["my python"][1:] == ["weak", "--output", NAME, "--submit", scheduler]
