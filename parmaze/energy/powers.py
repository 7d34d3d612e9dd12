"""The powers of the density that are transformed: their values, and the chain rule from their potentials back to x."""

import math
from functools import lru_cache

import numpy as np

from parmaze.functionals.term_types import Power
from parmaze.numerics.arrays import Array, RealField
from parmaze.numerics.autodiff import variables
from parmaze.numerics.jit import compiled
from parmaze.numerics.local_table import chain_rule, in_precision, raise_to, tabulate

_TINY = 1e-30
_NO_TABLE: dict[type, Array] = {precision: np.zeros((1, 6), precision) for precision in (np.float32, np.float64)}


@lru_cache(maxsize=64)
def power_table(power: Power, root: bool, precision: type) -> Array:
    """The table of this power as a function of n, or with `root` as a function of √n."""
    exponent = power.exponent * (1 + root)

    def function(x: Array) -> tuple[Array, Array]:
        if power.damping is None:
            return x**exponent, exponent * x ** (exponent - 1)
        (y,) = variables([x])
        value = y**exponent * power.damping(y * y if root else y)
        return value.value, value.first[0]

    return in_precision(tabulate(function), precision)


class TransformedPower:
    """One power as a function f(x) of the solver's variable."""

    def __init__(self, power: Power, root: bool) -> None:
        self.power, self._root = power, root
        # The kernels know these two exponents, and take all else from the table.
        self._exponent = power.exponent * (1 + root) if power.damping is None else math.nan

    def _table(self, x: RealField) -> Array:
        precision: type = x.dtype.type
        known = self._exponent in (2, 0.5)
        return _NO_TABLE[precision] if known else power_table(self.power, self._root, precision)

    def values(self, x: RealField, core: RealField | None, scale: float, out: RealField) -> RealField:
        """out = scale·f."""
        if self.power.with_core and core is not None:
            _raise_with_core(x, core, self._root, self.power.exponent != 1, scale, out)
        else:
            raise_to(self._exponent, self._table(x), x, scale, out)
        return out

    def chain(
        self,
        x: RealField,
        core: RealField | None,
        potential: RealField,
        slope: RealField,
        curvature: RealField,
        add: bool,
    ) -> None:
        """For u = δE/δf in `potential`: slope = f′, curvature is f″u or gains it, and u becomes f′u."""
        if self.power.with_core and core is not None:
            _chain_with_core(x, core, self._root, self.power.exponent != 1, potential, slope, curvature, add)
        else:
            chain_rule(self._exponent, self._table(x), x, potential, slope, curvature, add)


@compiled
def _raise_with_core(field: RealField, core: RealField, root: bool, half: bool, scale: float, out: RealField) -> None:
    """out = scale·N or scale·√N, with N = n + core."""
    x, c, y = field.reshape(-1), core.reshape(-1), out.reshape(-1)
    for i in range(x.size):
        total = (x[i] * x[i] if root else x[i]) + c[i]
        y[i] = scale * (math.sqrt(max(total, _TINY)) if half else total)


@compiled
def _chain_with_core(
    field: RealField,
    core: RealField,
    root: bool,
    half: bool,
    potential: RealField,
    slope: RealField,
    curvature: RealField,
    add: bool,
) -> None:
    """`TransformedPower.chain` for f = N, or with `half` for f = √N, where N = n + core."""
    x, c, u, w, h = field.reshape(-1), core.reshape(-1), potential.reshape(-1), slope.reshape(-1), curvature.reshape(-1)
    for i in range(x.size):
        first, second = (2 * x[i], 2.0) if root else (1.0, 0.0)
        if half:
            inverse = 0.5 / math.sqrt(max((x[i] * x[i] if root else x[i]) + c[i], _TINY))
            first, second = first * inverse, (second - 2 * (first * inverse) ** 2) * inverse
        w[i] = first
        h[i] = (h[i] if add else 0) + second * u[i]
        u[i] *= first
