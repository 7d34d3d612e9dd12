"""The energy of the solid before a shock, from cold average atoms."""

from collections.abc import Mapping

from parmaze.atom.plasma import solve_mixture
from parmaze.atom.shells import shell_corrections
from parmaze.functionals.catalogue import make_terms
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.functionals.term_types import Term

# In Hartree. An atom's thermal energy is then a few tenths of an eV, which a shock to 10 eV does not notice.
_COLD = 0.02


def cold_energy(counts: Mapping[str, float], volume: float) -> float:
    """The mean energy of Kohn-Sham average atoms in this volume, nearly at 0 K.

    It stands for the solid before a shock.
    """

    def terms_at(temperature: float) -> list[Term]:
        return make_terms(("tfvw",), ("lda",), FunctionalInput({"vw_weight": 0.2}, temperature=temperature))

    total, atoms = 0.0, solve_mixture(counts, volume, terms_at, _COLD)
    for name, (energy, entropy, _) in shell_corrections(atoms, counts, terms_at, _COLD).items():
        atom = atoms[name]
        total += counts[name] * (atom.free_energy + energy + _COLD * (atom.entropy + entropy))
    return total / sum(counts.values())
