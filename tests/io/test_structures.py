"""Structure files as people save them."""

import bz2
import gzip
import io
import lzma
import os
import subprocess
from contextlib import suppress

import ase.io
import numpy as np
import pytest
from ase import units
from hypothesis import given, settings
from hypothesis import strategies as st
from support.mutations import ENCODINGS, mutations
from support.systems import SHARED, alloy, needs_shared

from parmaze import InputError, Parmaze
from parmaze.input.load import load_settings
from parmaze.input.schema import SystemSettings
from parmaze.io.structures.read import load_atoms
from parmaze.setup.geometry import check_atoms

FORMATS = {"extxyz": {}, "vasp": {"direct": True}, "cif": {}, "lammps-data": {"masses": True}}
every_format = pytest.mark.parametrize("form", FORMATS)


def text_of(form, atoms=None):
    buffer = io.BytesIO() if form == "cif" else io.StringIO()
    ase.io.write(buffer, atoms or alloy(), form, parallel=False, **FORMATS[form])
    return buffer.getvalue().decode() if form == "cif" else buffer.getvalue()


def load(folder, content, **keys):
    path = folder / "my structure.txt"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    atoms = load_atoms(SystemSettings(structure=path, **keys), ["Al", "Mg"])
    check_atoms(atoms, ["Al", "Mg"])
    return atoms


@every_format
@pytest.mark.parametrize("save", [*ENCODINGS, "lower-case", "upper-case"])
def test_a_structure_is_the_same_however_it_is_saved(tmp_path, form, save):
    atoms = load(tmp_path, (ENCODINGS | {"lower-case": str.lower, "upper-case": str.upper})[save](text_of(form)))
    assert atoms.get_chemical_symbols() == alloy().get_chemical_symbols()
    np.testing.assert_allclose(atoms.cell.cellpar(), alloy().cell.cellpar(), atol=1e-7)
    np.testing.assert_allclose(atoms.get_all_distances(mic=True), alloy().get_all_distances(mic=True), atol=1e-7)


@every_format
@pytest.mark.parametrize("module", [gzip, bz2, lzma], ids=["gz", "bz2", "xz"])
def test_a_compressed_file_is_the_plain_one(tmp_path, form, module):
    assert load(tmp_path, module.compress(text_of(form).encode())) == load(tmp_path, text_of(form))


def temperature(atoms):
    return 2 * atoms.get_kinetic_energy() / (3 * len(atoms) - 3) / units.kB


