"""The two shapes that a density term can have. The third, the ions' potential, is linear.

A functional only states its formula. Gradient, Hessian product and stress are written once a shape.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from parmaze.arrays import Array


class Derivatives(NamedTuple):
    """An energy per volume e(n, ς), with ς = |∇n|², and its derivatives as the paper's Appendix A names them."""

    e: Array
    v_n: Array
    f_nn: Array
    v_s: Array | float = 0.0
    f_ns: Array | float = 0.0
    f_ss: Array | float = 0.0


@dataclass(frozen=True)
class Pointwise:
    """E = ∫ e(n, ς). Exchange and correlation see the core density too."""

    name: str
    formula: Callable[[Array, Array], Derivatives]
    uses_gradient: bool = False
    sees_core: bool = False


Kernel = Callable[[Array, float], Array]
"""A function of q = |G| and of the cell's mean density."""


@dataclass(frozen=True)
class Convolution:
    """E = (Ω/2) Σ_G K(G) Re[(n^a)_G* (n^b)_G], with (a, b) = `powers` (the paper's Appendix B)."""

    name: str
    powers: tuple[float, float]
    kernel: Kernel
    slope: Kernel
    """q dK/dq."""
    degree: float | None = None
    """K = n̄^degree k(q/k_F), or None if K does not depend on the mean density n̄."""


Term = Pointwise | Convolution
NONLOCAL = "nonlocal_kinetic"


def is_nonlocal(terms: Sequence[Term]) -> bool:
    return any(term.name == NONLOCAL for term in terms)


@dataclass(frozen=True)
class Parameters:
    """What a user can set in a kinetic functional. None stands for the published value."""

    vw_weight: float | None = None
    alpha: float | None = None
    beta: float | None = None
    gamma: float | None = None
    reference_density: float | None = None
    lkt_a: float | None = None
    mgp_a: float | None = None
    mgp_b: float | None = None


def or_default(value: float | None, default: float) -> float:
    return default if value is None else value
