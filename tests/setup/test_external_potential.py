"""`system.external_potential`: the electrons' response to it, its forces, and runs that have one."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.io.cube import read_cube_data
from ase.units import Bohr, Hartree, kB
from support import espresso, systems
from support.launch import assert_same_run, finish, start, thermo
from support.launch import parmaze as launch

import parmaze
from parmaze import InputError, Parmaze


def wave(shape=(12, 5, 6), height=0.02):
    x, _, z = 2 * np.pi * (np.indices(shape).T / shape).T
    return height * (np.cos(x + 0.5) + np.sin(z))


@pytest.mark.filterwarnings("ignore:at this density")
@pytest.mark.parametrize(("kinetic", "harmonic"), [("wt", 1), ("wt", 3), ("perrot", 2)])
def test_a_uniform_gas_answers_a_weak_wave_as_lindhard_says(kinetic, harmonic):
    """The ion's potential is cut off below the cell's smallest wave number, which leaves jellium."""
    atoms, height = Atoms("Na", cell=[4.5, 3, 3], pbc=True), 1e-5
    jellium = {"form": "heine-abarenkov", "valence": 1, "radius": 1, "depth": "0.1 Ha", "smoothing": "0.1 1/bohr"}
    atoms.calc = Parmaze(
        pseudopotentials={"Na": jellium},
        functional={"kinetic": kinetic, "xc": "lda_x"},
        grid={"shape": [16, 5, 5]},
        solver={"tolerance": 1e-12},
        external_potential=lambda x, y, z: height * np.cos(2 * np.pi * harmonic * x / 4.5),
    )
    atoms.get_potential_energy()
    density = atoms.calc.get_density()[:, 0, 0] * Bohr**3
    q, k = 2 * np.pi * harmonic / 4.5 * Bohr, (3 * np.pi**2 * density.mean()) ** (1 / 3)
    eta = q / (2 * k)
    lindhard = k / np.pi**2 * (0.5 + (1 - eta**2) / (4 * eta) * np.log(abs((1 + eta) / (1 - eta))))
    wanted = -height / (1 / lindhard + 4 * np.pi / q**2 - np.pi / k**2)
    assert 2 * np.fft.rfft(density)[harmonic] / 16 == pytest.approx(wanted, rel=1e-4)
    assert atoms.calc.get_energy_terms()["external"] / Hartree == pytest.approx(
        wanted * height / 2 * 40.5 / Bohr**3, rel=1e-4
    )


def test_its_three_forms_agree_and_its_forces_are_the_energys_slope(tmp_path, potentials):
    atoms = systems.alloy()

    def function(r):
        x, _, z = 2 * np.pi * np.linalg.solve(systems.alloy().cell.T, r.T)
        return 0.02 * (np.cos(x + 0.5) + np.sin(z)) + 0.1

    ase.io.write(tmp_path / "v.cube", atoms, data=wave() + 0.1, parallel=False)
    sections = {"pseudopotentials": potentials, "functional": {"kinetic": "wt"}, "grid": {"shape": [12, 12, 12]}}
    energies = [
        Parmaze(**sections, external_potential=given).get_potential_energy(atoms)
        for given in (function, tmp_path / "v.cube", wave() + 0.1, wave())
    ]
    assert energies == pytest.approx(energies[0] - np.array([0, 0, 0, 11 * 0.1 * Hartree]), abs=1e-5)
    atoms.calc, shift = (
        Parmaze(**sections, external_potential=function),
        1e-4 * np.random.default_rng(0).normal(size=(4, 3)),
    )
    forces, sides = atoms.get_forces(), []
    assert np.abs(forces.sum(axis=0)).max() > 0.5
    for step in (1, -2):
        atoms.positions += step * shift
        sides.append(atoms.get_potential_energy())
    assert (sides[1] - sides[0]) / 2 == pytest.approx(np.sum(forces * shift), rel=1e-5)
    atoms.set_cell(atoms.cell * 1.01)
    with pytest.raises(InputError, match="external_potential belongs to one cell"):
        atoms.get_forces()
    atoms.calc.set(external_potential=None)
    assert np.abs(atoms.get_forces().sum(axis=0)).max() < 0.05


@pytest.fixture
def pushed(sodium):
    """The cube has the crystal's unit cell, which the input repeats."""
    ase.io.write("v.cube", Atoms("Na", cell=[4.3] * 3, pbc=True), data=wave((6, 5, 6)), parallel=False)
    text = (
        Path("in.toml")
        .read_text()
        .replace("[pseudo", 'external_potential = "v.cube"\n[functional]\nkinetic = "wt"\n[pseudo')
    )
    Path("in.toml").write_text(text)


