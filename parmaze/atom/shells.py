"""The shell correction: what a Kohn-Sham average atom has, and the orbital-free one lacks."""

import numpy as np

from parmaze.atom.kohn_sham import lowest_temperature, solve_shells
from parmaze.atom.orbital_free import AverageAtom, TermsAt, solve_atom
from parmaze.atom.radial_functional import local_parts


def shell_correction(atom: AverageAtom, terms_at: TermsAt, temperature: float) -> tuple[float, float, float]:
    """The Kohn-Sham atom's free energy, entropy and pressure, less the orbital-free one's.

    Each pressure is that of a uniform gas with the density of the sphere's edge. In cold, dense matter both atoms are
    solved at a slightly higher temperature, on which their difference hardly depends.
    """
    warm, radius = max(temperature, lowest_temperature(atom)), atom.mesh.radius
    smooth = solve_atom(atom.charge, radius, terms_at, warm, atom)
    shells = solve_shells(
        atom.charge, radius, lambda t: [term for term in terms_at(t) if term.name == "xc"], warm, smooth
    )
    edges = np.array([shells.density[-1], smooth.density[-1]])
    energies, potentials, _ = local_parts(terms_at(warm), edges)
    gain, pressures = shells.entropy - smooth.entropy, edges * potentials - energies
    return (
        shells.free_energy - smooth.free_energy + (warm - temperature) * gain,
        gain,
        float(pressures[0] - pressures[1]),
    )
