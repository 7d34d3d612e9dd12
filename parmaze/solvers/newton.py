"""Newton's method for the density: solve H δ = −g by conjugate gradients, and step along δ.

g and H are the gradient and the Hessian of the energy in the solver's variable x. Every solver starts cold by this
method, and `methods/newton.py` uses it at every step.
"""

import math

import numpy as np

from parmaze.grid.vectors import combine, multiply
from parmaze.numerics.arrays import ReciprocalField
from parmaze.solvers.conjugate_gradients import Solution
from parmaze.solvers.iterate import Iterate

# The most outer iterations, those without progress that end a solve, and the most conjugate-gradient steps in one.
NEWTON_LIMIT, _PATIENCE, _INNER_LIMIT = 300, 6, 200
# In Hartree per electron. PZ81's energy jumps where a point crosses r_s = 1, so a good step may raise it this much.
_SEAM = 1e-7
# As fractions of the norm of x: the longest step, one so short that it keeps x normalised, and the first move along
# a direction of negative curvature.
_LONGEST_STEP, _SHORT_STEP, _FIRST_ESCAPE = 0.3, 1e-3, 3e-4
# Newton's step leaves an error of at most about this times the square of the RMS residual in Hartree.
_NONLINEARITY = 3.0
_MOST_HALVINGS = 30
# A step with a simplified Hessian leaves about this fraction of the residual, in liquid aluminium.
_SIMPLIFIED_MISS = 0.02
# What it leaves moves the forces about twice as much as another residual of that size would. So a last step after it
# aims this much lower.
_AFTER_SIMPLIFIED = 1 / 3
# In tolerances: the largest residual from which a step may go without an evaluation.
_FARTHEST_LAST_STEP = 10.0
# A linear solve whose residual grows by this factor has met a nearly flat direction. If the functional is not convex,
# Newton's step along it overshoots, unless the RMS residual is already below the second number, in Hartree.
_RISE, _NEARLY_QUADRATIC = 1.2, 1e-4


def minimise(iterate: Iterate, goal: float, limit: int | None = None, last_goal: float = 0.0) -> bool:
    """Iterate to the tolerance. Each linear solve aims at the residual `goal`, or as near as one step can get.

    With a `last_goal`, a step that will pass the tolerance aims at that residual, and is not evaluated.
    Returns whether the last step was evaluated.
    """
    variable, escape, before, square = iterate.functional.variable, _FIRST_ESCAPE, 0.0, 0.0
    aims = iterate.options.aims
    nonlinearity = aims.nonlinearity / iterate.energy_scale if aims.nonlinearity else _NONLINEARITY
    while not iterate.converged(limit or NEWTON_LIMIT, _PATIENCE):
        last = last_goal > 0 and _will_pass(iterate, before)
        useful = min(0.3, nonlinearity * iterate.rms_potential)  # A finer linear solve would be wasted.
        useful = max(useful, _SIMPLIFIED_MISS * iterate.hessian.simplified)
        reduction = min(0.5, last_goal / iterate.residual if last else max(useful, goal / iterate.residual))
        relax = useful < aims.relax_below
        options = {"relax": relax, "escape": escape * variable.mean_density**variable.power}
        if iterate.options.nonconvex and iterate.truncated and iterate.rms_potential > _NEARLY_QUADRATIC:
            options["rise"] = _RISE
        if iterate.hessian.simplified:
            last_goal *= _AFTER_SIMPLIFIED
        with iterate.grid.workspace as work:
            step, before = work.reciprocal(np.float32), iterate.residual
            solution = iterate.solve_linear(iterate.product, step, reduction, _INNER_LIMIT, **options)
            # A step leaves a residual in proportion to its square, and the step before has bounded that factor. This
            # matters at a surface, where a small residual can call for a long step.
            if last and solution.reduction <= reduction and before * solution.square <= last_goal * square:
                iterate.step_without_evaluation(step, solution)
                return False
            taken = _descend(iterate, step, solution)
            square = taken**2 * solution.square
        if not solution.positive:  # As in a trust region: without growth, a saddle is left only slowly.
            escape *= 3 if taken == 1 else taken
    return True


