"""The energy of the solid before a shock, from cold average atoms."""

from collections.abc import Mapping

from parmaze.atom.plasma import solve_mixture
from parmaze.atom.shells import shell_correction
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

    total = 0.0
    for name, atom in solve_mixture(counts, volume, terms_at, _COLD).items():
        energy, entropy, _ = shell_correction(atom, terms_at, _COLD)
        total += counts[name] * (atom.free_energy + energy + _COLD * (atom.entropy + entropy))
    return total / sum(counts.values())
