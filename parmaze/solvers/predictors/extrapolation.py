"""The default predictor, which extrapolates the last few densities by a polynomial in time."""

from typing import Any

import numpy as np

from parmaze.energy.functional import Functional
from parmaze.numerics.arrays import Array, ReciprocalField
from parmaze.numerics.jit import compiled
from parmaze.numerics.lanes import on_stack
from parmaze.parallel.communicator import DeferredSum
from parmaze.solvers.predictors.predictor import RespondingPredictor, add_response, flat

# Doubles at a time. With so few, all fields stream from memory together.
_BLOCK = 256
# After so many steps, a run that began as a perfect crystal has disorder to fit the response to.
_SECOND_FIT = 32


class Extrapolation(RespondingPredictor):
    """A polynomial through the last few densities. Order 2 is the MaZe paper's Verlet step.

    It keeps the last density and its backward differences Δ, Δ², …, whose sum is the prediction. They are small, so
    single precision holds them. Δ^k is also the error that order k would just have made. So an `adaptive` predictor
    takes its next order from the smallest of them.

    Only an adaptive one uses the response.
    """

    def __init__(self, functional: Functional, depth: int, adaptive: bool) -> None:
        super().__init__(functional, adaptive, not functional.vacuum, rows=depth)
        self._depth, self._adaptive, self._order = depth, adaptive, 1
        self._last = functional.grid.new_reciprocal()
        self._differences = np.zeros((depth - 1, 2 * self._last.size), np.float32)
        self._errors = DeferredSum(np.zeros(0))

    def _choose_order(self) -> int:
        if len(errors := self._errors.value):
            best, self._errors = 1 + int(np.argmin(errors)), DeferredSum(np.zeros(0))
            # If the highest order that could be tried was the best, the next is likely better still.
            self._order = self.count if best == len(errors) else best
        return min(self._order, max(self.count, 1))

    def predict(self) -> None:
        x, (first, *others) = flat(self._functional.x), self._responses
        order = self._choose_order()
        _extrapolate(flat(self._last), self._differences, order - 1, *first, x)
        if self._long_waves.any:
            self._long_waves.offset = self.offsets[:order].sum(axis=0)
        for u, s in others:
            add_response(x, -1.0, u, s, x)

    def _fit_if_due(self) -> None:
        self._age = self._age + 1 if self.count else 0
        if not self.count or (self._age == _SECOND_FIT and not self._response.informed):
            self.count = 0  # The past densities are less another response.
            self._response.fit()

    def record(self) -> None:
        self._fit_if_due()
        grid, x, (first, *others) = self._functional.grid, flat(self._functional.x), self._responses
        # Differences far above the order in use are not worth their upkeep.
        levels = min(self.count, self._order + 1)
        with grid.workspace as work:
            shifted = flat(work.reciprocal())
            for response in others:
                add_response(x, 1.0, *response, shifted)
                x = shifted
            errors = _push(x, self._softness, *first, flat(self._last), self._differences, levels)
        self.count = self._order = min(levels + 1, self._depth)
        difference = self._long_waves.offset
        for row in self.offsets[: self.count] if self._long_waves.any else ():
            row[...], difference = difference, difference - row
        self._errors = grid.comm.sum_later(errors) if self._adaptive and levels else DeferredSum(np.zeros(0))

    def fields(self) -> list[ReciprocalField]:
        differences = [row.view(np.complex64).reshape(self._last.shape) for row in self._differences]
        return [self._last, *differences][: self.count]

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"order": self._choose_order()}

    def recall(self, memory: dict[str, Any]) -> None:
        self.count, self._order = min(memory["count"], self._depth), min(memory["order"], self._depth)
        self._recall_response(memory, not self._adaptive)


@compiled
def _extrapolate(last: Array, differences: Array, count: int, u: Array, s: Array, out: Array) -> None:
    """out = last + the first `count` differences − the response."""
    higher, factors = on_stack(_BLOCK, np.float32), on_stack(_BLOCK, np.float64)
    for start in range(0, out.size, _BLOCK):
        size, first = min(_BLOCK, out.size - start), np.uint64(start)
        for j in range(size // 2):
            at = np.uint64(start // 2 + j)
            factors[2 * j] = factors[2 * j + 1] = u[at]
        for j in range(size):
            higher[j] = 0
        for level in range(1, count, 3):  # Three at a time, with no weight on those past the last.
            second, third = min(level + 1, count - 1), min(level + 2, count - 1)
            b, c = np.float32(second - level), np.float32(third - second)
            for i in range(np.uint64(size)):
                at = first + i
                higher[i] += differences[level, at] + b * differences[second, at] + c * differences[third, at]
        for i in range(np.uint64(size)):
            change = np.float64(differences[0, first + i]) + np.float64(higher[i]) if count else 0.0
            out[first + i] = last[first + i] + change - factors[i] * s[first + i]


@compiled
def _push(x: Array, m: Array, u: Array, s: Array, last: Array, differences: Array, levels: int) -> Array:
    """Put x + the response in the table. Returns Σ|Δ^k/M|² for k = 1 … levels, which estimates a squared residual."""
    errors, factors = np.zeros(levels), on_stack(_BLOCK, np.float64)
    change, weight = on_stack(_BLOCK, np.float32), on_stack(_BLOCK, np.float32)
    for start in range(0, last.size, _BLOCK):
        size, first = min(_BLOCK, last.size - start), np.uint64(start)
        for j in range(size // 2):
            at = np.uint64(start // 2 + j)
            inverse = m[at]
            factors[2 * j] = factors[2 * j + 1] = u[at]
            weight[2 * j] = weight[2 * j + 1] = np.float32(1e6) / inverse if inverse > 0 else np.float32(0)
        for i in range(np.uint64(size)):
            newest = x[first + i] + factors[i] * s[first + i]
            change[i], last[first + i] = newest - last[first + i], newest
        for level in range(levels):
            total = np.float32(0)
            if level < len(differences):
                for i in range(np.uint64(size)):
                    difference = change[i]
                    total += (difference * weight[i]) ** 2
                    change[i], differences[level, first + i] = difference - differences[level, first + i], difference
            else:
                for i in range(np.uint64(size)):
                    total += (change[i] * weight[i]) ** 2
            errors[level] += total
    return errors
