"""The product of the functional's Hessian with a direction p. With f_a(x) the powers of n that are transformed,

H p = (pointwise − shift) p + Σ_a f_a′ · (the change of a's potential) + what the evaluators add pointwise.
"""

from collections.abc import Sequence

import numpy as np

from parmaze.energy.evaluator import Accumulator, TermEvaluator
from parmaze.energy.hessian import Hessian
from parmaze.functionals.term_types import Power
from parmaze.grid.grid import Grid
from parmaze.grid.kernels import convolve
from parmaze.numerics.arrays import RealField, ReciprocalField
from parmaze.numerics.jit import compiled

_NO_FIELD = np.zeros(0)


def hessian_product(
    grid: Grid,
    evaluators: Sequence[TermEvaluator],
    hessian: Hessian,
    powers: Sequence[Power],
    native: Power,
    given: dict[Power, ReciprocalField],
    mean_density: float,
    truncated: bool,
    out: ReciprocalField,
) -> None:
    """out = H p. `given` has p for the `native` power, which is x, and may have arrays for the changes of `powers`."""
    precision, slopes = hessian.precision, [(power, hessian.power_derivatives[power]) for power in powers]
    with grid.workspace as work:
        p_real, spare, scale = work.real(precision), work.real(precision), precision(1 / grid.points)
        fields = given | {power: work.reciprocal(precision) for power in powers if power not in given}
        grid.backward_from(fields[native], out, p_real)
        list(grid.transform_each((_multiply(slope, p_real, scale, spare), fields[power]) for power, slope in slopes))
        along = Accumulator(grid, p_real, fields, out, spare, _NO_FIELD, mean_density)
        along.truncated, along.simplified = truncated, hessian.simplified
        for evaluator, curvatures in zip(evaluators, hessian.curvatures, strict=True):
            evaluator.apply(along, curvatures)

        # p's own array takes the sum. The pointwise factor goes with the first addition, to save a pass.
        factor, shift = hessian.pointwise, precision(hessian.shift)
        if along.started or not slopes:
            _add_product(None, along.pointwise(), factor, shift, p_real)
        changes = grid.transform_each((_change_of_potential(along, power, 0.0), spare) for power in powers)
        for index, ((_, slope), change) in enumerate(zip(slopes, changes, strict=True)):
            _add_product(slope, change, None if index or along.started else factor, shift, p_real)
        grid.forward(p_real, out)
        _change_of_potential(along, native, 1 / grid.points)


def _change_of_potential(along: Accumulator, power: Power, keep: float) -> ReciprocalField:
    out, keep = along.with_source(power, keep)
    convolve(along.grid, out, keep, [product for _, product in along.products.get(power, ())])
    return along.with_waves(power, out)


@compiled
def _multiply(a: RealField, b: RealField, scale: float, out: RealField) -> RealField:
    x, y, z = a.reshape(-1), b.reshape(-1), out.reshape(-1)
    for i in range(z.size):
        z[i] = scale * x[i] * y[i]
    return out


@compiled
def _add_product(a: RealField | None, b: RealField, factor: RealField | None, shift: float, out: RealField) -> None:
    """out = (factor − shift)·out + a·b, where what is None stands for a factor of one."""
    y, z = b.reshape(-1), out.reshape(-1)
    if a is not None:
        x = a.reshape(-1)
    if factor is not None:
        w = factor.reshape(-1)
    for i in range(z.size):
        old, new = z[i], y[i]
        if factor is not None:
            old *= w[i] - shift
        if a is not None:
            new *= x[i]
        z[i] = old + new
