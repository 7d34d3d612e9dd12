"""The ASE calculator, `parmaze.run`, and the names that releases promise to keep."""

import copy
import gc
import pickle
import weakref
from contextlib import ExitStack
from pathlib import Path

import ase.db
import ase.io
import h5py
import numpy as np
import pytest
from ase.md.verlet import VelocityVerlet
from ase.units import fs
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from support import systems
from support.launch import thermo
from support.systems import alloy

import parmaze
from parmaze import InputError, Parmaze


def results(atoms, calculator):
    atoms.calc = calculator
    return np.concatenate([[atoms.get_potential_energy()], atoms.get_forces().ravel(), atoms.get_stress()])


def test_the_public_names():
    assert parmaze.__all__ == [
        "InputError",
        "Parmaze",
        "ParmazeError",
        "RunError",
        "Step",
        "__version__",
        "compare",
        "fit",
        "read_input",
        "run",
        "scan",
    ]
    assert all(getattr(parmaze, name) for name in parmaze.__all__)


@pytest.mark.parametrize("kinetic", ["wt", "wgc", "mgp"])
def test_a_used_calculator_equals_a_new_one_after_any_change(potentials, kinetic):
    sections = {"pseudopotentials": potentials, "functional": {"kinetic": kinetic}, "grid": {"cutoff": "8 Ha"}}
    used, atoms = Parmaze(**sections), alloy()
    for change in (
        lambda: atoms.rattle(0.02),
        lambda: atoms.set_cell(atoms.cell * 1.01, scale_atoms=True),  # The same grid, with new kernels.
        lambda: atoms.set_cell(atoms.cell * 0.9, scale_atoms=True),
        lambda: atoms.set_chemical_symbols(["Mg", "Al", "Al", "Al"]),
        atoms.pop,
    ):
        before = results(atoms, used)
        change()
        after = results(atoms, used)
        assert abs(after[0] - before[0]) > 1e-4
        np.testing.assert_allclose(after, results(atoms, Parmaze(**sections)), rtol=0, atol=5e-6)


def test_the_calculator_keeps_its_density(potentials):
    atoms = systems.sodium()
    atoms.calc = Parmaze(pseudopotentials=potentials)
    atoms.get_potential_energy()
    counts = atoms.calc._comm.clock.counts
    cold = counts["ffts"]
    atoms.positions[0] += 1e-4
    atoms.get_forces()
    assert 0 < counts["ffts"] - cold < cold / 2


def test_more_calculators_than_mpi_has_communicators(potentials):
    atoms = systems.sodium((1, 1, 1))
    calculator = Parmaze(pseudopotentials=potentials, functional={"kinetic": "tfvw"}, grid={"shape": 4})
    energies = []
    with ExitStack() as taken:
        for _ in range(1900):  # MPICH has 2,048, and each calculator takes at least three.
            taken.callback(MPI.COMM_SELF.Dup().Free)
        for _ in range(60):
            calculator.close()
            energies.append(calculator.get_potential_energy(atoms))
    assert np.ptp(energies) < 1e-9


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_rotation_permutation_and_repetition_change_nothing(potentials, seed):
    rng, atoms = np.random.default_rng(seed), alloy()
    order, rotation = rng.permutation(4), Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    other = atoms[order].repeat((2, 1, 1))
    other.set_cell(other.cell @ rotation, scale_atoms=True)
    atoms.calc = Parmaze(pseudopotentials=potentials, grid={"shape": [10, 10, 9]})
    other.calc = Parmaze(pseudopotentials=potentials, grid={"shape": [20, 10, 9]})
    assert other.get_potential_energy() == pytest.approx(2 * atoms.get_potential_energy(), abs=1e-7)
    np.testing.assert_allclose(other.get_forces()[:4], atoms.get_forces()[order] @ rotation, atol=2e-6)


def test_the_calculator_swallows_no_typo(potentials):
    with pytest.raises(InputError, match="did you mean 'cutoff'"):
        Parmaze(pseudopotentials=potentials, grid={"cutof": "10 Ha"})
    with pytest.raises(InputError, match="no keyword 'xc'"):
        Parmaze(pseudopotentials=potentials).set(xc="pbe")


def test_run_follows_ases_own_verlet_and_calls_back(sodium):
    steps = []
    summary = parmaze.run("in.toml", callback=lambda step: steps.append(step) or step.step == 9)
    assert (summary["status"], summary["reason"]) == ("stopped", "callback")
    assert [step.thermo["potential_eV"] for step in steps] == thermo()["potential_eV"].tolist()
    atoms = steps[0].atoms
    atoms.calc = Parmaze(pseudopotentials={"Na": "topp-hopfield"}, grid={"shape": [15, 8, 9]})
    VelocityVerlet(atoms, 2 * fs).run(9)
    np.testing.assert_allclose(atoms.positions, steps[9].atoms.positions, atol=1e-8)
    assert parmaze.run("in.toml", resume=True)["step"] == 12


def test_a_callbacks_atoms_do_not_pile_up(sodium):
    given_out = []
    gc.disable()
    try:
        parmaze.run("in.toml", callback=lambda step: given_out.append(weakref.ref(step.atoms.calc)))
        assert [alive() for alive in given_out] == [None] * 13
    finally:
        gc.enable()


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))])
def test_a_copy_of_a_used_calculator_is_its_own(potentials, duplicate):
    sections = {"pseudopotentials": potentials, "grid": {"shape": 10}}
    original, atoms, other = Parmaze(**sections), alloy(), alloy()
    other.rattle(0.1)
    original.get_potential_energy(atoms)
    for structure, calculator in ((other, duplicate(original)), (atoms, original)):
        np.testing.assert_allclose(results(structure, calculator), results(structure, Parmaze(**sections)), atol=1e-6)


def test_a_path_as_potential_survives_ases_files(potentials, tmp_path):
    atoms = alloy()
    atoms.calc = Parmaze(pseudopotentials={name: Path(potentials[name]) for name in ("Al", "Mg")}, grid={"shape": 8})
    energy = atoms.get_potential_energy()
    ase.io.write(tmp_path / "a.traj", atoms)
    ase.db.connect(tmp_path / "a.db").write(atoms)
    assert [ase.io.read(tmp_path / name).get_potential_energy() for name in ("a.traj", "a.db")] == [energy] * 2


def test_a_checkpoint_that_is_open_elsewhere_is_not_damaged(sodium, cli):
    cli("run", "in.toml")
    with h5py.File("out/checkpoint.h5"):
        assert cli.json("run", "in.toml", "--resume", "dynamics.steps=14")["first_step"] == 12
    assert "damaged" not in cli.err
