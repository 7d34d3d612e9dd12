"""How a kinetic functional declares itself. The input's schema and its reference page collect the parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from parmaze.functionals.term_types import Term
from parmaze.values.types import Parameter


@dataclass(frozen=True)
class FunctionalInput:
    """What a functional's terms are built from: `given[parameter]` is a parameter's value, beside these facts of the
    system.
    """

    values: Mapping[str, Any]
    electrons: float = 1.0
    vacuum: bool = False
    temperature: float = 0.0
    """k_B T of the electrons."""

    def __getitem__(self, parameter: Parameter) -> Any:
        value = self.values.get(parameter.name)
        return parameter.default if value is None else value


class KineticFunctional(NamedTuple):
    """One choice of `functional.kinetic`."""

    terms: Callable[[FunctionalInput], Sequence[Term]]
    """Those beside von Weizsäcker's."""
    parameters: tuple[Parameter, ...] = ()
    hot: bool = False
    """Whether it has a free-energy form."""
    nonconvex: bool = False
    """Whether its energy has many close minima in a liquid."""
    survives_vacuum: Callable[[FunctionalInput], bool] = lambda _: True
    warning: Callable[[FunctionalInput], str | None] = lambda _: None
    """What would spoil its results."""
    dynamics_warning: Callable[[FunctionalInput], str | None] = lambda _: None
    """What would spoil its dynamics."""
    strain_warning: Callable[[FunctionalInput], str | None] = lambda _: None
    """What would spoil its results in a cell that changes its shape."""
