"""The predictor `mean`, for long steps and loose solves. Its guess is

    x = x̄ − Σ_species u (S − S̄)

x is the field that the solver moves, S a species' structure factor, and u its response. A bar is the mean over the last
finished block of steps.
"""

from typing import Any

import numpy as np

from parmaze.energy.functional import Functional
from parmaze.grid.vectors import combine, multiply
from parmaze.numerics.arrays import Array, RadialField, ReciprocalField
from parmaze.solvers.predictors.predictor import RespondingPredictor, add_response, flat

# The steps of a block mean. The first blocks are short, since a mean is a far better guess than the first density.
_FIRST_BLOCK, _LONGEST_BLOCK = 8, 32
# A block's last steps are left out of its mean. At a level's time step, the ions take this many to leave a place.
_LEFT_OUT = 3


class BlockMean(RespondingPredictor):
    """The mean of an earlier block of steps, for long steps and loose solves.

    A loose solve keeps a part of its guess's error. If the guess is extrapolated, that error follows the velocities,
    and so acts as a friction. This guess knows nothing of the last few steps, so its error follows only slow motion,
    such as a flow or a long sound wave. `levels/policy.py` watches for that.

    At the end of each block the response is fitted again, so that it follows the matter as that melts or warms.
    """

    def __init__(self, functional: Functional) -> None:
        super().__init__(functional, True, True, rows=2)
        self._mean = functional.grid.new_reciprocal(np.float32)
        """x̄ + Σ u S̄, the part of the guess that stays the same throughout a block."""
        self._sums = [functional.grid.new_reciprocal(np.float32) for _ in range(1 + len(functional.ions.species))]
        """The sums of x and of each S over the present block, divided by its length. At its end they are the means."""

    @property
    def young(self) -> bool:
        """In the first block the guess is the first density, which the ions are only just leaving."""
        return self._age <= _FIRST_BLOCK

    def connect(self, softness: RadialField, cell: Array, density: float) -> None:
        super().connect(softness, cell, density)
        self._response.keep_unfitted()

    def predict(self) -> None:
        self._functional.x[...] = self._mean
        self._long_waves.offset = self.offsets[0].copy()
        x = flat(self._functional.x)
        for u, s in self._responses:
            add_response(x, -1.0, u, s, x)

    def _begin_block(self, x: ReciprocalField, structure_factors: list[ReciprocalField], offset: Array) -> None:
        """Start a new block. The arguments are the means of the block that has ended."""
        self._mean[...] = x
        self.offsets = np.array([offset, np.zeros_like(offset)])
        for u, s in zip(self._response.factors, structure_factors, strict=True):
            multiply(self._mean, 1.0, 1.0, u, s)
        for total in self._sums:
            total.fill(0)

    def record(self) -> None:
        present = [self._functional.x, *(species.structure_factor for species in self._functional.ions.species)]
        if not self.count:
            self.count, self._age = 1 + len(self._sums), 0
            self._response.fit()
            self._begin_block(present[0], present[1:], self._long_waves.offset)
            return
        self._age += 1
        length = _block_length(self._age)
        if (self._age - 1) % length < (counted := length - _LEFT_OUT):
            for total, field in zip(self._sums, present, strict=True):
                combine(total, 1.0, 1 / counted, field)
            self.offsets[1] += self._long_waves.offset / counted
        if self._age % length == 0:
            self._response.fit_to_motion(self._sums)
            self._begin_block(self._sums[0], self._sums[1:], self.offsets[1])

    def fields(self) -> list[ReciprocalField]:
        return [self._mean, *self._sums][: self.count]

    def memory(self) -> dict[str, Any]:
        return super().memory() | {"left_out": _LEFT_OUT}

    def recall(self, memory: dict[str, Any]) -> None:
        """A checkpoint whose sums were made by another rule starts a new history."""
        self.count = memory["count"] if memory.get("left_out") == _LEFT_OUT else 0
        self._recall_response(memory, False)


def _block_length(age: int) -> int:
    """The length of the block that holds step number `age`. Blocks end at the steps 8, 16, 32, 64, 96, and so on."""
    length = _FIRST_BLOCK
    while 2 * length < age and length < _LONGEST_BLOCK:
        length *= 2
    return length
