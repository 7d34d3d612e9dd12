"""What the nonlocal functionals share: the response that their kernels must supply, and the damping in vacuum.

    G(x) = 1/L(x) − w/L(0) − 3x²,   x = q/2k_F

L is Lindhard's function, and w the weight of the Thomas-Fermi term. So G is the part of the uniform gas's inverse
response that the Thomas-Fermi and von Weizsäcker terms miss, in units of π²/k_F.
"""

from collections.abc import Callable
from functools import lru_cache

from parmaze.functionals.fermi_gas import reduced_temperature
from parmaze.functionals.hot_lindhard import hot_remainder
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.functionals.lindhard import remainder
from parmaze.functionals.smooth_kernel import chosen_form
from parmaze.functionals.temperature_nodes import KERNEL_SPACING, nodes_around
from parmaze.functionals.term_types import NONLOCAL, Convolution, Power, fermi_wave_number
from parmaze.functionals.thomas_fermi import TF_WEIGHT
from parmaze.numerics.autodiff import Dual, exp, expm1
from parmaze.numerics.radial import Kernel, Profile, weighted_profile
from parmaze.values.quantities import NUMBER_DENSITY
from parmaze.values.types import Parameter

REFERENCE = Parameter(
    "reference_density",
    NUMBER_DENSITY,
    "Electron density of the kernel. Without it, the cell's mean, which follows the cell",
)
_VACUUM_DENSITY = 1e-6


@lru_cache(maxsize=32)
def response_at_node(weight: float, t: float) -> Profile:
    """G at the reduced temperature t = T/T_F, by quadrature."""
    pieces, stiffness = hot_remainder(t)
    return Profile(lambda x: pieces(x) - weight * stiffness, peak=True)


@lru_cache(maxsize=16)
def response_profile(weight: float, t: float) -> Profile:
    """G at any t. That changes with every step of a ramp or a barostat, so it is interpolated."""
    if not t:
        return Profile(lambda x: remainder(x) + (1 - weight), peak=True)
    nodes, weights, _ = nodes_around(t, KERNEL_SPACING)
    return weighted_profile([response_at_node(weight, node) for node in nodes], weights)


def response(given: FunctionalInput) -> Callable[[float], Profile]:
    """The profile G, as a function of the uniform gas's density."""
    return lambda n: response_profile(given[TF_WEIGHT], reduced_temperature(n, given.temperature))


def scaled_convolution(
    given: FunctionalInput, powers: tuple[Power, Power], factor: float, profile: Callable[[float], Profile]
) -> Convolution:
    """The term with K = factor · n₀^(5/3 − a − b) · profile(q/2k_F), at the reference or mean density n₀."""

    def kernel(mean: float) -> Kernel:
        n = given[REFERENCE] or mean
        degree = 5 / 3 - powers[0].exponent - powers[1].exponent
        return Kernel(chosen_form(given, profile(n)), factor * n**degree, 2 * fermi_wave_number(n))

    return Convolution(NONLOCAL, powers, kernel)


def vacuum_damping(n: Dual) -> Dual:
    """c(n) = (e^(n/Δ) − 1)/(e^(n/Δ) + e), as in PROFESS, with Δ = 10⁻⁶/bohr³."""
    return -expm1(-n / _VACUUM_DENSITY) / (1 + exp(1 - n / _VACUUM_DENSITY))


def mean_density_warning(given: FunctionalInput) -> str | None:
    if not given.vacuum or given[REFERENCE]:
        return None
    return (
        "the nonlocal kernel is built for the cell's mean density, so results depend on the amount of vacuum; "
        "set functional.reference_density to the bulk's"
    )
