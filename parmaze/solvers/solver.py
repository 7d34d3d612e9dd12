"""What all methods share: a cold start, then predict, converge and record at every step."""

import math
from abc import ABC, abstractmethod

from parmaze.energy.functional import Functional
from parmaze.solvers.minimiser import Minimiser
from parmaze.solvers.options import Options
from parmaze.solvers.predictor import Extrapolation, Predictor, TimeSymmetric


class Solver(ABC):
    default_predictor: str | int = "auto"
    prefers_root = False
    """Whether it converges faster in √n than in n, in a cell that is not large."""
    first_steps = 1
    """How many densities come from a plain minimisation."""

    def __init__(self, functional: Functional, options: Options) -> None:
        self.functional, self.grid, self.options = functional, functional.grid, options
        self.state = Minimiser(functional, options)
        self.predictor: Predictor
        if options.predictor == "symmetric":
            self.predictor = TimeSymmetric(functional)
        else:
            adaptive = options.predictor == "auto"
            self.predictor = Extrapolation(
                functional, options.history if adaptive else int(options.predictor), adaptive
            )
        self.solved = 0
        """How many densities it has found."""
        self._connect()

    def _connect(self) -> None:
        """Rebuild what depends on the cell."""
        if isinstance(self.predictor, Extrapolation):
            self.predictor.inverse_stiffness = self.state.preconditioner.diagonal

    def follow_cell(self) -> None:
        self.state.follow_cell()
        self._connect()

    def solve(self) -> None:
        """Bring x to the minimum for the ions' present positions."""
        state = self.state
        if self.predictor.count:
            self.predictor.predict()
        if self.solved:
            state.begin()
        cold = not self.solved or state.energy == math.inf
        if cold:  # An extrapolation that crosses zero is dropped, never clipped.
            self.functional.variable.set_uniform(self.functional.x)
            self.predictor.count = 0
            state.begin()
        if cold or self.solved < self.first_steps:
            state.newton(0.1 * self.options.tolerance)
        else:
            self.converge()
        self.accept()
        self.predictor.record()
        self.solved += 1

    @abstractmethod
    def converge(self) -> None:
        """Iterate from the provisional density, at which `state` has been evaluated."""

    def accept(self) -> None:  # noqa: B027
        """Keep what the next step needs of `state`, which is evaluated at this step's density."""

    def resume(self, solved: int) -> None:
        """Go on from a stored x."""
        self.solved = solved
