"""What the commands print and write."""

import json
import os
import pty
from pathlib import Path

import ase.io
import MDAnalysis
import numpy as np
import pytest
from ase.io.cube import read_cube
from ase.units import Bohr, GPa, fs, kB
from support.launch import finish, frames, parmaze, start, thermo
from support.systems import read_atoms

from parmaze import Parmaze
from parmaze.cli.arguments import TEMPLATES
from parmaze.functionals import libxc

COLUMNS = "step,time_fs,temperature_K,potential_eV,kinetic_eV,conserved_eV,residual,iterations,ffts,seconds"


def test_a_runs_files_agree_with_one_another(sodium, cli):
    cli("in.toml", "output.pressure=true")
    assert "step 12/12" in cli.out
    assert Path("out/thermo.csv").read_text().startswith(COLUMNS)
    table, atoms, summary = thermo(), read_atoms("out/final.xyz"), json.loads(Path("out/summary.json").read_text())
    assert np.array_equal(table["time_fs"], 2 * np.arange(13))
    assert table["temperature_K"][0] == pytest.approx(400)
    assert table["kinetic_eV"][0] == pytest.approx(4.5 * kB * 400)
    assert atoms.get_kinetic_energy() == pytest.approx(table["kinetic_eV"][-1], rel=1e-13)
    assert np.abs(atoms.get_momenta().sum(axis=0)).max() < 1e-3
    assert (summary["ranks"], summary["shape"], summary["input"]["dynamics"]["timestep"]) == (1, [15, 8, 9], "2 fs")
    assert summary["peak_memory_bytes"] > 5e7
    assert summary["versions"]["libxc_binding"] in ("ctypes", "pylibxc")
    assert sum(summary["seconds_by_part"].values()) == pytest.approx(summary["seconds"])

    universe = MDAnalysis.Universe.empty(4)
    universe.load_new("out/trajectory.h5md")
    assert len(universe.trajectory) == 7
    last = universe.trajectory[-1]
    assert last.time == pytest.approx(0.024)
    np.testing.assert_allclose(last.dimensions, [8.6, 4.3, 4.3, 90, 90, 90], rtol=1e-6)
    np.testing.assert_allclose(last.positions, atoms.positions, atol=1e-6)
    np.testing.assert_allclose(last.velocities, atoms.get_velocities() * 1000 * fs, rtol=1e-5)
    np.testing.assert_allclose(last.forces / 96.485332, ase.io.read("out/final.xyz").get_forces(), rtol=1e-5)

    with Parmaze(pseudopotentials={"Na": "topp-hopfield"}, grid={"shape": [15, 8, 9]}) as atoms.calc:
        pressure = -atoms.get_stress(include_ideal_gas=True)[:3].mean() / GPa
    assert table["pressure_GPa"][-1] == pytest.approx(pressure, abs=1e-6)


def test_final_xyz_starts_the_next_run_with_its_velocities(sodium, cli):
    cli("run", "in.toml", "dynamics.steps=6", "output.directory=first")
    cli("run", "in.toml", "dynamics.steps=6", "system.structure=first/final.xyz", "system.repeat=1")
    cli("run", "in.toml", "output.directory=whole")
    np.testing.assert_allclose(frames()[1][-1], frames("whole")[1][-1], atol=1e-8)


def test_an_earlier_run_is_only_replaced_on_request(sodium, cli):
    cli("run", "in.toml")
    Path("out/notes.txt").write_text("mine")
    assert "--overwrite" in cli.refuses("run", "in.toml", "dynamics.steps=2")
    assert "--overwrite" in cli.refuses("relax", "in.toml")
    assert len(thermo()["step"]) == 13
    cli("run", "in.toml", "--overwrite", "dynamics.steps=2", "output.trajectory_every=0", "output.checkpoint_every=0")
    assert {path.name for path in Path("out").glob("[!.]*")} == {"thermo.csv", "final.xyz", "summary.json", "notes.txt"}
    assert "no checkpoint" in cli.refuses("run", "in.toml", "--resume")


def test_energy_prints_json_and_writes_nothing(sodium, cli):
    result = cli.json("energy", "in.toml")
    assert sum(result["terms"].values()) == pytest.approx(result["energy"])
    assert (np.shape(result["forces"]), len(result["stress_GPa"]), result["shape"]) == ((4, 3), 6, [15, 8, 9])
    assert result["residual"] < 1e-8
    assert not Path("out").exists()
    cli("energy", "in.toml", "output.density=cube")
    with open("out/density.cube") as file:
        assert read_cube(file)["data"].mean() * 2 * (4.3 / Bohr) ** 3 == pytest.approx(4)


def test_check_plans_half_a_million_atoms_without_allocating(sodium, cli):
    huge = ["system.repeat=63", "system.density=969.5 kg/m3", "grid.cutoff=10 Ha"]
    few, many = (cli.json("check", "in.toml", "--ranks", ranks, *huge) for ranks in (64, 4096))
    assert (few["atoms"], few["shape"], few["decomposition"]) == (500_094, [729] * 3, "slab")
    assert many["decomposition"] == "pencil"
    assert many["memory_per_rank_bytes"] < few["memory_per_rank_bytes"] < 2e9
    assert not Path("out").exists()


