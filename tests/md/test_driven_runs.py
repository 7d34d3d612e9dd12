"""Pulses, strains, impacts and profiles in real runs, against what theory or a single point says of them."""

from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk
from conftest import SODIUM as SMALL
from support.launch import parmaze as launch
from support.launch import thermo
from support.runs import analyzed

import parmaze
from parmaze.io.table import read_table

SODIUM = {"pseudopotentials": {"Na": "topp-hopfield"}, "functional": {"kinetic": "wt", "kernel": "smooth"}}
LATTICE_CONSTANT = 4.25


def sodium(repeat, **sections):
    system = {"crystal": "bcc", "element": "Na", "lattice_constant": LATTICE_CONSTANT, "repeat": repeat}
    return SODIUM | {"grid": {"cutoff": "5 Ha"}} | sections | {"system": system | sections.get("system", {})}


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_pulse_is_conserved_and_relaxes_at_the_given_rate():
    """The electrons' heat capacity is Sommerfeld's, and they lose g Ω (T_e − T_i) to the ions."""
    stages = [
        {"absorbed_energy": "0.05 eV", "steps": 20},
        {"electron_coupling": "2e17 W/m3/K", "steps": 60},
        {"steps": 5},
    ]
    with pytest.warns(RuntimeWarning, match="stages.3 has no electron_coupling"):
        parmaze.run(sodium(2, dynamics={"temperature": 300, "timestep": 3}, stages=stages))
    table = thermo()
    energy, electrons = table["internal_eV"] + table["kinetic_eV"], table["electron_temperature_K"]
    assert table["absorbed_eV"][-1] == pytest.approx(0.8) and electrons[0] == pytest.approx(300)
    np.testing.assert_allclose(energy - energy[0], table["absorbed_eV"], atol=0.003 * 0.8)
    assert np.ptp(table["conserved_eV"]) < 0.003 * 0.8
    fermi = units.Hartree / 2 * (3 * np.pi**2 * 2 * (units.Bohr / LATTICE_CONSTANT) ** 3) ** (2 / 3)
    assert np.pi**2 / 4 * units.kB**2 * (electrons[20] ** 2 - 300**2) / fermi == pytest.approx(0.05, rel=0.06)
    relaxing = slice(20, 81)
    entropy = (table["internal_eV"] - table["potential_eV"]) / electrons
    lost = -np.trapezoid(electrons[relaxing], entropy[relaxing])
    gap = np.trapezoid((electrons - table["temperature_K"])[relaxing], 1e-15 * table["time_fs"][relaxing])
    assert lost > 0.3 and lost == pytest.approx(2e17 * 8 * (1e-10 * LATTICE_CONSTANT) ** 3 * gap * units.J, rel=0.01)
    np.testing.assert_allclose(entropy[81:], entropy[80], rtol=2e-3)  # With no coupling they keep their heat.


def test_instant_electrons_share_the_ions_temperature_on_an_adiabat():
    dynamics = {"temperature": 3000, "timestep": 1, "steps": 100, "electron_coupling": "instant"}
    parmaze.run(sodium(2, dynamics=dynamics | {"strain_rate": dict.fromkeys("xyz", "-1e12 1/s")}))
    table = thermo()
    assert np.abs(table["electron_temperature_K"][1:] / table["temperature_K"][:-1] - 1).max() < 0.01
    work = -np.trapezoid(table["pressure_GPa"], table["volume_A3"]) * units.GPa
    energy = table["internal_eV"] + table["kinetic_eV"]
    assert work > 2 and energy[-1] - energy[0] == pytest.approx(work, rel=0.01)


