"""The non-uniform FFT of the structure factor against the sum that defines it."""

from contextlib import closing

import numpy as np
import pytest
from support.systems import random_field

from parmaze.grid.grid import Grid
from parmaze.ions.nufft import NufftSum
from parmaze.parallel.communicator import Communicator

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("decomposition", ["slab", "pencil"])
@pytest.mark.parametrize("shape", [(48, 45, 8), (75, 20, 7), (5, 48, 10), (7, 6, 9)])
@pytest.mark.parametrize("atoms", [1, 30])
@pytest.mark.parametrize(("precision", "error"), [(np.float64, 1e-9), (np.float32, 3e-4)], ids=["double", "single"])
def test_structure_factor_and_its_gradients(shape, atoms, decomposition, precision, error):
    fractions = np.random.default_rng(atoms).random((atoms, 3))
    fractions[1:3] = np.array([[0, 0.5, 0], [1, 1, 1]])[: atoms - 1]  # On the mesh's points and on the cell's faces.
    with closing(Grid(Communicator(), np.eye(3), shape, decomposition, precision=precision)) as grid:
        indices = np.stack(np.meshgrid(*grid.indices, indexing="ij"), axis=-1)
        phases = np.exp(-2j * np.pi * indices @ fractions.T)
        grid.clear_nyquist(phases)
        field, result, nufft = random_field(grid, 0), grid.new_reciprocal(precision), NufftSum(grid)
        with grid.workspace as work:  # Its mesh lies in work arrays, which may hold anything.
            for _ in range(4):
                work.reciprocal().fill(complex(np.nan, np.nan))

        located = nufft.locate(fractions)
        nufft.structure_factor(located, result)
        # The comparisons come last, so that a failure on one rank leaves none waiting.
        gradients = grid.comm.sum_in_place(nufft.gradients(located, field.astype(result.dtype)))
        weighted = (field.conj() * grid.multiplicity)[..., None] * phases
        expected = grid.comm.sum_in_place(2 * np.pi * np.einsum("ijka,ijkd->ad", weighted.imag, indices).copy())
    np.testing.assert_allclose(result, phases.sum(axis=-1), rtol=0, atol=error * np.sqrt(atoms))
    np.testing.assert_allclose(gradients, expected, rtol=0, atol=error * np.abs(expected).max())
