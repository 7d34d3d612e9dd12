"""A run that is stopped, damaged or out of disk loses nothing."""

import errno
import fcntl
import json
import os
import shutil
import signal
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
from support.launch import assert_same_run, finish, frames, kill, parmaze, start, thermo, wait_until
from support.systems import ROOT

from parmaze.io.checkpoint import read_checkpoint
from parmaze.ions.ions import Ions

FOR_EVER = ["-m", "parmaze", "run", "in.toml", "--set=dynamics.steps=1000000"]


def assert_resumes_whole(cli, *changes, steps=20):
    """Returns the warnings."""
    warnings = cli("run", "in.toml", "--resume", f"dynamics.steps={steps}", *changes)
    cli("run", "in.toml", f"dynamics.steps={steps}", *changes, "output.directory=unbroken")
    assert_same_run("out", "unbroken", 1e-8)
    return warnings


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.name != ".lock"}


def flip_a_bit(path, dataset):
    with h5py.File(path) as file:
        offset = file[dataset].id.get_offset() + 21
    data = bytearray(Path(path).read_bytes())
    data[offset] ^= 4
    Path(path).write_bytes(data)


@pytest.mark.parametrize(
    "changes",
    [
        [],
        ["dynamics.ensemble=langevin", "dynamics.friction=1e-3 au"],
        ["dynamics.ensemble=nose-hoover"],
        ["dynamics.ensemble=npt", "dynamics.pressure=1 GPa"],
        ["solver.method=lcg-shake"],
        ["solver.method=xl-bomd"],
        ["solver.predictor=symmetric", "output.iterations=true"],
    ],
    ids=str,
)
def test_raising_steps_extends_a_run_as_if_it_had_never_stopped(sodium, cli, changes):
    cli("run", "in.toml", "--resume", *changes)  # With no checkpoint yet, from step 0.
    assert assert_resumes_whole(cli, *changes) == ""
    assert np.array_equal(thermo()["ffts"][14:], thermo("unbroken")["ffts"][14:])  # The predictor went on too.
    assert thermo()["temperature_K"][13] > 100


def test_resuming_a_finished_run_changes_no_result(sodium, cli):
    cli("run", "in.toml")
    before = contents()
    cli("run", "in.toml", "--resume")
    assert all(contents()[name] == before[name] for name in ("thermo.csv", "final.xyz", "checkpoint.h5"))


@pytest.mark.parametrize(
    "change",
    [
        "dynamics.timestep=1",
        "dynamics.seed=2",
        "dynamics.ensemble=langevin",
        "dynamics.steps=5",
        "functional.kinetic=tfvw",
        "grid.shape=12",
        "system.lattice_constant=4.31",
    ],
)
def test_a_change_of_physics_is_refused_by_name(sodium, cli, change):
    cli("run", "in.toml")
    before = contents()
    assert change.split("=")[0] in cli.refuses("run", "in.toml", "--resume", change)
    assert contents() == before


def test_the_solver_may_change(sodium, cli):
    cli("run", "in.toml")
    cli("run", "in.toml", "--resume", "dynamics.steps=20", "solver.method=lcg-shake")
    cli("run", "in.toml", "dynamics.steps=20", "output.directory=unbroken")
    assert_same_run("out", "unbroken")


