"""Every functional while a strain carries a wave vector through 2k_F, and which inputs get the smooth kernel."""

import math
import re
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import GPa
from scipy.integrate import quad
from support.launch import thermo

from parmaze import Parmaze
from parmaze.functionals.catalogue import KINETIC
from parmaze.functionals.lindhard import remainder
from parmaze.functionals.smooth_kernel import KERNEL, WIDTH, smoothed
from parmaze.numerics.radial import Profile

WITH_KERNEL = [name for name, kinetic in KINETIC.items() if KERNEL in kinetic.parameters]
SMOOTH = {name: {"kinetic": name} | ({"kernel": "smooth"} if name in WITH_KERNEL else {}) for name in KINETIC}
SMOOTH |= {f"warm-{name}": SMOOTH[name] | {"temperature": "30 K"} for name in ("perrot", "wt", "xwm")}
# Strains around the one that puts a wave vector at 2k_F. They include both ends of the range that is rounded off.
STRAINS = np.array([-0.06, -0.045, -0.03, -1e-2, -1e-3, -1e-5, 0, 1e-5, 1e-3, 1e-2, 0.03, 0.045, 0.06])
GRID = [12, 12, 27]
MONOVALENT = {
    "Na": {"form": "heine-abarenkov", "valence": 1, "radius": "2.5 bohr", "depth": "0 Ha", "smoothing": "2 1/bohr"}
}


def sweep(functional):
    """Energies, σ_zz and volumes of a simple tetragonal metal, whose Bragg peak (001) is at 2k_F at no strain."""
    a = 3.4
    c = a * math.sqrt(math.pi / 3)  # From 2π/c = 2 (3π²/a²c)^(1/3).
    cells = [Atoms("Na", cell=[a, a, c * (1 + strain)], pbc=True) for strain in STRAINS]
    with Parmaze(
        pseudopotentials=MONOVALENT, functional=functional, grid={"shape": 9}, solver={"tolerance": 1e-10}
    ) as calculator:
        rows = [(calculator.get_potential_energy(cell), calculator.get_stress(cell)[2]) for cell in cells]
    return *np.transpose(rows), np.array([cell.get_volume() for cell in cells])


def roughness(stresses):
    """The stress's steepest slope between neighbouring strains, over its mean slope."""
    return np.abs(np.diff(stresses) / np.diff(STRAINS)).max() / (np.ptp(stresses) / np.ptp(STRAINS))


@pytest.mark.parametrize("name", SMOOTH)
def test_energy_and_stress_are_smooth_through_twice_the_fermi_wave_number(name):
    energies, stresses, volumes = sweep(SMOOTH[name])
    assert roughness(stresses) < 2.5
    near = slice(4, 9)
    slopes, means = np.diff(energies[near]) / np.diff(volumes[near]), (stresses[near][1:] + stresses[near][:-1]) / 2
    np.testing.assert_allclose(slopes / GPa, means / GPa, atol=1e-3)


def test_the_published_kernel_is_singular_in_that_sweep():
    assert roughness(sweep({"kinetic": "wt", "kernel": "published"})[1]) > 100


@pytest.mark.parametrize("derivative", [0, 1])
def test_rounding_off_keeps_the_integral_and_all_that_lies_outside(derivative):
    published = Profile(lambda x: remainder(np.atleast_1d(x), derivative), peak=True)
    smooth, outside = smoothed(published).function, np.array([0, 0.5, 1 - 1.001 * WIDTH, 1 + 1.001 * WIDTH, 4])
    assert np.array_equal(smooth(outside), published.function(outside))
    integrals = [
        quad(lambda x, f=f: x * f(np.array([x]))[0], 1 - WIDTH, 1 + WIDTH, points=[1])[0]
        for f in (smooth, published.function)
    ]
    assert integrals[0] == pytest.approx(integrals[1], rel=1e-6)


def disordered(strain=0.0):
    """Eight atoms of aluminium. The wave vector (0, 0, 5) is 10⁻⁴ beyond 2k_F at no strain."""
    atoms = bulk("Al", a=4.05, cubic=True).repeat((1, 1, 2))
    atoms.positions += np.random.default_rng(4).normal(0, 0.3, (8, 3))
    c = 3.95 * math.sqrt((5 * math.pi) ** 3 / (72 * math.pi**2)) * (1 - 1.5e-4)
    atoms.set_cell([3.95, 3.95, c * (1 + strain)], scale_atoms=True)
    return atoms


def xwm(**functional):
    return Parmaze(pseudopotentials={"Al": "goodwin"}, functional={"kinetic": "xwm"} | functional, grid={"shape": GRID})


