"""XWM (Xu, Wang and Ma, Phys. Rev. B 100, 205132 (2019)): Wang and Teter's kernel, and its first derivative in the
density.

    E = ⟨n^a| w₀ − n₀w₁/a² |n^a⟩ + ⟨n^a| w₁ |n^b⟩/(ab),   a = 5/6 + κ,   b = a + 1
    w₀ = cG/(2a²),   w₁ = (c/2) ∂G/∂n₀ at fixed q,   c = π²/((3π²)^(1/3) n̄^(2κ))

⟨f|w|g⟩ is ∫∫ f(r) w(r − r′) g(r′), G is from `response.py`, and n₀ is the reference density. As in ABACUS, c takes the
cell's mean density n̄ even where n₀ is given.

w₁ diverges as a logarithm at q = 2k_F, so a wave vector near there can have any stress at all. `smooth_kernel.py`
rounds that off. Where `functional.kernel` stays unset, the energy and the forces have the published kernel, and the
stress takes the slope of the smooth one.
"""

import math
from functools import lru_cache, partial

import numpy as np

from parmaze.functionals.fermi_gas import reduced_temperature
from parmaze.functionals.hot_lindhard import hot_remainder
from parmaze.functionals.kinetic import FunctionalInput, KineticFunctional
from parmaze.functionals.lindhard import remainder
from parmaze.functionals.response import REFERENCE, mean_density_warning, response_at_node, response_profile
from parmaze.functionals.smooth_kernel import KERNEL, smoothed
from parmaze.functionals.temperature_nodes import KERNEL_SPACING, nodes_around
from parmaze.functionals.term_types import NONLOCAL, Convolution, Power, Term, fermi_wave_number
from parmaze.functionals.thomas_fermi import TF_WEIGHT, thomas_fermi
from parmaze.numerics.radial import Kernel, Profile, weighted_profile
from parmaze.values.types import Number, Parameter

KAPPA = Parameter("xwm_kappa", Number("any", 0.3), "The κ that is added to both exponents", 0.0)


@lru_cache(maxsize=32)
def _slope_at_node(t: float) -> Profile:
    """x ∂G/∂x."""
    return Profile(lambda x: x * hot_remainder(t)[0](x, 1), peak=True)


@lru_cache(maxsize=16)
def _profiles(weight: float, t: float) -> tuple[Profile, Profile]:
    """G − n₀ ∂G/∂n₀, and n₀ ∂G/∂n₀ = −(x ∂G/∂x + 2t ∂G/∂t)/3."""
    if not t:
        cold = response_profile(weight, 0.0).function
        change = Profile(lambda x: -remainder(x, 1) / 3, peak=True)
        return Profile(lambda x: cold(x) - change.function(x), peak=True), change
    nodes, weights, slopes = nodes_around(t, KERNEL_SPACING)
    members = [response_at_node(weight, node) for node in nodes] + [_slope_at_node(node) for node in nodes]
    of_response, of_change = np.concatenate([weights, 0 * weights]), np.concatenate([2 * slopes, weights]) / -3
    return weighted_profile(members, of_response - of_change), weighted_profile(members, of_change)


def _terms(given: FunctionalInput) -> list[Term]:
    a = 5 / 6 + given[KAPPA]

    def kernel(index: int, smooth: bool, mean: float) -> Kernel:
        n = given[REFERENCE] or mean
        c = math.pi**2 / (fermi_wave_number(1.0) * mean ** (2 * given[KAPPA]))
        profile = _profiles(given[TF_WEIGHT], reduced_temperature(n, given.temperature))[index]
        amplitude = c / (a * (a + 1) * n if index else a * a)
        return Kernel(smoothed(profile) if smooth else profile, amplitude, 2 * fermi_wave_number(n))

    def convolution(index: int) -> Convolution:
        for_energy = partial(kernel, index, given[KERNEL] == "smooth")
        for_stress = partial(kernel, index, True) if given[KERNEL] is None else None
        return Convolution(NONLOCAL, (Power(a), Power(a + index)), for_energy, for_stress)

    return [thomas_fermi(given), convolution(0), convolution(1)]


def _warning(given: FunctionalInput) -> str | None:
    if given[KERNEL] == "published":
        return (
            "xwm's published kernel diverges at 2k_F, so its stress can be off by thousands of GPa; "
            'use functional.kernel = "smooth"'
        )
    return mean_density_warning(given)


def _strain_warning(given: FunctionalInput) -> str | None:
    if given[KERNEL] is None:
        return (
            "the cell is strained, and xwm's energy jumps whenever that takes a wave vector through 2k_F; "
            'use functional.kernel = "smooth" from the start'
        )
    return None


XWM = KineticFunctional(
    _terms, (TF_WEIGHT, KAPPA, REFERENCE, KERNEL), hot=True, warning=_warning, strain_warning=_strain_warning
)
