"""What every term of a run's force has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parmaze.errors import RunError
from parmaze.integrators.state import Configuration, Forces, Particles
from parmaze.numerics.arrays import Array
from parmaze.parallel.partition import Partition
from parmaze.values.types import Parameter

Values = Mapping[str, Any]
"""Those of an entry's keys, in atomic units."""


class TermFailed(RunError):
    """The program behind a term has failed, which no tighter accuracy level would cure."""


class Host(NamedTuple):
    """What a term that calls another program may need to know of the run."""

    partition: Partition
    folder: Path
    timestep: float
    temperature: float
    """The ions' k_B T, as the input gives it."""
    wants_stress: bool


class ForceTerm(ABC):
    """A kind of `dynamics.forces`. It states its properties below, and defines `__call__`.

    It is made when the first of its consecutive stages starts. It sees only this rank's atoms, in atomic units.
    """

    parameters: tuple[Parameter, ...] = ()
    """The keys of its entry. One without a default must be given."""
    columns: tuple[str, ...] = ()
    """Those that it adds to `thermo.csv`, each beginning with its kind. Their values are its `Forces.readings`."""
    in_substeps = False
    """Whether it also acts in each substep, as a cheap and stiff term should."""
    from_outside = True
    """Whether it acts on the matter, and is no force between its atoms."""

    def __init__(self, values: Values, atoms: Particles, start: Configuration, host: Host) -> None:
        self.values, self.atoms, self.host = values, atoms, host
        self.memory: dict[str, Array] = {}
        """Arrays that a resume must restore, and that are the same on all ranks."""
        self.per_atom: dict[str, Array] = {}
        """Arrays that a resume must restore, and that have a row for each of this rank's atoms."""

    @classmethod
    def stiffness(cls, values: Values) -> float:
        """The largest second derivative of its energy in an atom's position, which an automatic step resolves."""
        return 0.0

    @classmethod
    def fixed_axes(cls, values: Values) -> str:
        """The Cartesian axes along which it cannot follow a cell that moves."""
        return ""

    @classmethod
    def piston(cls, values: Values) -> tuple[int, float] | None:
        """The axis and the velocity, if it drives a plane through the matter."""
        return None

    @classmethod
    def check(cls, values: Values, cell: Array, atoms: int) -> None:
        """Before the run, on the root rank: raise a ValueError that says why it cannot act on this system."""
        return None

    @abstractmethod
    def __call__(self, at: Configuration) -> Forces:
        """Its forces on this rank's atoms, and their part of its energy. Without a stress, it adds none."""

    def accept(self, at: Configuration) -> None:  # noqa: B027
        """The run has reached `at` for good. Any other call may have been for a step that was made again."""

    def recall(self, memory: dict[str, Array], per_atom: dict[str, Array], at: Configuration) -> None:
        """Go on from a checkpoint at `at`."""
        self.memory, self.per_atom = memory, per_atom

    def close(self) -> None:  # noqa: B027
        """Its stages or the job have ended. It is not collective."""


def unexplained(start: Configuration, first: Forces, end: Configuration, last: Forces) -> float:
    """This rank's part of a term's change of energy, less what its forces, stress and work explain.

    They are integrated by the trapezoid rule.
    """
    stretch = np.linalg.solve(start.first_edges, end.first_edges)
    shifts, volume = end.positions - start.positions @ stretch, abs(np.linalg.det(start.cell))
    rest = last.potential - first.potential - (last.work - first.work)
    for found in (first, last):
        by_strain = 0.0 if found.stress is None else volume * np.vdot(found.stress, stretch - np.eye(3))
        rest -= (by_strain - np.vdot(found.forces, shifts) + found.power * (end.time - start.time)) / 2
    return float(rest)
