"""Whoever watches a calculation: the console, a script that gets warnings, or a callback that gets each step."""

import warnings
from dataclasses import dataclass

from ase import Atoms

from parmaze.input.timetable import Timetable
from parmaze.levels.measurements import Measurements
from parmaze.setup.plan import Plan


@dataclass(frozen=True)
class Step:
    """What a callback is given after each step, on every rank."""

    step: int
    thermo: dict[str, float]
    """This step's row of `thermo.csv`."""
    atoms: Atoms
    """A copy, with the step's positions, momenta, cell, energy and forces, and its stress if that is computed."""


class Observer:
    """Is told of a calculation's progress, on the root rank. This one passes warnings to Python, and is otherwise
    silent.

    A `deaf` one only collects them.
    """

    def __init__(self, deaf: bool = False) -> None:
        self.warnings: list[str] = []
        self._deaf = deaf

    def begin(self, plan: Plan, first_step: int) -> None:
        pass

    def expect(self, last_step: int) -> None:
        """An automatic time step can change how many steps a run will have."""

    def chosen(self, step: int, measured: Measurements, timetable: Timetable) -> None:
        """The run has chosen the numbers of a new stage, or other ones for the present stage."""

    def row(self, row: dict[str, float]) -> None:
        pass

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        if not self._deaf:
            self.show(message)

    def show(self, warning: str) -> None:
        warnings.warn(warning, RuntimeWarning, stacklevel=3)
