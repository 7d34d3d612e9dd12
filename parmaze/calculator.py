"""The ASE calculator."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_changes
from mpi4py import MPI

from parmaze.driver.geometry import check_atoms, has_vacuum
from parmaze.driver.plan import choose_model, choose_terms, fit_to_memory, model_warnings, read_pseudopotentials
from parmaze.driver.report import Observer
from parmaze.driver.surface_calculator import SurfaceCalculator, refuse_dynamics_only
from parmaze.errors import InputError, RunError
from parmaze.io.density import write_density
from parmaze.parallel.team import Team
from parmaze.parallel.threads import single_threaded
from parmaze.settings.load import load_settings
from parmaze.solvers.surface import Surface
from parmaze.units import ANGSTROM

_SECTIONS = ("pseudopotentials", "functional", "grid", "solver")
Section = Mapping[str, Any] | None


class Parmaze(SurfaceCalculator):
    """Orbital-free energy, forces and stress. The keywords are the input's sections.

    It keeps its plans and its density from call to call. Under `mpirun`, every rank of `comm` (by default
    all) must make the same calls with the same atoms, and every rank gets the results.
    """

    def __init__(
        self,
        *,
        pseudopotentials: Mapping[str, Any],
        functional: Section = None,
        grid: Section = None,
        solver: Section = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self._team = Team(comm)
        super().__init__(None)
        self.set(pseudopotentials=pseudopotentials, functional=functional, grid=grid, solver=solver)

    def set(self, **sections: Section) -> dict[str, Section]:
        """Replace whole sections."""
        for name in sections.keys() - _SECTIONS:
            raise InputError(f"Parmaze has no keyword '{name}'; use {', '.join(_SECTIONS)}")
        if sections:
            merged = {
                name: dict(table) if isinstance(table, Mapping) else table
                for name, table in (self.parameters | sections).items()
            }
            settings = load_settings(merged)
            refuse_dynamics_only(settings)
            self._settings = settings
            self.parameters.update(
                {name: table for name, table in merged.items() if table is not None or name in self.parameters}
            )
            self.close()
        return sections

    def _surface_for(self, atoms: Atoms) -> Surface:
        """The grid is the one that a new calculator would choose, so results never depend on earlier calls."""
        team, settings, old = self._team, self._settings, self._surface and self._surface.model
        prints = np.array(
            team.gather([len(atoms), atoms.numbers.sum(), np.sum(atoms.positions**2), np.sum(atoms.cell.array**2)])
        )
        if not np.allclose(prints, prints[0], rtol=1e-11, atol=0, equal_nan=True):
            raise InputError("the ranks hold different atoms; seed random numbers alike, or pass comm=MPI.COMM_SELF")
        team.on_each(lambda: check_atoms(atoms, settings.pseudopotentials))
        if old and old.symbols == atoms.get_chemical_symbols():
            potentials, terms = old.pseudopotentials, old.terms
        else:
            potentials = team.from_root(lambda: read_pseudopotentials(settings, atoms))
            terms = team.on_each(lambda: choose_terms(settings, atoms, potentials))
        model = choose_model(settings, atoms, potentials, terms, team.from_root(lambda: has_vacuum(atoms)))
        if self._surface is None or any(
            getattr(old, key) != getattr(model, key) for key in ("symbols", "shape", "variable", "vacuum")
        ):
            self.close()
            cell = atoms.cell.array * ANGSTROM
            model, shortage = fit_to_memory(team, settings, model, cell, team.size)
            if shortage is not None:
                raise InputError(shortage)
            for warning in model_warnings(settings, model, cell) if team.is_root else ():
                Observer().warn(warning)
            self._surface = Surface(team, model, cell)
        return self._surface

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        try:
            with single_threaded():
                super().calculate(atoms, properties, system_changes)
        except RunError:
            self.close()  # The density of a failed solve is no start for the next.
            raise

    def write_density(self, path: str | os.PathLike[str]) -> None:
        """Write the last calculation's density: a cube file if the name ends in `.cube`, and otherwise HDF5."""
        if self._surface is None or not self.results:
            raise InputError("there is no density yet; ask for the energy first")
        density = self._surface.functional.real_density()
        write_density(Path(path), self._surface.grid, density, self.atoms.numbers, self.atoms.positions * ANGSTROM)

    def close(self) -> None:
        """Free the grid now. The next calculation makes a new one."""
        if self._surface is not None:
            self._surface.close()
        self._surface, self.results = None, {}

    def __enter__(self) -> "Parmaze":
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:  # One rank may have failed alone, and closing is collective.
            self.close()
