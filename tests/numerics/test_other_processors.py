"""The kernels with explicit vectors, compiled for narrower vectors than this processor may have."""

import platform

import pytest
from support.launch import finish, start
from support.systems import ROOT

SELECTION = [
    "tests/fft/test_vector_plan.py::test_every_length_along_a_real_and_a_complex_axis",
    "tests/solvers/test_loose_solves.py::test_single_precision_changes_only_round_off[{'kinetic': 'xwm'}]",
]


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names the features of x86")
def test_with_vectors_of_16_bytes_as_on_arm():
    environment = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    options = ["-q", "-x", "-p", "no:cacheprovider", *SELECTION]
    assert "3 passed" in finish(start(0, "-m", "pytest", *options, cwd=ROOT, environment=environment))[0]
