"""The shell correction: what Kohn-Sham average atoms have, and orbital-free ones lack.

It is one function of the volume and the temperature, the difference ΔF of the two atoms' free energies. Its entropy and
its pressure are the slopes of that function, so they obey Maxwell's relation.

Below the temperature T₁ the levels of the Kohn-Sham atom's box would show. So both atoms are solved at the temperature
T_w = (T⁸ + T₁⁸)^(1/8), and their difference is cooled like a Fermi liquid, whose entropy is proportional to T:

    ΔF(T) = ΔF(T_w) + ΔS(T_w) (T_w² − T²)/(2 T_w)
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parmaze.atom.kohn_sham import ShellAtom, lowest_temperature, solve_shells
from parmaze.atom.orbital_free import AverageAtom, TermsAt, solve_atom
from parmaze.functionals.term_types import Term
from parmaze.numerics.arrays import Array

# The step in ln Ω and in ln T of the central differences. Half or twice this moves a pressure by under 0.1%.
_STEP = 0.02


class ShellCorrection(NamedTuple):
    """One element's share, per atom: ΔF, −∂ΔF/∂T and −Ω ∂ΔF/∂Ω."""

    energy: float
    entropy: float
    work: float


def _difference(
    atom: AverageAtom, terms_at: TermsAt, temperature: float, near: ShellAtom | None
) -> tuple[float, ShellAtom]:
    """ΔF in this atom's sphere, and the Kohn-Sham atom, which is found from a similar one if that is `near`."""

    def xc_at(temperature: float) -> list[Term]:
        return [term for term in terms_at(temperature) if term.name == "xc"]

    warm, radius = (temperature**8 + lowest_temperature(atom) ** 8) ** (1 / 8), atom.mesh.radius
    smooth = solve_atom(atom.charge, radius, terms_at, warm, atom)
    shells = solve_shells(atom.charge, radius, xc_at, warm, near or smooth)
    cooling = (shells.entropy - smooth.entropy) * (warm**2 - temperature**2) / (2 * warm)
    return shells.free_energy - smooth.free_energy + cooling, shells


def _with_slopes(atom: AverageAtom, terms_at: TermsAt, temperature: float) -> Array:
    """ΔF of one sphere; the slopes of ΔF and of the chemical potential μ in ln Ω; and the same two in ln T."""
    energy, shells = _difference(atom, terms_at, temperature, None)

    def moved(volume_step: float, temperature_step: float) -> Array:
        radius, heat = atom.mesh.radius * math.exp(volume_step / 3), temperature * math.exp(temperature_step)
        other = solve_atom(atom.charge, radius, terms_at, heat, atom)
        return np.array([_difference(other, terms_at, heat, shells)[0], other.chemical_potential])

    by_volume, by_temperature = moved(_STEP, 0) - moved(-_STEP, 0), moved(0, _STEP) - moved(0, -_STEP)
    return np.concatenate([[energy], by_volume / (2 * _STEP), by_temperature / (2 * _STEP)])


def shell_corrections(
    atoms: Mapping[str, AverageAtom], counts: Mapping[str, float], terms_at: TermsAt, temperature: float
) -> dict[str, ShellCorrection]:
    """The correction of each element, for the solved `atoms` of a mixture with these `counts`.

    As the mixture is compressed or heated, its spheres change their sizes so that they keep one μ and fill the volume.
    The slopes include that.
    """
    slopes = np.array([_with_slopes(atom, terms_at, temperature) for atom in atoms.values()])
    energies, by_volume, mu_by_volume, by_temperature, mu_by_temperature = slopes.T
    volumes = np.array([counts[name] * atom.mesh.volumes.sum() for name, atom in atoms.items()])
    shares = volumes / mu_by_volume / np.sum(volumes / mu_by_volume)  # Each element's, of a change of the volume.
    # The change of each sphere's ln Ω with the whole's ln Ω, and with ln T.
    expanded = shares * volumes.sum() / volumes
    heated = (shares @ mu_by_temperature - mu_by_temperature) / mu_by_volume
    entropies, works = -(by_temperature + heated * by_volume) / temperature, -expanded * by_volume
    rows = np.column_stack([energies, entropies, works]).tolist()
    return {name: ShellCorrection(*row) for name, row in zip(atoms, rows, strict=True)}
