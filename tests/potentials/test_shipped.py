"""The family `fitted`, against the Kohn-Sham frames that it was not fitted to."""

import hashlib
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.units import GPa
from support.systems import ROOT

from parmaze import Parmaze
from parmaze.potentials.fit_record import read_record
from parmaze.potentials.shipped import shipped_elements, shipped_file

# Stored runs need these very files. A better potential gets a new name.
CHECKSUMS = {"Ca": "cbe01550ee078a62", "In": "f6a06306e8038c88", "K": "3875be57f35e60f5", "Na": "64a2b726b09ac6b0"}
# The measured density in g/cm³ and a temperature in K, just above the melting point.
LIQUIDS = {"Na": (0.926, 375), "K": (0.827, 343), "Ca": (1.370, 1150), "In": (7.003, 450)}


def test_the_files_never_change():
    found = {name: hashlib.sha256(shipped_file(name).read_bytes()).hexdigest()[:16] for name in shipped_elements()}
    assert found == CHECKSUMS


@pytest.mark.parametrize("element", LIQUIDS)
def test_the_errors_are_those_that_the_file_and_the_manual_give(element):
    frames = ase.io.read(ROOT / "scaling" / "frames" / f"{element}-test.xyz", ":", parallel=False)
    with Parmaze(pseudopotentials={element: "fitted"}, grid={"cutoff": "20 Ha"}) as calculator:
        forces = [calculator.get_forces(atoms) - atoms.get_forces() for atoms in frames]
        pressure = -(calculator.get_stress(frames[-1]) - frames[-1].get_stress())[:3].mean() / GPa
    error, record = np.std(forces), read_record(shipped_file(element).read_text("utf-8"))
    assert error == pytest.approx(record.force_rmse_eV_per_A, rel=0.03)
    assert error < 0.25 * np.std([atoms.get_forces() for atoms in frames])
    assert abs(pressure) < 2 * record.stress_rmse_GPa
    manual = (ROOT / "docs" / "reference" / "elements.md").read_text("utf-8")
    (listed,) = re.findall(rf"\| {element}, \d+ K \| \*\*`fitted`\*\* \| ([\d.]+),", manual)
    assert error == pytest.approx(float(listed), abs=1e-3)


@pytest.mark.parametrize("element", LIQUIDS)
def test_the_liquid_gets_no_warning(cli, tmp_path, monkeypatch, element):
    monkeypatch.chdir(tmp_path)
    density, temperature = LIQUIDS[element]
    Path("in.toml").write_text(
        f'[system]\ncomposition = "{element}"\natoms = 16\ndensity = "{density} g/cm3"\n'
        f'[pseudopotentials]\n{element} = "fitted"\n[accuracy]\nlevel = "fast"\n'
        f'[dynamics]\nensemble = "npt"\npressure = 0\ntemperature = {temperature}\nsteps = 10\n'
    )
    assert cli.json("check", "in.toml")["warnings"] == []


def test_the_family_is_listed_and_an_element_that_it_lacks_is_refused(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("potentials")
    assert re.search(r"fitted.*Na.*K.*Ca.*In", cli.out)
    Path("in.toml").write_text(
        '[system]\ncrystal = "fcc"\nelement = "Ga"\nlattice_constant = 4.2\n[pseudopotentials]\nGa = "fitted"\n'
    )
    assert "only for Na, K, Ca, In; the manual's page Elements" in cli.refuses("energy", "in.toml")


@pytest.mark.parametrize(
    ("entry", "cure"),
    [('K = "blps"', 'use "fitted"'), ('K = "fited"', "mean 'fitted'?"), ('Na = "fitted"', 'K = "fitted"')],
)
def test_an_input_without_a_potential_for_potassium_is_led_to_the_family(cli, tmp_path, monkeypatch, entry, cure):
    monkeypatch.chdir(tmp_path)
    Path("in.toml").write_text(
        f'[system]\ncrystal = "bcc"\nelement = "K"\nlattice_constant = 5.3\n[pseudopotentials]\n{entry}\n'
    )
    assert cure in cli.refuses("energy", "in.toml")


def test_a_mixture_is_told_of_the_electrons_density_and_is_not_sent_from_one_functional_to_the_other(
    cli, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    Path("in.toml").write_text(
        '[system]\ncomposition = "NaCa"\natoms = 16\ndensity = "1.1 g/cm3"\n'
        '[pseudopotentials]\nNa = "fitted"\nCa = "fitted"\n'
    )
    warnings = " ".join(cli.json("check", "in.toml")["warnings"])
    assert "fit the mixture with it" in warnings
    assert "electrons/Å³" in warnings
    assert "g/cm³" not in warnings
