"""Trajectories in the programs that read them, from a triclinic cell that changes."""

import re
import shutil
import subprocess

import ase.io
import MDAnalysis
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.constraints import FixAtoms
from ase.neighborlist import neighbor_list
from MDAnalysis.lib.distances import self_distance_array
from support.launch import thermo
from support.systems import ROOT, alloy

import parmaze
from parmaze.input.schema import SystemSettings
from parmaze.io.structures.read import load_atoms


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
    ovito = pytest.importorskip("ovito.io", exc_type=ImportError)  # Without OpenGL it is installed, and fails.
    pipeline = ovito.import_file(str(exported(cli, run, tmp_path, ending)))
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
    folder = shutil.copytree(ROOT / "tests" / "formats" / "1" / "stored", tmp_path / "old")
    cli("export", folder, tmp_path / "old.xyz")
    table = np.genfromtxt(folder / "thermo.csv", delimiter=",", names=True)
    for atoms in ase.io.read(tmp_path / "old.xyz", ":"):
        assert (
            atoms.get_potential_energy(force_consistent=True)
            == atoms.get_potential_energy()
            == table["potential_eV"][atoms.info["step"]]
        )


@pytest.fixture(scope="module")
def hot_run(tmp_path_factory, potentials):
    """An orthogonal cell with an isotope, a fixed atom and a ramp of hot electrons. Also its last atoms."""
    folder, steps, atoms = tmp_path_factory.mktemp("hot"), [], bulk("Al", a=4.15, cubic=True)
    atoms.symbols[2] = "Mg"
    atoms.set_masses([26.98, 26.98, 25.98, 26.98])
    atoms.set_constraint(FixAtoms([1]))
    settings = {
        "pseudopotentials": potentials,
        "functional": {"kinetic": "tfvw"},
        "grid": {"shape": 10},
        "dynamics": {"temperature": 600, "steps": 4, "electron_temperature": [4000, 8000]},
        "output": {"directory": folder, "trajectory_every": 2},
    }
    parmaze.run(settings, atoms=atoms, callback=lambda step: steps.append(step.atoms))
    return folder, steps[::2]


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "a.lammpstrj", "a.nc", "POSCAR", "XDATCAR", "al.vasp"])
@pytest.mark.parametrize("which", ["run", "hot_run"])
def test_every_export_reads_back_as_a_structure(cli, request, tmp_path, name, which):
    folder, (*_, last) = request.getfixturevalue(which)
    vasp = name[-3:] in ("CAR", "asp")
    assert ("unusual masses" in cli("export", folder, tmp_path / name)) == (vasp and which == "hot_run")
    ours, read = (
        last[[0, 1, 3, 2]] if vasp else last,
        load_atoms(SystemSettings(structure=tmp_path / name), ("Al", "Mg")),
    )
    assert np.array_equal(read.numbers, ours.numbers)
    assert read.info["parmaze_notes"] == []
    np.testing.assert_allclose(read.cell.cellpar(), ours.cell.cellpar(), atol=1e-9)
    np.testing.assert_allclose(*(atoms.cell.scaled_positions(atoms.positions) for atoms in (read, ours)), atol=1e-6)
    if name != "XDATCAR":
        np.testing.assert_allclose(
            *(atoms.cell.scaled_positions(atoms.get_velocities()) for atoms in (read, ours)), atol=1e-8
        )
    if not vasp:
        np.testing.assert_allclose(read.get_masses(), ours.get_masses())
    if name == "POSCAR":
        assert read.arrays["free"].all(axis=1).tolist() == [True, which == "run", True, True]


@pytest.mark.parametrize("which", ["run", "hot_run"])
def test_ase_reads_vasps_formats(cli, request, tmp_path, which):
    folder, frames = request.getfixturevalue(which)
    for name in ("XDATCAR", "POSCAR"):
        cli("export", folder, tmp_path / name)
    for ours, theirs in zip(frames, ase.io.read(tmp_path / "XDATCAR", ":"), strict=True):
        np.testing.assert_allclose(distances(theirs), distances(ours[[0, 1, 3, 2]]), atol=1e-9)
    velocities = ase.io.read(tmp_path / "POSCAR").get_velocities()
    np.testing.assert_allclose(velocities, frames[-1].get_velocities()[[0, 1, 3, 2]], atol=1e-9)


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "a.nc", "final.xyz"])
def test_hot_frames_carry_both_energies_and_the_temperature(cli, hot_run, tmp_path, name):
    folder, last = hot_run[0], {key: column[-1] for key, column in thermo(hot_run[0]).items()}
    if name != "final.xyz":
        cli("export", folder, tmp_path / name)
    atoms = ase.io.read((folder if name == "final.xyz" else tmp_path) / name)
    free_energy = atoms.info["free_energy"] if name == "a.nc" else atoms.get_potential_energy(force_consistent=True)
    assert (free_energy, atoms.info["internal_energy"]) == (last["potential_eV"], last["internal_eV"])
    assert atoms.info["electron_temperature_K"] == pytest.approx(8000)
    assert last["internal_eV"] > free_energy + 0.5


