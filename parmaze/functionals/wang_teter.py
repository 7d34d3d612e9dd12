"""The nonlocal term between n^α and n^β, with a kernel that does not depend on the local density.

    E = (Ω/2) Σ_G K(G) Re[(n^α)_G* (n^β)_G],   K = π² G(x)/(k_F αβ n₀^(α+β−2))

n₀ is the reference density, and G(x) is from `response.py`. The uniform gas then responds as Lindhard's, hot or cold.

- α = β = 5/6 is Wang and Teter's, Phys. Rev. B 45, 13196 (1992).
- α = β = 1/2 is Smargiassi and Madden's, Phys. Rev. B 49, 5220 (1994).
- α = β = 1 is Perrot's, J. Phys.: Condens. Matter 6, 431 (1994).
"""

from parmaze.functionals.kinetic import FunctionalInput, KineticFunctional
from parmaze.functionals.response import REFERENCE, mean_density_warning, response, scaled_convolution, vacuum_damping
from parmaze.functionals.smooth_kernel import KERNEL
from parmaze.functionals.term_types import Convolution, Power
from parmaze.functionals.thomas_fermi import C_TF, TF_WEIGHT, thomas_fermi
from parmaze.values.types import Flag, Number, Parameter

ALPHA = Parameter("alpha", Number(most=3), "First exponent", 5 / 6)
BETA = Parameter("beta", Number(most=3), "Second exponent", 5 / 6)
DAMPING = Parameter("damping", Flag(), "Damp n^β in vacuum, as `wgc` always does", False)


def wang_teter(given: FunctionalInput, alpha: float, beta: float) -> Convolution:
    powers = Power(alpha), Power(beta, vacuum_damping if given[DAMPING] else None)
    return scaled_convolution(given, powers, 10 / 9 * C_TF / (alpha * beta), response(given))


WT = KineticFunctional(
    lambda given: [thomas_fermi(given), wang_teter(given, given[ALPHA], given[BETA])],
    (TF_WEIGHT, ALPHA, BETA, REFERENCE, DAMPING, KERNEL),
    hot=True,
    warning=mean_density_warning,
)
PERROT = KineticFunctional(
    lambda given: [thomas_fermi(given), wang_teter(given, 1.0, 1.0)],
    (TF_WEIGHT, REFERENCE, KERNEL),
    hot=True,
    warning=mean_density_warning,
)
# A kernel on √n drives it through zero in vacuum.
SM = KineticFunctional(
    lambda given: [thomas_fermi(given), wang_teter(given, 0.5, 0.5)],
    (TF_WEIGHT, REFERENCE, KERNEL),
    survives_vacuum=lambda _: False,
)
