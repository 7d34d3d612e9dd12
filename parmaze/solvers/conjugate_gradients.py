"""Preconditioned linear conjugate gradients, in single precision."""

import math
from collections.abc import Callable

import numpy as np

from parmaze.arrays import ReciprocalField
from parmaze.grid.grid import Grid
from parmaze.grid.vectors import combine
from parmaze.solvers.preconditioner import Preconditioner

Operator = Callable[[ReciprocalField, ReciprocalField], None]
# Single precision cannot be trusted further. The next outer iteration goes on from there.
FINEST_REDUCTION = 1e-5


def solve_linear(
    grid: Grid,
    operator: Operator,
    preconditioner: Preconditioner,
    gradient: ReciprocalField,
    size: float,
    step: ReciprocalField,
    reduction: float,
    limit: int,
    after_iteration: Callable[[int, float, float], None] | None = None,
    relax: bool = False,
) -> bool:
    """Solve A·step = −gradient until the residual has shrunk by `reduction`, or for `limit` iterations.

    `size` is the gradient's norm. `after_iteration` is given the iteration, the multiple of the last
    direction that was added to the step, and the reduction so far. With `relax`, the last preconditioned
    residual is added too, which gains most of an iteration for no product. Returns False if A turned out
    not to be positive. The step is then the last good one, which still leads downhill.
    """
    if size == 0:
        step.fill(0)
        return True
    with grid.workspace as work:
        r, p, z = (work.reciprocal(np.float32) for _ in range(3))
        # The residual is scaled to one, far from single precision's underflow.
        rz, _ = grid.team.sum(*preconditioner.apply(r, 0.0, -1 / size, gradient, p))
        for iteration in range(1, limit + 1):
            operator(p, z)
            curvature = grid.dot(p, z)
            if not curvature > 0:
                if iteration == 1:
                    combine(step, 0.0, size, p)
                return False
            length = rz / curvature
            combine(step, float(iteration > 1), size * length, p)
            previous, (rz, square) = rz, grid.team.sum(*preconditioner.apply(r, 1.0, -length, z, z))
            if after_iteration is not None:
                after_iteration(iteration, size * length, math.sqrt(square))
            if square <= max(reduction, FINEST_REDUCTION) ** 2 or not rz > 0:
                break
            combine(p, rz / previous, 1.0, z)
        if relax:
            combine(step, 1.0, size * min(length, 1.0), z)
    return True
