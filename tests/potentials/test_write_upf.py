"""The UPF file of `parmaze atom`, as Quantum ESPRESSO and parmaze read it."""

import re
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.io.cube import read_cube_data
from ase.units import Bohr
from scipy.special import erf
from support import espresso
from support.potentials import ALUMINIUM
from support.programs import run

from parmaze import Parmaze
from parmaze.input.schema import PseudopotentialEntry
from parmaze.potentials.espresso_names import BUILT_IN, espresso_name
from parmaze.potentials.read import read_pseudopotential
from parmaze.potentials.write_upf import upf_mesh, upf_text


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_pw(edge, cutoff):
    """One atom of `X.upf` in a cube with this edge in bohr. The cutoff is in Ry."""
    job = f"""&control pseudo_dir='.', outdir='.' /
        &system ibrav=1, celldm(1)={edge}, nat=1, ntyp=1, ecutwfc={cutoff}, occupations='smearing', degauss=0.1,
        nosym=.true. /\n&electrons conv_thr=1e-9 /
        \nATOMIC_SPECIES\nH 1 X.upf\nATOMIC_POSITIONS bohr\nH 0 0 0\nK_POINTS automatic\n1 1 1 0 0 0\n"""
    return run("pw.x", typed=job)


@pytest.mark.parametrize(
    ("xc", "name", "kind"),
    [
        (["lda"], "PZ", "lda"),
        (["gga_c_pbe", "gga_x_pbe"], "PBE", "gga"),
        (["pbesol"], "PBESOL", "gga"),
        (["am05"], "XC-000I-000I-120L-135L-000I-000I", "gga"),
        (["lda_xc_ksdt"], "XC-000I-259L-000I-000I-000I-000I", "lda"),
        (["lda_x", "lda_c_pz", "lda_c_pw"], "OTHER", None),
    ],
)
def test_the_header_names_the_functional(xc, name, kind):
    found, warnings = espresso_name(xc)
    assert (found, ["input_dft" in text for text in warnings]) == (name, [True] * name.startswith(("XC", "OTHER")))
    Path("X.upf").write_text(upf_text("Al", 3.0, upf_mesh(1.5), ALUMINIUM.in_r, "a model", found))
    assert read_pseudopotential("Al", PseudopotentialEntry(file=Path("X.upf"))).made_for == kind


@pytest.mark.slow
@espresso.needed
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("xc", [xc for xc in BUILT_IN if len(xc) > 1], ids="+".join)
def test_pw_x_takes_the_name_for_the_same_functional(xc):
    """Its exchange-correlation energy is libxc's at its own density."""
    Path("X.upf").write_text(upf_text("H", 1.0, upf_mesh(1.0), soft_proton(0.7), "a model", espresso_name(xc)[0]))
    theirs = float(run_pw(5.0, 40).split("xc contribution")[1].split()[1]) * 13.605693
    density = read_cube_data(espresso.run_pp("n.cube", 0))[0] / Bohr**3
    calculator = Parmaze(pseudopotentials={"H": "X.upf"}, functional={"kinetic": "tfvw", "xc": list(xc)})
    terms = calculator.evaluate_density(Atoms("H", cell=[5 * Bohr] * 3, pbc=True), density)["terms"]
    assert terms["xc"] == pytest.approx(theirs, abs=1e-3)


@pytest.mark.slow
@espresso.needed
def test_pw_x_takes_exchange_alone_and_never_mistakes_a_name_that_it_lacks():
    """It prints numbers for the local exchange and correlation, and for their gradient terms."""
    Path("X.upf").write_text(
        upf_text("H", 1.0, upf_mesh(1.0), soft_proton(0.7), "a model", espresso_name(["lda_x"])[0])
    )
    assert re.search(r"\( *1 +0 +0 +0 ", run_pw(5.0, 10))
    Path("X.upf").write_text(upf_text("H", 1.0, upf_mesh(1.0), soft_proton(0.7), "a model", "OTHER"))
    with pytest.raises(AssertionError, match="unrecognized dft"):
        run_pw(5.0, 10)


def soft_proton(width):
    return lambda r: -erf(np.maximum(r, 1e-12) / width) / np.maximum(r, 1e-12)


@pytest.mark.slow
@espresso.needed
@pytest.mark.parametrize("density", [1, 1000])
def test_pw_x_gets_the_average_atoms_potential_at_any_density(cli, density):
    """pp.x gives the bare potential on the grid. Its waves must be the transform of the file's table."""
    state = "--density", f"{density} g/cm3", "--temperature", "100 eV"
    found = cli.json("atom", "H", *state, "--upf", "X.upf", "functional.xc=pbe", "functional.kinetic=tfvw")
    edge, radius = 1.5, found["softening_radius_A"] / Bohr  # The Ewald sum of pw.x fails in a much smaller cell.
    assert re.search(r"Exchange-correlation *= *PBE\b", run_pw(edge, max(4 / radius**2, 100)))
    theirs = read_cube_data(espresso.run_pp("v.cube", 2))[0] / 2
    tables = (re.search(rf"<{tag} .*>([^<]*)", Path("X.upf").read_text())[1] for tag in ("PP_R", "PP_LOCAL"))
    r, rydbergs = (np.array(table.split(), float) for table in tables)
    q = 2 * np.pi / edge * np.arange(1, 5)
    ours = 4 * np.pi * (np.trapezoid((r * rydbergs / 2 + 1) * np.sin(np.outer(q, r)), r) / q - 1 / q**2) / edge**3
    np.testing.assert_allclose(np.fft.fftn(theirs)[1:5, 0, 0].real / theirs.size, ours, atol=1e-4 * abs(ours[0]))


@pytest.mark.parametrize("radius", [0.005, 0.1, 1.0, 20.0])
def test_the_mesh_suits_pw_x_and_resolves_the_core(radius):
    r = upf_mesh(radius)
    assert len(r) <= 3500 and r[-1] > max(4, 2 * radius) and np.sum(r < radius) > 300
