"""MaZe without the multipliers.

Σ is Hermitian and positive at a minimum, so SHAKE's displacement δ = Σ†γ follows from Σδ = −σ, at the
square root of the condition number of J = ΣΣ†. The constrained trajectory is the same.
"""

from parmaze.solvers.predictor import TimeSymmetric
from parmaze.solvers.solver import Solver

# Extrapolation amplifies what error a density has left. Where a prediction lands within _NEAR
# tolerances, correcting each density to _POLISH tolerances lets the next prediction pass as it is,
# which saves more than the correction costs.
_NEAR, _POLISH, _POLISH_LIMIT = 30.0, 0.05, 8
# Otherwise the linear solve aims just far enough below the tolerance for one Newton step to suffice.
_MARGIN = 0.7


class Newton(Solver):
    prefers_root = True

    def converge(self) -> None:
        state, tolerance = self.state, self.options.tolerance
        smooth = state.residual < _NEAR * tolerance
        state.newton((_POLISH if smooth else _MARGIN) * tolerance, self.options.max_iterations)
        if isinstance(self.predictor, TimeSymmetric):
            if state.iterations == 0:  # Without a correction, nothing would tie the guess to the minimum.
                state.correct(_POLISH, _POLISH_LIMIT)
        elif smooth and state.residual > _POLISH * tolerance:
            state.correct(_POLISH * tolerance / state.residual, _POLISH_LIMIT)
