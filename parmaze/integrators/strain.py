"""A cell that is strained at a given rate: the input's `strain_rate`, and the edges that a long shear needs.

The matter flows with the velocity u = r G, so G[i, j] is ∂u_j/∂r_i. A constant G strains the cell h as h exp(Gt), which
makes a diagonal element the rate of a true strain. An element off the diagonal is the rate γ̇ of a simple shear.
"""

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np

from parmaze.numerics.arrays import Array
from parmaze.values.quantities import STRAIN_RATE
from parmaze.values.tables import Pairs, Table
from parmaze.values.types import Parameter

_COMPONENTS = ("x", "y", "z", "xy", "xz", "yz", "yx", "zx", "zy")
# An edge is replaced once it leans over another by this fraction of it. A hexagonal cell leans by a half, and stays.
_LARGEST_TILT = 0.52


class StrainRates(Table):
    """Rates by the names of their components."""

    def __init__(self) -> None:
        super().__init__(tuple(Parameter(name, STRAIN_RATE, "", 0.0) for name in _COMPONENTS))

    def parse(self, value: Any) -> Pairs:
        if isinstance(value, Mapping):  # xx is another name for x.
            value = {"".join(dict.fromkeys(str(name))): rate for name, rate in value.items()}
        return super().parse(value)

    def show(self, value: Pairs) -> Any:
        return {name: STRAIN_RATE.show(rate) for name, rate in value if rate}

    def describe(self) -> str:
        return (
            f'a table such as {{ z = "1e10 1/s" }}, with x, y, z or a shear such as xy, each {STRAIN_RATE.describe()}'
        )


def velocity_gradient(rates: Pairs) -> Array:
    """G. A name's first letter is the direction of the flow, and its last is that in which the flow grows."""
    gradient = np.zeros((3, 3))
    for name, rate in rates:
        gradient["xyz".index(name[-1]), "xyz".index(name[0])] = rate
    return gradient


def barostat_axes(cell: str, gradient: Array) -> str:
    """The axes that `dynamics.cell` leaves to a barostat, beside a strain rate."""
    named = "xyz" if cell in ("isotropic", "full") else cell
    return "".join(axis for axis, rate in zip("xyz", np.diag(gradient), strict=True) if axis in named and not rate)


def straightening(cell: Array) -> Array | None:
    """The integer matrix that gives a sheared lattice edges that lean less, or None if they hardly lean."""
    for edge, other in permutations(range(3), 2):
        tilt = cell[edge] @ cell[other] / (cell[other] @ cell[other])
        if abs(tilt) > _LARGEST_TILT:
            change = np.eye(3)
            change[edge, other] = -round(tilt)
            return change
    return None
