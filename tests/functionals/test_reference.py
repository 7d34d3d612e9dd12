"""Other codes' results: stored ones, and DFTpy's own on the spot."""

from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from ase.eos import EquationOfState
from ase.units import GPa
from support.potentials import ALUMINIUM, MAGNESIUM
from support.reference import check_reference_case
from support.systems import REFERENCE_CASES, SHARED, alloy, dimer, needs_shared, sodium

from parmaze import Parmaze
from scaling.dftpy_peer import dftpy_calculator


@needs_shared
@pytest.mark.filterwarnings("ignore:the table of pseudopotential", "ignore:xwm's published kernel")
@pytest.mark.parametrize("name", REFERENCE_CASES)
@pytest.mark.slow
def test_reference_cases(name):
    check_reference_case(name)


def against_dftpy(atoms, files, functional, shape):
    """The differences in eV/atom and eV/Å."""
    pytest.importorskip("dftpy")
    theirs = dftpy_calculator(atoms, files, functional, shape, econv=1e-12, mesh=False)
    with Parmaze(pseudopotentials=files, functional=functional, grid={"shape": shape}) as ours:
        assert np.abs(ours.get_forces(atoms)).max() > 0.05
        energy = abs(ours.get_potential_energy(atoms) - theirs.get_potential_energy(atoms)) / len(atoms)
        force = np.abs(ours.get_forces(atoms) - theirs.get_forces(atoms)).max()
    print(f"\n{atoms.symbols} {functional}: {energy:.1e} eV/atom, {force:.1e} eV/Å")
    assert energy < 1e-4
    assert force < 5e-4


@pytest.fixture(params=["model", pytest.param("published", marks=needs_shared)])
def files(request, tmp_path):
    """Without core densities."""
    if request.param == "published":
        return {name: str(SHARED / "pseudopotentials" / f"{name.lower()}.lda.recpot") for name in ("Al", "Mg")}
    for model in (ALUMINIUM, replace(MAGNESIUM, core=0)):
        (tmp_path / f"{model.element}.recpot").write_text(model.recpot())
    return {name: str(tmp_path / f"{name}.recpot") for name in ("Al", "Mg")}


@pytest.mark.parametrize(
    "functional",
    [{"kinetic": name} for name in ("tfvw", "perrot", "wt", "sm", "mgp", "lkt")]
    + [{"kinetic": "tfvw", "vw_weight": 0.5}],
    ids=str,
)
@pytest.mark.slow
def test_a_triclinic_alloy_against_dftpy(files, functional):
    against_dftpy(alloy(), files, functional, [21, 21, 21])


@pytest.mark.slow
def test_a_cluster_against_dftpy(files):
    against_dftpy(dimer(), {"Al": files["Al"]}, {"kinetic": "tfvw"}, [45, 35, 35])


@pytest.mark.slow
def test_a_core_density_against_dftpy(tmp_path):
    """In format 6, since DFTpy reads the core of a local format-8 file from one line too early."""
    for model in (ALUMINIUM, MAGNESIUM):
        (tmp_path / f"{model.element}.psp").write_text(model.psp6())
    against_dftpy(alloy(), {name: str(tmp_path / f"{name}.psp") for name in ("Al", "Mg")}, {"kinetic": "wt"}, [21] * 3)


@needs_shared
@pytest.mark.slow
def test_a_published_core_density_against_dftpy():
    files = {"Na": str(SHARED / "pseudopotentials" / "Na_OEPP_PZ.UPF")}
    against_dftpy(sodium(), files, {"kinetic": "wt"}, [45, 25, 25])


# From PROFESS 3 at 1600 eV, with BLPS's LDA aluminium: eV/atom and eV/Å for DISPLACED, then a in Å and B in GPa.
DISPLACED = [
    [0.2436518, -0.09176346, -0.07922576],
    [-0.16094529, 2.12981114, 1.6547692],
    [2.26172176, -0.11418104, 2.04785586],
    [1.96259444, 2.21931619, -0.30902111],
]
PROFESS = {
    "wt": (-57.687548, [[-0.69803, 1.68843, -0.25233], [1.27365, -1.74432, 0.48254], [-1.04065, 2.35774, -1.25576],
                        [0.46503, -2.30183, 1.02556]], 3.98506, 85.19),
    "wgc": (-57.667538, [[-0.94667, 1.67346, -0.43906], [1.32913, -1.71267, 0.63145], [-1.09554, 2.39001, -1.33599],
                         [0.71306, -2.35081, 1.14361]], 3.96910, 80.98),
}  # fmt: skip