def _will_pass(iterate: Iterate, before: float) -> bool:
    """Whether the next step would pass the tolerance even if it cut the residual only by the last step's factor.

    For a convex functional, each of Newton's steps cuts it by more than the one before. `before` is the residual before
    the last step, or zero if there was none.
    """
    residual, tolerance = iterate.residual, iterate.options.tolerance
    near = residual < _FARTHEST_LAST_STEP * tolerance and not iterate.options.nonconvex
    return near and residual * residual < tolerance * before


def _descend(iterate: Iterate, step: ReciprocalField, solution: Solution) -> float:
    """Move along `step`, halving it until the density is positive and the energy has not risen.

    Returns the fraction of the step that was taken.
    """
    functional, ceiling, gradient_size = iterate.functional, iterate.energy + iterate.resolution, iterate.gradient_size
    x, variable = functional.x, functional.variable
    size = math.sqrt(max(solution.square, 0.0)) / variable.mean_density**variable.power
    length = min(1.0, _LONGEST_STEP / size) if size > 0 else 1.0
    # √n lies on a sphere, to which the step is tangent. This factor puts it back.
    scale = 1 / math.hypot(1, length * size) if variable.root else 1.0
    combine(x, scale, scale * length, step)
    # A short first step leaves x constrained well enough, and not constraining it saves two collectives.
    trusted = iterate.iterations == 1 and size < _SHORT_STEP and not functional.empty_nyquist
    if not trusted or abs(iterate.evaluate_unconstrained()) > 0.1 * iterate.rms_potential:
        scale *= iterate.evaluate()
    ceiling += iterate.grid.volume * solution.retargeting.value[0]
    if iterate.gradient_size < gradient_size / 2:
        ceiling += _SEAM * functional.ions.electrons
    for _ in range(_MOST_HALVINGS):
        if iterate.energy <= ceiling:
            break
        length /= 2
        combine(x, 1 / scale, -length, step)
        scale = iterate.evaluate()
    return length


def correct(iterate: Iterate, reduction: float, limit: int = _INNER_LIMIT) -> None:
    """Take one Newton step without evaluating after it.

    The forces come from `functional.density`. Where x is √n that is another field, which follows to first order.
    """
    functional, grid = iterate.functional, iterate.grid
    with grid.workspace as work:
        step = work.reciprocal(np.float32)
        density_change = work.reciprocal(np.float32) if functional.variable.root else None

        def follow(iteration: int, length: float, reached: float) -> None:
            iterate.count_inner(iteration, length, reached)
            if density_change is not None:
                combine(functional.density, 1.0, length, density_change)

        def product(p: ReciprocalField, out: ReciprocalField) -> None:
            iterate.product(p, out, density_change)

        solution = iterate.solve_linear(product, step, reduction, limit, follow, relax=True)
        if not solution.positive:
            return
        combine(functional.x, 1.0, 1.0, step)
        functional.long_waves.add_to_density(functional.density)
        if density_change is not None and solution.relaxation is not None and not functional.vacuum:
            weight, direction = solution.relaxation
            combine(functional.density, 1.0, weight * functional.variable.uniform_slope, direction)
            grid.set_origin(functional.density, functional.variable.mean_density)


def correct_force_density(iterate: Iterate) -> None:
    """Move the density that the forces come from as a uniform gas would move under the last gradient.

    That is δn = −(dn/dx) M g, with M the diagonal preconditioner. It needs no FFT.
    """
    functional, softness = iterate.functional, iterate.preconditioner.diagonal
    multiply(functional.density, 1.0, -functional.variable.uniform_slope, softness, iterate.gradient)
    iterate.grid.set_origin(functional.density, functional.variable.mean_density)
