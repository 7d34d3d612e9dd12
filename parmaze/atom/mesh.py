"""A sphere as concentric shells, for finite volumes. A field has one value in each shell."""

import math

import numpy as np

from parmaze.numerics.arrays import Array

# The spacing of ln r near the nucleus. Errors go as its square, and are about 10⁻⁵ of an energy.
_STEP = 0.012
# The mesh becomes even at about this fraction of the sphere's radius.
_EVEN_FROM = 1 / 6


class Mesh:
    """Points `r` from near the centre to the sphere's edge.

    Each has the shell that reaches half way to its neighbours.
    """

    def __init__(self, r: Array) -> None:
        self.r, self.radius, self.gaps = r, float(r[-1]), np.diff(r)
        faces = np.concatenate([[0.0], (r[1:] + r[:-1]) / 2, r[-1:]])
        self.volumes = 4 * math.pi / 3 * np.diff(faces**3)
        self.face_volumes = 4 * math.pi * faces[1:-1] ** 2 * self.gaps
        """The volume between two points, to which their difference quotient belongs."""
        self.inverse_r = 2 * math.pi * np.diff(faces**2) / self.volumes
        """The mean of 1/r over each shell."""

    @classmethod
    def logarithmic(cls, first: float, radius: float) -> "Mesh":
        """r = a ln(1 + eˣ) for even x, which is logarithmic inside and even outside.

        The `first` point is a fraction of the radius. So spheres of all sizes have the same number of points, and an
        energy has no steps as the sphere grows.
        """
        scale = _EVEN_FROM * radius
        start, end = math.log(first / _EVEN_FROM), math.log(math.expm1(1 / _EVEN_FROM))
        return cls(scale * np.logaddexp(0, np.linspace(start, end, math.ceil((end - start) / _STEP))))

    def integral(self, field: Array) -> float:
        return float(self.volumes @ field)

    def hartree(self, density: Array) -> Array:
        """The potential of the density, by Gauss's law. Each shell's charge lies at its mean of 1/r."""
        charges = self.volumes * density
        outer = np.cumsum((charges * self.inverse_r)[::-1])[::-1]
        return (np.cumsum(charges) - charges) * self.inverse_r + outer
