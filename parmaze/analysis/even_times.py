"""Time correlations need evenly spaced samples, but a level may change the time step within a stage."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline

from parmaze.numerics.arrays import Array

# A spline of this degree keeps the amplitude of a wave with four samples to its period within 0.3%.
_DEGREE = 5


class EvenTimes:
    """As many evenly spaced times as there are samples. Those before the sample `first` are left as they are."""

    def __init__(self, times: Array, first: int = 0) -> None:
        self.first, self.count, self._stored = first, len(times) - first, times
        self.spacing = float(times[-1] - times[first]) / max(self.count - 1, 1)
        self._times = times[first] + self.spacing * (np.arange(len(times)) - first)
        self._unchanged = np.allclose(self._times[first:], times[first:], rtol=0, atol=1e-3 * self.spacing)

    def values(self, read: Callable[[slice], Array], block: slice) -> Array:
        """The values at a block of the even times. `read` gives those at a block of the samples, along axis 0."""
        if self._unchanged:
            return read(block)
        wanted = self._times[block]
        start, stop = np.searchsorted(self._stored, wanted[[0, -1]])
        around = slice(max(start - 2 * _DEGREE, self.first), stop + 2 * _DEGREE)
        return make_interp_spline(self._stored[around], read(around), _DEGREE)(wanted)

    def of(self, samples: Array) -> Array:
        """The values at all even times, from those at the samples from `first` on."""
        return self.values(lambda block: samples[block.start - self.first : block.stop - self.first], self.whole)

    @property
    def whole(self) -> slice:
        return slice(self.first, self.first + self.count)
