"""Keeps compiled kernels on disk between runs, in a way that a full disk or a second process cannot spoil.

numba's own cache writes an index, and then the numbered file that the index points to. If the second write fails, or
two ranks choose the same number, the index points to another kernel's code. Here there is no index: a file's name is
a digest of everything that its code depends on, so a file is either right or absent.
"""

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from parmaze.version import VERSION

# numba sees only a kernel's own file, and these helpers are inlined into kernels of other files.
_HELPER_FILES = (
    "numerics/bits.py",
    "numerics/lanes.py",
    "numerics/machine_code.py",
    "numerics/pieces.py",
    "fft/factors.py",
    "grid/vectors.py",
    "ions/neighbours.py",
)
_SHARED_HELPERS = [hashlib.sha256((Path(__file__).parents[1] / name).read_bytes()).digest() for name in _HELPER_FILES]


def _digest(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


class _KernelFiles:
    """The files of one kernel, one for each signature and processor. It stands in for numba's index and data files."""

    def __init__(self, folder: str, kernel_name: str, source_stamp: object) -> None:
        self._folder, self._kernel_name = Path(folder), kernel_name
        self._prefix = f"{kernel_name}.{_digest(source_stamp, numba.__version__, VERSION, _SHARED_HELPERS)}"

    def _path(self, key: object) -> Path:
        return self._folder / f"{self._prefix}.{_digest(key)}.kernel"

    def load(self, key: object) -> Any:
        """The stored code, or None if it must be compiled."""
        try:
            stored_key, code = pickle.loads(self._path(key).read_bytes())
        except Exception:  # A missing or damaged file can fail to unpickle in any way.
            return None
        return code if stored_key == key else None

    def save(self, key: object, code: Any) -> None:
        for path in self._folder.glob(f"{self._kernel_name}.*.kernel"):
            if not path.name.startswith(self._prefix):  # It was compiled from an older source.
                with suppress(OSError):
                    path.unlink()
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            with draft.open("wb") as file:
                file.write(dumps((key, code)))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)


class KernelCache(FunctionCache):
    """numba's cache for one function, with safer files. Raises RuntimeError if no cache folder is writable."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self.files = self._cache_file = _KernelFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba's own would first import its whole compiler, which takes a quarter of a second."""
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # The kernel is in memory, so the run goes on, and the next run compiles it again.
            super().save_overload(signature, compiled)
