"""Niklasson's extended-Lagrangian dynamics with dissipation (arXiv:1705.10845). It never iterates to a tolerance.

An auxiliary density a moves by `TimeSymmetric`. The shadow functional is the energy linearised about
a, but for a fixed quadratic part ½(x − a)M⁻¹(x − a). Its minimum is q = a − Mg, with g the gradient
at a, and its value there is the shadow energy U = E[a] − ½ g·Mg. The forces are exactly −∂U/∂R.

a is pulled towards the true minimum by a low-rank kernel: a few Krylov steps on Hδ = −g.
"""

import numpy as np

from parmaze.energy.evaluator import BytesPerPoint, Representation
from parmaze.energy.functional import Functional
from parmaze.functionals.term_types import DENSITY
from parmaze.grid.vectors import combine
from parmaze.solvers.iterate import NotConverged
from parmaze.solvers.newton import minimise
from parmaze.solvers.options import Options
from parmaze.solvers.predictors.time_symmetric import TimeSymmetric
from parmaze.solvers.solver import Solver

_KERNEL_ACCURACY, _KERNEL_RANK = 0.3, 8
# Hartree per electron. A shadow energy this far from the density's own has left the minimum.
_LOST = 1e-4


class ExtendedLagrangian(Solver):
    """One evaluation and a few Hessian products per step. The first steps, which fill the history, are solved by
    Newton.
    """

    default_predictor = "symmetric"
    prefers_root = shadow_energy = True
    first_steps = len(TimeSymmetric.C)

    def __init__(self, functional: Functional, options: Options) -> None:
        super().__init__(functional, options)
        functional.density = self.grid.new_reciprocal()  # The forces come from q, which is not x.

    @classmethod
    def choose_predictor(cls, asked: str | int | None) -> str | int:
        return cls.default_predictor

    @classmethod
    def bytes_per_point(
        cls, functional: BytesPerPoint, representation: Representation, options: Options
    ) -> tuple[float, float]:
        kept, work = super().bytes_per_point(functional, representation, options)
        return kept + 8 * (not representation.root), work + 4

    def converge(self) -> None:
        iterate, functional, grid = self.iterate, self.functional, self.grid
        if not (isinstance(self.predictor, TimeSymmetric) and self.predictor.ready):
            minimise(iterate, 0.1 * self.options.tolerance)
            return
        residual = iterate.residual
        if iterate.log is not None:
            iterate.log(0, 0, residual)
        with grid.workspace as work:
            step, z = work.reciprocal(np.float32), work.reciprocal(np.float32)
            iterate.precondition(z)
            combine(z, 0.0, -1.0, z)
            lowering = -grid.volume * grid.dot(iterate.gradient, z) / 2
            if not lowering < _LOST * functional.ions.electrons:
                raise NotConverged(
                    "xl-bomd has lost the minimum; shorten dynamics.timestep, or use newton", by_itself=False
                )
            iterate.energy -= lowering
            if functional.variable.root:  # δn = 2 a δx
                with work:
                    change = grid.to_real(z, work.real(np.float32))
                    change *= iterate.hessian.power_derivatives[DENSITY]
                    grid.to_reciprocal(change, z)
            combine(functional.density, 1.0, 1.0, z)
            iterate.solve_linear(iterate.product, step, _KERNEL_ACCURACY, _KERNEL_RANK)
            combine(functional.x, 1.0, 1.0, step)
