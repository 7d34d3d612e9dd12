"""What all solvers share: a cold start, and then at every step predict, converge and record."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parmaze.energy.evaluator import BytesPerPoint, Representation
from parmaze.energy.functional import Functional
from parmaze.numerics.arrays import Array
from parmaze.solvers.conjugate_gradients import linear_solve_bytes
from parmaze.solvers.first_guess import first_guess
from parmaze.solvers.iterate import Iterate
from parmaze.solvers.model import Model
from parmaze.solvers.newton import NEWTON_LIMIT, minimise
from parmaze.solvers.options import SOFTEST, Options
from parmaze.solvers.preconditioner import best_preconditioner, preconditioner_bytes, stiffness
from parmaze.solvers.predictors.catalogue import make_predictor
from parmaze.solvers.predictors.predictor import RespondingPredictor

# At this density a hot gas is classical, and a cold one has no stiffness.
_THIN = 1e-15


class Solver(ABC):
    """One method of finding the density at each step. A method states its properties below, and defines `converge`."""

    keys: tuple[str, ...] = ()
    """The keys of [solver] that it reads, beyond those that all solvers do."""
    default_predictor: str | int = "auto"
    """As `solver.predictor` names it."""
    prefers_root = False
    """Whether it converges faster in √n than in n, in a cell that is not large."""
    supports_root = True
    """Whether it can move √n at all."""
    by_newton = False
    """Whether every step is solved by Newton's method. If such a solve stalls in n, it goes on in √n."""
    shadow_energy = False
    """Whether its energy only shadows the Born-Oppenheimer one, so that a run cannot switch to it or from it."""
    first_steps = 1
    """How many densities come from a plain minimisation."""

    def __init__(self, functional: Functional, options: Options) -> None:
        self.functional, self.grid, self.options = functional, functional.grid, options
        self.iterate = Iterate(functional, options)
        self.predictor = make_predictor(functional, options)
        self.solved = 0
        """How many densities it has found."""
        self._jumped = False
        self.cell = self.grid.cell
        """The one for which the preconditioner and the predictor were made."""
        self._connect()

    @classmethod
    def choose_predictor(cls, asked: str | int | None) -> str | int:
        """The predictor that it uses, given that of the input."""
        return asked or cls.default_predictor

    @classmethod
    def check(cls, model: Model, kinetic: str) -> None:
        """Raise an InputError if it cannot solve this model, whose kinetic functional is called `kinetic`."""
        return None

    @classmethod
    def bytes_per_point(
        cls, functional: BytesPerPoint, representation: Representation, options: Options
    ) -> tuple[float, float]:
        """The bytes per grid point that it keeps beside its predictor, and the most that it takes as work arrays."""
        root = representation.root
        by_sigma = 24 if options.norm == "max-sigma" and root else 0  # Three fields, to turn δE/δ√n into δE/δn.
        step, gradient = 4, 8
        work = step + max(functional.evaluation + by_sigma, linear_solve_bytes(root, functional.product))
        kept = gradient + functional.hessian + preconditioner_bytes(root, representation.vacuum)
        return kept, work

    @property
    def density(self) -> float:
        """The mean electron density of the matter in `cell`, not counting vacuum."""
        return self.functional.ions.electrons / abs(float(np.linalg.det(self.cell))) / self.options.filled

    def _connect(self) -> None:
        """Rebuild what depends on `cell`."""
        functional, iterate, n, soft = self.functional, self.iterate, self.density, math.inf
        if self.options.soft_long_waves and functional.variable.root:
            soft = (SOFTEST if functional.vacuum else self.options.aims.softness) * iterate.local_stiffness(n)
            temperature = iterate.local_pressure_slope(_THIN)
            functional.long_waves.choose(self.cell, soft, partial(stiffness, functional, n, math.inf), n, temperature)
            soft = soft if functional.long_waves.any else math.inf
        iterate.preconditioner = best_preconditioner(
            functional, iterate.hessian, self.cell, n, self.options.extremes, soft
        )
        if isinstance(self.predictor, RespondingPredictor):
            self.predictor.connect(iterate.preconditioner.diagonal, self.cell, self.density)

    def _move_to(self, cell: Array) -> None:
        self.cell = cell
        self._connect()

    def retune(self) -> None:
        """Make the preconditioner and the predictor anew, for the present cell and terms."""
        self._move_to(self.grid.cell)
        self.predictor.forget()

    def set_tolerance(self, tolerance: float) -> None:
        self.options = self.iterate.options = replace(self.options, tolerance=tolerance)

    def expect_jump(self) -> None:
        """The next density is not a time step from the last one, so the history is dropped and Newton finds it."""
        self.predictor.count, self._jumped = 0, True

    def memory(self) -> dict[str, Any]:
        """What a restart needs beside x and the predictor's fields."""
        memory, waves = self.predictor.memory() | {"cell": self.cell.tolist()}, self.functional.long_waves
        memory["shift"] = self.iterate.hessian.shift  # It steers the round-off of the next gradient.
        if waves.any:
            memory["long_waves"] = waves.gathered(np.vstack([waves.offset, self.predictor.offsets]))
        return memory

    def recall(self, memory: dict[str, Any]) -> None:
        self.predictor.recall(memory)
        self.iterate.hessian.shift = memory.get("shift", 0.0)
        self._move_to(np.array(memory.get("cell", self.grid.cell)))
        if (waves := self.functional.long_waves).any:
            rows = waves.own_part(memory.get("long_waves", []))
            if rows is None or len(rows) != 1 + len(self.predictor.offsets):
                self.predictor.count = 0
            else:
                waves.offset, self.predictor.offsets = rows[0].copy(), rows[1:]

    def solve(self) -> None:
        """Bring x to the minimum for the ions' present positions."""
        iterate = self.iterate
        if self.predictor.count:
            self.predictor.predict()
        if self.solved:
            iterate.begin(simplified=True)
        cold = not self.solved or iterate.energy == math.inf
        if cold:  # An extrapolation that crosses zero is dropped, never clipped.
            self.predictor.count = 0
            self.functional.long_waves.offset *= 0
            first_guess(iterate, self.density)
        if cold or self._jumped or self.solved < self.first_steps:
            limit = self.options.cold_iterations or max(NEWTON_LIMIT, self.options.max_iterations or 0)
            iterate.options = replace(self.options, tolerance=self.options.aims.first * self.options.tolerance)
            try:
                minimise(iterate, 0.1 * iterate.options.tolerance, limit)
            finally:
                iterate.options = self.options
            self._jumped = False
        else:
            self.converge()
        if self.by_newton:  # The other methods keep fields that depend on the sign of x.
            iterate.make_positive()
        self.functional.long_waves.symmetrise()
        self.accept()
        self.predictor.record()
        self.solved += 1

    @abstractmethod
    def converge(self) -> None:
        """Iterate from the predicted density, at which `iterate` has been evaluated."""

    def accept(self) -> None:  # noqa: B027
        """Keep whatever the next step needs of `iterate`, which is evaluated at this step's density."""

    def resume(self, solved: int) -> None:
        """Go on from a stored x."""
        self.solved = solved
