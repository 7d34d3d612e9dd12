"""What every term of a run's force has."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from parmaze.integrators.state import Configuration, Forces, Particles
from parmaze.numerics.arrays import Array
from parmaze.values.types import Parameter


class ForceTerm(ABC):
    """A kind of `dynamics.forces`. It states its properties below, and defines `__call__`.

    It is made when the first of its consecutive stages starts. It sees only this rank's atoms, in atomic units.
    """

    parameters: tuple[Parameter, ...] = ()
    """The keys of its entry. One without a default must be given."""
    columns: tuple[str, ...] = ()
    """Those that it adds to `thermo.csv`. Their values are its `Forces.readings`."""
    in_substeps = False
    """Whether it also acts in each substep, as a cheap and stiff term should."""

    def __init__(self, values: Mapping[str, Any], atoms: Particles, start: Configuration) -> None:
        self.values, self.atoms = values, atoms
        self.memory: dict[str, Array] = {}
        """Arrays that a resume must restore, and that are the same on all ranks."""
        self.per_atom: dict[str, Array] = {}
        """Arrays that a resume must restore, and that have a row for each of this rank's atoms."""

    @abstractmethod
    def __call__(self, at: Configuration) -> Forces:
        """Its forces on this rank's atoms, and their part of its energy. Without a stress, it adds none."""
