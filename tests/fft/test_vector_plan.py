"""The vector FFTs against FFTW, for the vectors of every kind of processor."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from llvmlite import binding, ir
from mpi4py_fft import fftw

from parmaze.fft import codelets, vector_plan
from parmaze.fft.factors import RADICES, radices_of
from parmaze.fft.serial import plan_pair
from parmaze.fft.vector_plan import VectorPlan, can_vectorise
from parmaze.fft.workspace import complex_type, zeros
from parmaze.numerics.machine_code import object_code

LENGTHS = [n for n in range(2, 601) if radices_of(n)]
precisions = pytest.mark.parametrize("precision", [np.float32, np.float64])


def _arrays(shape, precision):
    return zeros(shape, precision), zeros((*shape[:2], shape[2] // 2 + 1), complex_type(precision))


def _assert_close(found, expected):
    assert np.abs(found - expected).max() < 30 * np.finfo(found.dtype).eps * np.abs(expected).max()


def _check(shape, precision, axes):
    (real, spectrum), (theirs, their_spectrum) = _arrays(shape, precision), _arrays(shape, np.float64)
    reference = fftw.rfftn(theirs, axes=axes, output_array=their_spectrum, flags=(fftw.FFTW_ESTIMATE,))
    theirs[...] = real[...] = np.random.default_rng(0).normal(size=shape).astype(precision)
    values = real.copy()
    VectorPlan(real, spectrum, axes, True)()
    assert (real == values).all()
    _assert_close(spectrum, reference())
    real.fill(np.nan)
    VectorPlan(spectrum, real, axes, False)()
    _assert_close(real / np.prod([shape[axis] for axis in axes]).item(), values)


@precisions
def test_every_length_along_a_real_and_a_complex_axis(precision):
    for length in LENGTHS:
        _check((length, 9, 16), precision, (0, 1, 2))
        _check((3, 7, max(length, 4)), precision, (2,))


@pytest.mark.parametrize("width", [16, 32, 64], ids=["Neon", "AVX2", "AVX-512"])
@precisions
def test_any_block_with_vectors_of_any_width(width, precision, monkeypatch):
    """LLVM makes vectors of any width from those that this processor has."""
    monkeypatch.setattr(vector_plan, "vector_bytes", lambda: width)
    monkeypatch.setattr(vector_plan, "_PLANES_BYTES", 5000)

    @given(st.tuples(*[st.sampled_from([3, 4, 9, 12, 15, 20, 27, 36, 45])] * 3), st.integers(0, 2))
    def check(shape, first_axis):
        assume(can_vectorise(*_arrays(shape, precision), axes := (0, 1, 2)[first_axis:]))
        _check(shape, precision, axes)

    check()


@precisions
@pytest.mark.parametrize("length", [20, 21])
def test_imaginary_parts_that_a_real_row_cannot_have_are_ignored(length, precision):
    """Two rows share a transform, so the one's would otherwise appear in the other."""
    real, spectrum = _arrays((2, 9, length), precision)
    spectrum[...] = np.random.default_rng(1).normal(size=(*spectrum.shape, 2)) @ [1, 1j]
    VectorPlan(spectrum, real, (2,), False)()
    _assert_close(real, np.fft.irfft(spectrum.astype(complex), length, norm="forward"))


@pytest.mark.parametrize(("shape", "kind"), [((38, 20, 17), True), ((23, 20, 20), False), ((20, 20, 3), False)])
def test_fftw_takes_large_primes_and_tiny_blocks(shape, kind):
    assert isinstance(plan_pair(*_arrays(shape, np.float32), (0, 1, 2), "estimate").forward, VectorPlan) == kind


@pytest.mark.parametrize("size", [4, 8])
def test_the_codelets_compile_for_arm(size):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        binding.Target.from_triple(arm := "aarch64-unknown-linux-gnu")
    except RuntimeError:
        pytest.skip("this build of llvmlite has only its own processor's target")
    for write, *kind in (
        (codelets.butterflies, max(RADICES), 1, 1),
        (codelets.gather_rows, 1),
        (codelets.scatter_rows, 1),
    ):
        write(module := ir.Module(), "codelet", size, 16, *kind)
        elf_machine = object_code(module, (arm, "generic", "+neon"))[18]
        assert elf_machine == 183
