"""XWM: Wang-Teter's kernel, and its first derivative in the density.

With a = 5/6 + κ and b = a + 1, E = ⟨n^a|w₀ − n₀w₁/a²|n^a⟩ + ⟨n^a|w₁|n^b⟩/(ab). w₀ = cG/(2a²), and w₁ = (c/2) ∂G/∂n₀
at fixed q. c = π²/((3π²)^(1/3) n̄^(2κ)) takes the cell's mean density even where n₀ is given, as in ABACUS.
"""

import math
from collections.abc import Callable
from functools import lru_cache

from parmaze.arrays import Array
from parmaze.functionals.fermi_gas import reduced_temperature
from parmaze.functionals.hot_lindhard import hot_remainder
from parmaze.functionals.kinetic import Given, Kinetic, Parameter
from parmaze.functionals.lindhard import remainder
from parmaze.functionals.response import REFERENCE, mean_density_caution, response_profile
from parmaze.functionals.shapes import NONLOCAL, Convolution, Power, Term, fermi_wave_number
from parmaze.functionals.thomas_fermi import TF_WEIGHT, thomas_fermi
from parmaze.kinds import Number
from parmaze.radial import Kernel, Profile

KAPPA = Parameter("xwm_kappa", Number("any", 0.3), "The κ that is added to both exponents", 0.0)
_STEP = 1e-4


@lru_cache(maxsize=16)
def _profiles(weight: float, t: float) -> tuple[Profile, Profile]:
    """G − n₀ ∂G/∂n₀, and n₀ ∂G/∂n₀."""

    def change(x: Array) -> Array:
        if not t:
            return -remainder(x, 1) / 3
        hotter, colder = (response_profile(weight, t * (1 + step)).function(x) for step in (_STEP, -_STEP))
        return -(x * hot_remainder(t)[0](x, 1) + (hotter - colder) / _STEP) / 3

    response = response_profile(weight, t).function
    return Profile(lambda x: response(x) - change(x), peak=True), Profile(change, peak=True)


def _terms(given: Given) -> list[Term]:
    a = 5 / 6 + given[KAPPA]

    def kernel(index: int) -> Callable[[float], Kernel]:
        def at(mean: float) -> Kernel:
            n = given[REFERENCE] or mean
            c = math.pi**2 / (fermi_wave_number(1.0) * mean ** (2 * given[KAPPA]))
            profile = _profiles(given[TF_WEIGHT], reduced_temperature(n, given.temperature))[index]
            return Kernel(profile, c / (a * (a + 1) * n if index else a * a), 2 * fermi_wave_number(n))

        return at

    return [thomas_fermi(given), *(Convolution(NONLOCAL, (Power(a), Power(a + i)), kernel(i)) for i in (0, 1))]


XWM = Kinetic(_terms, (TF_WEIGHT, KAPPA, REFERENCE), hot=True, caution=mean_density_caution)
