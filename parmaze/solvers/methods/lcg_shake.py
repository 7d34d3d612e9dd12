"""LCG-SHAKE (section III B of the MaZe paper): linear conjugate gradients on J = Σ(t)Σ(t)†."""

import numpy as np

from parmaze.energy.evaluator import BytesPerPoint, Representation
from parmaze.numerics.arrays import ReciprocalField
from parmaze.solvers.conjugate_gradients import linear_solve_bytes, solve_linear
from parmaze.solvers.methods.shake import Shake
from parmaze.solvers.options import Options
from parmaze.solvers.preconditioner import Preconditioner

# Σ(t) differs from Σ(t + h) by about this, so a finer linear solve gains nothing.
_USEFUL_REDUCTION = 1e-3
_INNER_LIMIT = 2000


class LcgShake(Shake):
    """SHAKE with that J, preconditioned by its analytic diagonal."""

    default_omega, limit, patience = 1.0, 100, 6

    @classmethod
    def bytes_per_point(
        cls, functional: BytesPerPoint, representation: Representation, options: Options
    ) -> tuple[float, float]:
        kept, work = super().bytes_per_point(functional, representation, options)
        return kept + 2, max(work, 12 + linear_solve_bytes(representation.root, functional.product))

    def _connect(self) -> None:
        super()._connect()
        root = self.functional.variable.root  # The analytic diagonal is that of n.
        diagonal = self.iterate.preconditioner.diagonal**2 if root else self.inverse_analytic_diagonal()
        self._preconditioner = Preconditioner(self.functional, diagonal)

    def _jacobian(self, gamma: ReciprocalField, out: ReciprocalField) -> None:
        with self.grid.workspace as work:
            displacement = work.reciprocal(np.float32)
            self.constraint_force(gamma, displacement)
            self.functional.apply(self.previous, displacement, out)

    def multipliers(self, gamma: ReciprocalField) -> None:
        iterate = self.iterate
        reduction = min(0.1, max(_USEFUL_REDUCTION, 0.3 * self.options.tolerance / iterate.residual))
        solve_linear(
            self.functional,
            self._jacobian,
            self._preconditioner,
            iterate.divisible_gradient,
            iterate.gradient_size,
            gamma,
            reduction,
            _INNER_LIMIT,
            iterate.count_inner,
        )