def test_a_table_without_the_electrons_temperature_gets_it_from_the_input(cli, hot_run, tmp_path):
    table = shutil.copytree(hot_run[0], tmp_path / "old") / "thermo.csv"
    table.write_text("".join(line.rpartition(",")[0] + "\n" for line in table.read_text().splitlines()))
    assert "electron" not in table.read_text()
    cli("export", table.parent, tmp_path / "a.xyz")
    temperatures = [atoms.info["electron_temperature_K"] for atoms in ase.io.read(tmp_path / "a.xyz", ":")]
    assert temperatures == pytest.approx([4000, 6000, 8000])


@pytest.mark.needs("lmp")
@pytest.mark.parametrize(("which", "region"), [("hot_run", "block 0 4 0 4 0 4"), ("run", "prism 0 4 0 4 0 4 0 0 0")])
def test_lammps_reruns_the_dump(cli, request, tmp_path, which, region):
    folder, frames = request.getfixturevalue(which)
    cli("export", folder, tmp_path / "a.lammpstrj")
    script = f"""
        units metal
        lattice fcc 4
        region box {region} units box
        create_box 2 box
        create_atoms 1 box
        mass * 27
        pair_style soft 3.5
        pair_coeff * * 1
        thermo_style custom step pe
        thermo_modify format float "E %.10f"
        thermo 1
        rerun a.lammpstrj dump x y z box yes
    """
    done = subprocess.run(
        ["lmp", "-log", "none"], input=script, cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout
    expected = [np.sum(1 + np.cos(np.pi * neighbor_list("d", atoms, 3.5) / 3.5)) / 2 for atoms in frames]
    assert [float(energy) for energy in re.findall(r" E (\S+)", done.stdout)] == pytest.approx(expected, abs=1e-7)


def test_the_virial_is_minus_the_volume_times_the_stress(cli, run, tmp_path):
    atoms = ase.io.read(exported(cli, run, tmp_path, "xyz"))
    expected = -run[1][-1].get_volume() * run[1][-1].get_stress(voigt=False)
    np.testing.assert_allclose(np.reshape(atoms.info["virial"], (3, 3)), expected, atol=1e-9)


@pytest.mark.parametrize(("ending", "form"), [("h5md", "H5MD"), ("nc", "NCDF")])
def test_mdanalysis_gets_the_forces(cli, run, tmp_path, ending, form):
    universe = MDAnalysis.Universe.empty(4).load_new(str(exported(cli, run, tmp_path, ending)), format=form)
    expected = np.linalg.norm(run[1][0].get_forces(), axis=1) / (units.kJ / units.mol)
    np.testing.assert_allclose(np.linalg.norm(universe.trajectory[0].forces, axis=1), expected, rtol=1e-5)


def test_the_tables_pressure_tensor_is_ases(run):
    """But for the drift of the centre of mass, which ASE counts as pressure."""
    last = [thermo(run[0])[f"p{axes}_GPa"][-1] for axes in ("xx", "yy", "zz", "yz", "xz", "xy")]
    np.testing.assert_allclose(last, -run[1][-1].get_stress(include_ideal_gas=True) / units.GPa, atol=1e-3)


def species_of_exports(cli, folder, potentials, seed, system):
    """After one step: the line of symbols of the POSCAR and the XDATCAR, and the elements of LAMMPS's types."""
    settings = {"system": system, "pseudopotentials": potentials, "functional": {"kinetic": "tfvw"}}
    settings |= {"grid": {"shape": 12}, "dynamics": {"temperature": 300, "steps": 1, "seed": seed}}
    parmaze.run(settings | {"output": {"directory": folder / "out", "trajectory_every": 1}}, overwrite=True)
    for name in ("POSCAR", "XDATCAR", "a.lammpstrj"):
        cli("export", folder / "out", folder / name, "--overwrite")
    ours, theirs = ase.io.read(folder / "out" / "final.xyz"), ase.io.read(folder / "POSCAR")
    np.testing.assert_allclose(*(atoms.positions[atoms.numbers == 12] for atoms in (ours, theirs)), atol=1e-9)
    types = sorted(set(re.findall(r"(?m)^\d+ (\d) ([A-Z]\w)", (folder / "a.lammpstrj").read_text())))
    lines = [(folder / name).read_text().splitlines()[5] for name in ("POSCAR", "XDATCAR")]
    return ours[0].symbol, [*lines, " ".join(name for _, name in types)]


@pytest.mark.filterwarnings("ignore")
def test_the_order_of_species_does_not_depend_on_the_seed(cli, tmp_path, potentials):
    system = {"crystal": "fcc", "lattice_constant": 4.2, "composition": "AlMg"}
    firsts, orders = zip(
        *(species_of_exports(cli, tmp_path, potentials, seed, system) for seed in range(1, 7)), strict=True
    )
    assert set(firsts) == {"Al", "Mg"}
    assert list(orders) == [["Al Mg", "Al Mg", "Mg Al"]] * 6


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("symbols", "order"), [("Mg2Al2", "Mg Al"), ("MgAlMgAl", "Al Mg")])
def test_a_structure_that_is_listed_by_element_keeps_its_order(cli, tmp_path, potentials, symbols, order):
    atoms = bulk("Al", a=4.2, cubic=True)
    atoms.symbols = symbols
    ase.io.write(tmp_path / "start.xyz", atoms, parallel=False)
    system = {"structure": tmp_path / "start.xyz", "repeat": [2, 1, 1]}
    assert species_of_exports(cli, tmp_path, potentials, 1, system)[1][:2] == [order] * 2
