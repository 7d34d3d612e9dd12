"""Preconditioned linear conjugate gradients in single precision, with one reduction an iteration.

The preconditioner acts on the product q = A p, and not on the residual. So all overlaps are known before the
step's length, and those of the next residual follow from them: r′·r′ = r·r − 2α r·q + α² q·q, and likewise r′·z′.
Each iteration measures r·r and r·z afresh, so round-off does not pile up.

With x = √n, the part of each residual that the chemical potential absorbs is taken off, such that x·z = 0.

A diagonal preconditioner is left pending, and applied within the passes over the other vectors. That spares a third of
an iteration's traffic with the memory.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parmaze.energy.functional import Functional
from parmaze.grid.grid import Divisible
from parmaze.grid.vectors import combine, krylov_overlaps, overlap, parts, repeat, weighted_overlap
from parmaze.numerics.arrays import RadialField, ReciprocalField
from parmaze.numerics.jit import without_heap
from parmaze.numerics.lanes import on_stack
from parmaze.parallel.communicator import DeferredSum
from parmaze.solvers.preconditioner import Preconditioner

Operator = Callable[[ReciprocalField, ReciprocalField], None]
# Single precision cannot be trusted further. The next outer iteration goes on from there.
FINEST_REDUCTION = 1e-5
# Nor can a recurrence see a square fall by more than this in one iteration.
_RESOLVED = 1e-6
# Coefficients at a time, and their real and imaginary parts.
_BATCH = 256
_PARTS = 2 * _BATCH
_NOTHING = np.zeros((0, 0, 0), np.float32)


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
    overwritten: Divisible,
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
    plain = preconditioner.is_diagonal
    pending = preconditioner.diagonal if plain else _NOTHING

    def preconditioned(vector: ReciprocalField) -> ReciprocalField:
        if plain:
            return vector
        preconditioner.apply(vector, out := work.reciprocal(np.float32))
        return out

    def dot(a: ReciprocalField, b: ReciprocalField) -> float:
        return weighted_overlap(a, pending, b, grid.copies) if plain else overlap(a, b, grid.copies)

    with grid.workspace as work:
        r, q = work.reciprocal(np.float32), work.reciprocal(np.float32)
        combine(r, 0.0, -1 / size, overwritten.whole)  # Scaled to one, far from single precision's underflow.
        x = m = r
        if root:
            combine(x := work.reciprocal(np.float32), 0.0, 1.0, functional.x)
            m = preconditioned(x)
            mr, xm = grid.comm.sum(dot(m, r), dot(m, x))
            combine(r, 1.0, -mr / xm, x)
        _, z, p = overwritten
        preconditioner.apply(r, p)
        if plain:
            z = r
        else:
            z[...] = p
        least = math.inf
        for iteration in range(1, limit + 1):
            operator(p, q)
            functional.variable.clear_count(q)
            with work:
                w = preconditioned(q)
                sums = krylov_overlaps(r, z, p, q, w, step, x, pending, grid.copies)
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
                _advance(r, z, p, q, w, step, x, m, pending, length, along, 0.0 if last else turn, size)
            square += size * length * (2 * sp + size * length * pp)
            descent += size * size * length * rz / 2
            if after_iteration is not None:
                after_iteration(iteration, size * length, reached)
            if last:
                break
    if not relax:
        return Solution(True, square, None, reached, descent)
    combine(step, 1.0, weight := size * min(length, 1.0), p)  # The last update has left z in p.
    return Solution(True, square, (weight, p), reached, descent)


@without_heap
def _advance(
    r: ReciprocalField,
    z: ReciprocalField,
    p: ReciprocalField,
    q: ReciprocalField,
    w: ReciprocalField,
    step: ReciprocalField,
    x: ReciprocalField,
    m: ReciprocalField,
    pending: RadialField,
    length: float,
    along: float,
    turn: float,
    size: float,
) -> None:
    """One update of conjugate gradients, with α = `length` and β = `turn`.

        r −= α(q − along·x),   z −= α(w − along·m),   step += α·size·p,   p = z + βp

    r is the residual, z = Mr, p the direction, q = Ap, w = Mq and m = Mx. `along` keeps z orthogonal to x. If M is
    still `pending`, then z is r itself.
    """
    alpha, back, beta = np.float32(length), np.float32(length * along), np.float32(turn)
    R, Z, P, Q, W, S, X, M = parts(r), parts(z), parts(p), parts(q), parts(w), parts(step), parts(x), parts(m)
    scaled, kernel, factors = np.float32(length * size), pending.reshape(-1), on_stack(_PARTS, np.float32)
    factors[:] = 1
    for start in range(0, r.size, _BATCH):
        first, count = np.uint64(2 * start), np.uint64(2 * min(_BATCH, r.size - start))
        repeat(kernel, start, min(_BATCH, kernel.size - start), factors)
        for i in range(count):
            R[first + i] += back * X[first + i] - alpha * Q[first + i]
        for i in range(np.uint64(0) if kernel.size else count):
            Z[first + i] += back * M[first + i] - alpha * W[first + i]
        for i in range(count):
            S[first + i] += scaled * P[first + i]
            P[first + i] = factors[i] * Z[first + i] + beta * P[first + i]
