"""Levenberg and Marquardt's method for the potentials' coefficients c.

It minimises |errors|² + (s/τ)² |c|², where s is the RMS error that no coefficient can remove, and τ the size that a
coefficient is expected to have. The second term keeps a potential soft, and keeps the start where the frames are
silent. A trial step may make the density collapse, and is then shortened like any other that fails.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parmaze.errors import RunError
from parmaze.fitting.form import Forms
from parmaze.fitting.misfit import Misfit
from parmaze.fitting.solves import CHANGE, FrameSolver
from parmaze.numerics.arrays import Array

# τ. The largest coefficients of Li and Si are about 0.4.
_EXPECTED = 0.7
# No error under this fraction of the RMS force is worth a harder potential.
_FINEST = 0.005
# The fit ends with a step that is predicted to gain less than this fraction.
_LEAST_GAIN = 0.02
_MOST_STEPS = 12
# The lengths over which a step is damped, in turn, until it is good.
_TRUSTED_LENGTHS = (math.inf, *(0.3 / 2.5**power for power in range(7)))
# A good step gains at least this part of what the linear model predicts.
_GOOD_STEP = 0.5


class Fitted(NamedTuple):
    """Coefficients, and the RMS of the weighted errors that they leave."""

    coefficients: Array
    error: float


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _step(slopes: Array, errors: Array, coefficients: Array, stiffness: float, damping: float) -> Array:
    """The minimum of |errors + slopes·δ|² + stiffness |c + δ|² + damping |δ|²."""
    matrix = slopes.T @ slopes + (stiffness + damping) * np.eye(len(coefficients))
    return np.linalg.solve(matrix, -slopes.T @ errors - stiffness * coefficients)


def error_of(solver: FrameSolver, forms: Forms, misfit: Misfit, coefficients: Array) -> float:
    return _rms(misfit.errors(solver.values(misfit.frames, forms.potentials(coefficients))))


def minimise(
    solver: FrameSolver, forms: Forms, misfit: Misfit, start: Array, on_step: Callable[[float], None]
) -> Fitted:
    """`on_step` is given the error after each step. It raises a RunError if the start has no minimum. Collective."""

    def errors_at(coefficients: Array) -> Array:
        return misfit.errors(solver.values(misfit.frames, forms.potentials(coefficients)))

    def loss(coefficients: Array, errors: Array) -> float:
        return float(errors @ errors + stiffness * coefficients @ coefficients)

    c, errors, changes = start, errors_at(start), CHANGE / forms.strengths
    for _ in range(_MOST_STEPS):
        changed = [forms.potentials(c + change) for change in np.diag(changes)]
        slopes = misfit.changes(solver.differences(misfit.frames, forms.potentials(c), changed)) / changes
        finest = _FINEST * misfit.force
        noise = max(_rms(errors + slopes @ _step(slopes, errors, c, (finest / _EXPECTED) ** 2, 0.0)), finest)
        stiffness = (noise / _EXPECTED) ** 2
        before, best = loss(c, errors), _step(slopes, errors, c, stiffness, 0.0)
        is_last = loss(c + best, errors + slopes @ best) > (1 - _LEAST_GAIN) * before
        for length in _TRUSTED_LENGTHS:
            step = _step(slopes, errors, c, stiffness, (_rms(errors) / length) ** 2)
            try:
                after = errors_at(c + step)
            except RunError:
                continue
            if before - loss(c + step, after) >= _GOOD_STEP * (before - loss(c + step, errors + slopes @ step)):
                c, errors = c + step, after
                break
        else:
            break
        on_step(_rms(errors))
        if is_last:
            break
    return Fitted(c, _rms(errors))