def test_a_run_conserves_energy_and_resumes_only_with_the_same_potential(pushed, cli):
    cli("run", "in.toml", "output.directory=whole")
    table = thermo("whole")
    assert np.ptp(table["conserved_eV"]) < 2e-3 * np.ptp(table["potential_eV"])
    np.testing.assert_allclose(table["kinetic_eV"], 6 * kB * table["temperature_K"], rtol=1e-5)  # Momentum changes.
    cli("run", "in.toml", "dynamics.steps=5")
    Path("v.cube").rename("moved.cube")
    ase.io.write("v.cube", Atoms("Na", cell=[4.3] * 3, pbc=True), data=wave((6, 5, 6), 0.021), parallel=False)
    assert "external_potential is not the potential that it was" in cli("run", "in.toml", "--resume", status=2)
    Path("none.toml").write_text(Path("in.toml").read_text().replace("external", "# external"))
    assert "external_potential was given, and is now missing" in cli("run", "none.toml", "--resume", status=2)
    cli("run", "in.toml", "--resume", "system.external_potential=moved.cube")
    assert_same_run("out", "whole", 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "decomposition"), [(2, "slab"), (3, "slab"), (4, "pencil")])
def test_any_ranks_give_one_run_from_a_file_or_a_function(pushed, cli, ranks, decomposition):
    cli("run", "in.toml", "output.directory=serial")
    launch(ranks, "run", "in.toml", f"--set=grid.decomposition={decomposition}")
    assert_same_run("out", "serial", 1e-8)
    Path("script.py").write_text(
        "import numpy as np, parmaze\n"
        "settings = parmaze.read_input('in.toml')\n"
        "k = 2 * np.pi / 4.3\n"
        "settings['system']['external_potential'] = lambda x, y, z: 0.02 * (np.cos(k * x + 0.5) + np.sin(k * z))\n"
        "parmaze.run(settings, overwrite=True, callback=lambda step: step.step == 5)\n"
        "parmaze.run(settings, resume=True)\n"
    )
    finish(start(ranks, "script.py"))
    np.testing.assert_allclose(thermo()["potential_eV"], thermo("serial")["potential_eV"], atol=1e-5)


