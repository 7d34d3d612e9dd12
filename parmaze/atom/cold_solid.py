"""The energy of matter before a shock, from cold average atoms, and how far it may be off."""

from collections.abc import Mapping

from parmaze.atom.orbital_free import TermsAt, solve_atom
from parmaze.atom.plasma import solve_mixture
from parmaze.atom.shells import shell_corrections
from parmaze.units import EV, KELVIN

ROOM_TEMPERATURE = 300 * KELVIN
# A mixture's atoms share its volume as they do at this temperature. In a colder foam or gas, their chemical potentials
# hardly depend on their sizes, and have no common value.
_SHARING_TEMPERATURE = 2.0 * EV
# What a spherical atom with no spin may lack, in eV. In hydrogen it has −12.7 eV, and the molecular liquid −15.9 eV.
# The elements from boron to fluorine have the strongest bonds, up to diamond's 7.4 eV per atom. Noble gases have none.
_BONDS = {"H": 3.2} | dict.fromkeys(("B", "C", "N", "O", "F"), 8.0) | dict.fromkeys(("He", "Ne", "Ar", "Kr", "Xe"), 0.3)
# For all other elements, a usual cohesive energy. A sphere has part of a metal's, since its electrons reach its edge.
_USUAL_BOND = 3.0
# These elements form molecules, which a run's orbital-free functional does not bind either.
_MOLECULAR = ("H", "N", "O", "F", "Cl", "Br", "I")


def cold_energy(counts: Mapping[str, float], volume: float, terms_at: TermsAt, with_shells: bool) -> float:
    """The mean internal energy of average atoms in this volume at 300 K, with the ions' kinetic energy.

    Its zero is that of a run with the same terms and the same choice of shells.
    """
    total = 0.0
    for name, warm in solve_mixture(counts, volume, terms_at, _SHARING_TEMPERATURE).items():
        atom = solve_atom(warm.charge, warm.mesh.radius, terms_at, ROOM_TEMPERATURE, warm)
        total += counts[name] * (atom.free_energy + ROOM_TEMPERATURE * atom.entropy)
        if with_shells:
            shells = shell_corrections({name: atom}, {name: 1}, terms_at, ROOM_TEMPERATURE)[name]
            total += counts[name] * (shells.energy + ROOM_TEMPERATURE * shells.entropy)
    return total / sum(counts.values()) + 1.5 * ROOM_TEMPERATURE


def bond_uncertainty(counts: Mapping[str, float], of_a_run: bool = False) -> float:
    """How far the energy per atom of cold matter may be off.

    That of `cold_energy` has no chemical bonds at all. That of a run has a metal's, and lacks those of molecules.
    """
    unbound = [name for name in counts if name in _MOLECULAR or not of_a_run]
    return EV * sum(counts[name] * _BONDS.get(name, _USUAL_BOND) for name in unbound) / sum(counts.values())
