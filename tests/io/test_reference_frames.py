"""The labels of other codes' frames: their keys, their units, and the frames that cannot serve."""

import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from scipy.io import netcdf_file
from support import espresso, systems, vasp
from support.mutations import ENCODINGS
from support.programs import run

from parmaze import InputError
from parmaze.input.load import load_settings
from parmaze.input.schema import SystemSettings
from parmaze.io.labels import Keys
from parmaze.io.reference_frames import read_reference
from parmaze.io.structures.read import load_atoms

CELL, POSITIONS = np.array([[4.0, 0, 0], [0.3, 4.1, 0], [0.2, -0.1, 3.9]]), np.array([[0.1, 0, 0.2], [2, 2.1, 1.8]])
FORCES, ENERGY = np.array([[0.5, -0.2, 0.1], [-0.5, 0.2, -0.1]]), -115.5
STRESS, VOIGT = np.array([[1, 6, 5], [6, 2, 4], [5, 4, 3]]) / 100, np.arange(1, 7) / 100
VIRIAL = -4.0 * 4.1 * 3.9 * STRESS
REFERENCE = {"REF_forces": FORCES, "REF_energy": ENERGY, "REF_stress": STRESS}
PLAIN = {"forces": FORCES, "energy": ENERGY, "stress": STRESS}
MODEL = {"forces": FORCES / 2, "energy": ENERGY + 0.3, "stress": STRESS / 2}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def renamed(labels, pattern):
    return {pattern.format(key): value for key, value in labels.items()}


def xyz(labels, symbols=("Al", "Mg"), length=1.0):
    """One frame. A label of the forces' shape is a column."""

    def words(values):
        return " ".join(map(str, np.ravel(values).tolist()))

    columns = {"pos": POSITIONS / length} | {key: value for key, value in labels.items() if np.shape(value) == (2, 3)}
    keys = {"Lattice": CELL / length, "Properties": ":".join(["species:S:1", *(f"{key}:R:3" for key in columns)])}
    keys |= {key: value for key, value in labels.items() if key not in columns}
    rows = [f"{name} {words(row)}\n" for name, row in zip(symbols, np.hstack(list(columns.values())), strict=True)]
    return "2\n" + " ".join(f'{key}="{words(value)}"' for key, value in keys.items()) + "\n" + "".join(rows)


def read(content=None, system=None, **keys):
    if content is not None:
        Path("frames").write_bytes(content.encode() if isinstance(content, str) else content)
    settings = load_settings({"pseudopotentials": {"Al": "goodwin"}, "system": system or {}})
    return read_reference(Path("frames"), settings, None, Keys(**keys), 1)


def assert_right(frame, stress=VOIGT, energy=ENERGY):
    np.testing.assert_allclose(frame.forces, FORCES, atol=1e-8)
    np.testing.assert_allclose(frame.atoms.positions, POSITIONS, atol=1e-8)
    np.testing.assert_allclose(frame.atoms.cell, CELL, atol=1e-8)
    assert frame.energy == pytest.approx(energy)
    assert frame.stress == pytest.approx(stress)


@pytest.mark.parametrize(
    ("labels", "keys"),
    [
        (MODEL | REFERENCE, "REF_forces REF_energy REF_stress"),
        (REFERENCE | MODEL | renamed(MODEL, "MACE_{}"), "REF_forces REF_energy REF_stress"),
        (renamed(MODEL, "MACE_{}") | PLAIN, "forces energy stress"),
        (MODEL | renamed(PLAIN, "{}_dft"), "forces_dft energy_dft stress_dft"),
        (renamed(PLAIN, "QM_{}"), "QM_forces QM_energy QM_stress"),
        (
            MODEL | {"REF_forces": FORCES, "REF_energy": ENERGY, "REF_virials": VIRIAL},
            "REF_forces REF_energy REF_virials",
        ),
        ({"Force": FORCES, "Energy": ENERGY, "Virial": VIRIAL}, "Force Energy Virial"),
        ({"forces": FORCES, "energy": ENERGY, "virial": -4.0 * 4.1 * 3.9 * VOIGT}, "forces energy virial"),
        (PLAIN | {"stress": VOIGT, "virial": VIRIAL, "kinetic_energy": 1.0}, "forces energy stress"),
        (PLAIN | {"energy": ENERGY + 0.1, "free_energy": ENERGY}, "forces free_energy stress"),
        (PLAIN | {"REF_forces": FORCES}, "REF_forces energy stress"),
    ],
)
def test_the_reference_labels_are_found_and_named(labels, keys):
    found = read(xyz(labels))
    assert_right(found.frames[0])
    assert found.keys == {name: [key] for name, key in zip(PLAIN, keys.split(), strict=True)}
    assert found.warnings == []


