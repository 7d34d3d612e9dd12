"""Born-Oppenheimer dynamics as it is usually tuned: preconditioned NLCG from an extrapolated density."""

from parmaze.arrays import ReciprocalField
from parmaze.solvers.nlcg import NonlinearCG
from parmaze.solvers.preconditioner import Preconditioner


class PreconditionedCG(NonlinearCG):
    default_predictor = "auto"
    prefers_root = True
    limit, patience = 2000, 40

    def precondition(self, out: ReciprocalField) -> None:
        preconditioner = Preconditioner(self.functional, self.state.preconditioner.diagonal)
        with self.grid.workspace as work:
            preconditioner.apply(work.reciprocal(), 0.0, 1.0, self.state.gradient, out)

    def first_length(self) -> float:
        return 1.0
