"""The Kohn-Sham average atom, whose shells correct the orbital-free one.

The potential is constant beyond the sphere's radius R. The states are those of a far larger box, and each counts by
its weight inside the sphere. They are expanded in B-splines. Fast electrons would need very many of them, and hardly
differ from Thomas and Fermi's. So a smooth switch w(ε) hands the high energies over to that model:

    n(r) = Σ_states 2(2l + 1) w f |ψ|² + (√2/π²) ∫ (1 − w) f √(ε − V(r)) dε

f is Fermi's function.

The potential has only the local part of exchange and correlation. That binds a core too weakly, by about 1 Ha in
silicon. So the energy also gets PBE's gradient terms, at the final density.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parmaze.atom.mesh import Mesh
from parmaze.atom.orbital_free import AverageAtom, TermsAt, entropy
from parmaze.atom.radial_functional import gradient_energy, local_parts
from parmaze.errors import RunError
from parmaze.functionals.libxc import libxc_term
from parmaze.functionals.term_types import Term
from parmaze.numerics.arrays import Array

# The box's radius, in R.
_BOX = 4.0
# The switch runs between these values of kR, where k is the wave number outside the sphere. Uranium's 92 electrons
# have a Fermi wave number of 8.7/R.
_SWITCH = 10.0, 15.0
_DEGREE = 6
# In R/Z: the mesh's first point.
_FIRST_POINT = 3e-4
# The knots' largest spacing in R, which is a third of the shortest wavelength, their growth, and the first in 1/Z.
_WIDEST, _GROWTH, _FIRST_KNOT = 0.13, 1.35, 0.15
# States with a smaller occupation times weight are empty, and so are all those of higher l.
_EMPTY = 1e-7
_MIXING, _MEMORY, _CONVERGED, _MOST_ITERATIONS = 0.5, 6, 1e-6, 120


class ShellAtom(NamedTuple):
    """A solved Kohn-Sham sphere, with the same zero of energy as the orbital-free one."""

    free_energy: float
    entropy: float
    chemical_potential: float
    """Counted from the potential at the edge."""
    mesh: Mesh
    density: Array


def lowest_temperature(atom: AverageAtom) -> float:
    """The k_B T that smears out the levels of the box: a quarter of their spacing at the Fermi energy."""
    return (3 * math.pi**2 * atom.density[-1]) ** (1 / 3) * math.pi / (_BOX * atom.mesh.radius) / 4


class _Basis:
    """Orthonormal combinations of B-splines for u = rψ, which vanish at the centre and at the box's wall."""

    def __init__(self, charge: int, mesh: Mesh) -> None:
        from scipy.interpolate import BSpline

        radius = mesh.radius
        count = math.ceil(math.log(max(_WIDEST / (_GROWTH - 1) * radius * charge / _FIRST_KNOT, 2), _GROWTH))
        core = _WIDEST / (_GROWTH - 1) * radius * _GROWTH ** np.arange(-count, 0)
        even = np.linspace(_GROWTH * core[-1], _BOX * radius, round(_BOX / _WIDEST))
        breaks = np.concatenate([[0], core, even])
        knots = np.pad(breaks, _DEGREE, "edge")
        splines = BSpline(knots, np.eye(len(knots) - _DEGREE - 1)[:, 1:-1], _DEGREE)
        nodes, weights = np.polynomial.legendre.leggauss(_DEGREE + 3)
        r = (breaks[:-1, None] + np.diff(breaks)[:, None] * (nodes + 1) / 2).ravel()
        root_weights = np.sqrt(np.outer(np.diff(breaks), weights / 2)).reshape(-1, 1)
        values, slopes = splines(r) * root_weights, splines(r, 1) * root_weights
        orthonormal = np.linalg.inv(np.linalg.cholesky(values.T @ values)).T
        values, slopes = values @ orthonormal / r[:, None], slopes @ orthonormal
        self.kinetic, self.centrifugal = slopes.T @ slopes / 2, values.T @ values / 2
        self.on_mesh = splines(mesh.r) @ orthonormal / (math.sqrt(4 * math.pi) * mesh.r[:, None])
        self._volumes = mesh.volumes
        self.inside = self.matrix(np.ones(len(mesh.r)))

    def matrix(self, field: Array) -> Array:
        """Of a field that is zero beyond the sphere."""
        return self.on_mesh.T @ ((self._volumes * field)[:, None] * self.on_mesh)


def _quantum_part(energies: Array, radius: float) -> Array:
    """w(ε)."""
    x = np.clip((np.sqrt(2 * np.maximum(energies, 0)) * radius - _SWITCH[0]) / (_SWITCH[1] - _SWITCH[0]), 0, 1)
    return 1 - x**3 * (10 - 15 * x + 6 * x * x)


