"""What all predictors share. Most of them also use the density's response to the ions, from `response.py`."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from parmaze.energy.functional import Functional
from parmaze.numerics.arrays import Array, RadialField, ReciprocalField
from parmaze.numerics.jit import compiled
from parmaze.solvers.predictors.response import Response


class Predictor(ABC):
    """A history of past densities, and a rule that extrapolates it."""

    count = 0
    """How many past densities it holds."""
    offsets: Array
    """offsets[row, wave]: what it keeps of the past offsets of `LongWaves`."""

    @property
    def young(self) -> bool:
        """Whether its last guess trailed the ions, so that the error which a loose solve kept acted as a friction."""
        return False

    @abstractmethod
    def predict(self) -> None:
        """Take x from the last solution to a guess for the ions' present positions."""

    @abstractmethod
    def record(self) -> None:
        """Note that x is now the solution."""

    @abstractmethod
    def fields(self) -> list[ReciprocalField]:
        """The arrays that hold its `count` past densities, newest first."""

    def forget(self) -> None:  # noqa: B027
        """Drop the history if it depends on the preconditioner or the response, which have been made anew."""

    def memory(self) -> dict[str, Any]:
        """All else that a restart needs."""
        return {"count": self.count}

    @abstractmethod
    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored `memory`. The caller then fills `fields`."""


class RespondingPredictor(Predictor):
    """One that predicts x less its `Response` to the ions, and adds the response at the new positions.

    That follows a thermostat's noise or a fast ion at once, as no rule from the past can.
    """

    def __init__(self, functional: Functional, responds: bool, from_gas: bool, rows: int) -> None:
        self._functional, self._response = functional, Response(functional, responds, from_gas)
        self._softness: Array = np.empty(0)
        self._long_waves, self.offsets = functional.long_waves, np.zeros((rows, 0), complex)
        self._age = 0
        """The steps since its history began."""

    def connect(self, softness: RadialField, cell: Array, density: float) -> None:
        self._softness = softness.ravel()
        self._response.connect(cell, density)
        self.offsets = np.zeros((len(self.offsets), len(self._long_waves.offset)), complex)

    @property
    def _responses(self) -> list[tuple[Array, Array]]:
        """For each species, u and S."""
        pairs = zip(self._response.factors, self._functional.ions.species, strict=False)
        return [(u.ravel(), flat(species.structure_factor)) for u, species in pairs]

    def forget(self) -> None:
        self.count = 0

    def memory(self) -> dict[str, Any]:
        response = {"correction": self._response.correction.tolist(), "informed": self._response.informed}
        return {"count": self.count, "age": self._age} | response

    def _recall_response(self, memory: dict[str, Any], informed: bool) -> None:
        self._age, self._response.informed = memory.get("age", 0), memory.get("informed", informed)
        self._response.correction[...] = memory.get("correction", 0.0)


def flat(field: ReciprocalField) -> Array:
    """A view of its real and imaginary parts, in turn."""
    return field.ravel().view(field.real.dtype)


@compiled
def add_response(x: Array, sign: float, u: Array, s: Array, out: Array) -> None:
    """out = x + sign·u·S, on real and imaginary parts in turn."""
    for j in range(u.size):
        factor = sign * u[j]
        out[2 * j], out[2 * j + 1] = x[2 * j] + factor * s[2 * j], x[2 * j + 1] + factor * s[2 * j + 1]
