"""The nonlocal term between n^α and n^β with a kernel that does not depend on the local density.

K = π² R(η) / (k_F αβ n₀^(α+β−2)), so that the uniform gas responds as Lindhard's. K(0) = 0.
α = β = 5/6 is Wang and Teter's, 1/2 is Smargiassi and Madden's, and 1 is Perrot's.
"""

from parmaze.functionals.lindhard import remainder, scaled_convolution
from parmaze.functionals.shapes import Convolution, Parameters, or_default
from parmaze.functionals.thomas_fermi import C_TF


def wang_teter(parameters: Parameters, exponent: float) -> Convolution:
    alpha, beta = or_default(parameters.alpha, exponent), or_default(parameters.beta, exponent)
    factor = 10 / 9 * C_TF / (alpha * beta)
    return scaled_convolution((alpha, beta), factor, remainder, parameters.reference_density)
