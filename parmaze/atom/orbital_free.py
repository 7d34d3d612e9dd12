"""The orbital-free average atom. Its Z electrons minimise the free energy in a sphere, with no flux through the edge.

    F[n] = ∫ e(n, |∇n|²) + ½ ∫ n V_H − Z ∫ n/r

The sphere is neutral, so the electrostatic potential is zero at its edge. There the density is flat, and the pressure
−∂F/∂Ω is μn − e(n), with the chemical potential μ.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parmaze.atom.mesh import Mesh
from parmaze.atom.radial_functional import RadialEvaluation, evaluate, local_parts, von_weizsacker_weight
from parmaze.errors import RunError
from parmaze.functionals.term_types import Term
from parmaze.numerics.arrays import Array

TermsAt = Callable[[float], Sequence[Term]]
"""From the electrons' k_B T."""

# In R/Z: the mesh's first point. Without von Weizsäcker's term the density diverges there, as r^(−3/2).
_FIRST_POINT, _FIRST_POINT_WITH_CUSP = 3e-12, 3e-5
# The largest change of ln n in one iteration, and the one at which Newton's method has converged.
_LONGEST_STEP, _CONVERGED, _MOST_ITERATIONS = 1.0, 1e-7, 300
# The relative change of temperature over which the entropy is differenced.
_WARMER = 1e-4


class AverageAtom(NamedTuple):
    """A solved sphere. Its energies are those of all electrons, counted from a bare nucleus and electrons at rest."""

    charge: int
    mesh: Mesh
    density: Array
    chemical_potential: float
    free_energy: float
    entropy: float
    pressure: float

    @property
    def ionisation(self) -> float:
        """The electrons that the sphere would hold at the density of its edge."""
        return float(self.density[-1] * self.mesh.volumes.sum())


def free_energy(mesh: Mesh, terms: Sequence[Term], n: Array, potential: Array) -> float:
    return evaluate(mesh, terms, n).energy + mesh.integral(n * (potential + mesh.hartree(n) / 2))


def entropy(mesh: Mesh, terms_at: TermsAt, temperature: float, n: Array) -> float:
    """−∂F/∂T at fixed density."""
    colder, warmer = (evaluate(mesh, terms_at(temperature * (1 + sign * _WARMER)), n).energy for sign in (-1, 1))
    return (colder - warmer) / (2 * _WARMER * temperature)


def _first_density(mesh: Mesh, charge: int, cusp: float) -> Array:
    """Roughly that of a cold Thomas-Fermi atom, on top of a uniform gas.

    `cusp` is the radius within which it is flat.
    """
    r = mesh.r + cusp
    potential = charge / r / (1 + 0.6 * charge ** (1 / 3) * r) ** 2 * (1 - mesh.r / mesh.radius)
    return (2 * np.abs(potential)) ** 1.5 / (3 * math.pi**2) + 0.3 * charge / mesh.volumes.sum()


def _newton_step(mesh: Mesh, n: Array, found: RadialEvaluation, potential: Array) -> tuple[Array, float]:
    """The change of ln n that makes the `potential` δF/δn uniform, and its value μ then.

    The change of the Hartree potential is a second unknown in each shell. With Poisson's equation for it, the system is
    banded. μ and the charge of the sphere border it, which takes a second right side.
    """
    from scipy.linalg import solve_banded

    size, charges, coupling = len(n), mesh.volumes * n, -1 / np.diff(mesh.inverse_r)
    # Exchange makes a thin, cold gas unstable. Taking its curvature as positive still leads downhill.
    diagonal = (found.diagonal + np.abs(found.local_curvature)) * n / mesh.volumes
    scale = 1 / np.maximum(np.abs(diagonal), 1e-300)
    poisson = np.append(coupling, 1 / mesh.inverse_r[-1]) + np.insert(coupling, 0, 0)
    bands = np.zeros((5, 2 * size))
    bands[2, 0::2], bands[1, 1::2] = diagonal * scale, scale
    bands[0, 2::2] = found.neighbours * n[1:] / mesh.volumes[:-1] * scale[:-1]
    bands[4, 0:-2:2] = found.neighbours * n[:-1] / mesh.volumes[1:] * scale[1:]
    bands[2, 1::2], bands[3, 0::2] = 1, -charges / poisson
    bands[0, 3::2], bands[4, 1:-2:2] = -coupling / poisson[:-1], -coupling / poisson[1:]
    sides = np.zeros((2 * size, 2))
    sides[0::2] = np.column_stack([potential[-1] - potential, np.ones(size)]) * scale[:, None]
    step, per_shift = solve_banded((2, 2), bands, sides)[0::2].T
    shift = -(charges @ step) / (charges @ per_shift)
    return step + shift * per_shift, float(potential[-1] + shift)


def solve_atom(
    charge: int, radius: float, terms_at: TermsAt, temperature: float, near: AverageAtom | None = None
) -> AverageAtom:
    """By Newton's method in ln n, from a similar atom if one is `near`."""
    terms = terms_at(temperature)
    weight = von_weizsacker_weight(terms)
    mesh = Mesh.logarithmic((weight * _FIRST_POINT_WITH_CUSP or _FIRST_POINT) / charge, radius)
    nuclear = -charge * mesh.inverse_r
    n = (
        np.exp(np.interp(mesh.r, near.mesh.r, np.log(near.density)))
        if near
        else _first_density(mesh, charge, weight / charge)
    )
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ITERATIONS):
            n *= charge / mesh.integral(n)
            found = evaluate(mesh, terms, n)
            potential = found.gradient / mesh.volumes + nuclear + mesh.hartree(n)
            if not np.isfinite([potential, found.diagonal, found.local_curvature]).all():
                break
            step, mu = _newton_step(mesh, n, found, potential)
            if np.abs(step).max() < _CONVERGED:
                pressure = mu * n[-1] - local_parts(terms, n[-1:])[0, 0]
                total, heat = free_energy(mesh, terms, n, nuclear), entropy(mesh, terms_at, temperature, n)
                return AverageAtom(charge, mesh, n, mu, total, heat, float(pressure))
            n = n * np.exp(_LONGEST_STEP * np.tanh(step / _LONGEST_STEP))
    raise RunError("its density does not converge")