def test_it_is_refused_by_name_where_it_has_no_meaning(pushed, cli):
    barostat = "dynamics.ensemble=npt", "dynamics.pressure=1 bar"
    assert 'external_potential belongs to one cell, and dynamics.ensemble = "npt"' in cli.refuses(
        "run", "in.toml", *barostat
    )
    assert 'relax.cell = "full" changes the cell' in cli.refuses("relax", "in.toml", "relax.cell=full")
    assert "system.external_potential" in cli.refuses("run", "in.toml", "system.lattice_constant=4.4")
    assert "does not exist" in cli.refuses("run", "in.toml", "system.external_potential=absent.cube")
    settings = parmaze.read_input("in.toml")
    for bad, cause in [
        (lambda r: r, "one value for each row"),
        (np.ones(3), "three axes"),
        (np.full((2, 2, 2), np.nan), "not finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            parmaze.run(settings | {"system": settings["system"] | {"external_potential": bad}})
    assert not Path("out").exists()


def test_a_grid_that_cannot_hold_it_gets_a_warning(pushed, cli):
    ase.io.write(
        "v.cube", Atoms("Na", cell=[4.3] * 3, pbc=True), data=np.tile(wave((6, 1, 3)), (7, 2, 7)), parallel=False
    )
    assert "too coarse for system.external_potential" in cli("energy", "in.toml")


def write_cube(comment, values):
    """The potential of the fixture `pushed`, with this first line."""
    ase.io.write("v.cube", Atoms("Na", cell=[4.3] * 3, pbc=True), data=values, comment=comment, parallel=False)


@pytest.mark.parametrize(
    ("comment", "per_hartree", "warning"),
    [
        ("Cubefile created from PWScf calculation", 2, None),
        ("cubfile created from pwscf calculation, with the title: in Hartree potential", 2, None),
        ("STEP: 0  Cubefile created from ABACUS. Inner loop is z, followed by y and x", 2, None),
        ("Cubefile created from PWScf calculation, and halved, so in Hartree", 1, None),
        ("-Quickstep- HARTREE POTENTIAL", 1, None),
        ("GPAW's potential, in eV", 27.211386, None),
        ("# Cube file for Na generated by Pymatgen", 1, "often in eV or Ry"),
        ("Electrostatic potential from Total SCF Density", 1, "opposite sign"),
    ],
)
def test_a_cube_files_comment_tells_its_unit(pushed, cli, comment, per_hartree, warning):
    wanted = cli.json("energy", "in.toml")
    write_cube(comment, per_hartree * wave((6, 5, 6)))
    found = cli.json("energy", "in.toml")
    assert found["energy"] == pytest.approx(wanted["energy"], abs=1e-5)
    new = set(found["warnings"]) - set(wanted["warnings"])
    assert [warning in text for text in new] == ([True] if warning else [])


def test_numbers_that_look_like_electronvolts_get_a_warning(pushed, cli):
    write_cube("A potential", wave((6, 5, 6), 3.0))
    assert "is taken in Hartree, and then varies by 82 eV RMS" in cli("check", "in.toml")


def test_a_run_that_took_rydberg_for_hartree_goes_on_as_it_began(pushed, cli):
    """Earlier versions read a file of pp.x as this one reads a file without that heading."""
    cli("run", "in.toml", "output.directory=whole")
    cli("run", "in.toml", "dynamics.steps=5")
    write_cube("Cubefile created from PWScf calculation", wave((6, 5, 6)))
    assert "makes it 2 times too strong" in cli("run", "in.toml", "--resume")
    assert_same_run("out", "whole", 1e-8)
    cli("run", "in.toml", "dynamics.steps=5", "--overwrite")
    assert "too strong" not in cli("run", "in.toml", "--resume")


@pytest.mark.slow
@espresso.needed
def test_a_potential_from_pp_x_has_the_energy_that_pw_x_found(tmp_path, monkeypatch):
    """Two of its files differ by the Hartree potential, whose energy at its own density is twice Hartree's."""
    monkeypatch.chdir(tmp_path)
    atoms = systems.aluminium()
    path, hartree = espresso.espresso_cube(atoms)
    density = read_cube_data(path)[0] / Bohr**3

    def energy(potential):
        calculator = Parmaze(
            pseudopotentials={"Al": "Al.upf"}, functional={"kinetic": "tfvw"}, external_potential=potential
        )
        return calculator.evaluate_density(atoms, density)["terms"]["external"] / Hartree

    screened, bare = energy(espresso.run_pp("screened.cube", 11)), energy(espresso.run_pp("bare.cube", 2))
    assert screened - bare == pytest.approx(2 * hartree, rel=1e-3)
    with pytest.raises(InputError, match="is not a cube file"):
        energy(espresso.run_pp("v.xsf", 11, "output_format=5"))
