"""The average atoms by themselves, against limits that are known, and `parmaze atom`."""

import csv
import math
from functools import lru_cache

import numpy as np
import pytest
from ase.data import atomic_numbers
from support.systems import SHARED, needs_shared

from parmaze.atom.cold_solid import cold_energy
from parmaze.atom.kohn_sham import solve_shells
from parmaze.atom.orbital_free import solve_atom
from parmaze.atom.plasma import softening_radii, solve_mixture, sphere_radius
from parmaze.atom.shells import shell_corrections
from parmaze.functionals.catalogue import make_terms
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.input.schema import PseudopotentialEntry
from parmaze.potentials.read import read_pseudopotential
from parmaze.units import AMU, EV, GPA, KG_PER_M3


def terms(kinetic="tfvw", weight=0.0, xc="lda_x"):
    def terms_at(temperature):
        given = FunctionalInput({"vw_weight": weight}, temperature=temperature)
        return [term for term in make_terms((kinetic,), (xc or "lda_x",), given) if xc or term.name != "xc"]

    return lru_cache(terms_at)


@pytest.mark.parametrize("charge", [1, 26, 92])
def test_a_cold_free_atom_has_thomas_and_fermis_energy(charge):
    atom = solve_atom(charge, 30 / charge ** (1 / 3), terms(xc=None), 1e-4)
    assert atom.free_energy == pytest.approx(-0.768745 * charge ** (7 / 3), rel=5e-4)


@pytest.mark.parametrize("counts", [{"H": 32}, {"H": 24, "C": 8}, {"H": 31, "Fe": 1}])
def test_nuclei_of_an_ideal_gas_rarely_come_within_a_softening_radius(counts):
    volume, temperature = 32 * 7.0, 1e5
    radii = softening_radii(solve_mixture(counts, volume, terms(), temperature), counts, volume, temperature)
    nuclei = [32 / volume * 4 * math.pi / 3 * radius**3 for radius in radii.values()]
    assert max(nuclei) == pytest.approx(0.064, rel=0.01)


def test_a_hot_atom_is_an_ideal_gas():
    atom, volume = solve_atom(3, 2.0, terms(), 300.0), 4 * math.pi / 3 * 8
    assert atom.pressure == pytest.approx(3 * 300 / volume, rel=2e-3)
    assert atom.ionisation == pytest.approx(3, rel=2e-3)


@pytest.mark.parametrize(
    ("kinetic", "weight", "xc"), [("tfvw", 0.0, "lda_xc_corrksdt"), ("tfvw", 0.2, "pbe"), ("lkt", None, "lda")]
)
def test_pressure_and_entropy_are_the_free_energys_slopes(kinetic, weight, xc):
    def solved(volume=60.0, temperature=1.0):
        return solve_atom(13, sphere_radius(volume), terms(kinetic, weight, xc), temperature)

    atom = solved()
    assert (solved(59.4).free_energy - solved(60.6).free_energy) / 1.2 == pytest.approx(atom.pressure, rel=3e-3)
    assert (solved(60, 0.99).free_energy - solved(60, 1.01).free_energy) / 0.02 == pytest.approx(atom.entropy, rel=1e-3)


@needs_shared
def test_an_independent_solver_agrees():
    with (SHARED / "reference" / "average-atom.csv").open() as file:
        for row in csv.DictReader(file):
            mass, density, heat = (
                float(row["mass_u"]) * AMU,
                float(row["density_g_cm3"]),
                float(row["temperature_eV"]) * EV,
            )
            own = terms(weight=float(row["vw_weight"]), xc=row["exchange"].replace("none", ""))
            atom = solve_atom(
                atomic_numbers[row["element"]], sphere_radius(mass / (density * 1e3 * KG_PER_M3)), own, heat
            )
            energies = [float(row[f"{name}_energy_Ha"]) for name in ("free", "internal")]
            assert [atom.free_energy, atom.free_energy + heat * atom.entropy] == pytest.approx(energies, rel=2e-4)
            assert atom.pressure / GPA == pytest.approx(float(row["electron_pressure_GPa"]), rel=2e-3)


@pytest.mark.parametrize(("element", "energy"), [("He", -2.904), ("Ne", -128.94)])
def test_a_cold_kohn_sham_atom_has_the_measured_energy(element, energy):
    """The non-relativistic energies of Chakravorty and others, Phys. Rev. A 47, 3649 (1993)."""
    found = cold_energy({element: 1}, 400.0, terms(weight=0.2, xc="lda"), with_shells=True)
    assert found == pytest.approx(energy, rel=1e-3, abs=0.03)


