"""The default solver: the MaZe constraint σ = 0, solved without its Lagrange multipliers γ.

The Hessian Σ is Hermitian, and positive at a minimum. So SHAKE's displacement δ = Σ†γ follows directly from Σδ = −σ,
which is Newton's step. That system has the square root of the condition number of SHAKE's matrix J = ΣΣ†. The
constrained trajectory is the same.
"""

from parmaze.solvers.newton import correct, correct_force_density, minimise
from parmaze.solvers.predictors.time_symmetric import TimeSymmetric
from parmaze.solvers.solver import Solver

# Extrapolation amplifies what error a density has left. Where a prediction lands near, correcting each density to
# _POLISH tolerances lets the next prediction pass as it is, which saves more than the correction costs.
_POLISH, _POLISH_LIMIT = 0.05, 8
# Otherwise the forces want a density within _ENOUGH tolerances, and a `correct_force_density` if that can help.
_ENOUGH, _ENOUGH_IN_VACUUM = 0.3, 0.1


class Newton(Solver):
    """Newton's method to the tolerance, and then one cheap correction for the forces and the next prediction."""

    prefers_root = by_newton = True

    def converge(self) -> None:
        iterate, tolerance, vacuum = self.iterate, self.options.tolerance, self.functional.vacuum
        iterate.truncated = True  # A predicted density is near its minimum, where cheaper steps serve as well.
        aims = self.options.aims
        smooth = iterate.residual < aims.polish_within * tolerance
        aim = _POLISH if smooth else aims.linear
        if not minimise(iterate, aim * tolerance, self.options.max_iterations, aims.unevaluated * tolerance):
            return
        enough = _ENOUGH_IN_VACUUM if vacuum else _ENOUGH
        wanted = (_POLISH if smooth else enough) * tolerance
        if isinstance(self.predictor, TimeSymmetric):
            if iterate.iterations == 0:  # Without a correction, nothing would tie the guess to the minimum.
                correct(iterate, _POLISH, _POLISH_LIMIT)
        elif iterate.residual > wanted:
            correct(iterate, wanted / iterate.residual, _POLISH_LIMIT)
        elif self.options.like_uniform_gas and not smooth:
            correct_force_density(iterate)
