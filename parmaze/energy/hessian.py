"""What an evaluation keeps for Hessian products.

Single precision suffices wherever a product only proposes a step, since the gradient that judges the step is exact.
"""

from dataclasses import dataclass, is_dataclass
from typing import Any

import numpy as np

from parmaze.energy.evaluator import Curvatures
from parmaze.functionals.term_types import Power
from parmaze.numerics.arrays import RealField


@dataclass
class Hessian:
    """The fields that define δ²E/δx² at one density. `pointwise` is the part that is diagonal in real space."""

    precision: type
    pointwise: RealField
    power_derivatives: dict[Power, RealField]
    """The derivative in x of each transformed power."""
    curvatures: list[Curvatures]
    """Those of each term's evaluator."""
    shift: float = 0.0
    """The curvature that fixing the number of electrons takes off."""
    simplified: bool = False
    """Whether nonlocal terms take the cheaper form of `convolution.py`.

    It is set before an evaluation. A Newton step then misses by a few percent, so only an evaluation can pass it.
    """

    def copy_from(self, other: "Hessian") -> None:
        """Take the values of another Hessian of the same functional."""
        _copied(self, other)


def _copied(target: Any, source: Any) -> Any:
    """`source`, with its arrays copied into those of `target`, so that no field is allocated."""
    if is_dataclass(target):
        for name, value in vars(source).items():
            setattr(target, name, _copied(getattr(target, name), value))
    elif isinstance(target, dict | list):
        for key in target if isinstance(target, dict) else range(len(target)):
            target[key] = _copied(target[key], source[key])
    elif isinstance(target, np.ndarray) and target.shape == source.shape:
        target[...] = source
    else:
        return source.copy() if isinstance(source, np.ndarray) else source
    return target