def _fast_energies(radius: float, temperature: float) -> tuple[Array, Array]:
    """Energies above the start of the switch, and their weights in the integral, times 1 − w."""
    start, end = (k * k / (2 * radius**2) for k in _SWITCH)
    edges = np.concatenate([np.linspace(start, end, 3)[:-1], np.geomspace(end, 2 * end + 30 * temperature, 9)])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    energies = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    return energies, np.outer(np.diff(edges), weights / 2).ravel() * (1 - _quantum_part(energies, radius))


class _Filled(NamedTuple):
    """The electrons in one potential."""

    density: Array
    kinetic_energy: float
    entropy: float
    chemical_potential: float


def _fill(basis: _Basis, mesh: Mesh, potential: Array, charge: int, temperature: float, guess: float) -> _Filled:
    """`guess` is near the chemical potential."""
    from scipy.optimize import brentq
    from scipy.special import entr, expit

    hamiltonian, levels, copies, vectors = basis.kinetic + basis.matrix(potential), [], [], []
    for l in range(100):  # noqa: E741
        energies, states = np.linalg.eigh(hamiltonian + l * (l + 1) * basis.centrifugal)
        weights = 2 * (2 * l + 1) * _quantum_part(energies, mesh.radius)
        states, energies, weights = states[:, weights > 0], energies[weights > 0], weights[weights > 0]
        levels.append(energies)
        copies.append(weights)
        vectors.append(states)
        filling = weights * np.sum(states * (basis.inside @ states), axis=0) * expit((guess - energies) / temperature)
        if l > 3 and filling.sum() < _EMPTY * charge:
            break
    states, (fast, fast_weights) = np.hstack(vectors), _fast_energies(mesh.radius, temperature)
    fast_densities = math.sqrt(2) / math.pi**2 * fast_weights * np.sqrt(np.maximum(fast - potential[:, None], 0))
    energies, weights = np.concatenate([*levels, fast]), np.concatenate(copies)
    room = np.concatenate([weights * np.sum(states * (basis.inside @ states), axis=0), mesh.volumes @ fast_densities])

    def excess(mu: float) -> float:
        return float(room @ expit((mu - energies) / temperature)) - charge

    mu = brentq(excess, energies.min() - 60 * temperature, fast[-1], xtol=1e-12 * temperature)
    filled = expit((mu - energies) / temperature)
    matrix = (states * weights * filled[: len(weights)]) @ states.T
    density = np.sum(basis.on_mesh @ matrix * basis.on_mesh, axis=1) + fast_densities @ filled[len(weights) :]
    kinetic = float(room @ (filled * energies)) - mesh.integral(density * potential)
    return _Filled(np.maximum(density, 1e-30), kinetic, float(room @ (entr(filled) + entr(1 - filled))), mu)


def _mixed(inputs: list[Array], residuals: list[Array], weights: Array) -> Array:
    """The next input, by Anderson's method."""
    changes = np.diff(residuals, axis=0)
    mix = np.linalg.lstsq((changes * weights).T, residuals[-1] * weights, rcond=1e-10)[0]
    return inputs[-1] + _MIXING * residuals[-1] - mix @ (np.diff(inputs, axis=0) + _MIXING * changes)


def solve_shells(
    charge: int, radius: float, xc_at: TermsAt, temperature: float, near: AverageAtom | ShellAtom
) -> ShellAtom:
    """Self-consistently, from the density of a similar atom. `xc_at` gives exchange and correlation alone."""
    mesh, xc = Mesh.logarithmic(_FIRST_POINT / charge, radius), xc_at(temperature)
    basis, nuclear, mu = _Basis(charge, mesh), -charge * mesh.inverse_r, math.inf
    n = np.interp(np.maximum(mesh.r, 0.3 / charge), near.mesh.r, near.density)
    inputs, residuals = [_screening(mesh, xc, n * charge / mesh.integral(n))], list[Array]()
    for _ in range(_MOST_ITERATIONS):
        potential = nuclear + inputs[-1]
        n, kinetic, heat, mu = _fill(basis, mesh, potential - potential[-1], charge, temperature, mu)
        residuals.append(_screening(mesh, xc, n) - inputs[-1])
        weights = np.sqrt(mesh.volumes * n / charge)
        if np.linalg.norm(weights * residuals[-1]) < _CONVERGED * (1 + temperature):
            coulomb = mesh.integral(n * (nuclear + mesh.hartree(n) / 2) + local_parts(xc, n)[0])
            total = kinetic - temperature * heat + coulomb + gradient_energy(mesh, _pbe(), n)
            return ShellAtom(total, heat + entropy(mesh, xc_at, temperature, n), mu, mesh, n)
        inputs, residuals = inputs[-_MEMORY:], residuals[-_MEMORY:]
        inputs.append(_mixed(inputs, residuals, weights))
    raise RunError("its Kohn-Sham shells do not converge")


def _screening(mesh: Mesh, xc: Sequence[Term], n: Array) -> Array:
    return mesh.hartree(n) + local_parts(xc, n)[1]


def _pbe() -> list[Term]:
    return [libxc_term(name, False) for name in ("gga_x_pbe", "gga_c_pbe")]
