"""The Born-Oppenheimer surface: positions and a cell in, energy and forces out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parmaze.arrays import Array, Shape
from parmaze.energy.breakdown import Breakdown
from parmaze.energy.functional import Functional
from parmaze.energy.variable import VARIABLES
from parmaze.errors import RunError
from parmaze.functionals import von_weizsacker
from parmaze.functionals.shapes import NONLOCAL, Term, is_nonlocal
from parmaze.functionals.thomas_fermi import THOMAS_FERMI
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
        self._on_core: Array | None = None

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
            self._on_core = self.functional.core_potential()
            self._ewald_energy, forces = self.ions.energy_and_forces(self.functional.density, self._on_core)
        state = self.solver.state
        energy = state.energy + self._ewald_energy
        if not (math.isfinite(energy) and np.isfinite(forces).all()):
            raise RunError("a force is not finite; two atoms may have met, if dynamics.timestep is too long")
        return Point(energy, forces, state.residual, state.iterations, state.inner_iterations)

    def _refuse_collapse(self) -> None:
        """Nonlocal functionals are unbounded below. The grid can stop a collapse, which then looks converged."""
        energies, _ = self._breakdown.compute()
        if (
            self.team.sum(energies[THOMAS_FERMI.name] + energies[NONLOCAL] + energies.get(von_weizsacker.NAME, 0.0))[0]
            < 0
        ):
            raise Diverged("the density collapsed, to a negative kinetic energy")

    @cached_property
    def _breakdown(self) -> Breakdown:
        return Breakdown(self.functional)

    def terms_and_stress(self) -> tuple[dict[str, float], Array]:
        """The energy by term, and the stress (1/Ω) dE/dε, at the last `solve`."""
        energies, strain = self._breakdown.compute()
        with self.team.clock.part("ions"):
            strain += self.ions.strain_derivative(self.functional.density, self._on_core)
        sums = self.team.sum(*energies.values(), *strain.ravel())
        stress = np.reshape(sums[-9:], (3, 3)) / self.grid.volume
        return dict(zip(energies, sums, strict=False)) | {"ewald": self._ewald_energy}, (stress + stress.T) / 2

    def close(self) -> None:
        self.grid.close()
