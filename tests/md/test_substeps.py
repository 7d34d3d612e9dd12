"""Runs with substeps and automatic time steps: their paths, conserved quantity and restarts."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from support import systems
from support.launch import frames, parmaze, thermo

from parmaze import run
from parmaze.errors import RunError
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.ions import pair_force
from parmaze.ions.pair_force import PairForce
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.units import ANGSTROM

TARGETS = "dynamics.pressure=1 bar", "dynamics.friction=1e-5 au", "dynamics.cell=full"


@pytest.fixture
def alloy(tmp_path, monkeypatch, potentials):
    """Eight atoms of two masses in a skewed cell, at the level `fast`."""
    monkeypatch.chdir(tmp_path)
    systems.alloy().repeat((2, 1, 1)).write("alloy.xyz")
    Path("in.toml").write_text(
        f'[system]\nstructure = "alloy.xyz"\n[pseudopotentials]\nAl = "{potentials["Al"]}"\nMg = "{potentials["Mg"]}"\n'
        '[functional]\nkinetic = "wt"\n[accuracy]\nlevel = "fast"\n[dynamics]\ntemperature = 800\nsteps = 20\n'
        "[output]\ntrajectory_every = 1\n"
    )


def test_a_fit_recovers_a_pair_force_that_has_a_potential(potentials):
    atoms, random = systems.alloy().repeat(2), np.random.default_rng(0)
    with systems.surface_of(atoms, potentials, grid={"shape": [12, 12, 12]}) as surface:
        pair, cell = PairForce(surface.ions, 9.0), surface.grid.cell
        pair.use(true := np.concatenate([np.exp(-np.arange(18) / length) for length in (3, 4, 5)]))
        positions = [atoms.positions * ANGSTROM + random.normal(0, 0.5, (32, 3)) for _ in range(3)]
        first, second, unseen = (pair.data(r, cell, pair(r, cell)) for r in positions)
        assert unseen.misfit(true) < 1e-6 and unseen.misfit(pair.fitted(first.joined(second))) < 0.02
        a, b = 1e-4 * random.normal(size=(2, 32, 3))
        along_a, along_b = (pair(positions[0] + d, cell) - pair(positions[0] - d, cell) for d in (a, b))
        assert np.sum(along_a * b) == pytest.approx(np.sum(along_b * a), rel=1e-5)  # The Hessian is symmetric.


def test_substeps_follow_the_true_path_far_better_than_plain_steps(alloy, cli):
    ends = {}
    for name, step, substeps in [("exact", 1, 1), ("plain", 12, 1), ("divided", 12, 6)]:
        keys = f"dynamics.timestep={step}", f"dynamics.substeps={substeps}", "dynamics.duration=96"
        cli("run", "in.toml", *keys, "solver.tolerance=1e-6", "grid.shape=[24,12,12]", f"output.directory={name}")
        assert thermo(name)["time_fs"][-1] == pytest.approx(96) and thermo(name)["step"][-1] == 96 // step
        ends[name] = frames(name)[1][-1]
    assert np.abs(ends["divided"] - ends["exact"]).max() < np.abs(ends["plain"] - ends["exact"]).max() / 3
    assert np.ptp(thermo("divided")["conserved_eV"]) < np.ptp(thermo("plain")["conserved_eV"]) / 3
    alone = cli.json("energy", "in.toml", "system.structure=divided/final.xyz", "grid.shape=[24,12,12]")
    assert np.abs(alone["forces"] - ase.io.read("divided/final.xyz").get_forces()).max() < 0.02


@pytest.mark.parametrize("ensemble", ENSEMBLES)
@pytest.mark.slow
def test_the_error_of_every_ensemble_falls_as_the_steps_square(alloy, cli, ensemble):
    scatter = []
    for step in (8, 4):
        keys = (
            f"dynamics.ensemble={ensemble}",
            f"dynamics.timestep={step}",
            "dynamics.substeps=3",
            "dynamics.duration=120",
        )
        fixed = ["dynamics.fixed={x=[0.2,0.3]}"] * (ensemble in ("nve", "langevin"))
        shock = ["dynamics.cell=x", "dynamics.shock_speed=9 km/s"] * (ensemble == "msst")
        tight = "solver.tolerance=1e-6", "grid.shape=[20,10,10]"
        cli("run", "in.toml", "--overwrite", *keys, *TARGETS, *fixed, *shock, *tight)
        scatter.append(np.ptp(thermo()["conserved_eV"]))
    assert scatter[1] < min(scatter[0] / 2.5, 0.01 * np.ptp(thermo()["potential_eV"]))


STAGES = (
    '[[stages]]\nensemble = "npt"\npressure = "1 GPa"\nduration = "300 fs"\n'
    '[[stages]]\nensemble = "langevin"\ntemperature = 6000\nfixed = {x = [0.0, 0.2]}\nduration = "200 fs"\n'
)


@pytest.mark.parametrize(
    ("ranks", "decomposition", "sums"),
    [(0, "auto", "exact"), (2, "slab", "exact"), (3, "slab", "mesh"), (4, "pencil", "mesh")],
)
@pytest.mark.slow
def test_one_input_gives_one_run_on_any_ranks_and_across_restarts(alloy, cli, ranks, decomposition, sums):
    """The second stage is so much hotter that it gets other choices."""
    Path("in.toml").write_text(Path("in.toml").read_text() + f'[grid]\nstructure_factor = "{sums}"\n' + STAGES)
    cool, hot = cli.json("run", "in.toml", "output.directory=whole")["timetable"]
    assert float(hot["timestep"].split()[0]) < float(cool["timestep"].split()[0]) and cool["substeps"] > 1
    assert thermo("whole")["time_fs"][-1] == pytest.approx(500)
    for last in (7, cool["steps"], cool["steps"] + 3):
        run("in.toml", resume=True, callback=lambda step, last=last: step.step == last)
        if last == 7 and ranks:
            break
    parmaze(ranks, "run", "in.toml", "--resume", f"--set=grid.decomposition={decomposition}")
    assert np.array_equal(frames()[0], frames("whole")[0])
    assert np.abs(frames()[1] - frames("whole")[1]).max() < (1e-4 if ranks else 1e-6)


def test_a_resumed_run_has_the_last_fits_of_its_pair_force_and_its_predictor(alloy, cli, monkeypatch):
    """So it repeats the unbroken run to the last bit, if both plan their FFTs alike."""
    monkeypatch.setattr(pair_force, "_BETTER_FIT", 2.0)  # Every new fit is taken.
    keys = "grid.planning=estimate", "dynamics.steps=36"
    cli("run", "in.toml", *keys, "output.directory=whole")
    cli("run", "in.toml", *keys, "dynamics.steps=19")
    cli("run", "in.toml", *keys, "--resume")
    assert np.array_equal(frames()[1], frames("whole")[1])


@pytest.mark.parametrize("ensemble", ["nve", "npt"])
def test_the_errors_of_the_forces_do_not_set_the_system_moving(alloy, cli, ensemble):
    cli("run", "in.toml", f"dynamics.ensemble={ensemble}", *TARGETS)
    last = ase.io.read("out/final.xyz")
    assert np.abs(last.get_forces().sum(axis=0)).max() < 1e-6
    assert np.abs(last.get_momenta().sum(axis=0)).max() < 1e-6


def test_a_fixed_atom_keeps_the_net_force(alloy, cli):
    """It holds the others, so their forces need not add up to nothing."""
    cli("run", "in.toml", "dynamics.fixed={x=[0.2,0.3]}", "dynamics.steps=3")
    assert np.abs(ase.io.read("out/final.xyz").get_forces(apply_constraint=False).sum(axis=0)).max() > 1e-4


def test_a_longer_duration_goes_on(alloy, cli):
    cli("run", "in.toml", "dynamics.duration=100 fs")
    cli("run", "in.toml", "dynamics.duration=0.3 ps", "--resume")
    assert np.ptp(np.diff(times := thermo()["time_fs"])) < 1e-9 and times[-1] == pytest.approx(300)
    assert "less than what has been run" in cli("run", "in.toml", "dynamics.duration=50", "--resume", status=2)


def test_a_given_step_that_resonates_gets_a_warning(alloy, cli):
    assert "resonates" in cli("check", "in.toml", "dynamics.timestep=40")
    assert "resonates" not in cli("check", "in.toml", "dynamics.timestep=10")


def test_a_failed_solve_tightens_the_level_once(alloy, cli, monkeypatch):
    solve, calls = BornOppenheimerSurface.solve_local, []

    def fail_once(surface, positions, cell):
        if surface.model.corrections and calls.append(None) is None and len(calls) == 6:
            raise RunError("the density did not converge")
        return solve(surface, positions, cell)

    monkeypatch.setattr(BornOppenheimerSurface, "solve_local", fail_once)
    summary = cli.json("run", "in.toml")
    assert [text for text in summary["warnings"] if "converge" in text] == [
        'after step 4: the density did not converge. The run goes on at the level "normal"'
    ]
    assert (summary["accuracy"]["level"], summary["step"]) == ("normal", 20)
    assert np.ptp(thermo()["conserved_eV"]) < 0.01


@pytest.mark.slow
def test_a_liquid_drifts_less_than_promised_and_has_transport(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    cli("init")
    Path("in.toml").write_text(
        Path("in.toml").read_text() + '[[stages]]\nsteps = 300\n[[stages]]\nensemble = "nve"\nsteps = 2500\n'
    )
    assert cli.json("run", "in.toml", "output.stress=true")["warnings"] == []
    found = cli.json("analyze", "out", "--stage", "2")
    assert abs(found["drift_eV_per_atom_ps"]) < 5e-5
    diffusion = found["diffusion_cm2_per_s"]
    assert diffusion["green_kubo"] == pytest.approx(diffusion["einstein"], rel=0.1)
    assert 0.15 < found["viscosity_mPa_s"] < 0.6
