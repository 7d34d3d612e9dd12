"""Any LDA or GGA of libxc by name, exchange-correlation or kinetic: E = ∫ n ε(n, |∇n|²)."""

from contextlib import suppress
from functools import cache, lru_cache
from typing import Any, NamedTuple

from parmaze.errors import InputError
from parmaze.functionals import libxc_ctypes
from parmaze.functionals.term_types import Local, Semilocal
from parmaze.numerics.arrays import Array
from parmaze.numerics.formulas import Derivatives
from parmaze.values.suggestions import suggestion

_KINETIC = 3
_ENERGY_AND_TWO_DERIVATIVES, _THREE_DIMENSIONS, _NONLOCAL_CORRELATION = 0b111, 1 << 7, 1 << 10


class Binding(NamedTuple):
    """A way to call libxc: its name, the class of a functional, and the module with the list of names."""

    name: str
    functional: Any
    util: Any


@cache
def binding() -> Binding:
    """pylibxc where a real one imports, and otherwise the system's library."""
    # An empty module of the same name is on PyPI, and a real one may have lost its library.
    with suppress(ImportError, OSError, AttributeError):
        import pylibxc

        return Binding("pylibxc", pylibxc.LibXCFunctional, pylibxc.util)
    try:
        libxc_ctypes.library()
    except OSError:
        raise InputError(
            "libxc 5 or later was not found, and plasmas need 5.1.7. Install it with 'apt install libxc-dev', "
            "'brew install libxc' or "
            "'conda install -c conda-forge pylibxc', or set PARMAZE_LIBXC to the library's path"
        ) from None
    return Binding("ctypes", libxc_ctypes.LibXCFunctional, libxc_ctypes)


@cache
def _known_names() -> list[str]:
    return binding().util.xc_available_functional_names()


@cache
def is_thermal(name: str) -> bool:
    """Whether this functional of libxc takes the electrons' temperature."""
    return name in _known_names() and "T" in binding().functional(name, "unpolarized").get_ext_param_names()


@lru_cache(maxsize=32)
def libxc_term(name: str, kinetic: bool, temperature: float = 0.0, short_names: tuple[str, ...] = ()) -> Local:
    """The term of one of libxc's functionals. `short_names` are parmaze's own, to suggest if the name is unknown."""
    key, xc = "functional.kinetic" if kinetic else "functional.xc", binding()
    known = _known_names()
    if name not in known:
        if name == "lda_xc_corrksdt":
            raise InputError(
                f"{key}: '{name}', the default for plasmas, needs libxc 5.1.7 or later, and this is "
                f'{xc.util.xc_version_string()}. Install a newer one, or set {key} = "lda_xc_gdsmfb", '
                "another fit to the hot electron gas"
            )
        advice = suggestion(key, name, [*short_names, *known]) or f"use {', '.join(short_names)} or libxc names"
        raise InputError(f"{key}: unknown functional '{name}'; {advice}")
    if not name.startswith(("lda_", "gga_")):
        raise InputError(f"{key}: '{name}' needs orbitals or a Laplacian; only LDAs and GGAs can be used")
    functional = xc.functional(name, "unpolarized")
    flags = functional.get_flags()
    if (functional.get_kind() == _KINETIC) != kinetic:
        raise InputError(f"{key}: '{name}' is {'not ' if kinetic else ''}a kinetic functional")
    if ~flags & _ENERGY_AND_TWO_DERIVATIVES:
        raise InputError(f"{key}: this libxc lacks the energy or the second derivatives of '{name}'")
    if ~flags & _THREE_DIMENSIONS or flags & _NONLOCAL_CORRELATION:
        raise InputError(f"{key}: '{name}' is not a semilocal functional in three dimensions")
    parameters = functional.get_ext_param_names()
    if temperature and "T" in parameters:
        values = zip(parameters, functional.get_ext_param_default_values(), strict=True)
        functional.set_ext_params([temperature if parameter == "T" else value for parameter, value in values])
    gga = name.startswith("gga_")
    outputs = ["zk", "vrho", "v2rho2"] + (["vsigma", "v2rhosigma", "v2sigma2"] if gga else [])

    def formula(n: Array, sigma: Array) -> Derivatives:
        inputs = {"rho": n.ravel(), "sigma": sigma.ravel()} if gga else {"rho": n.ravel()}
        result = functional.compute(inputs, do_fxc=True)
        per_electron, *derivatives = (result[output].reshape(n.shape) for output in outputs)
        return Derivatives(n * per_electron, *derivatives)

    return (Semilocal if gga else Local)("kinetic" if kinetic else "xc", formula, sees_core=not kinetic)