@pytest.mark.parametrize("damage", ["header", "ions/velocities", "electrons/0", "electrons/2", "cut", "empty", "gone"])
def test_a_damaged_checkpoint_falls_back_to_the_previous_one(sodium, cli, damage):
    cli("run", "in.toml")
    path = Path("out/checkpoint.h5")
    if damage == "gone":
        path.unlink()
    elif damage in ("cut", "empty"):
        os.truncate(path, path.stat().st_size // 2 * (damage == "cut"))
    else:
        flip_a_bit(path, damage)
    assert "going on from checkpoint.previous.h5, at step 8" in assert_resumes_whole(cli)


def test_with_no_sound_checkpoint_nothing_is_touched(sodium, cli):
    cli("run", "in.toml")
    for name in ("checkpoint.h5", "checkpoint.previous.h5"):
        flip_a_bit(f"out/{name}", "electrons/0")
    before = contents()
    assert "No sound checkpoint" in cli("run", "in.toml", "--resume", "dynamics.steps=20", status=1)
    assert contents() == before


def test_an_unreadable_trajectory_loses_no_frame(sodium, cli):
    cli("run", "in.toml")
    with open("out/trajectory.h5md", "r+b") as file:
        file.write(bytes(2000))
    with pytest.raises(OSError):
        frames()
    assert assert_resumes_whole(cli) == ""


@pytest.mark.parametrize(("ranks", "name"), [(0, "SIGTERM"), (0, "SIGINT"), (2, "SIGTERM"), (2, "SIGUSR1")])
@pytest.mark.slow
def test_a_signal_stops_the_run_with_a_checkpoint(sodium, cli, ranks, name):
    process = start(ranks, *FOR_EVER)
    wait_until(process, Path("out/checkpoint.h5").exists)
    # SIGUSR1 goes through the launcher, as from a job script. SIGTERM reaches only the last rank.
    ranks_of = [p for p in psutil.Process(process.pid).children(recursive=True) if not p.children()]
    (ranks_of[-1] if ranks and name == "SIGTERM" else process).send_signal(getattr(signal, name))
    out, _ = finish(process, 3)
    step = read_checkpoint(Path("out/checkpoint.h5")).header["step"]
    assert f"stopped at step {step} by {name}" in out
    assert thermo()["step"][-1] == step
    assert_resumes_whole(cli, steps=step + 5)


def test_the_wall_time_stops_the_run(sodium, cli):
    summary = cli.json("run", "in.toml", "dynamics.steps=1000000", "job.wall_time=0.3 s", status=3)
    assert (summary["status"], summary["reason"]) == ("stopped", "job.wall_time")
    assert_resumes_whole(cli, steps=summary["step"] + 5)


def test_a_folder_in_use_is_refused_and_a_dead_runs_lock_is_not(sodium, cli):
    process = start(0, *FOR_EVER)
    try:
        wait_until(process, Path("out/checkpoint.h5").exists)
        for option in ("--resume", "--overwrite"):
            assert f"in use by process {process.pid}" in cli.refuses("run", "in.toml", option)
        with open("out/.lock", "w") as lock, pytest.raises(BlockingIOError):  # The kind that holds between nodes.
            fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    finally:
        kill(process)
    cli("run", "in.toml", "--overwrite")


@pytest.mark.parametrize("room", [0, 70_000])
def test_a_full_disk_keeps_the_checkpoint(sodium, cli, monkeypatch, room):
    """With no room the trajectory fails first, and with a little the checkpoint does."""
    cli("run", "in.toml")
    before = contents()["checkpoint.h5"]
    with monkeypatch.context() as patch:
        usage = shutil.disk_usage(".")
        patch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=room))
        assert "the disk is full" in cli("run", "in.toml", "--resume", "dynamics.steps=20", status=1)
    assert contents()["checkpoint.h5"] == before
    assert_resumes_whole(cli)


def test_a_disk_that_fills_only_at_the_sync_keeps_the_checkpoint(sodium, cli, monkeypatch):
    def fsync(descriptor):
        draft = Path("out/checkpoint.h5.tmp")
        if draft.exists() and os.path.samestat(os.fstat(descriptor), draft.stat()):
            raise OSError(errno.ENOSPC, "")

    cli("run", "in.toml")
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "checkpoint.h5: the disk is full" in cli("run", "in.toml", "--resume", "dynamics.steps=20", status=1)
    assert read_checkpoint(Path("out/checkpoint.h5")).header["step"] == 12
    assert_resumes_whole(cli)


@pytest.mark.parametrize("limit", [30_000, 80_000])
@pytest.mark.slow
def test_a_write_that_the_system_refuses_midway_keeps_the_run(sodium, cli, limit):
    """A quota, as a limit on file size: HDF5 meets it within a checkpoint, or within a frame."""
    cli("run", "in.toml", "output.trajectory_every=0", "dynamics.steps=4")
    limited = (
        "import resource, sys; from mpi4py import MPI; from parmaze.cli.main import main; "
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit})); sys.exit(main())"
    )
    process = start(0, "-c", limited, *FOR_EVER[2:], "--resume", f"--set=output.trajectory_every={int(limit > 50_000)}")
    (message,) = finish(process, 1)[1].splitlines()
    assert "cannot write" in message
    steps = len(thermo()["step"]) + 5
    cli("run", "in.toml", "--resume", "output.trajectory_every=1", f"dynamics.steps={steps}")
    assert np.array_equal(thermo()["step"], np.arange(steps + 1))
    assert np.all(np.diff(frames()[0]) == 1)


def test_a_force_that_is_not_finite_keeps_the_output(sodium, cli, monkeypatch):
    calls, true = iter(range(99)), Ions.energy_and_forces

    def spoiled(ions, *arguments):
        energy, forces = true(ions, *arguments)
        return energy, forces * (np.nan if ions.electrons == 4 and next(calls) == 7 else 1)

    with monkeypatch.context() as patch:
        patch.setattr(Ions, "energy_and_forces", spoiled)
        assert "after step 6: a force is not finite" in cli("run", "in.toml", status=1)
    assert thermo()["step"][-1] == 6
    assert json.loads(Path("out/summary.json").read_text())["status"] == "failed"
    assert_resumes_whole(cli)