def test_with_no_level_xwm_keeps_the_published_energy_and_forces_and_loses_the_spike_in_its_stress():
    with xwm() as unset, xwm(kernel="smooth") as smooth, xwm(kernel="published") as published:
        with pytest.warns(Warning, match="off by thousands of GPa"):
            spike = published.get_stress(disordered()) / GPa
        assert unset.get_potential_energy(disordered()) == pytest.approx(published.get_potential_energy(), abs=1e-9)
        np.testing.assert_allclose(unset.get_forces(), published.get_forces(), atol=1e-8)
        stress, right = unset.get_stress() / GPa, smooth.get_stress(disordered()) / GPa
        assert unset.get_potential_energy() == pytest.approx(-462.107739, abs=1e-5)  # From parmaze 0.2.
    assert abs(spike[2] - right[2]) > 900
    np.testing.assert_allclose(stress, right, atol=1)
    assert stress[:3].sum() == pytest.approx(spike[:3].sum(), abs=1e-5)


def test_the_calculator_warns_when_it_is_asked_to_strain_the_published_xwm():
    larger = disordered(0.02)
    larger.set_cell(1.01 * larger.cell, scale_atoms=True)
    with xwm() as unset, xwm(kernel="smooth") as smooth, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for calculator, atoms in (
            (smooth, larger),
            (smooth, disordered(0.03)),
            (unset, larger),
            (unset, disordered(0.02)),
        ):
            calculator.get_potential_energy(atoms)
        assert not [warning for warning in caught if "2k_F" in str(warning.message)]
        unset.get_potential_energy(disordered(0.03))
    assert 'functional.kernel = "smooth"' in str(caught[-1].message)


NPH = "dynamics.ensemble=nph", "dynamics.pressure=0"


@pytest.mark.parametrize(
    ("changes", "kernel"),
    [
        ((), None),
        (("accuracy.level=tight",), "smooth"),
        (("accuracy.level=tight", "functional.kernel=published"), "published"),
        (("accuracy.level=tight", "functional.kinetic=lkt"), None),
        (("functional.kernel=smooth", "functional.kinetic=lkt"), None),
        (NPH, None),
        ((*NPH, "dynamics.cell=z"), "smooth"),
        ((*NPH, "functional.reference_density=0.004 au"), "smooth"),
        (("relax.cell=full",), "smooth"),
    ],
)
def test_a_level_or_a_strain_chooses_the_smooth_kernel(sodium, cli, changes, kernel):
    cli("check", "in.toml", *changes)
    assert re.findall(r"the kernel is (\w+)", cli.out) == ([kernel] if kernel else [])


def test_a_run_that_began_with_the_published_kernel_keeps_it_and_is_warned(sodium, cli):
    given = "in.toml", "functional.kinetic=xwm", *NPH, "dynamics.cell=z"
    with patch("parmaze.setup.choose_functional._strains_kernel", return_value=False):  # As in parmaze 0.2.
        cli("run", *given, "dynamics.steps=2")
    resumed = cli.json("run", *given, "dynamics.steps=4", "--resume")
    assert resumed["step"] == 4 and "kernel" not in resumed["input"]["functional"]
    assert any('functional.kernel = "smooth"' in text for text in resumed["warnings"])


def test_a_barostat_that_strains_the_cell_through_the_singular_point_conserves_the_enthalpy(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    disordered(-0.01).write("al.xyz")
    Path("in.toml").write_text(
        f'[system]\nstructure = "al.xyz"\n[pseudopotentials]\nAl = "goodwin"\n[functional]\nkinetic = "xwm"\n'
        f'[grid]\nshape = {GRID}\n[solver]\ntolerance = 1e-6\n[dynamics]\nensemble = "nph"\ncell = "z"\npressure = 0\n'
        "temperature = 300\ntimestep = 2\nbarostat_time = 300\nsteps = 30\n"
    )
    drifts, said = {}, {}
    for name, changes in (("chosen", []), ("published", ["functional.kernel=published"])):
        cli.status("run", "in.toml", f"output.directory={name}", *changes)
        drifts[name], said[name] = np.ptp(thermo(name)["conserved_eV"]), cli.err
    volumes = thermo("chosen")["volume_A3"]
    assert volumes.min() < disordered().get_volume() < volumes.max()
    assert drifts["chosen"] < 0.02 and "jumps" not in said["chosen"]
    assert "stress has a spike where a wave vector is at 2k_F" in said["published"], (drifts, said)
