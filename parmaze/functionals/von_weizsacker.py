"""E = (λ/2) ∫ |∇√n|² = (Ω/2) Σ λG² |(√n)_G|², with weight λ. G = 0 adds nothing."""

from parmaze.functionals.shapes import Convolution, Parameters, or_default

NAME = "von_weizsacker"


def von_weizsacker(parameters: Parameters) -> Convolution:
    weight = or_default(parameters.vw_weight, 1.0)
    return Convolution(NAME, (0.5, 0.5), lambda q, _: weight * q * q, lambda q, _: 2 * weight * q * q)