@pytest.mark.slow
def test_a_failed_solve_keeps_the_output(sodium, cli):
    cli("run", "in.toml")
    hopeless = ["solver.tolerance=1e-20", "dynamics.steps=20"]
    _, err = parmaze(2, "run", "in.toml", "--resume", *(f"--set={change}" for change in hopeless), status=1)
    assert err.count("after step 12: the density did not converge") == 1
    assert_resumes_whole(cli)


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_released_format_still_opens(tmp_path, cli, monkeypatch, version):
    """The files were written by the releases, and must never be regenerated."""
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "formats" / version, tmp_path / "copy"))
    shutil.copytree("stored", "out")
    assert sum(stage["frames"] for stage in cli.json("analyze", "out")["stages"]) == 4
    assert "resum" not in assert_resumes_whole(cli, steps=10)
    assert np.array_equal(frames()[1][:4], frames("stored")[1])
    assert len(frames()[1]) > 4


def test_format_3_goes_on_with_its_stored_potentials_and_choices(tmp_path, cli, monkeypatch):
    """Its files must never be regenerated either. A later release may choose otherwise, so it has no unbroken twin."""
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "formats" / "3", tmp_path / "copy"))
    shutil.copytree("stored", "out")
    summary = cli.json("run", "in.toml", "--resume", "dynamics.steps=12")
    table = thermo()
    assert summary["first_step"] == 6 and np.ptp(np.diff(table["time_fs"])) < 1e-12
    assert np.ptp(table["conserved_eV"]) < 0.02 * np.ptp(table["kinetic_eV"])
    assert np.array_equal(frames()[1][:4], frames("stored")[1])
    assert cli.json("analyze", "out", "--skip", "0")["frames"] == 7


def test_format_4_goes_on_within_its_stage(tmp_path, cli, monkeypatch):
    """It was stopped in a ramp at constant pressure at the level `fast`."""
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "formats" / "4", tmp_path / "copy"))
    shutil.copytree("stored", "out")
    summary = cli.json("run", "in.toml", "--resume")
    table, positions = thermo(), frames()[1]
    assert (summary["first_step"], summary["step"], summary["warnings"]) == (24, 34, [])
    assert np.ptp(table["conserved_eV"]) < 0.02 * np.ptp(table["kinetic_eV"])
    assert np.array_equal(positions[:7], frames("stored")[1]) and len(positions) > 7


@pytest.mark.slow
def test_format_1_resumes_on_other_ranks(tmp_path, cli, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "formats" / "1", tmp_path / "copy"))
    shutil.copytree("stored", "out")
    parmaze(3, "run", "in.toml", "--resume", "--set=dynamics.steps=8")
    assert_resumes_whole(cli, steps=10)


def test_a_later_format_is_named(sodium, cli):
    cli("run", "in.toml")
    with h5py.File("out/checkpoint.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert "has format 99" in cli.refuses("run", "in.toml", "--resume")


@pytest.mark.parametrize("version", ["0.2.0", "0.3.0"])
def test_a_run_whose_units_an_earlier_version_ignored_goes_on_in_every_later_job(sodium, cli, monkeypatch, version):
    """Declaring the unit afterwards stands for a reader that has since learnt to apply it."""
    cli("run", "in.toml", "dynamics.steps=0", "output.directory=made")
    lines = Path("made/final.xyz").read_text().splitlines()
    Path("na.xyz").write_text("\n".join(lines))
    rest = Path("in.toml").read_text().split("[pseudopotentials]")[1]
    Path("in.toml").write_text(f'[system]\nstructure = "na.xyz"\n[pseudopotentials]{rest}')
    with monkeypatch.context() as patched:
        patched.setattr("parmaze.setup.restart_checks.VERSION", version)
        volume = cli.json("run", "in.toml", "dynamics.steps=2")["volume_A3"]
    Path("na.xyz").write_text("\n".join([lines[0], f"{lines[1]} length-unit=nm", *lines[2:]]))
    if version != "0.2.0":
        assert "does not hold the atoms" in cli.refuses("run", "in.toml", "--resume")
        return
    for steps in (4, 6):
        summary = cli.json("run", "in.toml", "--resume", f"dynamics.steps={steps}")
        assert (summary["step"], summary["volume_A3"]) == (steps, pytest.approx(volume))
        assert "goes on with the checkpoint's" in cli.err
