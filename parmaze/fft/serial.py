"""The FFTs that one rank does by itself: those of `vector_plan.py`, or FFTW's where they are faster or the only ones.

Which is faster depends on the processor and the lengths, so the two are timed on the run's own arrays. Large blocks are
not timed. FFTW would take long to plan them, and it passes through main memory more often.
"""

from time import perf_counter
from typing import NamedTuple, Protocol

import numpy as np
from mpi4py_fft import fftw

from parmaze.fft.vector_plan import VectorPlan, can_vectorise
from parmaze.fft.wisdom import remembered
from parmaze.numerics.arrays import Array

PLANNING = {"estimate": fftw.FFTW_ESTIMATE, "measure": fftw.FFTW_MEASURE, "patient": fftw.FFTW_PATIENT}
# The most points of a block that is timed.
_MOST_TIMED_POINTS = 2**18
_PLANNING_SECONDS, _TRIALS = 10.0, 5


class SerialPlan(Protocol):
    """An unnormalised FFT, called as those of mpi4py-fft are. Without arguments it runs on its own two arrays."""

    input_array: Array
    output_array: Array

    def __call__(self, source: Array | None = None, target: Array | None = None) -> object: ...


class PlanPair(NamedTuple):
    """One stage of a distributed transform, in both directions."""

    forward: SerialPlan
    backward: SerialPlan


def fastest(pairs: list[PlanPair]) -> PlanPair:
    """The pair with the shortest of a few timings. They take turns, so that a busy moment hurts all alike."""
    times = np.empty((_TRIALS, len(pairs)))
    for trial, index in np.ndindex(times.shape):
        pairs[index].forward.input_array.fill(0)
        start = perf_counter()
        for plan in pairs[index]:
            plan()
        times[trial, index] = perf_counter() - start
    return pairs[int(np.argmin(times.min(axis=0)))]


def _fftw_pair(values: Array, spectrum: Array, axes: tuple[int, ...], planning: str) -> PlanPair:
    options = {"axes": axes, "flags": (PLANNING[planning],)}
    fftw.set_timelimit(_PLANNING_SECONDS)
    with remembered(spectrum.real.dtype.char.upper(), (values.shape, axes)):
        if values.dtype.kind == "c":
            return PlanPair(*(plan(values, output_array=values, **options) for plan in (fftw.fftn, fftw.ifftn)))
        sizes = [values.shape[axis] for axis in axes]
        forward = fftw.rfftn(values, output_array=spectrum, **options)
        return PlanPair(forward, fftw.irfftn(spectrum, s=sizes, output_array=values, **options))


def plan_pair(values: Array, spectrum: Array, axes: tuple[int, ...], planning: str) -> PlanPair:
    """The plans between real `values` and their half `spectrum`, or in place along one axis of a complex array.

    `planning` is FFTW's effort. With "estimate" nothing is timed, so that every run has the same round-off.
    """
    if not can_vectorise(values, spectrum, axes):
        return _fftw_pair(values, spectrum, axes, planning)
    pair = PlanPair(VectorPlan(values, spectrum, axes, True), VectorPlan(spectrum, values, axes, False))
    if planning == "estimate" or 2 * spectrum.size > _MOST_TIMED_POINTS:
        return pair
    return fastest([pair, _fftw_pair(values, spectrum, axes, planning)])