@pytest.mark.parametrize(
    ("labels", "key"),
    [
        (renamed(PLAIN, "mine_{}"), "mine_forces"),
        (MODEL | renamed(PLAIN, "mine_{}"), "MINE_forces"),
        (renamed(MODEL, "dft_{}") | REFERENCE, "REF_forces"),
        (renamed(PLAIN, "MACE_{}"), "MACE_forces"),
        (PLAIN | {"force": FORCES / 2}, "forces"),
        (PLAIN | {"REF_energy": 1.0}, "forces"),
    ],
)
def test_forces_that_cannot_be_told_must_be_named_and_the_rest_follows(labels, key):
    with pytest.raises(
        InputError, match="cannot tell which forces are the reference; name their key with --forces-key"
    ):
        read(xyz(labels))
    assert_right(read(forces=key).frames[0])


def test_any_key_can_be_named():
    text = xyz(MODEL | {"f": FORCES, "E0": ENERGY, "W": VIRIAL, "sigma": STRESS})
    assert_right(read(text, forces="f", energy="e0", virial="W").frames[0])
    assert_right(read(forces="f", energy="e0", stress="sigma").frames[0])
    with pytest.raises(InputError, match=r"no frame has a key 'E0' that can be its stress; the keys are .*sigma"):
        read(stress="E0")


def test_a_models_labels_never_fill_the_references_gaps():
    found = read(xyz(MODEL | {"REF_forces": FORCES, "REF_energy": ENERGY}) + xyz(MODEL))
    (frame,) = found.frames
    assert_right(frame, stress=None)
    assert found.left_out == {"have no forces": 1}
    assert "the stress is not compared, since stress seems to come from another" in found.warnings[1]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (xyz(PLAIN | {"virial": -VIRIAL}), "stress and virial disagree"),
        (xyz({"forces": FORCES}) + xyz({"REF_forces": FORCES}), "differ in the key or the unit of their forces"),
        (xyz({"forces": FORCES, "units": "atomic"}), "units=atomic is not applied"),
    ],
    ids=["virial", "keys", "units"],
)
def test_doubtful_labels_get_one_warning(text, warning):
    found = read(text)
    assert [warning in line for line in found.warnings] == [True]
    assert found.frames[0].stress is None


@pytest.mark.parametrize(
    ("declared", "sizes"),
    [
        (
            {"energy-unit": "hartree", "force-unit": "hartree/bohr", "stress-unit": "GPa"},
            (27.211386, 51.422067, 1 / 160.21766, 1),
        ),
        (
            {"Energy_Units": "Ry", "REF_forces_unit": "Ry/Bohr", "stress_unit": "kbar"},
            (13.605693, 25.711034, 1 / 1602.1766, 1),
        ),
        (
            {"energy_unit": "kcal/mol", "forces_unit": "kJ mol^-1 nm^-1", "stress_unit": "eV/Å³"},
            (0.04336410, 1.0364270e-3, 1, 1),
        ),
        ({"energy_unit": "Ha", "length_unit": "bohr"}, (27.211386, 51.422067, 183.63154, 0.52917721)),
    ],
)
def test_declared_units_are_applied(declared, sizes):
    energy, force, stress, length = sizes
    labels = {"REF_forces": FORCES / force, "REF_energy": ENERGY / energy} | declared
    for tensor in ({"REF_stress": STRESS / stress}, {"REF_virial": VIRIAL / energy}):
        found = read(xyz(labels | tensor, length=length))
        (frame,) = found.frames
        np.testing.assert_allclose(frame.atoms.cell, CELL, rtol=1e-6)
        np.testing.assert_allclose([frame.energy, *frame.forces[0], *frame.stress], [ENERGY, *FORCES[0], *VOIGT], 1e-6)
        assert found.keys["forces"][0].startswith("REF_forces in ")


@pytest.mark.parametrize("unit", ["furlong", "eV"])
def test_a_unit_that_cannot_be_applied_is_refused(unit):
    with pytest.raises(InputError, match=f"it gives forces in '{unit}', which is no unit of force"):
        read(xyz(PLAIN | {"force-unit": unit}))


