"""A local pseudopotential as a function of wave number: v(q) = short_range(q) − 4πZ/q².

At q = 0 the Coulomb part cancels against the Hartree and Ewald terms, and short_range(0) remains.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from parmaze.numerics.arrays import Array, inverse_square
from parmaze.numerics.radial import Kernel, Profile
from parmaze.potentials.fit_record import FitRecord

AVERAGE_ATOM = "average-atom"
"""The name of the potentials that `atom/` makes."""
RadialFunction = Callable[[Array], Array]
"""A function of q."""


@dataclass(frozen=True, eq=False)
class Pseudopotential:
    """One element's local pseudopotential, in atomic units. `source` is its file, or its built-in name."""

    source: str
    valence: float
    short_range: RadialFunction
    largest_q: float = math.inf
    """Beyond this the potential is zero."""
    core: RadialFunction | None = None
    """The transform of the core density that exchange and correlation see, in electrons."""
    element: str | None = None
    tail: float | None = None
    """The Z in a table's own Coulomb part, where its mesh or constants leave that slightly off the valence."""
    made_for: str | None = None
    """The kind of exchange and correlation, if its file says: lda or gga."""
    provenance: tuple[tuple[str, str], ...] = ()
    """What a run records of it."""
    fit: FitRecord | None = None
    """What its file says of its fit, if `parmaze fit` made it."""

    def _coulomb(self, q: Array) -> Array:
        return -4 * math.pi * (self.tail or self.valence) * inverse_square(q)

    def _within_table(self, q: Array, values: Array) -> Array:
        return np.where(q <= self.largest_q, values, 0.0)

    def value(self, q: Array) -> Array:
        return self._within_table(q, self.short_range(q) + self._coulomb(q))

    def core_value(self, q: Array) -> Array:
        return self._within_table(q, self.core(q) if self.core else 0 * q)

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel(Profile(lambda q: self.short_range(q) + self._coulomb(q), reach=self.largest_q))

    @cached_property
    def core_kernel(self) -> Kernel | None:
        return None if self.core is None else Kernel(Profile(self.core, reach=self.largest_q))

    def __getstate__(self) -> dict[str, object]:
        return {f.name: getattr(self, f.name) for f in fields(self)}

    def fingerprint(self) -> list[float]:
        """Numbers that tell potentials apart, whatever their files are called."""
        q = np.linspace(0, min(self.largest_q, 8.0), 17)
        return [self.valence, *self.short_range(q), *self.core_value(q)]


# The potential of each element, by its symbol.
Potentials = Mapping[str, Pseudopotential]


def reciprocal_table(q: Array, values: Array) -> RadialFunction:
    """A spline through a function that is even in q."""
    from scipy.interpolate import CubicSpline  # Slow to import, and not every run needs it.

    return CubicSpline(q, values, bc_type=((1, 0.0), "not-a-knot"))


LARGEST_TRANSFORMED_Q = 80.0
LARGEST_RADIUS = 400.0
_RADIAL_STEP, _RADIAL_POINTS = 0.0025, 2**18


def radial_transform(r: Array, values: Array) -> tuple[Array, Array]:
    """q and 4π ∫ r² f(r) sin(qr)/(qr) dr, for a smooth f on any mesh that is zero beyond it."""
    from scipy.fft import dst
    from scipy.interpolate import CubicSpline

    mesh = _RADIAL_STEP * np.arange(1, _RADIAL_POINTS)
    inside = mesh <= min(r[-1], LARGEST_RADIUS)
    integrand = np.zeros_like(mesh)
    integrand[inside] = mesh[inside] * CubicSpline(r, values)(np.maximum(mesh[inside], r[0]))
    q = np.arange(0, LARGEST_TRANSFORMED_Q + 0.1, math.pi / (_RADIAL_STEP * _RADIAL_POINTS))
    sines = dst(integrand, type=1)[: len(q) - 1] / 2
    return q, 4 * math.pi * _RADIAL_STEP * np.concatenate([[mesh @ integrand], sines / q[1:]])


def from_real_space(
    source: str, element: str | None, valence: float, r: Array, potential: Array, core: Array | None
) -> Pseudopotential:
    """From V(r) in Hartree and the core density on one mesh. V is −Z/r beyond the mesh."""
    from scipy.special import erf

    if len(r) < 8 or r[0] < 0 or np.any(np.diff(r) <= 0):
        raise ValueError("its radial mesh is too short, or does not increase")
    if not valence > 0:
        raise ValueError(f"its valence is {valence:g}")
    if abs(r[-1] * potential[-1] + valence) > 0.02 * valence:
        raise ValueError(
            f"its potential ends at r V = {r[-1] * potential[-1]:.4g} Ha·bohr, not at the Coulomb tail of "
            f"valence {valence:g}, so the file is truncated or its valence is wrong"
        )
    # Taking off a Gaussian charge's potential leaves a short-ranged function with no cusp at r = 0.
    width = min(1.0, r[-1] / 6)
    safe = np.maximum(r, 1e-12)
    q, remainder = radial_transform(r, potential + valence * erf(safe / width) / safe)
    gaussian = -np.expm1(-((q * width) ** 2) / 4) * inverse_square(q)
    gaussian[0] = width**2 / 4
    short_range = reciprocal_table(q, remainder + 4 * math.pi * valence * gaussian)
    core_table = reciprocal_table(*radial_transform(r, core)) if core is not None and core.any() else None
    return Pseudopotential(source, valence, short_range, LARGEST_TRANSFORMED_Q, core_table, element)
