"""A long cell: its solves take no more FFTs than a small cell's, and find what plain Hartree's term would."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from support.launch import assert_same_run, parmaze, thermo
from support.systems import long_alloy, solve, surface_of

from parmaze.energy import screening
from parmaze.solvers.surface import BornOppenheimerSurface

INPUT = """\
[system]
structure = "small.xyz"
repeat = [1, 1, {copies}]
[pseudopotentials]
Al = "goodwin"
[functional]
kinetic = "wt"
[grid]
shape = [16, 16, {points}]
structure_factor = "mesh"
[dynamics]
ensemble = "csvr"
temperature = {temperature}
steps = 40
"""
FAST, TIGHT = ["accuracy.level=fast"], ["dynamics.timestep=3"]


def _write(copies, disorder, temperature):
    atoms = bulk("Al", a=4.15, cubic=True).repeat(2)
    atoms.rattle(disorder)
    ase.io.write("small.xyz", atoms, parallel=False)
    Path("in.toml").write_text(INPUT.format(copies=copies, points=16 * copies, temperature=temperature))


@pytest.mark.parametrize(
    ("disorder", "temperature", "changes"),
    [
        (0.3, 1500, FAST),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(0, 300, FAST), (0.3, 1500, TIGHT), (0, 300, TIGHT)]
        ),
    ],
    ids=["liquid, fast", "crystal, fast", "liquid", "crystal"],
)
def test_a_step_takes_no_more_ffts_in_a_long_cell(cli, tmp_path, monkeypatch, disorder, temperature, changes):
    monkeypatch.chdir(tmp_path)
    ffts = []
    for copies in (1, 24):
        _write(copies, disorder, temperature)
        cli("run", "in.toml", "--overwrite", *changes)
        ffts.append(thermo()["ffts"][12:].mean())
    assert ffts[1] <= 1.2 * ffts[0]


def _plain(surface):
    model = replace(surface.model, options=replace(surface.model.options, soft_long_waves=False))
    return closing(BornOppenheimerSurface(surface.comm, model, surface.grid.cell))


@pytest.mark.parametrize(
    "functional", [{"kinetic": "wt"}, {"kinetic": "lkt", "xc": "pbe", "temperature": "1 eV"}], ids=str
)
def test_the_results_are_those_of_the_plain_term(potentials, functional):
    """In a sheared alloy with core densities, whose cell changes after the waves were chosen."""
    atoms, sections = long_alloy(), {"grid": {"shape": [12, 12, 144]}, "solver": {"tolerance": 1e-9}}
    with surface_of(atoms, potentials, functional=functional, **sections) as soft, _plain(soft) as plain:
        assert soft.functional.long_waves.any and not plain.functional.long_waves.any
        for seed in range(3):
            atoms.set_cell(atoms.cell * 1.004, scale_atoms=True)
            atoms.rattle(0.02, seed)
            found, exact = solve(soft, atoms), solve(plain, atoms)
            assert found.energy == pytest.approx(exact.energy, abs=1e-9)
            np.testing.assert_allclose(found.forces, exact.forces, atol=1e-8)
            np.testing.assert_allclose(soft.stress(), plain.stress(), atol=1e-10)
            assert soft.energies() == pytest.approx(plain.energies(), abs=1e-5)
            assert found.inner_iterations < exact.inner_iterations


def test_a_missed_target_leaves_only_a_small_error(potentials):
    """The density then has charge at long waves, whose own potential would be a hundred times the residual."""
    atoms, sections = long_alloy(), {"grid": {"shape": [12, 12, 144]}, "functional": {"kinetic": "wt"}}
    with surface_of(atoms, potentials, **sections) as surface:
        exact, stress, waves = solve(surface, atoms), surface.stress(), surface.functional.long_waves
        surface.solver.set_tolerance(1.0)
        surface.solver.predictor.count, surface.solver.first_steps = 0, 2
        waves.offset += 1e-3
        waves.symmetrise()
        found = solve(surface, atoms)
        assert found.iterations == 0 and 1e-3 < found.residual < 1e-2
        assert abs(found.energy - exact.energy) < surface.grid.volume * found.residual**2 / 100
        assert np.abs(found.forces - exact.forces).max() < found.residual
        assert np.abs(surface.stress() - stress).max() < found.residual / 1000


@pytest.mark.parametrize("changes", [TIGHT, FAST], ids=["extrapolation", "mean"])
@pytest.mark.parametrize("ranks", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_a_resumed_run_goes_on_with_its_targets(cli, tmp_path, monkeypatch, changes, ranks):
    monkeypatch.chdir(tmp_path)
    _write(5, 0.3, 1500)
    cli("run", "in.toml", *changes, "dynamics.steps=10")
    if ranks:
        parmaze(ranks, "run", "in.toml", "--resume", *(f"--set={one}" for one in [*changes, "dynamics.steps=20"]))
    else:
        cli("run", "in.toml", "--resume", *changes, "dynamics.steps=20")
    cli("run", "in.toml", *changes, "dynamics.steps=20", "output.directory=unbroken")
    if ranks and changes == FAST:  # Other ranks have another round-off, which is that of single precision.
        np.testing.assert_allclose(thermo()["conserved_eV"], thermo("unbroken")["conserved_eV"], rtol=2e-7)
    else:
        assert_same_run("out", "unbroken", 1e-7)
    assert np.array_equal(thermo()["ffts"][11:14], thermo("unbroken")["ffts"][11:14])


def _long_slab(vacuum):
    """Its lower half is compressed, as behind a shock."""
    atoms = bulk("Al", a=4.05, cubic=True).repeat((1, 1, 16))
    atoms.rattle(0.1, seed=1)
    atoms.positions[:, 2] -= 0.25 * np.minimum(atoms.positions[:, 2] - 32, 0)
    atoms.center(vacuum / 2, axis=2)
    return atoms


@pytest.mark.parametrize(
    ("functional", "vacuum"), [({"kinetic": "ext-wt"}, 12), ({"kinetic": "ext-wt", "temperature": "1 eV"}, 40)], ids=str
)
def test_beside_vacuum_the_results_are_those_of_the_plain_term(potentials, functional, vacuum):
    atoms = _long_slab(vacuum)
    sections = {"grid": {"shape": [10, 10, 2 * round(1.2 * atoms.cell[2, 2])]}}
    with (
        surface_of(atoms, potentials, functional=functional, solver={"tolerance": 1e-9}, **sections) as soft,
        _plain(soft) as plain,
    ):
        assert soft.functional.long_waves.any and not plain.functional.long_waves.any
        found, exact = solve(soft, atoms), solve(plain, atoms)
        assert found.energy == pytest.approx(exact.energy, abs=1e-8) and found.iterations < 20
        np.testing.assert_allclose(found.forces, exact.forces, atol=1e-7)
        np.testing.assert_allclose(soft.stress(), plain.stress(), atol=1e-9)


def test_a_thick_slabs_step_takes_few_more_ffts_than_a_thin_ones(cli, tmp_path, monkeypatch):
    """Deep in so wide a vacuum, single precision leaves the density at exactly zero."""
    monkeypatch.chdir(tmp_path)
    ffts = []
    for copies in (5, 20):
        _write(copies, 0.05, 800)
        changes = "functional.kinetic=ext-wt", "system.vacuum=33.2", f"grid.shape=[16,16,{16 * (copies + 4)}]"
        summary = cli.json("run", "in.toml", "--overwrite", *FAST, *changes, "dynamics.steps=16")
        assert summary["accuracy"]["level"] == "fast"
        ffts.append(thermo()["ffts"][4:].mean())
    assert ffts[1] <= 1.3 * ffts[0] < 250


def test_a_solve_that_the_model_of_screening_fails_goes_on_with_the_plain_term(potentials, monkeypatch):
    monkeypatch.setattr(screening, "_RIPPLES", 0.95)
    atoms, sections = _long_slab(12), {"grid": {"shape": [10, 10, 160]}, "functional": {"kinetic": "ext-wt"}}
    with surface_of(atoms, potentials, **sections) as surface, _plain(surface) as plain:
        assert solve(surface, atoms).energy == pytest.approx(solve(plain, atoms).energy, abs=1e-8)
        assert not surface.functional.long_waves.any


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "split"), [(2, "slab"), (3, "slab"), (4, "pencil")])
def test_a_thick_slab_is_the_same_on_any_ranks(cli, tmp_path, monkeypatch, ranks, split):
    monkeypatch.chdir(tmp_path)
    _write(7, 0.05, 800)
    changes = [*TIGHT, "functional.kinetic=ext-wt", "system.vacuum=16.6", "grid.shape=[16,16,144]"]
    cli("run", "in.toml", *changes, "dynamics.steps=6", "output.directory=unbroken")
    cli("run", "in.toml", *changes, "dynamics.steps=3")
    parmaze(
        ranks,
        "run",
        "in.toml",
        "--resume",
        *(f"--set={one}" for one in [*changes, "dynamics.steps=6", f"grid.decomposition={split}"]),
    )
    assert_same_run("out", "unbroken")
    assert np.array_equal(thermo()["iterations"], thermo("unbroken")["iterations"])