def test_a_grid_too_large_is_refused_with_one_that_fits(sodium, cli):
    large = ["system.repeat=24", "job.memory=1 GiB"]
    message = cli.refuses("run", "in.toml", *large, "grid.cutoff=10 Ha")
    cutoff = message.split('grid.cutoff = "')[1].split('"')[0]
    assert cli.json("check", "in.toml", *large, f"grid.cutoff={cutoff}")["memory_per_rank_bytes"] < 2**30
    assert not Path("out").exists()


@pytest.mark.parametrize("example", sorted({path.stem for path in TEMPLATES.glob("*.toml")} - {"plasma"}))
@pytest.mark.slow
def test_init_writes_inputs_that_run(tmp_path, monkeypatch, cli, example):
    """The plasma is a scan, which its tutorial runs."""
    monkeypatch.chdir(tmp_path)
    cli("init", example)
    command, count = cli.out.split("next: parmaze ")[1].split(), Path("in.toml").read_text().count("[[stages]]")
    assert cli.json("check", "in.toml")["warnings"] == []
    cli(*command, *([f"stages.{n + 1}.steps=2" for n in range(count)] or ["dynamics.steps=3"]))
    assert len(read_atoms("out/final.xyz")) > 1
    assert "exists" in cli.refuses("init")


@pytest.mark.slow
def test_relax_finds_the_lattice_and_the_pressure(sodium, cli):
    Path("POSCAR").write_text(
        "Na\n1\n4.4 0.1 0\n0 4.1 0\n0 0 4.2\nNa\n2\nSelective\nDirect\n0 0 0 F F F\n.45 .5 .53 T T T\n"
    )
    given = ["system.structure=POSCAR", "system.repeat=1", "grid.shape=15"]
    summary = cli.json("relax", "in.toml", *given, "relax.cell=full", "relax.pressure=0.5 GPa", "relax.fmax=2e-5")
    atoms = read_atoms("out/final.xyz")
    np.testing.assert_allclose(atoms.get_scaled_positions(wrap=False), [[0, 0, 0], [0.5, 0.5, 0.5]], atol=1e-4)
    np.testing.assert_allclose(atoms.cell.cellpar(), [atoms.get_volume() ** (1 / 3)] * 3 + [90] * 3, rtol=1e-3)
    assert summary["last_row"]["pressure_GPa"] == pytest.approx(0.5, abs=1e-3)
    cli("run", "in.toml", *given, "output.directory=fixed")
    assert np.array_equal(np.ptp(frames("fixed")[1], axis=0) > 0, [[False] * 3, [True] * 3])


def test_a_cell_that_strays_from_its_grid_gets_one_warning(sodium, cli):
    squeeze = ["dynamics.ensemble=npt", "dynamics.pressure=8 GPa", "dynamics.barostat_time=300", "dynamics.steps=40"]
    assert cli("run", "in.toml", *squeeze).count("since its grid was chosen") == 1


@pytest.mark.parametrize("ranks", [0, 2])
@pytest.mark.slow
def test_a_terminal_gets_a_bar_and_a_log_gets_lines(sodium, ranks):
    screen, terminal = pty.openpty()
    finish(start(ranks, "-m", "parmaze", "in.toml", stdout=terminal))
    shown = os.read(screen, 10_000).decode()
    os.close(screen)
    os.close(terminal)
    assert "12/12 [" in shown
    out, _ = parmaze(ranks, "in.toml", "--overwrite")
    assert "12/12 [" not in out
    assert out.count("step 12/12") == 1


def test_a_missing_libxc_gets_the_fix(sodium):
    Path("pylibxc.py").touch()  # As the empty module on PyPI.
    _, err = parmaze(0, "run", "in.toml", status=2, environment={"PARMAZE_LIBXC": "absent.so"})
    assert "apt install libxc-dev" in err


def test_a_missing_fftw_gets_the_fix(sodium):
    Path("mpi4py_fft.py").write_text("raise ImportError('libfftw3.so.3: cannot open shared object file')")
    assert "apt install libfftw3-dev" in parmaze(0, "run", "in.toml", status=2)[1]


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_plasma_names_the_libxc_that_it_needs(sodium, cli, monkeypatch, command):
    """libxc 5.1.6 is the last that lacks the corrected KSDT."""
    names = [name for name in libxc._known_names() if name != "lda_xc_corrksdt"]
    monkeypatch.setattr(libxc, "_known_names", lambda: names)
    monkeypatch.setattr(libxc.binding().util, "xc_version_string", lambda: "5.1.6")
    libxc.libxc_term.cache_clear()
    Path("in.toml").unlink()
    cli("init", "plasma")
    assert "needs libxc 5.1.7 or later, and this is 5.1.6" in cli.refuses(command, "in.toml")
