"""The distributed grid against numpy's FFT and mpi4py-fft's."""

import gc
from contextlib import closing

import numpy as np
import pytest
from mpi4py import MPI
from mpi4py_fft import PFFT

from parmaze.fft.transposes import TRANSPOSES
from parmaze.grid.grid import Grid
from parmaze.parallel.communicator import Communicator

pytestmark = pytest.mark.mpi
CELL = np.array([[5, 0.3, 0], [1, 6, 0.2], [-0.5, 0.4, 7]])
LARGE = (81, 105, 63)
splits = pytest.mark.parametrize("decomposition", ["slab", "pencil"])


@splits
@pytest.mark.parametrize("transpose", [*TRANSPOSES, "streamed", "streamed between nodes"])
@pytest.mark.parametrize("shape", [(7, 9, 10), (8, 6, 7), (9, 8, 16), pytest.param(LARGE, marks=pytest.mark.slow)])
def test_transforms_match_numpy_and_mpi4py_fft(shape, transpose, decomposition, monkeypatch):
    if transpose == "streamed between nodes":
        monkeypatch.setattr("parmaze.fft.window.node_size", lambda _: 1)
        transpose = "streamed"
    whole = np.random.default_rng(0).normal(size=shape)
    with closing(Grid(Communicator(), CELL, shape, decomposition, transpose)) as grid:
        expected = (np.fft.rfftn(whole) / whole.size)[grid.reciprocal_block]
        peer = PFFT(MPI.COMM_WORLD, shape, dtype=float, grid=grid.mesh, planner_effort="FFTW_ESTIMATE")
        assert peer.local_slice(False) == grid.real_block
        theirs = peer.forward(whole[grid.real_block]).copy()
        peer.destroy()
        for precision, tolerance in ((np.float64, 1e-14), (np.float32, 5e-6)):
            coefficients = grid.to_reciprocal(whole[grid.real_block].astype(precision))
            np.testing.assert_allclose(coefficients, expected, atol=tolerance)
            np.testing.assert_allclose(coefficients, theirs, atol=tolerance)
            np.testing.assert_allclose(grid.to_real(coefficients), whole[grid.real_block], atol=tolerance)
            assert grid.dot(coefficients, coefficients) == pytest.approx(np.mean(whole**2), rel=tolerance)
        sizes = grid.comm.gather(int(np.prod(grid.real_shape)))
        assert sum(sizes) == whole.size
        assert max(sizes) <= 1.5 * whole.size / grid.comm.size


@splits
@pytest.mark.parametrize("shape", [(7, 9, 10), (8, 6, 7)])
def test_symmetrising_keeps_what_the_inverse_transform_sees(shape, decomposition):
    with closing(Grid(Communicator(), CELL, shape, decomposition)) as grid:
        whole = np.random.default_rng(1).normal(size=(*grid.whole_reciprocal_shape, 2)) @ [1, 1j]
        field = whole[grid.reciprocal_block].copy()
        grid.symmetrise(field)
        expected = np.fft.rfftn(np.fft.irfftn(whole, shape, (0, 1, 2)))
        np.testing.assert_allclose(field, expected[grid.reciprocal_block], atol=1e-13)


@splits
def test_derivatives_on_the_nyquist_planes(decomposition):
    """The wave that alternates in sign has no slope at the grid's points, but has its full curvature."""
    shape = (8, 6, 8)
    with closing(Grid(Communicator(), np.diag([4.0, 5.0, 6.0]), shape, decomposition)) as grid:
        for axis, index in enumerate(np.indices(shape)):
            wave = ((-1.0) ** index)[grid.real_block]
            field, q = grid.to_reciprocal(wave), np.pi * shape[axis] / grid.cell[axis, axis]
            assert np.abs(1j * grid.wave_component(axis) * field).max() < 1e-14
            np.testing.assert_allclose(grid.to_real(grid.radial(np.square) * field), q * q * wave, rtol=1e-12)


def test_communicators_are_freed_even_if_a_grid_is_dropped():
    dropped = list(Grid(Communicator(), CELL, (8, 8, 8), "pencil").transform._subcomm)
    assert MPI.COMM_NULL not in dropped
    gc.collect()
    with closing(Grid(Communicator(), CELL, (8, 8, 8))) as grid:
        closed = list(grid.transform._subcomm)
    assert all(comm == MPI.COMM_NULL for comm in dropped + closed)


@splits
@pytest.mark.parametrize("transpose", ["auto", "streamed"])
@pytest.mark.parametrize("shape", [(18, 21, 18), (12, 18, 27), (24, 7, 20), (21, 18, 9), (23, 17, 38)], ids=str)
@pytest.mark.parametrize("winner", [0, 1], ids=["vector", "FFTW"])
def test_either_serial_plan_matches_numpy(winner, shape, transpose, decomposition, monkeypatch):
    """A run takes whichever is the faster on its machine, so here each is made to win."""
    races = []
    monkeypatch.setattr("parmaze.fft.serial.fastest", lambda pairs: races.append(pairs) or pairs[winner])
    whole = np.random.default_rng(0).normal(size=shape)
    with closing(Grid(Communicator(), CELL, shape, decomposition, transpose, "measure")) as grid:
        fields = [grid.to_reciprocal(whole[grid.real_block].astype(kind)) for kind in (np.float64, np.float32)]
        returned = [grid.to_real(field) for field in fields]
    for field, real, tolerance in zip(fields, returned, (1e-14, 5e-6), strict=True):
        np.testing.assert_allclose(field, (np.fft.rfftn(whole) / whole.size)[grid.reciprocal_block], atol=tolerance)
        np.testing.assert_allclose(real, whole[grid.real_block], atol=tolerance)
    assert races or shape[0] == 23
