"""The density that a solver is improving, with its energy, gradient and Hessian, and the test of its convergence."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parmaze.energy.functional import Functional
from parmaze.errors import RunError
from parmaze.functionals.term_types import DENSITY, Local
from parmaze.grid.vectors import combine
from parmaze.numerics.arrays import Array, ReciprocalField
from parmaze.solvers.conjugate_gradients import Operator, Solution, solve_linear
from parmaze.solvers.options import IterationLog, Options, max_sigma
from parmaze.solvers.preconditioner import Preconditioner

# The relative round-off of an energy that is summed over a grid, in each precision.
_ROUND_OFF: dict[type, float] = {np.float64: 1e-12, np.float32: 1e-7}
# In Hartree. It is that of the thinnest metals.
_LEAST_SCALE = 0.04


class NotConverged(RunError):
    """A solve ended above its tolerance."""

    def __init__(self, message: str, by_itself: bool = True) -> None:
        """`by_itself` is False where a limit, a factor or a time step of the user's may be the cause."""
        super().__init__(message)
        self.by_itself = by_itself

    @property
    def without_tolerance(self) -> str:
        """The message, less its advice to settle for what was reached."""
        return str(self).partition(", so solver.tolerance")[0]


class Diverged(NotConverged):
    """A solve ran away, or ended where no density can be."""


class Collapsed(NotConverged):
    """A nonlocal functional has no minimum at these positions, so only another functional can go on."""


