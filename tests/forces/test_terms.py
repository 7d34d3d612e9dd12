"""Walls, springs and constant forces: their derivatives by finite differences, and what a run makes of them."""

from pathlib import Path

import numpy as np
import pytest
from ase.calculators.emt import EMT
from ase.calculators.morse import MorsePotential
from conftest import SODIUM
from support.launch import frames, thermo

import parmaze
from parmaze.forces.catalogue import FORCES, ExtraForces
from parmaze.integrators.state import Configuration, Particles
from parmaze.units import ANGSTROM, FS

CELL = np.array([[9.0, 1.0, 0.0], [-2.0, 8.0, 0.0], [0.5, 1.0, 14.0]])
ENTRIES = {
    "wall": {"kind": "wall", "axis": "z", "position": 1.0, "velocity": "-2 km/s"},
    "springs": {"kind": "spring", "group": "odd", "stiffness": 2, "velocity": ["1 km/s", 0, "2 km/s"]},
    "centre": {"kind": "spring", "group": "odd", "stiffness": 2, "holds": "centre", "velocity": [0, "1 km/s", 0]},
    "constant": {"kind": "constant", "group": "odd", "force": [0.1, 0, -0.3]},
}


def term_of(entry, positions, cell=CELL):
    ((kind, values),) = ExtraForces().parse([entry])
    count = len(positions)
    atoms = Particles(
        np.arange(1.0, count + 1), np.ones((count, 3), bool), np.arange(count), groups={"odd": np.arange(count) % 2 > 0}
    )
    return FORCES[kind](dict(values), atoms, Configuration(positions, cell, 5.0), None)


@pytest.mark.parametrize("name", ENTRIES)
def test_forces_power_and_stress_are_derivatives(name):
    rng = np.random.default_rng(0)
    start = rng.random((30, 3)) @ CELL
    term, at = term_of(ENTRIES[name], start), Configuration(start + rng.normal(size=(30, 3)), CELL, 30 * FS)

    def slope(change):
        return (term(change(1e-5)).potential - term(change(-1e-5)).potential) / 2e-5

    found, shifts, strain = term(at), rng.normal(size=(30, 3)), rng.normal(size=(3, 3))
    assert np.abs(found.forces).max() > 1e-3
    assert slope(lambda x: at._replace(positions=at.positions + x * shifts)) == pytest.approx(
        -np.vdot(found.forces, shifts)
    )
    assert slope(lambda x: at._replace(time=at.time + 1e3 * x)) == pytest.approx(1e3 * found.power)
    strain = strain + strain.T
    for axis in map("xyz".index, term.fixed_axes(term.values)):
        strain[axis] = strain[:, axis] = 0
    by_strain = 0.0 if found.stress is None else np.linalg.det(CELL) * np.vdot(found.stress, strain)
    stretched = lambda x: at._replace(positions=at.positions + x * at.positions @ strain, cell=CELL + x * CELL @ strain)  # noqa: E731
    assert slope(stretched) == pytest.approx(by_strain, abs=1e-9)


def test_springs_do_not_see_other_edges_of_the_same_lattice():
    start, basis = np.random.default_rng(0).random((6, 3)) @ CELL, np.array([[1.0, 0, 0], [-1, 1, 0], [0, 0, 1]])
    term, at = term_of(ENTRIES["springs"], start), Configuration(start + 0.3, CELL, 9.0)
    np.testing.assert_allclose(term(at._replace(cell=basis @ CELL, basis=basis)).forces, term(at).forces)


@pytest.mark.parametrize("side", [1, -1])
def test_a_wall_just_inside_a_slab_pushes_its_surface_back(side):
    """As when a stage's wall takes over from one that the atoms have pressed into."""
    heights, cell = 20 + side * np.arange(-0.5, 12, 2), np.diag([9.0, 9.0, 40.0]) * ANGSTROM
    positions = np.outer(heights, [0, 0, ANGSTROM])
    forces = term_of({"kind": "wall", "axis": "z", "position": 20}, positions, cell)(
        Configuration(positions, cell, 5.0)
    ).forces
    assert side * forces[0, 2] > 0 and not forces[1:].any()