@pytest.mark.parametrize("save", [*ENCODINGS, "lower", "upper"])
def test_frames_are_read_as_structures_are(save):
    text = xyz(REFERENCE, ("D", "T")) * 2
    found = read(ENCODINGS[save](text) if save in ENCODINGS else getattr(text, save)())
    assert_right(found.frames[1])
    assert found.frames[1].atoms.numbers.tolist() == [1, 1]
    assert found.frames[1].atoms.get_masses() == pytest.approx([2.014, 3.016], abs=1e-3)


def test_lone_atoms_and_molecules_are_left_out_but_a_primitive_cell_is_not():
    def single(keys):
        return f"1\nProperties=species:S:1:pos:R:3:forces:R:3 energy=-53 {keys}\nAl 0 0 0 0 0 0\n"

    lone = single('pbc="F F F"') + single('Lattice="15 0 0 0 15 0 0 0 15" config_type=IsolatedAtom')
    molecule = re.sub('Lattice="[^"]*"', "", xyz(PLAIN))
    found = read(lone + molecule + xyz(PLAIN) + single('Lattice="0 2 2 2 0 2 2 2 0"'))
    assert [frame.number for frame in found.frames] == [4, 5]
    assert found.left_out == {"are lone atoms": 2, "have no cell": 1}
    with pytest.raises(InputError, match="no frame of frames can serve as a reference: 2 are lone atoms"):
        read(lone)


def step(kind, shift=0.0):
    """Only a good step has the right labels."""
    atoms = Atoms("AlMg", POSITIONS + shift, cell=CELL, pbc=True)
    atoms.calc = SinglePointCalculator(atoms, **(PLAIN if kind == "good" else MODEL))
    return atoms, kind


VASP_FILES = {"vasp-out": vasp.outcar, "vasp-out 5": lambda steps: vasp.outcar(steps, 5), "vasp-xml": vasp.vasprun}


@pytest.mark.parametrize("form", VASP_FILES)
def test_vasps_unconverged_and_learned_steps_are_left_out(form):
    steps = [step("unconverged", 0.1), step("learned", 0.2), step("learned", 0.3), step("good")]
    found = read(VASP_FILES[form](steps))
    (frame,) = found.frames
    assert_right(frame)
    assert (frame.number, frame.atoms.get_chemical_symbols()) == (4, ["Al", "Mg"])
    assert found.warnings == [
        "1 of the frames in frames are not converged, and are left out",
        "2 of the frames in frames are machine-learned, and are left out",
    ]
    np.testing.assert_allclose(load_atoms(SystemSettings(structure=Path("frames")), ()).positions, POSITIONS, atol=1e-8)
    with pytest.raises(InputError, match="can serve as a reference: 1 are not converged, and 2 are machine-learned"):
        read(VASP_FILES[form](steps[:3]))


def test_ase_finds_the_same_signs_and_order_in_vasprun():
    (ours,) = read(vasp.vasprun([step("good")])).frames
    theirs = ase.io.read("frames", format="vasp-xml", parallel=False)
    np.testing.assert_allclose(ours.stress, theirs.get_stress())
    np.testing.assert_allclose(ours.forces, theirs.get_forces())


def test_a_prediction_for_a_calculated_step_is_no_step_and_a_running_job_can_be_read():
    found = read(vasp.outcar([step("learned"), step("good")]))
    assert_right(found.frames[0])
    assert found.left_out == {}
    found = read(vasp.vasprun([step("good"), step("good", 0.1)])[:-300])
    assert_right(found.frames[0])
    assert found.left_out == {"are cut off": 1}


@pytest.mark.slow
@espresso.needed
def test_quantum_espressos_unconverged_step_is_left_out():
    good = espresso.run_pw(systems.aluminium()).read_text()
    bad = espresso.run_pw(systems.aluminium(), electron_maxstep=2, scf_must_converge=False).read_text()
    found = read(bad + good)
    assert ([frame.number for frame in found.frames], found.left_out) == ([2], {"are not converged": 1})


