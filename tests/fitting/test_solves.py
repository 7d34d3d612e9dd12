"""The derivatives in a potential's coefficients, and the temperature of a frame."""

import numpy as np
import pytest
from support import systems

import parmaze
from parmaze.fitting.form import Forms, PotentialForm, atom_size
from parmaze.fitting.solves import CHANGE, FrameSolver, geometry_of
from parmaze.input.load import load_settings
from parmaze.parallel.communicator import Communicator
from parmaze.potentials.built_in import BUILT_IN
from parmaze.potentials.read import read_pseudopotential
from parmaze.units import KELVIN


@pytest.mark.parametrize("functional", [{"kinetic": "xwm", "kernel": "smooth"}, {"kinetic": "lkt", "xc": "pbe"}])
def test_derivatives_equal_central_differences_of_cold_solves_beside_a_fixed_potential(potentials, functional):
    settings = load_settings({"pseudopotentials": potentials, "functional": functional})
    fixed = {"Mg": read_pseudopotential("Mg", settings.pseudopotentials["Mg"])}
    forms = Forms([PotentialForm("Al", 3, atom_size("Al", 9))], fixed)
    solver, frames = FrameSolver(Communicator(), settings, 5.0), [geometry_of(settings, systems.alloy(), "")]
    steps = np.diag(CHANGE / forms.strengths)[[1, 4, 7]]
    (found,) = solver.differences(frames, forms.potentials(0 * steps[0]), list(map(forms.potentials, steps)))
    for column, step in enumerate(steps):
        (up,), (down,) = (solver.values(frames, forms.potentials(sign * step)) for sign in (1, -1))
        for ours, higher, lower in zip(found, up, down, strict=True):
            assert np.linalg.norm(ours[..., column] - (higher - lower) / 2) < 0.03 * np.linalg.norm(higher - lower) / 2


@pytest.mark.slow
def test_frames_of_a_run_have_its_thermostats_temperature(tmp_path):
    document = {
        "system": {"composition": "Na", "atoms": 50, "density": "0.9 g/cm3"},
        "pseudopotentials": {"Na": "topp-hopfield"},
        "functional": {"kinetic": "wt"},
        "accuracy": {"level": "fast"},
        "dynamics": {"ensemble": "langevin", "temperature": 600, "steps": 1300},
        "output": {"directory": tmp_path},
    }
    steps, settings = [], load_settings(document)
    parmaze.run(document, callback=steps.append)
    frames = [geometry_of(settings, step.atoms, "") for step in steps[100::30]]
    found = FrameSolver(Communicator(), settings, 3.5).temperatures(frames, {"Na": BUILT_IN["topp-hopfield"]})
    assert np.mean(found) / KELVIN == pytest.approx(600, rel=0.1)
