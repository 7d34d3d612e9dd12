"""The Hessian at one density, as a product that costs as many FFTs as a gradient.

H p = (pointwise − shift) p + Σ_ab f_a′ K_ab∗(f_b′ p) + the gradient terms of `semilocal.py`, where
f_a = n^a. `Functional.evaluate` fills in the fields. Single precision suffices wherever the product
only proposes a step, since the gradient that judges the step is exact.
"""

import numpy as np

from parmaze.arrays import Array, RealField, ReciprocalField, compiled
from parmaze.energy.functional import Functional
from parmaze.energy.semilocal import Curvatures, subtract_divergence
from parmaze.functionals.shapes import Convolution, Pointwise


class Hessian:
    def __init__(self, functional: Functional, precision: type = np.float32) -> None:
        self._functional, self.precision = functional, precision
        grid = functional.grid
        self.pointwise = grid.new_real(precision)
        self.slopes = {f.power: grid.new_real(precision) for f in functional.convolutions.transformed}
        self.curvatures = None if functional.semilocal is None else Curvatures(grid, precision)
        self.shift = 0.0
        """The curvature that fixing the number of electrons takes off."""

    def copy_from(self, other: "Hessian") -> None:
        self.shift = other.shift
        for mine, theirs in zip(self._fields(), other._fields(), strict=True):
            mine[...] = theirs

    def _fields(self) -> list[Array]:
        semilocal = [] if self.curvatures is None else [self.curvatures.phi, self.curvatures.psi]
        return [self.pointwise, *self.slopes.values(), *semilocal]

    def apply(self, p: ReciprocalField, out: ReciprocalField, density_change: ReciprocalField | None = None) -> None:
        """out = H p, not yet projected. With x = √n, δn_G is computed on the way, and can be kept."""
        functional, precision = self._functional, self.precision
        grid, convolutions, native = functional.grid, functional.convolutions, functional.variable.power
        with grid.workspace as work:
            total, spare = work.real(precision), work.real(precision)
            out[...] = p
            grid.backward(out, total)
            fields, shift = {native: p}, precision(self.shift)
            for power, slope in self.slopes.items():
                _multiply(slope, total, precision(1 / grid.points), spare)
                keep = power == 1 and density_change is not None
                fields[power] = density_change if keep else work.reciprocal(precision)  # type: ignore[assignment]
                grid.forward(spare, fields[power])

            flux = None
            if self.curvatures is not None:
                spare.fill(0)
                flux = self.curvatures.apply(grid, p, total, spare)
            # The pointwise factor goes with the first sum, to save a pass.
            factor: RealField | None = self.pointwise
            if flux is not None or not self.slopes:
                _scale_by(self.pointwise, shift, total)
                factor = None
            if flux is not None:
                total += spare
            for power, slope in self.slopes.items():
                convolutions.add_potential(power, fields, out, 0.0)
                grid.backward(out, spare)
                _add_product(slope, spare, factor, shift, total)
                factor = None
            grid.forward(total, out)
            convolutions.add_potential(native, fields, out, 1 / grid.points)
        if flux is not None:
            subtract_divergence(grid, flux, out)
        if functional.empty_nyquist:
            grid.clear_nyquist(out)


def uniform_gas_hessian(functional: Functional, q: Array, n: float) -> Array:
    """δ²E/δn² of a uniform gas of density n, which is diagonal in G."""
    total = np.zeros_like(q)
    for term in functional.terms:
        if isinstance(term, Convolution):
            a, b = term.powers
            total += a * b * n ** (a + b - 2) * term.kernel(q, functional.variable.mean_density)
        elif isinstance(term, Pointwise):
            # Not at ς = 0 exactly, where some of libxc's formulas are singular.
            d = term.formula(np.array([n]), np.array([1e-6 * n ** (8 / 3)]))
            total += d.f_nn + 2 * d.v_s * q * q
    return total


@compiled
def _multiply(a: RealField, b: RealField, scale: float, out: RealField) -> None:
    x, y, z = a.reshape(-1), b.reshape(-1), out.reshape(-1)
    for i in range(z.size):
        z[i] = scale * x[i] * y[i]


@compiled
def _scale_by(factor: RealField, shift: float, field: RealField) -> None:
    x, z = factor.reshape(-1), field.reshape(-1)
    for i in range(z.size):
        z[i] *= x[i] - shift


@compiled
def _add_product(a: RealField, b: RealField, factor: RealField | None, shift: float, out: RealField) -> None:
    """out = (factor − shift)·out + a·b, or without a factor out + a·b."""
    x, y, z = a.reshape(-1), b.reshape(-1), out.reshape(-1)
    if factor is None:
        for i in range(z.size):
            z[i] += x[i] * y[i]
    else:
        w = factor.reshape(-1)
        for i in range(z.size):
            z[i] = (w[i] - shift) * z[i] + x[i] * y[i]
