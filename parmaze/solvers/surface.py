"""The Born-Oppenheimer surface: positions and a cell in, energy and forces out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from parmaze.arrays import Array, Shape
from parmaze.energy.functional import Functional
from parmaze.energy.variable import VARIABLES
from parmaze.errors import RunError
from parmaze.functionals import thomas_fermi, von_weizsacker
from parmaze.functionals.shapes import NONLOCAL, Term, is_nonlocal
from parmaze.grid.grid import Grid
from parmaze.ions.ions import Ions
from parmaze.parallel.team import Team
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.minimiser import Diverged, NotConverged
from parmaze.solvers.options import Options

# Hartree per electron. Only a solve that lowers the energy by more can have been a collapse.
_LONG_FALL = 0.02


@dataclass(frozen=True)
class Model:
    """All that defines a surface and how it is computed, with nothing left to be chosen."""

    symbols: Sequence[str]
    pseudopotentials: Mapping[str, Pseudopotential]
    terms: Sequence[Term]
    shape: Shape
    method: str = "newton"
    options: Options = field(default_factory=Options)
    variable: str = "sqrt-density"
    vacuum: bool = False
    structure_factor: str = "exact"
    decomposition: str = "auto"
    exchange: str = "auto"
    planning: str = "estimate"
    advice: str = ""
    """What to tell the user if a solve runs away."""


class Point(NamedTuple):
    energy: float
    forces: Array
    residual: float
    iterations: int
    inner_iterations: int


class Surface:
    """Every method is collective, and gives the same result on all ranks."""

    def __init__(self, team: Team, model: Model, cell: Array) -> None:
        self.team, self.model = team, model
        self.grid = Grid(team, cell, model.shape, model.decomposition, model.exchange, model.planning)
        self.ions = Ions(self.grid, model.symbols, model.pseudopotentials, model.structure_factor)
        variable = VARIABLES[model.variable](self.grid, self.ions.electrons)
        self.functional = Functional(self.grid, model.terms, self.ions, variable, model.vacuum)
        self.solver = SOLVERS[model.method](self.functional, model.options)
        self._ewald_energy = 0.0
        self._on_core = self.grid.new_reciprocal() if self.ions.has_core else None

    def place(self, positions: Array, cell: Array) -> None:
        """Move the ions and the cell, and leave the density as it is."""
        if not (np.isfinite(positions).all() and np.isfinite(cell).all()):
            raise RunError("a position is not finite; dynamics.timestep may be too long")
        if not np.array_equal(cell, self.grid.cell):
            self.grid.set_cell(cell)
            with self.team.clock.part("ions"):
                self.ions.follow_cell()
            self.functional.follow_cell()
            self.solver.follow_cell()
        with self.team.clock.part("ions"):
            self.ions.move(positions)
            self.functional.follow_ions()

    def solve(self, positions: Array, cell: Array) -> Point:
        self.place(positions, cell)
        try:
            self.solver.solve()
            if self.solver.state.descent > _LONG_FALL * self.ions.electrons and is_nonlocal(self.model.terms):
                self._refuse_collapse()
        except NotConverged as error:
            blame = self.model.advice and (
                isinstance(error, Diverged) or (self.model.vacuum and self.solver.state.residual > 1e-6)
            )
            raise NotConverged(f"{error}. {self.model.advice}" if blame else str(error)) from None
        with self.team.clock.part("ions"):
            if self._on_core is not None:
                self.functional.core_potential(self._on_core)
            self._ewald_energy, forces = self.ions.energy_and_forces(self.functional.density, self._on_core)
        state = self.solver.state
        energy = state.energy + self._ewald_energy
        if not (math.isfinite(energy) and np.isfinite(forces).all()):
            raise RunError("a force is not finite; two atoms may have met, if dynamics.timestep is too long")
        return Point(energy, forces, state.residual, state.iterations, state.inner_iterations)

    def _refuse_collapse(self) -> None:
        """Nonlocal functionals are unbounded below. The grid can stop a collapse, which then looks converged."""
        energies = self.energies()
        if sum(energies.get(name, 0.0) for name in (thomas_fermi.NAME, NONLOCAL, von_weizsacker.NAME)) < 0:
            raise Diverged("the density collapsed, to a negative kinetic energy")

    def energies(self) -> dict[str, float]:
        """By term, at the last `solve`."""
        (energies,) = self.functional.energies(self.functional.parts)
        return dict(zip(energies, self.team.sum(*energies.values()), strict=True)) | {"ewald": self._ewald_energy}

    def stress(self) -> Array:
        """(1/Ω) dE/dε, at the last `solve`."""
        state = self.solver.state
        strain = state.strain
        if strain is None:
            with self.functional.evaluation(state.gradient, state.hessian) as found:
                strain = found.strain()
        with self.team.clock.part("ions"):
            strain = strain + self.ions.strain_derivative(self._on_core)
        stress = self.team.sum_in_place(strain) / self.grid.volume
        return (stress + stress.T) / 2

    def terms_and_stress(self) -> tuple[dict[str, float], Array]:
        return self.energies(), self.stress()

    def close(self) -> None:
        self.grid.close()
