"""The path of the largest runs, on a small one: no stored kernels, streamed transposes and a short predictor."""

import numpy as np
import pytest
from support.systems import alloy, solve, surface_of

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("decomposition", ["slab", "pencil"])
@pytest.mark.parametrize(
    ("functional", "solver", "sums"),
    [
        ({"kinetic": "wt"}, {"variable": "density"}, "mesh"),
        ({"kinetic": "wgc", "xc": "pbe"}, {}, "exact"),
        pytest.param({"kinetic": "perrot"}, {"method": "lcg-shake"}, "mesh", marks=pytest.mark.slow),
        pytest.param({"kinetic": "hc"}, {}, "mesh", marks=pytest.mark.slow),
        pytest.param({"kinetic": "ext-wt"}, {}, "exact", marks=pytest.mark.slow),
        pytest.param({"kinetic": "xwm", "temperature": "3 eV"}, {}, "mesh", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_saving_memory_changes_no_result(potentials, monkeypatch, functional, solver, sums, decomposition):
    def results(low_memory, history):
        atoms, grid = alloy(), {"shape": [11, 10, 9], "decomposition": decomposition, "structure_factor": sums}
        sections = {"functional": functional, "grid": grid, "solver": solver | {"tolerance": 1e-10, "history": history}}
        with surface_of(atoms, potentials, **sections) as surface:
            for _ in range(3):
                atoms.set_cell(atoms.cell * 1.001, scale_atoms=True)
                point = solve(surface, atoms)
            assert (surface.grid.low_memory, len(surface.grid.plane_groups) > 2) == (low_memory, low_memory)
            return np.concatenate([[point.energy], point.forces.ravel(), surface.stress().ravel()])

    stored = results(False, 8)
    monkeypatch.setattr("parmaze.setup.memory._COMFORTABLE_FRACTION", 0)
    monkeypatch.setattr("parmaze.grid.grid._BATCH", 50)
    np.testing.assert_allclose(results(True, 2), stored, rtol=0, atol=2e-9)
