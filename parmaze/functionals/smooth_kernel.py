"""Rounds off a kernel at q = 2k_F, so that the energy and the stress are smooth in the strain.

Lindhard's function has an infinite slope at x = q/2k_F = 1, and XWM's kernel holds that slope itself. A cell samples
the kernel at its own wave vectors, and a strain carries those through the singular point.

So within |x − 1| < `WIDTH` a polynomial stands in for the kernel. It joins the kernel with two continuous derivatives,
and has the same integral and first moment there. A large cell, whose wave vectors lie close, therefore keeps its
energy. A small one keeps it exactly if it has no wave vector in that range.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from parmaze.functionals.kinetic import FunctionalInput
from parmaze.numerics.arrays import Array
from parmaze.numerics.radial import Profile, weighted_profile
from parmaze.values.types import Choice, Parameter

KERNEL = Parameter(
    "kernel",
    Choice(("smooth", "published")),
    "Whether the kernel is [rounded off at 2k_F](functionals.md#the-kernel-at-2k_f), or singular as in other codes. "
    "It is `smooth` in an input that has a level, or that strains the cell",
)
# This is several times what a barostat strains a small cell in one step.
WIDTH = 0.03
_MATCHED_DERIVATIVES, _MATCHED_MOMENTS = 2, 2


def _quadrature() -> tuple[Array, Array]:
    """Points and weights from −1 to 1. The panels halve towards 0, where the integrand may have a logarithm."""
    edges, (nodes, weights) = 0.5 ** np.arange(32), np.polynomial.legendre.leggauss(6)
    halves = -np.diff(edges)[:, None] / 2
    points, weights = (edges[1:, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    return np.concatenate([-points, points]), np.tile(weights, 2)


def _patch(profile: Profile) -> Legendre:
    """The polynomial, in u = (x − 1)/WIDTH."""

    def original(u: Array) -> Array:
        return profile.function(1 + WIDTH * u)

    basis = [Legendre.basis(degree) for degree in range(2 * (_MATCHED_DERIVATIVES + 1) + _MATCHED_MOMENTS)]
    conditions, values = [], []
    for end in (-1.0, 1.0):
        near = end + np.linspace(-0.2, 0.2, 21)
        local = Polynomial.fit(near, original(near), 8)
        for order in range(_MATCHED_DERIVATIVES + 1):
            conditions.append([member.deriv(order)(end) for member in basis])
            values.append(local.deriv(order)(end))
    points, weights = _quadrature()
    for order in range(_MATCHED_MOMENTS):
        conditions.append([weights @ (points**order * member(points)) for member in basis])
        values.append(weights @ (points**order * original(points)))
    return Legendre(np.linalg.solve(conditions, values))


@lru_cache(maxsize=64)
def smoothed(profile: Profile) -> Profile:
    """The profile with its peak rounded off. That is linear, so a weighted sum stays a sum of lasting members."""
    if profile.members:
        return weighted_profile([smoothed(member) for member in profile.members], profile.weights)
    patch = _patch(profile)

    def function(x: Array) -> Array:
        u = (x - 1) / WIDTH
        return np.where(np.abs(u) < 1, patch(np.clip(u, -1, 1)), profile.function(x))

    return Profile(function, peak=True)


def chosen_form(given: FunctionalInput, profile: Profile) -> Profile:
    """The profile in the form that `functional.kernel` names."""
    return smoothed(profile) if given[KERNEL] == "smooth" else profile
