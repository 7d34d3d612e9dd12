"""All that defines a surface and how it is computed, with nothing left to be chosen."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from parmaze.functionals.term_types import Term
from parmaze.grid.grid import Grid
from parmaze.ions.ewald import ACCURACY
from parmaze.numerics.arrays import Array, RealField, Shape
from parmaze.potentials.filter import filtered
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.solvers.correction import Correction
from parmaze.solvers.options import Options


class External(Protocol):
    """A potential on the electrons, beside that of the ions."""

    fingerprint: list[float]

    def on(self, grid: Grid) -> RealField:
        """Its values on this rank's block. Collective."""

    def warnings(self, shape: Shape) -> Iterator[str]:
        """Says what a grid of this shape would leave out of it. Only the root rank may call this."""


@dataclass(frozen=True)
class Model:
    """The physics and the numerical choices of one Born-Oppenheimer surface. `setup/choose_model.py` makes it from the
    input.
    """

    counts: Mapping[str, int]
    """The atoms of each element."""
    numbers: Array
    """The atomic numbers of this rank's own atoms."""
    pseudopotentials: Mapping[str, Pseudopotential]
    terms_at: Callable[[float], Sequence[Term]]
    """From the electrons' k_B T."""
    shape: Shape
    temperature: float = 0.0
    """The electrons' first."""
    method: str = "newton"
    options: Options = field(default_factory=Options)
    variable: str = "sqrt-density"
    may_take_root: bool = False
    """Whether a solve that fails in n may go on in √n."""
    vacuum: bool = False
    structure_factor: str = "exact"
    decomposition: str = "auto"
    transpose: str = "auto"
    planning: str = "estimate"
    low_memory: bool = False
    """Whether to save memory by looking kernels up at each use."""
    corrections: tuple[Correction, ...] = ()
    external: External | None = None
    free_nyquist: bool = False
    """Whether the density may have waves on the Nyquist planes even without von Weizsäcker's term.

    Removing those waves spreads a change at one point along whole lines of the grid. In a plasma that couples the dense
    cores to the thin gas between them, and a solve can take three times the iterations.
    """
    ewald_accuracy: float = ACCURACY
    advice: str = ""
    """What to tell the user if a solve runs away."""

    @property
    def terms(self) -> Sequence[Term]:
        return self.terms_at(self.temperature)

    @property
    def largest_q(self) -> float:
        """The end of the shortest table of a potential."""
        return min(potential.largest_q for potential in self.pseudopotentials.values())

    def on_grid(self, shape: Shape, edge: float) -> "Model":
        """The model on this grid, with its potentials filtered to end at the wave number `edge`, unless that is 0."""
        potentials = {name: filtered(own, edge) if edge else own for name, own in self.pseudopotentials.items()}
        return replace(self, shape=shape, pseudopotentials=potentials)
