"""Calculations whose potentials come from the average atom."""

from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from support.launch import frames, parmaze, thermo

from parmaze import Parmaze
from parmaze.setup import average_atoms, choose_functional

PLASMA = """
[system]
composition = { C = 1, H = 1 }
atoms = 8
density = "3.15 g/cm3"
[pseudopotentials]
C = "average-atom"
H = "average-atom"
[dynamics]
temperature = 1010479
steps = 12
[output]
trajectory_every = 1
"""


@pytest.fixture
def plasma(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.toml").write_text(PLASMA)


@pytest.mark.slow
def test_a_crystal_is_nearly_its_average_atom_with_either_radius(plasma, cli):
    """Without shells, the sphere differs from the crystal's cell by little more than their Madelung energies."""
    state = "functional.shell_correction=false", "functional.temperature=30 eV"
    sphere = cli.json("atom", "Al", "--density", "8 g/cm3", "--temperature", "30 eV", *state)
    Path("in.toml").write_text(
        '[system]\ncrystal = "bcc"\nelement = "Al"\ndensity = "8 g/cm3"\n[pseudopotentials]\nAl = "average-atom"'
    )
    for radius in ([], [f"pseudopotentials.Al.radius={sphere['softening_radius_A'] / 2}"]):
        crystal = cli.json("energy", "in.toml", *state, *radius, "accuracy.level=normal")
        assert crystal["energy"] / 2 == pytest.approx(sphere["free_energy_eV"], abs=2)
        assert crystal["internal_energy"] / 2 == pytest.approx(sphere["internal_energy_eV"], abs=2)
        assert -crystal["stress_GPa"][0] == pytest.approx(sphere["electron_pressure_GPa"], rel=0.02)


def test_the_shell_correction_of_a_crystal_is_that_of_its_atom(plasma, cli):
    sphere = cli.json("atom", "Al", "--density", "8 g/cm3", "--temperature", "30 eV")
    Path("in.toml").write_text(
        '[system]\ncrystal = "bcc"\nelement = "Al"\ndensity = "8 g/cm3"\n[pseudopotentials]\nAl = "average-atom"\n'
        '[functional]\ntemperature = "30 eV"\n[grid]\nshape = 14\n'
    )
    on, off = (cli.json("energy", "in.toml", f"functional.shell_correction={flag}") for flag in ("true", "false"))
    assert off["stress_GPa"][0] - on["stress_GPa"][0] == pytest.approx(sphere["shell_correction_GPa"], rel=1e-4)
    assert on["internal_energy"] - off["internal_energy"] == pytest.approx(2 * sphere["shell_correction_eV"], rel=1e-4)


def test_a_coarse_grid_gives_the_internal_energy_of_a_fine_one():
    """Without the entropy that it lacks, it would be off by over 1 eV per atom."""
    atoms, found = bulk("H", "bcc", a=1.5, cubic=True).repeat(2), []
    atoms.rattle(0.4)  # The correction is a mean over the places of atoms among the grid's points.
    for grid in ({"accuracy": {"level": "fast"}}, {"grid": {"shape": 40}}):
        calculator = Parmaze(pseudopotentials={"H": "average-atom"}, functional={"temperature": "100 eV"}, **grid)
        calculator.get_potential_energy(atoms)
        found.append(calculator.results["internal_energy"] / len(atoms))
    assert found[0] == pytest.approx(found[1], abs=0.4)


def test_a_calculator_makes_new_potentials_for_another_density():
    model = {"pseudopotentials": {"C": "average-atom"}, "functional": {"temperature": "50 eV"}, "grid": {"shape": 12}}
    used, dense = Parmaze(**model), bulk("C", "bcc", a=1.8, cubic=True)
    used.get_potential_energy(bulk("C", "bcc", a=2.0, cubic=True))
    assert used.get_potential_energy(dense) == pytest.approx(Parmaze(**model).get_potential_energy(dense), abs=1e-5)


def test_dense_cores_cost_an_even_grid_no_more_ffts_than_an_odd_one(plasma, cli):
    """Only the even grid has Nyquist planes, and emptying them would tie the cores to the gas between them."""
    Path("in.toml").write_text(PLASMA.replace("C = 1, H = 1", "W = 1, H = 7").replace("C =", "W ="))
    state = "system.density=20 g/cm3", "dynamics.temperature=10 eV", "dynamics.timestep=0.2", "solver.tolerance=1e-4"
    odd, even = (cli.json("run", "in.toml", "--overwrite", *state, f"grid.shape={[n] * 3}") for n in (21, 20))
    assert even["counts"]["ffts"] < 1.25 * odd["counts"]["ffts"]


def test_a_mixture_has_the_pressure_and_energy_of_path_integrals(plasma, cli):
    """Militzer and others, Phys. Rev. E 103, 013203 (2021): 13,627 GPa, and −1.04 Ha for one C and one H."""
    summary, heat = cli.json("run", "in.toml", "dynamics.steps=60"), 87.076
    table = {name: column[10:].mean() for name, column in thermo().items()}
    pressure = table["pressure_GPa"] + (8 * heat - 2 / 3 * table["kinetic_eV"]) / table["volume_A3"] * 160.2177
    assert pressure == pytest.approx(13627, rel=0.04)
    assert (table["internal_eV"] / 4 + 3 * heat) / 27.2114 == pytest.approx(-1.04, abs=2.2)
    assert summary["average_atom"]["shell_correction_eV_per_atom"] > 10 and summary["warnings"] == []


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [0, 3])
def test_a_resume_takes_its_potentials_from_the_checkpoint(plasma, cli, monkeypatch, ranks):
    cli("run", "in.toml", "output.directory=whole")
    cli("run", "in.toml", "dynamics.steps=5")
    monkeypatch.setattr(average_atoms, "make_atoms", None)
    if ranks:
        parmaze(ranks, "run", "in.toml", "--resume")
    else:
        cli("run", "in.toml", "--resume")
    assert np.abs(frames()[1] - frames("whole")[1]).max() < 1e-5
    assert "radius was not set" in cli("run", "in.toml", "--resume", "pseudopotentials.H.radius=0.2", status=2)


