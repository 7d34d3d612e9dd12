"""Preconditioned linear conjugate gradients in single precision, with one reduction an iteration.

The preconditioner acts on the product q = A p, and not on the residual. So all overlaps are known before the
step's length, and those of the next residual follow from them: r′·r′ = r·r − 2α r·q + α² q·q, and likewise r′·z′.
Each iteration measures r·r and r·z afresh, so round-off does not pile up.

With x = √n, the part of each residual that the chemical potential absorbs is taken off, such that x·z = 0.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parmaze.energy.functional import Functional
from parmaze.grid.vectors import combine, krylov_overlaps, overlap
from parmaze.numerics.arrays import ReciprocalField
from parmaze.numerics.jit import compiled
from parmaze.parallel.communicator import DeferredSum
from parmaze.solvers.preconditioner import Preconditioner

Operator = Callable[[ReciprocalField, ReciprocalField], None]
# Single precision cannot be trusted further. The next outer iteration goes on from there.
FINEST_REDUCTION = 1e-5
# Nor can a recurrence see a square fall by more than this in one iteration.
_RESOLVED = 1e-6


class Solution(NamedTuple):
    """How a linear solve ended."""

    positive: bool
    """False if A turned out not to be. The step is then the last good one, which still leads downhill."""
    square: float
    """Nearly the step's overlap with itself."""
    relaxation: tuple[float, ReciprocalField] | None = None
    """The weight and direction of what `relax` added. It lasts until the next evaluation."""
    reduction: float = 1.0
    """By which the residual has shrunk, before the relaxation."""
    descent: float = 0.0
    """½ step·A·step, by which the step lowers a quadratic energy per volume."""
    retargeting: DeferredSum = DeferredSum(np.zeros(2))
    """What `LongWaves.retarget` returned."""


def linear_solve_bytes(root: bool, product: float) -> float:
    """Its work arrays beside the caller's step, in bytes per grid point. `product` are those of the operator."""
    return 8 + 8 * root + max(product, 8)


def solve_linear(
    functional: Functional,
    operator: Operator,
    preconditioner: Preconditioner,
    overwritten: ReciprocalField,
    size: float,
    step: ReciprocalField,
    reduction: float,
    limit: int,
    after_iteration: Callable[[int, float, float], None] | None = None,
    relax: bool = False,
    escape: float = 0.0,
    rise: float = math.inf,
) -> Solution:
    """Solve A·step = −gradient until the residual has shrunk by `reduction`, or for `limit` iterations.

    `overwritten` is the gradient, whose memory is then used for two vectors, and `size` its norm. `after_iteration` is
    given the iteration, the multiple of the last direction that was added to the step, and the reduction so far.
    With `relax`, the last preconditioned residual is added too, which gains most of an iteration for no product.
    Along a direction of negative curvature, the step goes on by the norm `escape`. The solve also ends once its
    residual has grown to `rise` times the least that it has been.
    """
    grid, root, square, descent = functional.grid, functional.variable.root, 0.0, 0.0
    step.fill(0)
    if size == 0:
        return Solution(True, 0.0)
    with grid.workspace as work:
        r, q = work.reciprocal(np.float32), work.reciprocal(np.float32)
        combine(r, 0.0, -1 / size, overwritten)  # Scaled to one, far from single precision's underflow.
        x = m = r
        if root:
            x, m = work.reciprocal(np.float32), work.reciprocal(np.float32)
            combine(x, 0.0, 1.0, functional.x)
            preconditioner.apply(x, m)
            mr, xm = grid.comm.sum(overlap(m, r, grid.copies), overlap(x, m, grid.copies))
            combine(r, 1.0, -mr / xm, x)
        z, p = grid.halves(overwritten)
        preconditioner.apply(r, z)
        p[...] = z
        least = math.inf
        for iteration in range(1, limit + 1):
            operator(p, q)
            functional.variable.clear_count(q)
            with work:
                w = work.reciprocal(np.float32)
                preconditioner.apply(q, w)
                sums = krylov_overlaps(r, z, p, q, w, step, x, grid.copies)
                pq, zq, qw, rq, qq, xq, rz, rr, xr, sp, pp, xw = grid.comm.sum_in_place(sums).tolist()
                if not (pq > 0 and rz > 0):
                    onward = max(size * (iteration == 1), escape / math.sqrt(pp) if rz > 0 else 0.0)
                    combine(step, 1.0, onward, p)
                    return Solution(not rz > 0, square + onward * (2 * sp + onward * pp))
                length, along = rz / pq, 0.0
                if root:
                    along = xw / xm
                    qw, rq, qq = (
                        qw - along * xw,
                        rq - along * xr,
                        qq - along * (2 * xq - along * functional.variable.mean_density),
                    )
                reached = math.sqrt(max(rr - length * (2 * rq - length * qq), _RESOLVED * rr))
                turn = max(1 - length * (2 * zq - length * qw) / rz, 0.0)
                last = iteration == limit or reached <= max(reduction, FINEST_REDUCTION) or reached > rise * least
                least = min(least, reached)
                _advance(r, z, p, q, w, step, x, m, length, along, turn, size, last)
            square += size * length * (2 * sp + size * length * pp)
            descent += size * size * length * rz / 2
            if after_iteration is not None:
                after_iteration(iteration, size * length, reached)
            if last:
                break
    if not relax:
        return Solution(True, square, None, reached, descent)
    combine(step, 1.0, weight := size * min(length, 1.0), z)
    return Solution(True, square, (weight, z), reached, descent)


@compiled
def _advance(
    r: ReciprocalField,
    z: ReciprocalField,
    p: ReciprocalField,
    q: ReciprocalField,
    w: ReciprocalField,
    step: ReciprocalField,
    x: ReciprocalField,
    m: ReciprocalField,
    length: float,
    along: float,
    turn: float,
    size: float,
    last: bool,
) -> None:
    """One update of conjugate gradients, with α = `length` and β = `turn`.

        z −= α(w − along·m),   step += α·size·p
        r −= α(q − along·x),   p = z + βp      (except in the last iteration)

    r is the residual, z = Mr, p the direction, q = Ap, w = Mq and m = Mx. `along` keeps z orthogonal to x.
    """
    alpha, back, beta, scaled = (
        np.float32(length),
        np.float32(length * along),
        np.float32(turn),
        np.float32(length * size),
    )
    for target, change, other in ((z, w, m), (r, q, x)):
        a, b, c = target.ravel().view(np.float32), change.ravel().view(np.float32), other.ravel().view(np.float32)
        if along:
            for i in range(a.size):
                a[i] += back * c[i] - alpha * b[i]
        else:
            for i in range(a.size):
                a[i] -= alpha * b[i]
        if last:
            break
    a, b, c = step.ravel().view(np.float32), p.ravel().view(np.float32), z.ravel().view(np.float32)
    for i in range(a.size):
        a[i] += scaled * b[i]
        if not last:
            b[i] = c[i] + beta * b[i]
