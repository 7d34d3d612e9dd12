"""CONTRIBUTING.md's steps that add a force term, and an integrator's keys and columns, on a copy of the package."""

import json
import re
import shutil
import textwrap
from pathlib import Path

import numpy as np
import pytest
from conftest import SODIUM
from support.launch import assert_same_run, frames, parmaze, thermo

ROOT = Path(__file__).parents[2]
LID = '{ kind = "lid", height = "1 Å", stiffness = 3 }'
SCALED = '''
from dataclasses import replace

from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.values.types import Number, Parameter


class Scaled(ENSEMBLES["nve"]):
    """Takes a part of the velocities away."""

    keys, columns = ("kept_part",), ("taken_Ha",)
    parameters = (Parameter("kept_part", Number(), "the part of the velocities that a step keeps", 1.0),)

    def new_bath(self, state):
        return {"taken": np.zeros(1)}

    def step(self, state):
        state = super().step(state)
        kept = state.scaled(self.conditions.own["kept_part"])
        return replace(kept, bath={"taken": state.bath["taken"] + state.kinetic - kept.kinetic})

    def conserved(self, state):
        return super().conserved(state) + float(state.bath["taken"][0])

    def readings(self, state):
        return {"taken_Ha": float(state.bath["taken"][0])}
'''
SPRINGS = """
from parmaze.integrators.state import Forces


class Springs(ForceTerm):
    def __init__(self, values, atoms, start, host):
        super().__init__(values, atoms, start, host)
        self.per_atom = {"sites": start.positions, "tied": atoms.indices % 3 > 0}
        self.memory = {"start": start.time, "pull": atoms.total(start.positions.sum(axis=0)) * 1e-5}

    def __call__(self, at):
        pull, tied = self.memory["pull"], self.per_atom["tied"][:, None]
        forces = 0.02 * tied * (self.per_atom["sites"] + pull * (at.time - self.memory["start"]) - at.positions)
        return Forces((forces**2).sum() / 0.04, forces, power=forces.sum(axis=0) @ pull)


class Careless(Springs):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.memory |= self.per_atom


FORCES |= {"springs": Springs, "careless": Careless}
"""


@pytest.fixture(scope="module")
def extended(tmp_path_factory):
    """The environment in which `python -m parmaze` is the copy."""
    package = shutil.copytree(ROOT / "parmaze", tmp_path_factory.mktemp("extended") / "parmaze")
    section = (ROOT / "CONTRIBUTING.md").read_text().split("## Adding a force")[1]
    source, line = map(textwrap.dedent, re.findall(r"```python\n(.*?)    ```", section, re.S)[:2])
    (package / "forces" / "lid.py").write_text(source)
    catalogue = package / "forces" / "catalogue.py"
    catalogue.write_text(
        re.sub(r"(?m)^FORCES: .*\n", f"from parmaze.forces.lid import Lid\n{line}", catalogue.read_text()) + SPRINGS
    )
    with (package / "integrators" / "catalogue.py").open("a") as file:
        file.write(f'import numpy as np\n{SCALED}\nENSEMBLES["scaled"] = Scaled\n')
    return {"PYTHONPATH": str(package.parent)}


@pytest.fixture
def run(sodium, extended):
    def run(*keys, ranks=0, status=0):
        words = [word if word.startswith("--") else f"--set={word}" for word in keys]
        return parmaze(
            ranks, "run", "in.toml", "--set=output.trajectory_every=1", *words, environment=extended, status=status
        )[1]

    return run


def test_a_lid_has_its_key_its_column_and_its_energy(run):
    run(f"dynamics.forces=[{LID}]", "dynamics.steps=30", "dynamics.timestep=1")
    table, depths = thermo(), np.maximum(frames()[1][..., 2] - 1, 0)
    np.testing.assert_allclose(table["lid_eV"], 1.5 * (depths**2).sum(axis=1), atol=1e-6)
    assert np.ptp(table["lid_eV"]) > 1 and np.ptp(table["conserved_eV"]) < 0.01 * np.ptp(table["lid_eV"])
    assert json.loads(Path("out/summary.json").read_text())["input"]["dynamics"]["forces"][0]["stiffness"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_a_lid_in_one_stage_is_the_same_on_any_ranks_and_after_a_resume(run, ranks):
    stages = f"[[stages]]\nsteps = 3\n[[stages]]\nforces = [{LID}]\nsubsteps = 3\n"
    Path("in.toml").write_text(SODIUM + stages)
    run("output.directory=whole")
    run("dynamics.steps=5", ranks=ranks)
    run("--resume", ranks=ranks)
    assert_same_run("out", "whole", 1e-5)
    np.testing.assert_allclose(thermo()["lid_eV"], thermo("whole")["lid_eV"], atol=1e-5)
    assert not thermo()["lid_eV"][:4].any() and thermo()["lid_eV"][4:].all()
    assert np.ptp(thermo()["conserved_eV"]) < 0.01 * thermo()["lid_eV"].max()


@pytest.mark.slow
@pytest.mark.parametrize(("before", "after"), [(1, 2), (3, 1), (2, 4)])
def test_moving_springs_remember_their_sites_on_other_ranks(run, before, after):
    Path("in.toml").write_text(SODIUM + '[[stages]]\nsteps = 3\n[[stages]]\nforces = [{ kind = "springs" }]\n')
    run("output.directory=whole")
    run("dynamics.steps=5", ranks=before)
    run("--resume", ranks=after)
    assert_same_run("out", "whole", 1e-5)
    total = thermo()["potential_eV"] + thermo()["kinetic_eV"]
    assert np.ptp(thermo()["conserved_eV"]) < 0.02 * np.ptp(total)


@pytest.mark.slow
def test_a_memory_that_a_resume_would_spoil_is_refused(run):
    assert "differs between ranks" in run('dynamics.forces=[{kind="careless"}]', ranks=2, status=1)


@pytest.mark.slow
def test_a_wrong_entry_is_refused_and_too_stiff_a_term_is_named(run):
    assert "lid has no key hight; did you mean" in run('dynamics.forces=[{kind="lid", hight=1}]', status=2)
    assert "the lid of dynamics.forces is too stiff" in run(
        f"dynamics.forces=[{LID.replace('3', '3e6')}]", "dynamics.steps=1"
    )


@pytest.mark.slow
def test_an_integrator_brings_a_key_and_a_column(run):
    run("dynamics.ensemble=scaled", "dynamics.kept_part=0.9")
    table = thermo()
    np.testing.assert_allclose(
        np.diff(table["taken_Ha"]) * 27.211386, table["kinetic_eV"][1:] * (0.9**-2 - 1), rtol=1e-5
    )