def test_shells_vanish_in_a_stripped_atom():
    own = terms()
    smooth = solve_atom(6, 1.5, own, 200.0)
    shells = solve_shells(6, 1.5, lambda t: [term for term in own(t) if term.name == "xc"], 200.0, smooth)
    assert shells.free_energy == pytest.approx(smooth.free_energy, rel=5e-4)


def shells_of(counts, volume, heat):
    """The free energy, the entropy and the pressure of the whole mixture's shell correction."""
    own = terms()
    found = shell_corrections(solve_mixture(counts, volume, own, heat), counts, own, heat)
    return sum(count * np.array(found[name]) for name, count in counts.items()) / [1, 1, volume]


@pytest.mark.parametrize(
    ("counts", "volume", "heat"),
    [
        ({"C": 1}, 2.1, 0.1),  # Far below the lowest temperature at which the shells are solved.
        pytest.param({"Mg": 1}, 5.3, 0.55, marks=pytest.mark.slow),  # Near it.
        pytest.param({"W": 1}, 108.0, 0.3, marks=pytest.mark.slow),
        pytest.param({"H": 2, "Si": 1}, 100.0, 0.4, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_shell_correction_is_one_free_energy_and_obeys_maxwells_relation(counts, volume, heat):
    _, entropy, pressure = shells_of(counts, volume, heat)
    by_volume = (shells_of(counts, 1.01 * volume, heat) - shells_of(counts, 0.99 * volume, heat)) / (0.02 * volume)
    by_heat = (shells_of(counts, volume, 1.01 * heat) - shells_of(counts, volume, 0.99 * heat)) / (0.02 * heat)
    assert -by_volume[0] == pytest.approx(pressure, rel=5e-3)
    assert -by_heat[0] == pytest.approx(entropy, rel=5e-3)
    assert by_volume[1] == pytest.approx(by_heat[2], rel=1e-2)


def test_a_mixtures_spheres_fill_it_at_one_pressure():
    atoms = solve_mixture({"H": 3, "U": 1}, 200.0, terms(), 0.5)
    assert 3 * atoms["H"].mesh.volumes.sum() + atoms["U"].mesh.volumes.sum() == pytest.approx(200)
    assert atoms["H"].pressure == pytest.approx(atoms["U"].pressure, rel=1e-4)


def test_the_command_gives_numbers_a_plot_and_a_potential(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    words = "atom", "al", "--density", "2.7 g/cm3", "--temperature", "100 eV", "--upf", "al.upf"
    found = cli.json(*words, "functional.kinetic=tfvw", "functional.vw_weight=0.2", "functional.xc=lda_x")
    assert found["electron_pressure_GPa"] == pytest.approx(6458, rel=2e-3)
    assert found["coupling"] == pytest.approx(found["ionisation"] ** 2 * 14.3996 / found["radius_A"] / 100, rel=1e-4)
    assert (tmp_path / "Al-atom.png").read_bytes().startswith(b"\x89PNG") and found["warnings"] == []
    potential = read_pseudopotential("Al", PseudopotentialEntry(file=tmp_path / "al.upf"))
    assert potential.valence == 13 and 0.3 < found["softening_radius_A"] / found["radius_A"] < 0.61
    assert potential.value(np.array([1e-2]))[0] == pytest.approx(-4 * math.pi * 13e4, rel=1e-3)
    assert "--overwrite" in cli.refuses(*words)
    assert "chemical bonds" in cli("atom", "C", "--density", "1 g/cm3", "--temperature", "1 eV")
    assert "relativistic" in cli("atom", "H", "--density", "1 g/cm3", "--temperature", "20 keV")
    assert "up to uranium" in cli.refuses("atom", "Pu", *words[2:6])
    assert "needs a semilocal" in cli.refuses("atom", "C", *words[2:6], "functional.kinetic=wt")


def test_deuterium_is_hydrogen_at_half_the_density(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    light, heavy = (
        cli.json("atom", symbol, "--density", f"{mass} g/cm3", "--temperature", "10 eV")
        for symbol, mass in (("H", 1.008), ("D", 2.0141))
    )
    assert heavy["pressure_GPa"] == pytest.approx(light["pressure_GPa"], rel=1e-5)
