"""The few calls of pylibxc that parmaze makes, on the system's libxc 5 or later.

pylibxc has no official release on PyPI, so most pip installations use this.
"""

import ctypes
import ctypes.util
import os
import sys
import weakref
from contextlib import suppress
from ctypes import c_char_p, c_double, c_int, c_size_t, c_void_p
from functools import cache
from typing import Any

import numpy as np

from parmaze.numerics.arrays import Array

_SIGNATURES: dict[str, tuple[type | None, list[Any]]] = {
    "xc_version_string": (c_char_p, []),
    "xc_number_of_functionals": (c_int, []),
    "xc_available_functional_numbers": (None, [c_void_p]),
    "xc_functional_get_name": (c_char_p, [c_int]),
    "xc_functional_get_number": (c_int, [c_char_p]),
    "xc_func_alloc": (c_void_p, []),
    "xc_func_init": (c_int, [c_void_p, c_int, c_int]),
    "xc_func_end": (None, [c_void_p]),
    "xc_func_free": (None, [c_void_p]),
    "xc_func_get_info": (c_void_p, [c_void_p]),
    "xc_func_info_get_kind": (c_int, [c_void_p]),
    "xc_func_info_get_flags": (c_int, [c_void_p]),
    "xc_func_info_get_n_ext_params": (c_int, [c_void_p]),
    "xc_func_info_get_ext_params_name": (c_char_p, [c_void_p, c_int]),
    "xc_func_info_get_ext_params_default_value": (c_double, [c_void_p, c_int]),
    "xc_func_set_ext_params": (None, [c_void_p, c_void_p]),
    "xc_lda_exc_vxc_fxc": (None, [c_void_p, c_size_t] + [c_void_p] * 4),
    "xc_gga_exc_vxc_fxc": (None, [c_void_p, c_size_t] + [c_void_p] * 8),
}


def _candidates() -> list[str]:
    if "PARMAZE_LIBXC" in os.environ:
        return [os.environ["PARMAZE_LIBXC"]]
    names = ["libxc.so", *(f"libxc.so.{n}" for n in range(16, 8, -1)), "libxc.dylib"]
    folders = [os.path.join(sys.prefix, "lib"), "", "/opt/homebrew/lib", "/usr/local/lib"]
    return [os.path.join(folder, name) for folder in folders for name in names]


@cache
def library() -> ctypes.CDLL:
    """Raises OSError if there is no usable libxc."""
    for name in _candidates():
        with suppress(OSError, AttributeError):
            found = ctypes.CDLL(name)
            for function, (result, arguments) in _SIGNATURES.items():
                getattr(found, function).restype, getattr(found, function).argtypes = result, arguments
            return found
    raise OSError("no libxc")


def xc_version_string() -> str:
    return library().xc_version_string().decode()


def xc_functional_get_number(name: str) -> int:
    return int(library().xc_functional_get_number(name.encode()))


def xc_available_functional_names() -> list[str]:
    numbers = np.zeros(library().xc_number_of_functionals(), np.intc)
    library().xc_available_functional_numbers(numbers.ctypes.data)
    return [library().xc_functional_get_name(int(number)).decode() for number in numbers]


class LibXCFunctional:
    """An LDA or GGA without spin. `compute` always gives the energy and both derivatives."""

    def __init__(self, name: str, spin: str) -> None:
        xc = library()
        self._pointer = xc.xc_func_alloc()
        number = xc.xc_functional_get_number(name.encode())
        if spin != "unpolarized" or number < 0 or xc.xc_func_init(self._pointer, number, 1) != 0:
            xc.xc_func_free(self._pointer)
            raise KeyError(name)
        weakref.finalize(self, _release, self._pointer)
        self._info = xc.xc_func_get_info(self._pointer)

    def get_kind(self) -> int:
        return library().xc_func_info_get_kind(self._info)

    def get_flags(self) -> int:
        return library().xc_func_info_get_flags(self._info)

    def get_ext_param_names(self) -> list[str]:
        count = library().xc_func_info_get_n_ext_params(self._info)
        return [library().xc_func_info_get_ext_params_name(self._info, i).decode() for i in range(count)]

    def get_ext_param_default_values(self) -> list[float]:
        count = library().xc_func_info_get_n_ext_params(self._info)
        return [library().xc_func_info_get_ext_params_default_value(self._info, i) for i in range(count)]

    def set_ext_params(self, values: list[float]) -> None:
        array = np.array(values, float)
        library().xc_func_set_ext_params(self._pointer, array.ctypes.data)

    def compute(self, inputs: dict[str, Array], do_fxc: bool) -> dict[str, Array]:
        if "sigma" in inputs:
            call, given = library().xc_gga_exc_vxc_fxc, ["rho", "sigma"]
            wanted = ["zk", "vrho", "vsigma", "v2rho2", "v2rhosigma", "v2sigma2"]
        else:
            call, given, wanted = library().xc_lda_exc_vxc_fxc, ["rho"], ["zk", "vrho", "v2rho2"]
        arrays = [np.ascontiguousarray(inputs[name], float) for name in given]
        outputs = {name: np.zeros(arrays[0].size) for name in wanted}
        call(self._pointer, arrays[0].size, *(array.ctypes.data for array in (*arrays, *outputs.values())))
        return outputs


def _release(pointer: int) -> None:
    library().xc_func_end(pointer)
    library().xc_func_free(pointer)
