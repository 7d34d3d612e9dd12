"""The last stage of a slab transform within one node, done on the peers' planes where they lie in their shared window.

So there is no transpose. Forward, a rank transforms its own planes into its part of the window, and then reads its rows
of everyone's. Backward, it writes its rows of everyone's planes, and then transforms its own.
"""

import numpy as np

from parmaze.fft.serial import PlanPair
from parmaze.fft.transposes import SharedTranspose
from parmaze.fft.vector_plan import VectorPlan
from parmaze.numerics.arrays import ReciprocalField


class StageInWindow:
    """The plans of that stage, and the order in which the ranks may touch the window."""

    def __init__(self, transpose: SharedTranspose, samples: list[ReciprocalField]) -> None:
        """`samples` are reciprocal fields, one in each precision."""
        self.transpose, self.plans = transpose, dict[type, PlanPair]()
        self._last: tuple[bool, type] | None = None
        for field in samples:
            own = transpose.arrays[field.dtype.type]
            planes = [
                plane.ctypes.data - own.ctypes.data for part in transpose.peers[field.dtype.type] for plane in part
            ]
            self.plans[field.real.dtype.type] = PlanPair(
                VectorPlan(own, field, (0,), True, np.array(planes)),
                VectorPlan(field, own, (0,), False, np.array(planes)),
            )

    def must_wait(self, forward: bool, precision: type) -> bool:
        """Call it before each transform. It need not wait for the peers if it begins on the very part of the window on
        which the last one ended, as it does when the two have opposite directions.
        """
        last, self._last = self._last, (forward, precision)
        return last != (not forward, precision)