@needs_shared
@pytest.mark.filterwarnings("ignore:the table of pseudopotential")
@pytest.mark.parametrize("kinetic", PROFESS)
@pytest.mark.slow
def test_aluminium_against_profess(kinetic):
    energy, forces, constant, modulus = PROFESS[kinetic]
    files = {"Al": str(SHARED / "pseudopotentials" / "al.lda.recpot")}
    atoms = Atoms("Al4", DISPLACED, cell=[4, 4, 4], pbc=True)
    volumes = constant**3 / 4 * np.linspace(0.97, 1.03, 7)
    with Parmaze(pseudopotentials=files, functional={"kinetic": kinetic}, grid={"shape": 27}) as ours:
        errors = abs(ours.get_potential_energy(atoms) / 4 - energy), np.abs(ours.get_forces(atoms) - forces).max()
        energies = [ours.get_potential_energy(bulk("Al", a=(4 * v) ** (1 / 3))) for v in volumes]
    print(f"\n{kinetic}: {errors[0]:.1e} eV/atom, {errors[1]:.1e} eV/Å")
    assert errors[0] < 1e-4
    assert errors[1] < 5e-4
    volume, _, stiffness = EquationOfState(volumes, energies, "birchmurnaghan").fit()
    assert (4 * volume) ** (1 / 3) == pytest.approx(constant, abs=1e-4)
    assert stiffness / GPa == pytest.approx(modulus, abs=0.1)


@pytest.mark.parametrize(
    ("atoms", "potential", "kinetic", "shape", "energy", "force"),
    [
        (bulk("Al", a=4.03).repeat((2, 1, 1)), "goodwin", "wt", [27, 15, 15], -116.625148, [-0.32318, 0.2349, 0.34618]),
        (bulk("Si", a=5.43), "appelbaum-hamann", "lkt", 21, -225.018056, [-0.84981, 0.07408, 1.472]),
    ],
    ids=["Al", "Si"],
)
def test_built_in_potentials_against_stored_values(atoms, potential, kinetic, shape, energy, force):
    """From DFTpy 2.2.0: with OFPP's table for aluminium, and a quadrature of v(r) for silicon."""
    atoms.positions[0] += [0.1, 0.05, -0.15]
    atoms.calc = Parmaze(
        pseudopotentials={atoms.symbols[0]: potential}, functional={"kinetic": kinetic}, grid={"shape": shape}
    )
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-5)
    np.testing.assert_allclose(atoms.get_forces()[0], force, atol=3e-5)


@needs_shared
@pytest.mark.slow
def test_an_aluminium_surface_against_profess():
    slab, a = fcc111("Al", (1, 1, 7), a=3.9691, vacuum=5, periodic=True), 3.9691
    sections = {
        "pseudopotentials": {"Al": SHARED / "pseudopotentials" / "al.lda.recpot"},
        "grid": {"cutoff": "1200 eV"},
    }
    calculator = Parmaze(functional={"kinetic": "wgc", "reference_density": f"{12 / a**3} 1/Ang3"}, **sections)
    excess = calculator.get_potential_energy(slab) - 7 * calculator.get_potential_energy(bulk("Al", a=a))
    print(f"\n{excess / (2 * slab.cell.area(2)) * 16.02177:.4f} J/m²")
    assert excess / (2 * slab.cell.area(2)) * 16.02177 == pytest.approx(1.178, abs=0.003)


@needs_shared
@pytest.mark.filterwarnings("ignore:the table of pseudopotential")
@pytest.mark.slow
def test_silicon_with_huang_carter(tmp_path, cli):
    """Huang and Carter's 5.43 Å and 98 GPa."""
    file = SHARED / "pseudopotentials" / "si.lda.lps"
    functional, volumes = {"kinetic": "hc", "hc_lambda": 0.01, "beta": 0.65}, 5.43**3 / 4 * np.linspace(0.96, 1.04, 5)
    calculator = Parmaze(
        pseudopotentials={"Si": file}, functional=functional, grid={"shape": 20}, solver={"tolerance": 1e-6}
    )
    energies = [calculator.get_potential_energy(bulk("Si", a=(4 * v) ** (1 / 3))) for v in volumes]
    volume, _, modulus = EquationOfState(volumes, energies, "birchmurnaghan").fit()
    bulk("Si", a=5.55).write(tmp_path / "si.xyz")
    (tmp_path / "in.toml").write_text(f"[system]\nstructure = 'si.xyz'\n[pseudopotentials]\nSi = '{file}'\n")
    changes = [f"functional.{key}={value}" for key, value in functional.items()]
    relaxed = cli.json("relax", tmp_path / "in.toml", "grid.shape=20", "relax.cell=isotropic", *changes)["last_row"][
        "volume_A3"
    ]
    print(f"\n{(4 * volume) ** (1 / 3):.4f} and {(4 * relaxed) ** (1 / 3):.4f} Å, {modulus / GPa:.1f} GPa")
    assert [(4 * v) ** (1 / 3) for v in (volume, relaxed)] == pytest.approx([5.43] * 2, abs=0.02)
    assert modulus / GPa == pytest.approx(98, abs=4)
