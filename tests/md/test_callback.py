"""A callback's changes to the atoms are refused by name, and those that change nothing physical are let be."""

import re
from pathlib import Path

import numpy as np
import pytest
from ase.calculators.lj import LennardJones
from ase.constraints import FixAtoms
from support.launch import finish, start, thermo
from support.systems import ROOT

import parmaze


def moved_copy(atoms):
    moved = atoms.copy()
    moved.rattle(0.01)
    return moved


def refusals(summary):
    return [text for text in summary["warnings"] if "callback" in text]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda atoms: atoms.set_momenta(1.001 * atoms.get_momenta()), "velocities"),
        (lambda atoms: atoms.translate([1e-5, 0, 0]), "positions"),
        (lambda atoms: atoms.positions.fill(np.nan), "positions"),
        (moved_copy, "positions"),
        (lambda atoms: atoms.set_cell(1.01 * atoms.cell, scale_atoms=True), "cell and positions"),
        (lambda atoms: atoms.set_masses(2 * atoms.get_masses()), "masses"),
        (lambda atoms: atoms.numbers.fill(3), "elements"),
        (lambda atoms: atoms.pop(), "number"),
        (lambda atoms: atoms.set_constraint(FixAtoms([0])), "constraints"),
        (lambda atoms: atoms.calc.results["forces"].fill(1), "forces"),
    ],
)
def test_a_change_is_refused_once_by_name(sodium, change, named):
    with pytest.warns(RuntimeWarning, match=f"at step 2 the callback changed the atoms' {named}"):
        summary = parmaze.run("in.toml", callback=lambda step: step.step == 4 or (step.step > 1 and change(step.atoms)))
    assert len(refusals(summary)) == 1


@pytest.mark.filterwarnings("ignore:at step 0 the callback")
def test_a_callback_may_use_its_atoms_and_the_run_stays_the_same(sodium):
    def use(step):
        step.atoms.positions += 3 * step.atoms.cell[0]
        step.atoms.wrap()
        step.atoms.set_velocities(step.atoms.get_velocities())
        step.atoms.calc = LennardJones()
        step.atoms.info["model"] = step.atoms.get_forces()
        step.atoms.copy().rattle(1)

    assert not refusals(parmaze.run("in.toml", callback=use))
    energies = thermo()["potential_eV"]
    assert refusals(parmaze.run("in.toml", callback=lambda step: step.atoms.rattle(1), overwrite=True))
    np.testing.assert_allclose(thermo()["potential_eV"], energies, rtol=1e-10)


def test_the_manuals_way_to_steer_a_run(sodium):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "docs/how-to/python.md").read_text("utf-8"), re.DOTALL)
    exec(next(b for b in blocks if "slowed" in b), {"parmaze": parmaze, "settings": parmaze.read_input("in.toml")})
    before, after = thermo(), thermo("slowed")
    assert after["kinetic_eV"][0] == pytest.approx(before["kinetic_eV"][-1] / 4)
    assert after["potential_eV"][0] == pytest.approx(before["potential_eV"][-1])


@pytest.mark.slow
def test_a_change_on_the_second_rank_alone_is_refused(sodium):
    Path("steer.py").write_text(
        "import parmaze\nfrom mpi4py import MPI\n"
        "parmaze.run('in.toml', callback=lambda step: MPI.COMM_WORLD.rank and step.atoms.rattle(0.1))\n"
    )
    _, err = finish(start(2, "steer.py"))
    assert err.count("the callback changed the atoms' positions") == 1
    assert thermo()["step"][-1] == 12
