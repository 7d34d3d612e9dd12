"""The decorators through which numba compiles parmaze's inner loops."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
import numpy as np

from parmaze.numerics.kernel_cache import KernelCache

_Function = TypeVar("_Function", bound=Callable[..., Any])

# LLVM's fast-math flags, except those that assume away NaN and infinity, which must reach the checks for them.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
ZERO = cast(int, np.int64(0))
"""For a counter that is passed to a kernel. numba would compile that kernel once more for the literal 0."""


def inlined(function: _Function) -> _Function:
    """A helper that numba writes into the kernels that call it."""
    return cast(_Function, numba.njit(inline="always")(function))


def compiled(function: _Function, **options: bool) -> _Function:
    """Compile with numba on first use, and keep the code on disk if any cache folder is writable."""
    kernel = numba.njit(fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError):
        kernel._cache = KernelCache(function)
    return cast(_Function, kernel)


def without_heap(function: _Function) -> _Function:
    """`compiled`, for a kernel that allocates and returns no array. Its buffers come from `lanes.on_stack`.

    numba then does not count the references to its arrays, which stalls the processor at each call of a helper.
    """
    return compiled(function, _nrt=False)
