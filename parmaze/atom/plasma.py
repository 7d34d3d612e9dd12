"""The average atoms of one state of matter, and all that a simulation takes from them.

In a mixture the atoms' spheres fill the volume, and their electrons have one chemical potential.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from parmaze.atom.orbital_free import AverageAtom, TermsAt, solve_atom
from parmaze.atom.shells import ShellCorrection
from parmaze.atom.softening import soften
from parmaze.errors import RunError
from parmaze.numerics.arrays import Array
from parmaze.potentials.pseudopotential import AVERAGE_ATOM, Pseudopotential, reciprocal_table

# As fractions of a sphere's radius: the softening radius of strongly and of weakly coupled matter, and the most for a
# small atom beside large ones.
_SOFTEST, _HARDEST, _MOST_OF_OWN_SPHERE = 0.6, 0.4, 0.75
# A softening radius may hold this many other nuclei on average. It is what an ideal gas has within `_HARDEST`.
_MOST_NUCLEI = _HARDEST**3
# In 1/r_c. The transform has fallen to 10⁻⁶ of Coulomb's there.
_TABLE_END = 120.0


class Core(NamedTuple):
    """One element's potential, and what is added for each of its atoms. A checkpoint stores this."""

    radius: float
    potential: list[float]
    """At even points from 0 to the radius."""
    energy: float
    entropy: float
    """The true atom's free energy and entropy, less the softened one's."""
    shell_energy: float
    shell_entropy: float
    shell_work: float
    """The free energy of the shell correction, its entropy, and its share of the pressure times the volume."""
    ionisation: float
    edge_density: float
    peak_density: float

    def in_real_space(self, charge: int, r: Array) -> Array:
        from scipy.interpolate import CubicSpline

        inside = CubicSpline(np.linspace(0, 1, len(self.potential)), self.potential, bc_type=((1, 0.0), "not-a-knot"))
        return np.where(r < self.radius, inside(r / self.radius), -charge / np.maximum(r, self.radius))

    def pseudopotential(self, element: str) -> Pseudopotential:
        """v(q) + 4πZ/q² = 4π ∫ (rV + Z) sin(qr)/q dr, which ends at r_c."""
        charge, (nodes, weights) = atomic_numbers[element], np.polynomial.legendre.leggauss(200)
        r, q = self.radius * (nodes + 1) / 2, np.linspace(0, _TABLE_END / self.radius, 3000)
        integrand = 2 * math.pi * self.radius * weights * r * (r * self.in_real_space(charge, r) + charge)
        table = reciprocal_table(q, np.sinc(np.outer(q, r) / math.pi) @ integrand)
        return Pseudopotential(AVERAGE_ATOM, float(charge), table, float(q[-1]), element=element)


def sphere_radius(volume: float) -> float:
    return float((3 * volume / (4 * math.pi)) ** (1 / 3))


def solve_mixture(
    counts: Mapping[str, float], volume: float, terms_at: TermsAt, temperature: float
) -> dict[str, AverageAtom]:
    """The spheres of these numbers of atoms in this volume.

    The unknowns are the logarithms of their volumes' ratios.
    """
    from scipy.optimize import root

    charges, numbers = np.array([atomic_numbers[name] for name in counts]), np.array(list(counts.values()))
    atoms: dict[str, AverageAtom] = {}

    def mismatch(logarithms: Array) -> Array:
        ratios = np.sqrt(charges) * np.exp(np.append(np.clip(logarithms, -8, 8), 0))
        for name, charge, own in zip(counts, charges, ratios * volume / (numbers @ ratios), strict=True):
            atoms[name] = solve_atom(int(charge), sphere_radius(own), terms_at, temperature, atoms.get(name))
        potentials = np.array([atom.chemical_potential for atom in atoms.values()])
        return (potentials[:-1] - potentials[-1]) / (temperature + np.abs(potentials).max())

    start = np.zeros(len(charges) - 1)
    found = root(mismatch, start, options={"xtol": 1e-7, "eps": 1e-8, "factor": 1.0}).x if len(start) else start
    if np.abs(mismatch(found)).max(initial=0) > 1e-5:
        raise RunError("the elements' spheres find no common chemical potential")
    return atoms


def coupling(atom: AverageAtom, temperature: float) -> float:
    """Γ, the ratio of two ions' Coulomb energy at the sphere's radius to k_B T."""
    return atom.ionisation**2 / (atom.mesh.radius * temperature)


def _nuclei_within(atom: AverageAtom, ions: Sequence[tuple[float, float]], temperature: float) -> Array:
    """An estimate of how many other nuclei lie within r of this atom, for each r of its mesh.

    `ions` has each element's charge Z* and number density n. By Boltzmann's law, the atom's electrostatic potential φ
    thins them out to n exp(−Z*φ/k_BT). That is summed over the elements and integrated out to r.
    """
    mesh = atom.mesh
    potential = atom.charge * mesh.inverse_r - mesh.hartree(atom.density)
    in_shells = mesh.volumes * sum(density * np.exp(-charge * potential / temperature) for charge, density in ions)
    return np.cumsum(in_shells) - in_shells / 2


def softening_radii(
    atoms: Mapping[str, AverageAtom], counts: Mapping[str, float], volume: float, temperature: float
) -> dict[str, float]:
    """Each element's softening radius. A large one allows a coarse grid, but other nuclei should rarely enter it.

    It is the least of three limits. The first grows with the coupling Γ to the least charged ion, from `_HARDEST` at
    Γ = 1 to `_SOFTEST` at Γ = 10. The second keeps the estimated number of nuclei inside below `_MOST_NUCLEI`, which
    matters for a heavy atom among many light ones. The third keeps it well inside the atom's own sphere.
    """
    mean_radius = sphere_radius(volume / sum(counts.values()))
    least_charge = min(atom.ionisation for atom in atoms.values())
    ions = [(atom.ionisation, counts[name] / volume) for name, atom in atoms.items()]
    radii = {}
    for name, atom in atoms.items():
        weakest_coupling = atom.ionisation * least_charge / (mean_radius * temperature)
        fraction = np.interp(math.log10(weakest_coupling), [0, 1], [_HARDEST, _SOFTEST])
        by_coupling = fraction * max(mean_radius, atom.mesh.radius)
        rarely_entered = np.interp(_MOST_NUCLEI, _nuclei_within(atom, ions, temperature), atom.mesh.r)
        radii[name] = float(min(by_coupling, rarely_entered, _MOST_OF_OWN_SPHERE * atom.mesh.radius))
    return radii


def core_of(atom: AverageAtom, radius: float, terms_at: TermsAt, temperature: float, shells: ShellCorrection) -> Core:
    soft = soften(atom, radius, terms_at, temperature)
    return Core(
        radius,
        soft.potential.tolist(),
        soft.core_energy,
        soft.core_entropy,
        shells.energy,
        shells.entropy,
        shells.work,
        atom.ionisation,
        float(atom.density[-1]),
        soft.peak_density,
    )
