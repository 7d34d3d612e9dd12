"""Trajectories in the programs that read them, from a triclinic cell that changes."""

import shutil
from pathlib import Path

import ase.io
import MDAnalysis
import numpy as np
import pytest
from ase import units
from MDAnalysis.lib.distances import self_distance_array
from support.systems import alloy

import parmaze


@pytest.fixture(scope="module")
def run(tmp_path_factory, potentials):
    """The folder, and the atoms of its frames as the callback saw them."""
    folder, steps = tmp_path_factory.mktemp("run"), []
    settings = {
        "pseudopotentials": potentials,
        "functional": {"kinetic": "wt"},
        "grid": {"shape": 10},
        "dynamics": {
            "ensemble": "npt",
            "cell": "full",
            "temperature": 500,
            "pressure": "1 GPa",
            "barostat_time": 200,
            "timestep": 2,
        },
        "stages": [{"steps": 4}, {"name": "late", "steps": 6}],
        "output": {"directory": folder, "trajectory_every": 2, "stress": True},
    }
    parmaze.run(settings, atoms=alloy(), callback=lambda step: steps.append(step.atoms))
    assert np.abs(steps[-1].cell.angles() - steps[0].cell.angles()).max() > 0.01
    return folder, steps[::2]


def distances(atoms):
    return atoms.get_all_distances(mic=True)[np.triu_indices(len(atoms), 1)]


def exported(cli, run, tmp_path, ending):
    if ending == "h5md":
        return run[0] / "trajectory.h5md"
    cli("export", run[0], tmp_path / f"frames.{ending}")
    return tmp_path / f"frames.{ending}"


@pytest.mark.parametrize("ending", ["h5md", "xyz", "traj"])
def test_ase_gets_everything_in_the_runs_own_axes(cli, run, tmp_path, ending):
    for ours, theirs in zip(run[1], ase.io.read(exported(cli, run, tmp_path, ending), ":"), strict=True):
        for name in ("atomic_numbers", "cell", "positions", "momenta", "forces", "stress", "potential_energy"):
            np.testing.assert_allclose(*(getattr(atoms, f"get_{name}")() for atoms in (ours, theirs)), atol=1e-11)


@pytest.mark.parametrize(("ending", "form"), [("lammpstrj", "lammps-dump-text"), ("nc", "netcdftrajectory")])
def test_ase_gets_the_distances_from_turned_frames(cli, run, tmp_path, ending, form):
    for ours, theirs in zip(run[1], ase.io.read(exported(cli, run, tmp_path, ending), ":", form), strict=True):
        assert np.array_equal(ours.numbers, theirs.numbers)
        np.testing.assert_allclose(distances(theirs), distances(ours), atol=2e-6)


@pytest.mark.parametrize(("ending", "form"), [("h5md", "H5MD"), ("lammpstrj", "LAMMPSDUMP"), ("nc", "NCDF")])
def test_mdanalysis_gets_distances_speeds_and_times(cli, run, tmp_path, ending, form):
    options = {"dt": 0.002} if ending == "lammpstrj" else {}  # A dump counts steps.
    universe = MDAnalysis.Universe.empty(4).load_new(str(exported(cli, run, tmp_path, ending)), format=form, **options)
    for index, (ours, frame) in enumerate(zip(run[1], universe.trajectory, strict=True)):
        np.testing.assert_allclose(self_distance_array(frame.positions, frame.dimensions), distances(ours), atol=1e-5)
        speeds = np.linalg.norm(ours.get_velocities(), axis=1) * 1e3 * units.fs
        np.testing.assert_allclose(np.linalg.norm(frame.velocities, axis=1), speeds, rtol=1e-5)
        assert frame.time == pytest.approx(0.004 * index)
    assert options or universe.trajectory.dt == pytest.approx(0.004)


@pytest.mark.parametrize("ending", ["xyz", "lammpstrj", "nc"])
def test_ovito_gets_the_distances(cli, run, tmp_path, ending):
    pipeline = pytest.importorskip("ovito.io").import_file(str(exported(cli, run, tmp_path, ending)))
    for ours, data in zip(run[1], pipeline.frames, strict=True):
        theirs = ase.Atoms("H4", data.particles.positions[...], cell=data.cell[...][:, :3].T, pbc=True)
        np.testing.assert_allclose(distances(theirs), distances(ours), atol=2e-6)


def test_a_choice_of_frames_and_what_is_refused(cli, run, tmp_path):
    path = tmp_path / "my frames.XYZ"
    cli("export", run[0], path, "--stage", "late", "--every", 2)
    assert [atoms.info["step"] for atoms in ase.io.read(path, ":", "extxyz")] == [6, 10]
    assert "--overwrite" in cli.refuses("export", run[0], path)
    assert "the run's own" in cli.refuses("export", run[0], run[0] / "final.xyz", "--overwrite")
    assert "names no format" in cli.refuses("export", run[0], tmp_path / "frames.dcd")
    assert "not a run's folder" in cli.refuses("export", tmp_path, tmp_path / "a.xyz")


def test_frames_of_format_1_get_their_energies(cli, tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("formats") / "1" / "stored", tmp_path / "old")
    cli("export", folder, tmp_path / "old.xyz")
    table = np.genfromtxt(folder / "thermo.csv", delimiter=",", names=True)
    for atoms in ase.io.read(tmp_path / "old.xyz", ":"):
        assert atoms.get_potential_energy() == table["potential_eV"][atoms.info["step"]]
