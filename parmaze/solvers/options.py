"""What every solver is given, and the paper's measure of convergence."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from parmaze.energy.functional import Functional
from parmaze.grid.vectors import largest_square
from parmaze.numerics.arrays import ReciprocalField

NORMS = ("rms-potential", "max-sigma")
# The `softness` of a loose solve, and of any with vacuum, where the target's moves need that many waves.
SOFTEST = 4.0


class Aims(NamedTuple):
    """How far Newton's method takes each linear solve. The defaults serve a tight solve."""

    linear: float = 1.0
    """In tolerances. The tolerance itself is enough, since the last relaxation gains about threefold more."""
    first: float = 1.0
    """In tolerances: where a solve without a prediction ends. It is left with more error in its soft modes."""
    polish_within: float = 30.0
    """In tolerances. A prediction that lands so near is corrected until the next one can pass as it is."""
    unevaluated: float = 0.0
    """In tolerances: the aim of a last step that goes without an evaluation. Zero if each is evaluated."""
    relax_below: float = 1e-2
    """A linear solve ends with a relaxation if Newton's step can cut the residual by this factor."""
    nonlinearity: float = 0.0
    """The residual that an exact step leaves, over its square before and times `Iterate.energy_scale`.
    Zero stands for a safe bound.
    """
    softness: float = 15.0
    """V_s of `energy/long_waves.py`, over the local terms' stiffness. With less, a linear solve is quicker, but the
    target moves more slowly.
    """


@dataclass(frozen=True)
class Options:
    """The input's [solver] section, with nothing left to be chosen."""

    norm: str = "rms-potential"
    tolerance: float = 1e-8
    predictor: str | int = "auto"
    history: int = 8
    max_iterations: int | None = None
    omega: float | None = None
    diagonal: str = "exact"
    filled: float = 1.0
    """The fraction of the cell that is not vacuum."""
    extremes: tuple[float, float] | None = None
    """The least and the greatest density over the mean, for the preconditioner, if they are known."""
    like_uniform_gas: bool = True
    """False where part of the density is thin, as in vacuum or between a plasma's cores."""
    nonconvex: bool = False
    """Whether the functional has many close minima."""
    aims: Aims = Aims()  # noqa: RUF009
    rough_hessian: bool = False
    """Whether the Hessian may leave out or simplify small terms, to spare FFTs."""
    precision: type = np.float64
    """That of an evaluation of the energy and the forces. Single precision serves a loose solve."""
    soft_long_waves: bool = False
    """Whether Hartree's term is made soft at a large cell's longest waves, as `energy/long_waves.py` describes."""
    cold_iterations: int | None = None
    """For a solve that is not worth Newton's usual patience."""

    def loosened(self) -> "Options":
        """These options for a loose solve, whose steps are too long for a prediction ever to pass as it is.

        It aims below the tolerance, since a miss would cost another evaluation, and lower still where no correction
        follows. The nonlinearities are those that give the fewest FFTs.
        """
        nonlinearity = 0.08 if self.like_uniform_gas else 0.8
        aims = Aims(
            linear=0.5, polish_within=0.0, unevaluated=0.3, relax_below=1.0, nonlinearity=nonlinearity, softness=SOFTEST
        )
        return replace(self, aims=aims, rough_hessian=True)


IterationLog = Callable[[int, int, float], None]
"""Takes the outer iteration, the inner one or zero, and the residual."""


def max_sigma(functional: Functional, gradient: ReciprocalField) -> float:
    """The paper's max_G |∂E/∂n_G*|, whichever variable moves."""
    grid = functional.grid
    with grid.workspace as work:
        potential = functional.variable.potential(gradient, functional.x, work.reciprocal())
        return grid.volume * math.sqrt(grid.comm.max(largest_square(potential))[0])