@pytest.mark.slow
def test_a_stage_or_a_ramp_gets_potentials_for_its_state(plasma, cli, monkeypatch):
    asked, make_atoms = [], average_atoms.make_atoms

    def recording(*arguments):
        asked.append(arguments[-1] * 27.211386)
        return make_atoms(*arguments)

    monkeypatch.setattr(average_atoms, "make_atoms", recording)
    Path("in.toml").write_text(
        PLASMA + '[[stages]]\ntemperature = "80 eV"\n[[stages]]\ntemperature = ["85 eV", "115 eV"]\n'
    )
    cli("run", "in.toml")
    assert asked[:2] == pytest.approx([80, 85]) and len(asked) > 2 and max(np.diff(np.log(asked))) < 0.2


def test_another_kinetic_functional_keeps_the_thermal_exchange_and_correlation(plasma, cli):
    cli("check", "in.toml", "functional.kinetic=lkt")
    assert "lkt + lda_xc_corrksdt" in cli.out


@pytest.mark.parametrize("weight", [0, 0.2])
@pytest.mark.slow
def test_a_step_of_a_cool_plasma_takes_few_ffts(plasma, cli, weight):
    """A response that is fitted to the first density alone leaves 75 to 90, and a √n of either sign over 60."""
    Path("in.toml").write_text(PLASMA.replace("C = 1, H = 1", "Mg = 1").replace("C =", "Mg ="))
    state = "system.atoms=16", "system.density=6.89 g/cm3", "dynamics.temperature=250000", "dynamics.steps=48"
    cli("run", "in.toml", *state, f"functional.vw_weight={weight}")
    assert thermo()["ffts"][17:].mean() < 55


def test_a_gga_gets_a_gradient_term_and_nearly_the_ldas_pressure(plasma, cli):
    words = "atom", "Al", "--density", "2.7 g/cm3", "--temperature", "100 eV"
    lda, pbe = (cli.json(*words, f"functional.xc={xc}") for xc in ("lda", "pbe"))
    assert (lda["vw_weight"], pbe["vw_weight"]) == (0, 0.2)
    assert pbe["pressure_GPa"] == pytest.approx(lda["pressure_GPa"], rel=2e-3)
    assert "no minimum; use 0.2" in cli.refuses("run", "in.toml", "functional.xc=pbe", "functional.vw_weight=0")


@pytest.mark.slow
def test_a_resumed_run_keeps_the_weight_that_it_began_with_beside_a_gga(plasma, cli, monkeypatch):
    words = "run", "in.toml", "functional.xc=pbe", "system.atoms=2"
    with monkeypatch.context() as earlier:
        earlier.setattr(choose_functional, "_ATOMIC_WEIGHT", 0.1)
        cli(*words, "dynamics.steps=2")
    summary = cli.json(*words, "dynamics.steps=4", "--resume")
    assert (summary["step"], summary["input"]["functional"]["vw_weight"]) == (4, 0.1)


def test_what_the_average_atom_cannot_do_is_named(plasma, cli):
    assert 'H must be "average-atom" too' in cli.refuses(
        "run",
        "in.toml",
        "pseudopotentials.H.file=absent",
        "pseudopotentials.H={form='heine-abarenkov',valence=1,radius=0.3,depth='3 Ha',smoothing='9 1/bohr'}",
    )
    assert "so call it H" in cli.refuses("run", "in.toml", "pseudopotentials.D=average-atom")
    assert "must be under" in cli.refuses("run", "in.toml", "pseudopotentials.C.radius=3")
    assert "needs hot electrons" in cli.refuses("run", "in.toml", "functional.temperature=0")


@pytest.mark.slow
def test_nuclei_inside_a_large_radius_get_a_warning(plasma, cli):
    hot = "system.composition=H", "system.atoms=32", "system.density=1 g/cm3", "dynamics.temperature=1000 eV"
    assert "within the softening radius" in cli(
        "run", "in.toml", *hot, "dynamics.steps=120", "pseudopotentials.H.radius=0.6"
    )


@pytest.mark.slow
def test_any_ranks_count_the_same_nuclei_within_a_radius(plasma):
    matter = "system.atoms=100", "dynamics.temperature=3000 eV", "pseudopotentials.C.radius=0.9"
    settings = *matter, "dynamics.steps=40", "dynamics.substeps=2", "dynamics.timestep=0.01", "grid.shape=15"
    words = "run", "in.toml", "--overwrite", *(f"--set={setting}" for setting in settings)
    found = []
    for ranks in (1, 2, 3, 4):
        _, err = parmaze(ranks, *words)
        found += [line for line in err.splitlines() if "an atom of C has on average" in line]
    assert len(found) == 4 and len(set(found)) == 1