@pytest.mark.parametrize("level", [None, pytest.param("normal", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["z", "xy"])
def test_a_slow_strain_gives_the_elastic_constants(cli, name, level):
    """They are set beside differences of the energy, at a higher cutoff."""
    atoms, calculator = bulk("Na", a=LATTICE_CONSTANT, cubic=True), parmaze.Parmaze(**SODIUM, grid={"cutoff": "20 Ha"})

    def energy(strain):
        strained, change = atoms.copy(), np.zeros((3, 3))
        change[(2, 2) if name == "z" else (1, 0)] = strain
        strained.set_cell(atoms.cell @ (np.eye(3) + change), scale_atoms=True)
        return calculator.get_potential_energy(strained) / atoms.get_volume() / units.GPa

    wanted = (energy(0.004) - 2 * energy(0) + energy(-0.004)) / 0.004**2
    settings = sodium(2, dynamics={"strain_rate": {name: "1e11 1/s"}, "timestep": 10, "steps": 25})
    parmaze.run(settings | ({"grid": {}, "accuracy": {"level": level}} if level else {"grid": {"cutoff": "8 Ha"}}))
    found = cli.json("analyze", "out")["deformation"]
    assert found["strain"] == pytest.approx(0.025) and Path("out/analysis/stress_strain.png").exists()
    assert found["modulus_GPa"][found["component"]] == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize("rate", ["2e12 1/s", "-2e12 1/s"])
def test_the_grid_keeps_its_cutoff_in_a_large_strain(cli, rate):
    settings = sodium(2, dynamics={"strain_rate": {"z": rate}, "temperature": 300, "timestep": 2, "steps": 60})
    first = parmaze.run(settings)
    settings["dynamics"]["steps"] = 100
    last = parmaze.run(settings, resume=True)
    assert first["shape"][2] != first["shape"][0] == last["shape"][0] and not first["warnings"] + last["warnings"]
    assert 5 <= (np.pi * last["shape"][2] * units.Bohr / ase.io.read("out/final.xyz").cell[2, 2]) ** 2 / 2 < 7
    assert np.ptp(thermo()["conserved_eV"]) < 0.005 * np.ptp(thermo()["potential_eV"])


def test_a_long_shear_straightens_its_cell_and_resumes(cli):
    spring = {"kind": "spring", "group": "one", "stiffness": 1}
    dynamics = {"ensemble": "csvr", "temperature": 600, "timestep": 2, "steps": 90, "forces": [spring]}
    settings = sodium(2, groups={"one": {"indices": 3}}, dynamics=dynamics | {"strain_rate": {"xy": "1e13 1/s"}})
    parmaze.run(settings | {"output": {"directory": "unbroken"}})
    parmaze.run(settings | {"dynamics": settings["dynamics"] | {"steps": 40}})
    parmaze.run(settings, resume=True)
    cell, table = ase.io.read("out/final.xyz").cell.array, thermo()
    assert cell[1, 0] / cell[0, 0] == pytest.approx(1.8 - 2)
    np.testing.assert_allclose(table["potential_eV"], thermo("unbroken")["potential_eV"], atol=1e-5)
    assert np.ptp(table["conserved_eV"]) < 0.02 and np.abs(np.diff(table["spring_eV"])).max() < 0.02


def plates():
    """Two of them, 8.5 Å apart, at 1 km/s each."""
    atoms = bulk("Na", a=LATTICE_CONSTANT, cubic=True).repeat((2, 2, 8))
    atoms = atoms[atoms.positions[:, 2] % (4 * LATTICE_CONSTANT) < 2.4 * LATTICE_CONSTANT]
    atoms.set_velocities(np.outer(np.where(atoms.positions[:, 2] < 16, 1, -1), [0, 0, 0.01 / units.fs]))
    return atoms


@pytest.mark.parametrize("way", ["structure", "repeated", "kick"])
def test_cold_plates_that_fly_are_cold(cli, way):
    atoms, dynamics = plates(), {"steps": 2, "timestep": 1}
    settings = {
        "pseudopotentials": SODIUM["pseudopotentials"],
        "functional": {"kinetic": "tfvw"},
        "grid": {"cutoff": "4 Ha"},
    }
    if way == "kick":
        del atoms.arrays["momenta"]
        dynamics["kick"] = {"low": [0, 0, "1 km/s"], "high": [0, 0, "-1 km/s"]}
        settings["groups"] = {"low": {"z": [0, 0.45]}, "high": {"z": [0.45, 1]}}
    copies = 2 if way == "repeated" else 1
    parmaze.run(settings | {"dynamics": dynamics, "system": {"repeat": [copies, 1, 1]}}, atoms=atoms)
    table = thermo()
    assert table["temperature_K"].max() < 0.1
    assert table["flow_eV"][0] == pytest.approx(copies * plates().get_kinetic_energy())


def test_a_groups_thermostat_leaves_the_others_alone_and_exports_name_it(cli):
    groups = {"hot": {"z": [0.0, 0.5]}, "first": {"indices": [0, 31]}}
    dynamics = {
        "ensemble": "langevin",
        "friction": "50/ps",
        "thermostat_group": "hot",
        "temperature": 2000,
        "timestep": 2,
    }
    stages = [{"ensemble": "nve", "temperature": 10, "steps": 1}, {"steps": 20}]
    summary = parmaze.run(sodium([2, 2, 4], groups=groups, dynamics=dynamics, stages=stages))
    assert summary["groups"] == {"hot": 16, "first": 2}
    table = thermo()
    assert table["temperature_hot_K"][-1] > 1000 and table["temperature_hot_K"][-1] > 1.7 * table["temperature_K"][-1]
    for name in ("out.xyz", "out.lammpstrj", "out.nc"):
        cli("export", "out", name)
    first = ase.io.read("out.xyz", 0)
    hot = first.get_scaled_positions(wrap=False)[:, 2] < 0.49
    assert np.array_equal(first.arrays["group_hot"], hot) and first.arrays["group"][31] == 2
    np.testing.assert_allclose(first.arrays["bond_order"].mean(), 0.5, atol=0.06)
    assert first.arrays["crystalline"].all()
    assert "bond_order crystalline group group_hot" in Path("out.lammpstrj").read_text()


SLAB = """\
[system]
crystal = "bcc"
element = "Na"
lattice_constant = 4.1
repeat = [5, 2, 5]
vacuum = 12
[pseudopotentials]
Na = "topp-hopfield"
[functional]
kinetic = "tfvw"
[grid]
cutoff = "5 Ha"
structure_factor = "mesh"
[dynamics]
temperature = 900
timestep = 5
steps = 12
[output]
stress = true
profile = { bin = 0.25, every = 12 }
trajectory_every = 12
"""


@pytest.mark.parametrize("ranks", [0, *(pytest.param(ranks, marks=pytest.mark.slow) for ranks in (2, 3, 4))])
def test_profiles_hold_what_the_atoms_do(cli, ranks):
    Path("in.toml").write_text(SLAB)
    launch(ranks, "run", "in.toml", f"--set=grid.decomposition={'pencil' if ranks == 4 else 'slab'}") if ranks else cli(
        "run", "in.toml"
    )
    cli("export", "out", "last.xyz")
    atoms, table = ase.io.read("last.xyz"), read_table(Path("out/profiles.csv"))
    last = {name: column[table["step"] == 12] for name, column in table.items()}
    heights, area = atoms.positions[:, 2], atoms.cell.area(2)
    slices = (heights / 0.25).astype(int)
    assert len(last["atoms"]) == 130 and np.array_equal(last["atoms"], np.bincount(slices, minlength=130))
    assert last["density_g_cm3"].sum() * 0.25 * area == pytest.approx(atoms.get_masses().sum() * 1.66054, rel=1e-5)
    fullest = np.argmax(last["atoms"])
    shares = np.maximum(1 - np.abs(heights / 0.25 - fullest - 0.5), 0)
    flow = 100 * units.fs * np.average(atoms.get_velocities()[:, 0], weights=shares)
    assert last["flow_x_km_per_s"][fullest] == pytest.approx(flow, abs=1e-5)
    thick = (heights / 32.5 * 9).astype(int)  # The slab expands, and its flow is that of slices an atom thick.
    heat = np.mean([atoms.get_velocities()[thick == own].var(axis=0, ddof=1) for own in thick]) * 22.99 / units.kB
    assert np.nansum(last["atoms"] * last["temperature_K"]) / 100 == pytest.approx(heat, rel=0.01)
    inner = (heights > 10) & (heights < 20.5)
    assert np.nansum((last["atoms"] * last["crystalline_fraction"])[40:82]) == pytest.approx(
        atoms.arrays["crystalline"][inner].sum(), abs=1e-3
    )
    # The mean normal pressure is the virial of the forces, which the cell's stress is too when vacuum parts the images.
    kinetic = atoms.get_masses() @ atoms.get_velocities()[:, 2] ** 2 / atoms.get_volume() / units.GPa
    of_forces = (atoms.get_forces()[:, 2] - atoms.get_forces()[:, 2].mean()) @ heights / atoms.get_volume() / units.GPa
    assert of_forces == pytest.approx(thermo()["pzz_GPa"][-1] - kinetic, abs=0.02) and abs(of_forces) > 0.1
    assert last["normal_pressure_GPa"].mean() - of_forces == pytest.approx(kinetic, rel=0.3)
    np.testing.assert_allclose(last["normal_pressure_GPa"][:10], 0, atol=1e-9)


def test_an_atom_alone_in_its_slice_adds_no_pressure():
    """It has no degree of freedom to divide its round-off by."""
    atoms = bulk("Na", a=LATTICE_CONSTANT, cubic=True).repeat((2, 2, 2))
    atoms.cell[2, 2] = 26
    atoms.positions[0, 2] = 17
    dynamics, output = {"temperature": 900, "steps": 30}, {"profile": {"every": 1}}
    sections = {"functional": {"kinetic": "tfvw"}, "grid": {"cutoff": "5 Ha"}, "dynamics": dynamics, "output": output}
    parmaze.run(SODIUM | sections, atoms=atoms)
    assert np.abs(read_table(Path("out/profiles.csv"))["normal_pressure_GPa"]).max() < 10


def test_a_crystals_layers_do_not_beat_with_the_slices():
    """There are 23 slices for 24 layers, so one of them has two layers."""
    output = {"profile": {"bin": 12 * LATTICE_CONSTANT / 23}}
    parmaze.run(sodium([1, 1, 12], dynamics={"steps": 0}, output=output))
    table = read_table(Path("out/profiles.csv"))
    assert table["atoms"].max() == 2 and np.ptp(table["density_g_cm3"]) < 0.1 * table["density_g_cm3"].mean()


HALVES = {"groups": {"low": {"z": [0, 0.5]}, "high": {"z": [0.5, 1]}}, "functional": {"kinetic": "tfvw"}}


@pytest.mark.parametrize(
    ("kick", "expected", "tears"),
    [([3000, 0, 0], False, False), ([0, 0, 300], True, False), ([0, 0, 9000], True, True)],
)
def test_a_kicked_bulk_has_vacuum_only_once_it_has_torn(cli, kick, expected, tears):
    stages = [{"steps": 2}, {"steps": 50, "kick": {"low": [f"{speed} m/s" for speed in kick]}}]
    summary = parmaze.run(sodium([1, 1, 8], dynamics={"temperature": 50, "timestep": 2}, stages=stages, **HALVES))
    assert summary["vacuum"] == summary["expects_vacuum"] == expected
    assert [stage["density_g_per_cm3"] is None for stage in cli.json("analyze", "out")["stages"]] == [False, tears]


@pytest.mark.parametrize("steps", [8, 64])
def test_a_warning_says_when_the_vacuum_has_closed(steps):
    kick = {"low": [0, 0, "-3 km/s"], "high": [0, 0, "3 km/s"]}
    dynamics = {"temperature": 50, "timestep": 3, "steps": steps, "kick": kick}
    summary = parmaze.run(sodium([1, 1, 2], system={"vacuum": 9}, dynamics=dynamics, **HALVES))
    assert any("no vacuum is left along z" in warning for warning in summary["warnings"]) == (steps == 64)


def test_a_pulling_spring_does_the_work_that_the_energy_gains():
    forces = [
        {"kind": "spring", "group": "low", "stiffness": 2},
        {"kind": "spring", "group": "high", "stiffness": 2, "holds": "centre", "velocity": [0, "1 km/s", "1 km/s"]},
    ]
    parmaze.run(sodium([1, 1, 2], dynamics={"temperature": 50, "timestep": 2, "steps": 40, "forces": forces}, **HALVES))
    pulling, energy = analyzed(Path("out"), None).tables["pulling"], thermo()["potential_eV"] + thermo()["kinetic_eV"]
    assert pulling["way_A"][-1] == pytest.approx(0.8 * 2**0.5) and energy[-1] - energy[0] > 0.3
    np.testing.assert_allclose(pulling["work_eV"], energy - energy[0], atol=2e-3)


@pytest.mark.parametrize("ending", ["xyz", "lammpstrj", "nc"])
def test_ovito_gets_each_atoms_order_and_group(cli, ending):
    """The q₆ of bcc's twelve nearest neighbours is about a half."""
    ovito = pytest.importorskip("ovito.io", exc_type=ImportError)
    parmaze.run(sodium([2, 2, 2], dynamics={"temperature": 10, "steps": 1}, **HALVES))
    cli("export", "out", f"frames.{ending}")
    particles = ovito.import_file(f"frames.{ending}").compute().particles
    np.testing.assert_array_equal(particles["group"][...], 1 + (particles.positions[:, 2] > LATTICE_CONSTANT - 0.1))
    assert np.all(particles["crystalline"][...] == 1) and np.all(np.abs(particles["bond_order"][...] - 0.5) < 0.1)


def test_likely_mistakes_are_named(cli):
    Path("in.toml").write_text(SMALL + "[groups]\nleft = { x = [0.0, 0.5] }\n")
    kick = 'dynamics.kick={left=["1 km/s", 0, 0]}'
    assert "all fixed" in cli.refuses("check", "in.toml", kick, "dynamics.fixed={x=[0, 0.6]}")
    assert "far too fast" in cli.refuses("check", "in.toml", 'dynamics.strain_rate={z="1e10 1/ps"}')
    barostat = "system.vacuum=12", "dynamics.ensemble=npt", "dynamics.pressure=0 GPa"
    for cell, warns in (("isotropic", True), ("xy", False)):
        found = cli.json("check", "in.toml", *barostat, f"dynamics.cell={cell}")["warnings"]
        assert any("where the cell has vacuum" in warning for warning in found) == warns