class Iterate:
    """What is known at the functional's present x, and how the present solve has gone so far."""

    def __init__(self, functional: Functional, options: Options) -> None:
        self.functional, self.grid, self.options = functional, functional.grid, options
        self.divisible_gradient = self.grid.new_divisible()
        self.gradient = self.divisible_gradient.whole
        """Each linear solve overwrites it."""
        self.hessian = functional.new_hessian()
        self.preconditioner: Preconditioner
        self.log: IterationLog | None = None
        self.wants_strain = False
        self.strain: Array | None = None
        """This block's dE/dε, if it is wanted and the last evaluation passed the tolerance."""
        self.energy = self.residual = self.gradient_size = self._first_energy = self._best = self._lowest = math.inf
        self.iterations = self.inner_iterations = self._stalled = 0
        self.truncated = False
        """Whether this solve's Hessian products may be truncated. An iteration without progress ends that, since along
        a very soft direction the truncation's error can exceed the curvature, and Newton's steps then overshoot.
        """
        self._scale: tuple[object, float] = None, 0.0

    def product(self, p: ReciprocalField, out: ReciprocalField, density_change: ReciprocalField | None = None) -> None:
        """out = H p, with the Hessian of the last evaluation."""
        self.functional.apply(self.hessian, p, out, density_change, self.truncated)

    def precondition(self, out: ReciprocalField) -> None:
        """out = M·gradient, less the part that would change the number of electrons."""
        functional = self.functional
        with self.grid.workspace as work:
            given, result = work.reciprocal(np.float32), work.reciprocal(np.float32)
            combine(given, 0.0, 1 / (self.gradient_size or 1), self.gradient)
            self.preconditioner.apply(given, result)
            combine(out, 0.0, self.gradient_size, result)
            if functional.variable.root:
                combine(given, 0.0, 1.0, functional.x)
                self.preconditioner.apply(given, result)
                combine(out, 1.0, -self.grid.dot(out, functional.x) / self.grid.dot(result, functional.x), result)

    def begin(self, simplified: bool = False) -> None:
        """Start a solve from the present x. Its first step may have a `simplified` Hessian."""
        self.iterations = self.inner_iterations = self._stalled = 0
        self._best = self._lowest = math.inf
        self.truncated = False
        self.functional.constrain()
        self.evaluate_unconstrained(simplified)
        self._first_energy = self.energy

    @property
    def descent(self) -> float:
        """How far this solve has lowered the energy."""
        return self._first_energy - self.energy

    @property
    def resolution(self) -> float:
        """Energies closer than this cannot be told apart. Its terms can cancel, so the total is no measure."""
        return _ROUND_OFF[self.grid.precision] * (abs(self.energy) + self.functional.ions.electrons)

    def evaluate(self) -> float:
        """Constrain x and evaluate there. Returns the factor by which x was scaled."""
        scale = self.functional.constrain()
        self.evaluate_unconstrained()
        return scale

    def evaluate_unconstrained(self, simplified: bool = False) -> float:
        """Evaluate at x as it is. Returns the relative excess of electrons that it had."""
        self.hessian.simplified = simplified and self.functional.can_simplify
        with self.functional.evaluation(self.gradient, self.hessian) as found:
            self.energy, self.gradient_size, self.residual = found.energy, found.size, math.inf
            if self.energy < math.inf:
                by_sigma = self.options.norm == "max-sigma"
                self.residual = max_sigma(self.functional, self.gradient) if by_sigma else self.rms_potential
            self.strain = found.strain() if self.wants_strain and self.residual <= self.options.tolerance else None
        return found.excess

    def step_without_evaluation(self, step: ReciprocalField, solution: Solution) -> None:
        """Take this Newton step, with the energy and the residual that its linear solve predicts.

        The energy's error is of third order in the step. That of the stress would be of first, so it is dropped.
        """
        combine(self.functional.x, 1.0, 1.0, step)
        self.functional.constrain()
        self.functional.update_density()
        self.energy -= self.grid.volume * (solution.descent - solution.retargeting.value[1])
        self.residual *= solution.reduction
        self.strain = None

    def make_positive(self) -> None:
        """Replace x by |x| in a plasma without von Weizsäcker's term, where the energy depends only on n = x².

        There a solve may end with either sign of x at a grid point. A predictor would average the two signs to a
        density near zero, where the Hessian is not positive. The FFTs are skipped if x is positive everywhere.
        """
        functional, grid = self.functional, self.grid
        if not functional.variable.root or functional.vw_weight or functional.empty_nyquist:
            return
        twice_x = self.hessian.power_derivatives[DENSITY]
        if grid.comm.sum(float(twice_x.min() < 0))[0]:
            with grid.workspace as work:
                x = grid.to_real(functional.x, work.real())
                grid.to_reciprocal(np.abs(x, out=x), functional.x)

    @property
    def rms_potential(self) -> float:
        """The RMS of δE/δn − μ. With x = √n the mean is weighted by n, so that vacuum does not count."""
        return math.hypot(self.gradient_size / self.functional.variable.uniform_slope, self.functional.long_waves.error)

    def local_pressure_slope(self, n: float) -> float:
        """dP/dn = n dμ/dn of the uniform gas's local kinetic terms. In a classical gas it is k_B T."""
        local = (term for term in self.functional.terms if isinstance(term, Local) and not term.sees_core)
        return n * sum(float(term.uniform_hessian(np.zeros(1), n)[0]) for term in local)

    def local_stiffness(self, n: float) -> float:
        """dμ/dn of those terms, or that of the thinnest metals if it is less."""
        return max(self.local_pressure_slope(n), _LEAST_SCALE) / n

    @property
    def energy_scale(self) -> float:
        """n dμ/dn of the uniform gas's local terms. A potential of this size changes the density entirely."""
        functional, n = self.functional, self.functional.variable.mean_density / self.options.filled
        if functional.terms is not self._scale[0]:
            self._scale = functional.terms, n * self.local_stiffness(n)
        return self._scale[1]

    def converged(self, limit: int, patience: int, advice: str = "") -> bool:
        """Whether the tolerance is met. Call it once per iteration, which it counts.

        It raises `NotConverged` after `limit` iterations, or after `patience` of them without progress. `advice` is
        added to that message.
        """
        options = self.options
        if self.log is not None:
            self.log(self.iterations, 0, self.residual)
        if self.residual <= options.tolerance:
            return True
        failure = f"the density did not converge to {options.norm} < {options.tolerance:g}"
        if not self.residual < 1e6 * self._best:
            kind = NotConverged if advice else Diverged
            raise kind(f"{failure}: the iteration diverged{advice}", by_itself=not advice)
        downhill = self.energy < self._lowest - 100 * self.resolution
        self._stalled = 0 if downhill or self.residual < 0.9 * self._best else self._stalled + 1
        self.truncated = self.truncated and not self._stalled
        self._best = self.residual if not self._stalled and self.residual < self._best else self._best
        self._lowest = min(self._lowest, self.energy)
        if self._stalled > patience:
            error = NotConverged(
                f"{failure}: it stagnates at {self._best:.1e}, so solver.tolerance = {3 * self._best:.0e} "
                f"can be reached{advice}"
            )
        elif self.iterations >= limit:
            error = NotConverged(
                f"{failure} in {limit} iterations (solver.max_iterations): it reached {self.residual:.1e}{advice}"
            )
        else:
            self.iterations += 1
            return False
        error.by_itself = not (advice or options.max_iterations)
        raise error

    def count_inner(self, iteration: int, length: float, reduction: float) -> None:
        self.inner_iterations += 1
        self.functional.long_waves.follow(length)
        if self.log is not None:
            self.log(self.iterations, iteration, self.residual * reduction)

    def solve_linear(
        self,
        operator: Operator,
        step: ReciprocalField,
        reduction: float,
        limit: int,
        after: Callable[[int, float, float], None] | None = None,
        **options: Any,
    ) -> Solution:
        """Solve operator(step) = −gradient with this iterate's preconditioner. It overwrites the gradient."""
        gradient, size, after = self.divisible_gradient, self.gradient_size, after or self.count_inner
        functional = self.functional
        solution = solve_linear(
            functional, operator, self.preconditioner, gradient, size, step, reduction, limit, after, **options
        )
        if functional.long_waves.any and solution.positive:
            rises = functional.long_waves.retarget(step, solution.relaxation, functional.variable.uniform_slope)
            return solution._replace(retargeting=rises)
        return solution
