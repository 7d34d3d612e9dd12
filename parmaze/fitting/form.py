"""The potentials among which a fit chooses: a start, plus Gaussians in q, all cut off smoothly at q_c.

    v(q) = exp(−(q/q_c)⁶) [v_start(q) + Σ_k c_k a_k g_k(q)]

The start is Ashcroft's empty core, unless another is given. The Gaussians g_k are evenly spaced. a_k is the size of
a screened Coulomb potential at their centres, and falls off towards q_c, so a potential with small c_k is soft. In real
space, each part is brought to Coulomb's potential within 10 bohr, which is as far as Quantum ESPRESSO reads a file.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from ase.data import atomic_numbers, covalent_radii
from scipy.special import erf, exprel

from parmaze.numerics.arrays import Array
from parmaze.potentials.built_in import heine_abarenkov
from parmaze.potentials.pseudopotential import Potentials, Pseudopotential, RadialFunction, reciprocal_table
from parmaze.potentials.write_upf import LARGEST_RADIUS
from parmaze.units import ANGSTROM

# An atom's Wigner-Seitz radius in its own metal, over its covalent radius. It is 1.28 to 1.43 from Li to Sn.
_METALLIC = 1.33
# The next four are in units of that radius. The empty core's radius:
_CORE = 0.4
# q_c. With 12, the force errors of Li and Si fall by only 1%, and the level `fast` needs grids as fine as for BLPS.
_CUTOFF = 10.5
# The Gaussians' spacing in q, which is about as fine as the potential's reach resolves.
_SPACING = 1.2
# The distance beyond which the potential is Coulomb's.
_REACH = 3.3
# The part of the reach over which a potential is brought to Coulomb's.
_TAPER = 0.3
_POINTS = 400


def atom_size(element: str, radius: float) -> float:
    """The element's own Wigner-Seitz radius, or else the `radius` of matter that leaves it less room."""
    return min(_METALLIC * covalent_radii[atomic_numbers[element]] * ANGSTROM, radius)


def _sum_of(gaussian: RadialFunction, rest: RadialFunction, q: Array) -> Array:
    return gaussian(q) + rest(q)


def _of_gaussian_charge(valence: float, width: float, q: Array) -> Array:
    """The transform of Z [1 − erf(r/width)]/r."""
    return math.pi * valence * width**2 * exprel(-((q * width) ** 2) / 4)


class PotentialForm:
    """One element's potential as a function of the coefficients c_k."""

    def __init__(self, element: str, valence: float, size: float, start: Pseudopotential | None = None) -> None:
        """`size` is the `atom_size`."""
        self.element, self.valence, self.size = element, valence, size
        self.cutoff = _CUTOFF / size
        """q_c."""
        self.start = start or heine_abarenkov(element, valence, _CORE * size, 0.0, 2 * self.cutoff, "empty core")
        self._reach = min(_REACH * size, LARGEST_RADIUS)
        self._width = self._reach / 5
        spacing = _SPACING * _REACH / self._reach
        centres = np.arange(0, 1.2 * self.cutoff, spacing)[:, None]
        self.count = len(centres)

        # Each row is a part of v, less the potential of a Gaussian charge, which leaves it short-ranged.
        q = np.linspace(0, 2.5 * self.cutoff, _POINTS)[1:]
        gaussians = sum(np.exp(-(((q + sign * centres) / spacing) ** 2) / 2) for sign in (-1, 1))
        amplitudes = 4 * math.pi * valence / (centres**2 + (3 / size) ** 2) * np.exp(-3 * (centres / self.cutoff) ** 2)
        parts = np.vstack([self.start.value(q), amplitudes * gaussians]) * np.exp(-((q / self.cutoff) ** 6))
        parts[0] += 4 * math.pi * valence * np.exp(-((q * self._width) ** 2) / 4) / q**2
        self._q, self._weighted = q, parts * q**2 * q[0] / (2 * math.pi**2)

        r = np.linspace(0, self._reach, _POINTS)
        self._table_q = np.linspace(0, 4 * self.cutoff, 2 * _POINTS)
        waves = np.sinc(np.outer(r, self._table_q) / math.pi)
        self._table = self._parts(r) * (4 * math.pi * r**2 * r[1]) @ waves
        self.strengths = np.sqrt(self._parts(r)[1:] ** 2 @ r**2 * 3 * r[1] / size**3)
        """The RMS potential that each coefficient makes in the metal, per unit of it."""

    def _parts(self, r: Array) -> Array:
        left = np.clip((1 - r / self._reach) / _TAPER, 0, 1)
        taper = left**3 * (10 - 15 * left + 6 * left**2)
        return self._weighted @ np.sinc(np.outer(self._q, r) / math.pi) * taper

    def potential(self, coefficients: Array) -> Pseudopotential:
        rest = reciprocal_table(self._table_q, np.append(1, coefficients) @ self._table)
        short_range = partial(_sum_of, partial(_of_gaussian_charge, self.valence, self._width), rest)
        return Pseudopotential("the fit", self.valence, short_range, self._table_q[-1], element=self.element)

    def in_real_space(self, coefficients: Array, r: Array) -> Array:
        safe = np.maximum(r, 1e-9)
        return np.append(1, coefficients) @ self._parts(r) - self.valence * erf(safe / self._width) / safe


class Forms:
    """The potentials of all elements as a function of one row of coefficients. Some may be `fixed`."""

    def __init__(self, free: Sequence[PotentialForm], fixed: Potentials) -> None:
        self.free, self.fixed = free, fixed
        self.strengths = np.concatenate([form.strengths for form in free])
        self.count = len(self.strengths)

    def parts(self, coefficients: Array) -> list[tuple[PotentialForm, Array]]:
        """Each form with its own coefficients."""
        ends = np.cumsum([form.count for form in self.free])
        return list(zip(self.free, np.split(coefficients, ends[:-1]), strict=True))

    def potentials(self, coefficients: Array) -> Potentials:
        return {**self.fixed, **{form.element: form.potential(own) for form, own in self.parts(coefficients)}}
