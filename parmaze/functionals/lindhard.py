"""The uniform gas's linear response, which every nonlocal kernel here reproduces.

With η = q/2k_F and F = ½ + (1−η²)/(4η) ln|(1+η)/(1−η)|, the part of the kinetic Hessian that
Thomas-Fermi and von Weizsäcker miss is (π²/k_F) R(η), where R = 1/F − 1 − 3η². R(0) = 0.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from parmaze.arrays import Array
from parmaze.functionals.shapes import NONLOCAL, Convolution

Profile = Callable[[Array, int], Array]
"""A function of η for nu = 0, and η times its derivative for nu = 1."""

_SERIES_ABOVE, _SERIES_BELOW = 3.0, 0.05


def _reciprocal_series(series: list[float]) -> Array:
    inverse = [1 / series[0]]
    for n in range(1, len(series)):
        inverse.append(-sum(series[k] * inverse[n - k] for k in range(1, n + 1)) / series[0])
    return np.array(inverse)


# F = −Σ η^(2k)/(4k² − 1) below η = 1 and Σ η^(−2k−2)/((2k+1)(2k+3)) above. The closed form of R
# cancels at both ends, so these give it in powers of η² and of 1/η².
_SMALL = _reciprocal_series([-1 / (4 * k * k - 1) for k in range(8)]) - np.array([1, 3, 0, 0, 0, 0, 0, 0])
_LARGE = _reciprocal_series([1 / ((2 * k + 1) * (2 * k + 3)) for k in range(17)])[1:] - np.eye(16)[0]


def remainder(eta: Array, nu: int = 0) -> Array:
    """R, or η dR/dη, whose logarithmic peak at η = 1 is cut off at round-off."""
    result = np.empty_like(eta)
    small, large = eta < _SERIES_BELOW, eta > _SERIES_ABOVE
    for where, series, sign in ((small, _SMALL, 1), (large, _LARGE, -1)):
        y = eta[where] ** (2 * sign)
        result[where] = polyval(y, series) if nu == 0 else 2 * sign * y * polyval(y, polyder(series))
    x = eta[~(small | large)]
    logarithm = np.log((1 + x) / np.maximum(np.abs(1 - x), 1e-15)) / (4 * x)
    f = 0.5 + (1 - x * x) * logarithm
    middle = 1 / f - 1 - 3 * x * x if nu == 0 else ((1 + x * x) * logarithm - 0.5) / f**2 - 6 * x * x
    result[~(small | large)] = middle
    return result


def scaled_convolution(
    powers: tuple[float, float], factor: float, profile: Profile, reference: float | None
) -> Convolution:
    """The term with K = factor · n₀^(5/3 − a − b) · profile(q/2k_F), at the reference or mean density n₀."""
    degree = 5 / 3 - sum(powers)

    def kernel(q: Array, mean: float, nu: int = 0) -> Array:
        density = reference or mean
        return factor * density**degree * profile(q / (2 * (3 * math.pi**2 * density) ** (1 / 3)), nu)

    return Convolution(NONLOCAL, powers, kernel, lambda q, mean: kernel(q, mean, 1), None if reference else degree)
