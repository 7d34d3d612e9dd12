"""The short cuts of a loose solve, against a tight solve of the same atoms."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from ase.build import fcc100
from support import systems

from parmaze.solvers.iterate import Iterate
from parmaze.solvers.surface import BornOppenheimerSurface

TOLERANCE = 2e-5


def _with_options(surface, loose=False, **options):
    base = surface.model.options.loosened() if loose else surface.model.options
    model = replace(surface.model, options=replace(base, **options))
    return closing(BornOppenheimerSurface(surface.comm, model, surface.grid.cell))


@pytest.mark.parametrize(
    ("atoms", "functional", "shape", "variable"),
    [
        (fcc100("Al", (2, 1, 3), a=4.05, vacuum=4, periodic=True), {"kinetic": "lkt"}, [20, 10, 42], "sqrt-density"),
        (systems.alloy(), {"kinetic": "wt", "xc": "pbe"}, [16, 16, 16], "sqrt-density"),
        (systems.alloy(), {"kinetic": "lkt", "temperature": "2 eV"}, [16, 16, 16], "density"),
    ],
    ids=["slab", "alloy", "hot"],
)
def test_a_last_step_needs_no_evaluation(potentials, monkeypatch, atoms, functional, shape, variable):
    """Its energy is right to third order, and its stress is evaluated anew."""
    gains, step = [], Iterate.step_without_evaluation

    def recorded(iterate, direction, solution):
        gains.append(solution.descent * iterate.grid.volume)
        step(iterate, direction, solution)

    monkeypatch.setattr(Iterate, "step_without_evaluation", recorded)
    sections = {"functional": functional, "grid": {"shape": shape}, "solver": {"variable": variable}}
    loosely = {"tolerance": TOLERANCE, "loose": True, "predictor": "mean"}
    with systems.surface_of(atoms, potentials, **sections) as tight, _with_options(tight, **loosely) as loose:
        loose.wants_stress, checked = True, 0
        for seed in range(8):
            moved = atoms.copy()
            moved.rattle(0.02 + 0.01 * seed, seed)
            gains.clear()
            found, exact = systems.solve(loose, moved), systems.solve(tight, moved)
            assert found.residual <= TOLERANCE
            if gains:
                checked += 1
                assert abs(found.energy - exact.energy) < 0.15 * gains[0] + 1e-7
                assert sum(loose.energies().values()) == pytest.approx(exact.energy, abs=1e-6)
                assert np.std(found.forces - exact.forces) < 0.5 * TOLERANCE
                assert np.abs(loose.stress() - tight.stress()).max() < 5e-7
        assert checked >= 2


@pytest.mark.parametrize(
    "functional",
    [
        {"kinetic": "lkt", "xc": "pbe"},
        {"kinetic": "tfvw", "xc": "pbe"},
        {"kinetic": "xwm"},
        {"kinetic": "ext-wt"},
        pytest.param({"kinetic": "hc"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_single_precision_changes_only_round_off(potentials, functional):
    grid = {"shape": [16, 15, 18], "structure_factor": "exact" if "xc" in functional else "mesh"}
    atoms, sections = systems.alloy(), {"grid": grid, "solver": {"tolerance": 1e-5}}
    with (
        systems.surface_of(atoms, potentials, functional=functional, **sections) as double,
        _with_options(double, precision=np.float32) as single,
    ):
        exact, found = systems.solve(double, atoms), systems.solve(single, atoms)
        assert 0 < abs(found.energy - exact.energy) < 1e-6
        assert np.abs(found.forces - exact.forces).max() < 1e-5
        assert np.abs(single.stress() - double.stress()).max() < 1e-8


@pytest.mark.parametrize("kinetic", ["wt", "xwm", "wgc"])
def test_a_simplified_hessian_serves_only_the_first_step(potentials, kinetic):
    """It saves FFTs there. A last step with it would leave more than the residual that it reports."""
    atoms, sections = systems.alloy(), {"functional": {"kinetic": kinetic}, "grid": {"shape": [16, 16, 16]}}
    with (
        systems.surface_of(atoms, potentials, **sections) as tight,
        _with_options(tight, loose=True, tolerance=TOLERANCE, predictor="mean") as loose,
    ):
        iterate, counts, ffts = loose.solver.iterate, loose.comm.clock.counts, []
        for seed in range(6):
            atoms.rattle(0.03, seed)
            systems.solve(loose, atoms)
            iterate.begin()
            assert iterate.residual < TOLERANCE
        direction, products = systems.random_field(loose.grid, 0).astype(np.complex64), []
        for simplified in (False, True):
            iterate.begin(simplified)
            before = counts["ffts"]
            iterate.product(direction, product := loose.grid.new_reciprocal(np.float32))
            ffts.append(counts["ffts"] - before)
            products.append(product)
        assert ffts[1] == 4 < ffts[0]
        assert np.linalg.norm(products[1] - products[0]) < 0.02 * np.linalg.norm(products[0])
