"""One density under minimisation: its energy, gradient and Hessian, and Newton's method on them."""

import math

import numpy as np

from parmaze.arrays import ReciprocalField
from parmaze.energy.functional import Functional
from parmaze.energy.hessian import Hessian
from parmaze.errors import RunError
from parmaze.grid.vectors import combine
from parmaze.solvers.conjugate_gradients import solve_linear
from parmaze.solvers.options import IterationLog, Options, max_sigma
from parmaze.solvers.preconditioner import best_preconditioner

_ROUND_OFF = 1e-12
_NEWTON_LIMIT, _NEWTON_PATIENCE, _INNER_LIMIT = 300, 6, 200
# No step changes x by more than this share of its norm.
_LONGEST_STEP = 0.3
# Newton's step leaves an error of about this times the square of the RMS residual in Hartree.
_NONLINEARITY = 3.0


class NotConverged(RunError):
    """A solve ended above its tolerance."""


class Diverged(NotConverged):
    """A solve ran away, or ended where no density can be."""


class Minimiser:
    def __init__(self, functional: Functional, options: Options) -> None:
        self.functional, self.grid, self.options = functional, functional.grid, options
        self.gradient = self.grid.new_reciprocal()
        self.hessian = Hessian(functional)
        self.preconditioner = best_preconditioner(functional, self.hessian)
        self.log: IterationLog | None = None
        self.energy = self.residual = self._first_energy = self._best = self._lowest = math.inf
        self.iterations = self.inner_iterations = self._stalled = 0
        self._measured = False
        self._size: float | None = None

    def follow_cell(self) -> None:
        self.preconditioner = best_preconditioner(self.functional, self.hessian)

    def begin(self) -> None:
        """Start a solve from the present x."""
        self.iterations = self.inner_iterations = self._stalled = 0
        self._best = self._lowest = math.inf
        self.evaluate()
        self._first_energy = self.energy

    @property
    def descent(self) -> float:
        """How far this solve has lowered the energy."""
        return self._first_energy - self.energy

    @property
    def resolution(self) -> float:
        """Energies closer than this cannot be told apart. Its terms can cancel, so the total is no measure."""
        return _ROUND_OFF * (abs(self.energy) + self.functional.ions.electrons)

    def evaluate(self) -> float:
        """Constrain x and evaluate there. Returns the factor by which x was scaled."""
        scale = self.functional.constrain()
        self.energy = self.functional.evaluate(self.gradient, self.hessian)
        self._measured, self._size = False, None
        return scale

    @property
    def gradient_size(self) -> float:
        """The gradient's RMS over space."""
        if self._size is None:
            self._size = math.sqrt(self.grid.dot(self.gradient, self.gradient))
        return self._size

    @property
    def rms_potential(self) -> float:
        """The RMS of δE/δn − μ. With x = √n the mean is weighted by n, so that vacuum does not count."""
        return self.gradient_size / self.functional.variable.uniform_slope

    def measure(self) -> float:
        """The residual at the last evaluation, in the user's norm."""
        if not self._measured:
            if not self.energy < math.inf:
                self.residual = math.inf
            elif self.options.norm == "max-sigma":
                self.residual = max_sigma(self.functional, self.gradient)
            else:
                self.residual = self.rms_potential
            self._measured = True
        return self.residual

    def converged(self, limit: int, patience: int, advice: str = "") -> bool:
        """Judge the present iterate, once an iteration. Raises if the solve is getting nowhere."""
        options = self.options
        self.measure()
        if self.log is not None:
            self.log(self.iterations, 0, self.residual)
        if self.residual <= options.tolerance:
            return True
        failure = f"the density did not converge to {options.norm} < {options.tolerance:g}"
        if not self.residual < 1e6 * self._best:
            raise (NotConverged if advice else Diverged)(f"{failure}: the iteration diverged{advice}")
        downhill = self.energy < self._lowest - 100 * self.resolution
        self._stalled = 0 if downhill or self.residual < 0.9 * self._best else self._stalled + 1
        self._best = self.residual if not self._stalled and self.residual < self._best else self._best
        self._lowest = min(self._lowest, self.energy)
        if self._stalled > patience:
            raise NotConverged(
                f"{failure}: it stagnates at {self._best:.1e}, so solver.tolerance = {3 * self._best:.0e} "
                f"can be reached{advice}"
            )
        if self.iterations >= limit:
            raise NotConverged(
                f"{failure} in {limit} iterations (solver.max_iterations): it reached {self.residual:.1e}{advice}"
            )
        self.iterations += 1
        return False

    def count_inner(self, iteration: int, _: float, reduction: float) -> None:
        self.inner_iterations += 1
        if self.log is not None:
            self.log(self.iterations, iteration, self.residual * reduction)

    def newton(self, goal: float, limit: int | None = None) -> None:
        """Iterate to the tolerance. Each linear solve aims at `goal`, or as near as its step can get."""
        while not self.converged(limit or _NEWTON_LIMIT, _NEWTON_PATIENCE):
            useful = min(0.3, _NONLINEARITY * self.rms_potential)
            with self.grid.workspace as work:
                step = work.reciprocal(np.float32)
                solve_linear(
                    self.grid,
                    self.hessian.apply,
                    self.preconditioner,
                    self.gradient,
                    self.gradient_size,
                    step,
                    min(0.5, max(useful, goal / self.residual)),
                    _INNER_LIMIT,
                    self.count_inner,
                    relax=useful < 1e-2,
                )
                self.descend(step)

    def descend(self, step: ReciprocalField) -> None:
        """Move along `step`, halving it until the density is positive and the energy has not risen."""
        x, variable, ceiling = self.functional.x, self.functional.variable, self.energy + self.resolution
        size = math.sqrt(self.grid.dot(step, step)) / variable.mean_density**variable.power
        length = min(1.0, _LONGEST_STEP / size) if size > 0 else 1.0
        combine(x, 1.0, length, step)
        for _ in range(30):
            scale = self.evaluate()
            if self.energy <= ceiling:
                return
            length /= 2
            combine(x, 1 / scale, -length, step)
        self.evaluate()

    def correct(self, reduction: float, limit: int) -> None:
        """Take one Newton step without evaluating after it.

        `functional.density`, from which the forces come, follows the step.
        """
        functional = self.functional
        with self.grid.workspace as work:
            step = work.reciprocal(np.float32)
            change = work.reciprocal(np.float32) if functional.variable.root else None

            def follow(iteration: int, length: float, reached: float) -> None:
                self.count_inner(iteration, length, reached)
                if change is not None:
                    combine(functional.density, 1.0, length, change)

            def product(p: ReciprocalField, out: ReciprocalField) -> None:
                self.hessian.apply(p, out, change)

            gradient, size = self.gradient, self.gradient_size
            if solve_linear(
                self.grid, product, self.preconditioner, gradient, size, step, reduction, limit, follow, True
            ):
                combine(functional.x, 1.0, 1.0, step)