def test_a_constant_force_gives_its_impulse_and_no_heat(sodium, cli):
    Path("in.toml").write_text(SODIUM + '[groups]\nany = { element = "Na" }\n')
    cli("run", "in.toml", "output.directory=free", "grid.shape=[30,16,18]")
    cli("run", "in.toml", 'dynamics.forces=[{kind="constant", force=[0, 0, 0.5]}]', "grid.shape=[30,16,18]")
    shift = (frames()[1] - frames("free")[1])[-1]
    np.testing.assert_allclose(shift, [[0, 0, 0.5 / 22.99 * 9.6485e-3 * 24**2 / 2]] * 4, atol=3e-4)
    np.testing.assert_allclose(thermo()["temperature_K"], thermo("free")["temperature_K"], rtol=0.01)
    assert thermo()["flow_eV"][-1] > 0.04 > 40 * np.ptp(thermo()["conserved_eV"])


def test_two_walls_have_columns_of_their_own(sodium, cli):
    walls = '{kind="wall", axis="x", position=-0.1, velocity="2 km/s"}, {kind="wall", axis="x", position=-0.3}'
    cli("run", "in.toml", f"dynamics.forces=[{walls}]", "functional.kinetic=tfvw")
    table = thermo()
    assert table["wall_eV"][-1] > 0.05 and not table["wall2_eV"].any()
    work = np.trapezoid(table["wall_GPa"], table["time_fs"]) * 0.02 * 4.3**2 / 160.2177
    energy = table["potential_eV"] + table["kinetic_eV"]
    assert energy[-1] - energy[0] == pytest.approx(work, rel=0.02)
    assert np.ptp(table["conserved_eV"]) < 0.02 * work


def morse(depth=0.1):
    return MorsePotential(epsilon=depth, r0=3.3, rho0=4.0)


def test_an_ase_calculator_adds_its_energy_forces_and_stress(sodium):
    settings, steps = parmaze.read_input("in.toml"), {}
    settings["output"]["stress"] = True
    settings["dynamics"] |= {"ensemble": "nph", "pressure": "1 GPa", "barostat_time": 300}
    for name, extra in (("plain", None), ("added", morse())):
        parmaze.run(settings, extra=extra, overwrite=True, callback=steps.setdefault(name, []).append)
    first, last = steps["added"][0].atoms, steps["added"][-1].atoms.copy()
    alone, last.calc = first.copy(), morse()
    alone.calc = morse()
    assert first.get_potential_energy() - steps["plain"][0].atoms.get_potential_energy() == pytest.approx(
        alone.get_potential_energy()
    )
    np.testing.assert_allclose(first.get_stress() - steps["plain"][0].atoms.get_stress(), alone.get_stress(), atol=1e-9)
    table = thermo()
    assert table["extra_eV"][-1] == pytest.approx(last.get_potential_energy())
    assert np.ptp(table["conserved_eV"]) < 0.02 * np.ptp(table["extra_eV"])


def test_a_resume_needs_the_same_calculator(sodium, cli):
    settings = parmaze.read_input("in.toml")
    parmaze.run(settings | {"output": {"directory": "whole"}}, extra=morse())
    parmaze.run(settings | {"dynamics": settings["dynamics"] | {"steps": 5}}, extra=morse())
    assert "it had an extra calculator" in cli.refuses("run", "in.toml", "--resume")
    with pytest.raises(parmaze.InputError, match="the extra calculator gives"):
        parmaze.run(settings, extra=morse(0.2), resume=True)
    parmaze.run(settings, extra=morse(), resume=True)
    np.testing.assert_allclose(thermo()["potential_eV"], thermo("whole")["potential_eV"], atol=1e-7)


def test_a_calculator_that_cannot_serve_is_named(sodium):
    settings = parmaze.read_input("in.toml")
    with pytest.raises(parmaze.InputError, match="must be an ASE calculator"):
        parmaze.run(settings, extra="emt")
    with pytest.raises(parmaze.RunError, match=r"extra calculator failed: .*Na"):
        parmaze.run(settings, extra=EMT())
    without = morse()
    without.implemented_properties = ["energy", "forces"]
    with pytest.raises(parmaze.InputError, match="gives no stress"):
        parmaze.run(settings | {"dynamics": {"strain_rate": {"z": "1e10 1/s"}}}, extra=without, overwrite=True)