@pytest.mark.slow
@espresso.abinit_needed
def test_abinits_output_serves_only_if_it_has_converged():
    espresso.abinit_cube(systems.aluminium())
    (frame,) = read(Path("a.abo").read_text()).frames
    np.testing.assert_allclose(frame.atoms.cell, systems.aluminium().cell, atol=1e-5)
    theirs = ase.io.read("a.abo", format="abinit-out", parallel=False)  # All but its cell is right.
    np.testing.assert_allclose(
        [frame.atoms.positions, frame.forces], [theirs.positions, theirs.get_forces()], atol=1e-6
    )
    np.testing.assert_allclose(
        [frame.energy, *frame.stress], [theirs.get_potential_energy(), *theirs.get_stress()], 1e-6
    )
    Path("b.abi").write_text(
        'pseudos "Al.psp8"\nntypat 1 znucl 13 natom 1 typat 1 xred 3*0 ecut 4 occopt 7 ngkpt 2 2 2 toldfe 1e-8\n'
        "ndtset 3 acell1 3*5 acell2 3*5.1 acell3 5 5.1 5.2 nstep 30 nstep2 1\n"
    )
    run("abinit", "b.abi")
    found = read(Path("b.abo").read_text())
    assert found.left_out == {"are not converged": 1}
    np.testing.assert_allclose(
        [one.atoms.cell.lengths() / units.Bohr for one in found.frames], [[5] * 3, [5, 5.1, 5.2]]
    )


@pytest.mark.slow
@pytest.mark.needs("lmp")
def test_the_forces_of_a_lammps_dump_get_its_units():
    """Two atoms on a spring whose energy is (r − 2 Å)² kcal/mol/Å², 2.5 Å apart."""
    job = """units real\natom_style bond\nregion box block 0 6 0 6 0 6
        create_box 1 box bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 1\nmass 1 27
        create_atoms 1 single 1 1 1\ncreate_atoms 1 single 3.5 1 1\npair_style zero 2.8\npair_coeff * *
        bond_style harmonic\nbond_coeff 1 1 2\ncreate_bonds single/bond 1 1 2
        dump 1 all custom 1 frames id type x y z fx fy fz\nrun 1\n"""
    run("lmp", "-log", "none", typed=job)
    found = read(system={"units": "real", "species": ["Al"]})
    assert [frame.forces[0, 0] for frame in found.frames] == pytest.approx([0.0433641] * 2, rel=1e-5)


@pytest.mark.parametrize("program", ["cpptraj", "LAMMPS", "ASE"])
@pytest.mark.parametrize(("unit", "size"), [("nanometer", 10.0), ("Bohr", 0.52917721), ("furlong", None)])
def test_netcdfs_units_and_scale_factors_are_applied(program, unit, size):
    atoms, speeds = Atoms("Al2", POSITIONS, cell=CELL), np.array([[1.0, 2, 3], [-1, -2, -3]])  # In Å/ps.
    variables = {
        "coordinates": (("atom", "spatial"), POSITIONS / (size or 1), unit, 1.0),
        "cell_lengths": (("spatial",), atoms.cell.lengths() / (size or 1), unit, 1.0),
        "cell_angles": (("spatial",), atoms.cell.angles(), "degree", 1.0),
        "velocities": (("atom", "spatial"), speeds / 10, "nanometer/picosecond", 20.455),
        "forces": (("atom", "spatial"), FORCES * 23.060548, "kilocalorie/mole/angstrom", 0.5),
        "atom_types": (("atom",), np.full(2, 1 if program == "LAMMPS" else 13), "", 1.0),
    }
    with netcdf_file("frames", "w", version=2) as file:
        file.Conventions, file.program = "AMBER", program
        for name, count in {"frame": None, "atom": 2, "spatial": 3}.items():
            file.createDimension(name, count)
        for name, (dimensions, values, declared, scale) in variables.items():
            variable = file.createVariable(name, "d", ("frame", *dimensions))
            variable[0], variable.units, variable.scale_factor = values / scale, declared, np.float64(scale)
    if size is None:
        with pytest.raises(InputError, match="'furlong', which is no unit of length"):
            read()
        return
    loaded = load_atoms(SystemSettings(structure=Path("frames")), ["Al"])
    np.testing.assert_allclose([*loaded.cell, *loaded.positions], [*CELL, *POSITIONS], atol=1e-6)
    np.testing.assert_allclose(loaded.get_velocities() * 1e3 * units.fs, speeds, rtol=1e-6)
    np.testing.assert_allclose(read().frames[0].forces, FORCES, rtol=1e-6)
