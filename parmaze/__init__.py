"""Orbital-free DFT molecular dynamics by mass-zero constrained dynamics.

The names in `__all__` are the public interface. All modules below this one are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from parmaze.errors import InputError, ParmazeError, RunError
from parmaze.version import VERSION as __version__

if TYPE_CHECKING:
    from parmaze.api import compare, fit, read_input, run, scan
    from parmaze.calculator import Parmaze
    from parmaze.job.observer import Step

__all__ = [
    "InputError",
    "Parmaze",
    "ParmazeError",
    "RunError",
    "Step",
    "__version__",
    "compare",
    "fit",
    "read_input",
    "run",
    "scan",
]

# Imported on first use, since they start MPI and load BLAS, which the command line must set up first.
_LAZY = {
    "Parmaze": "parmaze.calculator",
    "Step": "parmaze.job.observer",
    "compare": "parmaze.api",
    "fit": "parmaze.api",
    "read_input": "parmaze.api",
    "run": "parmaze.api",
    "scan": "parmaze.api",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'parmaze' has no attribute '{name}'")
    import_module("parmaze.parallel.libraries").require_libraries()
    return getattr(import_module(_LAZY[name]), name)