@needs_shared
@pytest.mark.parametrize(
    ("name", "formula", "holds"),
    [
        ("hall.cif", "Al4", None),
        ("operations.cif", "Al4", None),
        ("rounded.cif", "Mg2", None),
        ("unknown-occupancy.cif", "Al4", None),
        ("CONTCAR", "Na2", lambda atoms: abs(temperature(atoms) - 387.1) < 0.1),
        ("POSCAR", None, lambda atoms: [False, False, True] in atoms.arrays["free"].tolist()),
        ("XDATCAR", None, lambda atoms: atoms.cell[0, 0] == 4.6),
        ("isotope.data", "AlMg", lambda atoms: abs(atoms.get_masses()[1] - 25.98) < 0.01),
        ("labels.data", "AlMg", None),
        ("title.data", "Na2", None),
        ("real-units.data", None, lambda atoms: abs(temperature(atoms) - 387.1) < 0.1),
        ("types.lammpstrj", "Na2", None),
        ("mass.xyz", None, lambda atoms: abs(atoms.get_masses()[0] - 6.015) < 1e-3),
        ("logical.xyz", None, lambda atoms: atoms.arrays["free"].any(axis=1).tolist() == [False, True]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_files_that_users_have_reported(name, formula, holds):
    species = ("Na",) if name == "types.lammpstrj" else None
    atoms = load_atoms(SystemSettings(structure=SHARED / "inputs" / name, species=species), ["Al", "Mg", "Na", "Li"])
    assert formula in (None, atoms.get_chemical_formula())
    assert holds is None or holds(atoms)


CELL = "".join(f"_cell_length_{axis} 4.0(1)\n" for axis in "abc") + "".join(
    f"_cell_angle_{n} 90\n" for n in ("alpha", "beta", "gamma")
)
SITES = "loop_\n_atom_site_label\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z\n_atom_site_occupancy\n"


@pytest.mark.parametrize(
    ("symmetry", "count"),
    [
        ("_space_group_name_Hall '-I 4 2 3'", 2),
        ("_symmetry_space_group_name_H-M 'F m -3 m'", 4),
        ("_space_group_IT_number 229", 2),
        ("loop_\n_space_group_symop_operation_xyz\nx,y,z\n'x+1/2, y+1/2, z'", 2),
    ],
)
def test_a_cif_gets_its_symmetry_from_any_source(tmp_path, symmetry, count):
    assert len(load(tmp_path, f"data_a\n{CELL}{symmetry}\n{SITES}Al1 0 0 0 ?\n")) == count
    with pytest.raises(InputError, match="occup"):
        load(tmp_path, f"data_a\n{CELL}{symmetry}\n{SITES}Al1 0 0 0 0.5\n")


@pytest.mark.needs("lmp")
@pytest.mark.parametrize("style", ["atomic", "charge", "full"])
@pytest.mark.parametrize(
    ("name", "angstrom", "mass"),
    [("metal", 1, 1), ("real", 1, 1), ("si", 1e-10, 1 / units.kg), ("electron", 1 / units.Bohr, 1)],
)
def test_files_that_lammps_writes(tmp_path, style, name, angstrom, mass):
    script = f"""units {name}
        atom_style {style}
        lattice fcc {4.1 * angstrom}
        region box prism -1 1 0 2 0 2 0.5 0 -0.5
        create_box 2 box
        create_atoms 1 box
        set atom 1*8 type 2
        mass 1 {26.9815 * mass}
        mass 2 {24.305 * mass}
        velocity all create 700 1
        write_data a.data
        write_dump all custom a.dump id type mass xs ys zs vx vy vz modify units yes format float %.12g
    """
    subprocess.run(
        ["lmp", "-log", "none", "-screen", "none"],
        input=script,
        text=True,
        cwd=tmp_path,
        check=True,
        env={"PATH": os.defpath},
    )
    # Before 2023, LAMMPS names no units in a data file.
    both = [
        load(tmp_path, (tmp_path / file).read_text(), **keys)
        for file, keys in (("a.data", {"units": name}), ("a.dump", {}))
    ]
    for atoms in both:
        assert (atoms.get_chemical_formula(), atoms.get_volume()) == ("Al24Mg8", pytest.approx(8.2**3))
        assert temperature(atoms) == pytest.approx(700, rel=1e-4)
    np.testing.assert_allclose(*(atoms.get_all_distances(mic=True) for atoms in both), atol=1e-7)


@pytest.mark.parametrize("form", ["cif", "symmetric-cif", "poscar", "lammps"])
def test_files_that_pymatgen_writes(tmp_path, form):
    structure = pytest.importorskip("pymatgen.core").Structure
    from pymatgen.io.lammps.data import LammpsData

    crystal = structure.from_spacegroup(
        194, [[5, 0, 0], [-2.5, 5 * 0.75**0.5, 0], [0, 0, 8]], ["Al", "Mg"], [[0, 0, 0], [1 / 3, 2 / 3, 0.06]]
    )
    if form == "lammps":
        text = LammpsData.from_structure(crystal).get_str()
    else:
        text = crystal.to(fmt="cif", symprec=0.01) if form == "symmetric-cif" else crystal.to(fmt=form)
    atoms = load(tmp_path, text)
    assert atoms.get_chemical_formula() == "Al2Mg4"
    np.testing.assert_allclose(
        np.sort(atoms.get_all_distances(mic=True), None), np.sort(crystal.distance_matrix, None), atol=1e-4
    )


def test_the_header_says_what_was_taken(sodium, cli):
    keys = 'Lattice="8.6 0 0 0 4.3 0 0 0 4.3" Properties=species:S:1:pos:R:3:mass:R:1:move_mask:L:1:charge:R:1'
    (sodium / "a.xyz").write_text(f"2\n{keys}\nNa 0 0 0 22 false 1\nNa 4 2 2 22 true 0\n")
    assert "charges are ignored" in cli("check", "in.toml", "system.structure=a.xyz", "system.repeat=1")
    assert "Na of 22 u, 1 fixed" in cli.out


def test_fortran_exponents(tmp_path):
    atoms = load(tmp_path, '1\nLattice="4.0D0 0 0 0 0.4d1 0 0 0 40.D-1"\nAl 1.5D-1 0 0\n')
    assert (atoms.get_volume(), atoms.positions[0, 0]) == pytest.approx((64, 0.15))


@pytest.mark.parametrize("form", ["extxyz", "vasp", "lammps-data"])
def test_velocities_survive(tmp_path, form, monkeypatch):
    atoms = alloy()
    atoms.set_velocities(np.random.default_rng(0).normal(0, 0.03, (4, 3)))
    if form == "vasp" and text_of(form, atoms) == text_of(form):
        pytest.skip("this ASE writes no velocities to a POSCAR")
    monkeypatch.setitem(FORMATS, "lammps-data", {"masses": True, "velocities": True})
    assert load(tmp_path, text_of(form, atoms)).get_kinetic_energy() == pytest.approx(atoms.get_kinetic_energy())


@pytest.mark.parametrize("structure_factor", ["exact", "mesh"])
def test_unwrapped_positions_and_a_left_handed_cell(potentials, structure_factor):
    plain, odd = alloy(), alloy()
    odd.positions += np.random.default_rng(0).integers(-30, 30, (4, 3)) @ odd.cell
    odd.set_cell(odd.cell[[1, 0, 2]])
    for atoms in (plain, odd):
        atoms.calc = Parmaze(pseudopotentials=potentials, grid={"shape": 12, "structure_factor": structure_factor})
    assert odd.get_potential_energy() == pytest.approx(plain.get_potential_energy(), abs=1e-9)
    np.testing.assert_allclose(odd.get_forces(), plain.get_forces(), atol=1e-7)
    np.testing.assert_allclose(odd.get_stress(), plain.get_stress(), atol=1e-8)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1\n\nAl 0 0 0\n", "no cell"),
        ('3\nLattice="4 0 0 0 4 0 0 0 4"\nAl 0 0 0\n', "truncated: it has 1 of 3"),
        ('2\nLattice="4 0 0 0 4 0 0 0 4"\nAl 0 0 0\nAl 3.9 0 0\n', "atoms 1 and 2 .* overlap"),
        ('1\nLattice="4 0 0 0 4 0 4 4 0"\nAl 0 0 0\n', "flat"),
        ('1\nLattice="4 0 0 0 4 0 0 0 4"\nAl nan 0 0\n', "not finite"),
        ('99999999999\nLattice="4 0 0 0 4 0 0 0 4"\nAl 0 0 0\n', "the limit"),
        ("title\n1\n4 0 0\n0 4 0\n0 0 4\n1\nDirect\n0 0 0\n", "system.species"),
        ("title\n1 atoms\n1 atom types\n0.5 0 0 xy xz zy\n", "LAMMPS does not know"),
        ("Dear reader\n", "system.format"),
        ("title\n1\n" + ("1.0000000000000000 " * 3 + "\n") * 3, "cannot read"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


@every_format
@settings(max_examples=settings.default.max_examples // 2)
@given(data=st.data())
def test_any_edit_is_read_or_refused(tmp_path_factory, form, data):
    with suppress(InputError):
        atoms = load(tmp_path_factory.getbasetemp(), data.draw(mutations(text_of(form))))
        assert atoms.get_volume() > 0
        assert np.isfinite(atoms.positions).all()


@pytest.mark.parametrize("crystal", ["sc", "bcc", "fcc", "diamond", "hcp"])
def test_a_crystal_has_the_density_that_was_asked_for(crystal):
    system = {"crystal": crystal, "element": "Mg", "density": "1.74 g/cm3"}
    atoms = load_atoms(load_settings({"system": system, "pseudopotentials": {"Mg": "blps"}}).system, ())
    assert atoms.get_masses().sum() / atoms.get_volume() * 1.66053907 == pytest.approx(1.74)
