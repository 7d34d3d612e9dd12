"""The ASE calculator, which gives parmaze's energy, forces and stress to any code that drives ASE's `Atoms`."""

import copy
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import all_changes
from mpi4py import MPI

from parmaze.errors import InputError, RunError
from parmaze.input.load import load_settings
from parmaze.input.settings import Settings
from parmaze.io.blocks import whole_on_all
from parmaze.io.density import write_density
from parmaze.io.field import resampled
from parmaze.job.observer import Observer
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.threads import single_threaded
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.setup.choose_functional import is_strained, strain_warnings
from parmaze.setup.fitted import density_warnings, pressure_warnings
from parmaze.setup.plan import Plan, plan_from
from parmaze.setup.survey import make_survey
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.tasks.given_density import (
    GivenDensity,
    density_from_array,
    evaluate,
    in_electronvolts,
    plan_for,
    read_density,
)
from parmaze.tasks.surface_calculator import SurfaceCalculator, refuse_dynamics_only
from parmaze.units import ANGSTROM, EV

_SECTIONS = ("pseudopotentials", "functional", "grid", "solver", "accuracy")
_EXTERNAL = "external_potential"
Section = Mapping[str, Any] | None


def _plain(value: Any) -> Any:
    """As ASE's trajectories and databases can store it."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class Parmaze(SurfaceCalculator):
    """An ASE calculator of the orbital-free energy, forces and stress.

    It keeps its FFT plans and its density from call to call. Under `mpirun`, every rank of `comm` must make the same
    calls with the same atoms, and every rank gets the results.

    With hot electrons the energy is the free energy, and `results` also has `internal_energy` and
    `electron_temperature_K`.

    Args:
        pseudopotentials: The input's section of that name, as a dictionary. Paths are relative to the working folder.
        functional: Likewise.
        grid: Likewise. For a cell that changes, give a `shape`, so that the energy has no steps.
        solver: Likewise.
        accuracy: Likewise. The level makes its choices at the first call, and again for other atoms or a cell of
            another size. It keeps the kinetic functional of the first call, so that all energies can be subtracted.
        external_potential: A potential on the electrons, in Hartree: a cube file, an array over the cell, or a function
            of positions in Å. It belongs to the cell of the first call.
        comm: The ranks that share the calculation. By default, all of them.
    """

    def __init__(
        self,
        *,
        pseudopotentials: Mapping[str, Any],
        functional: Section = None,
        grid: Section = None,
        solver: Section = None,
        accuracy: Section = None,
        external_potential: Any = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        self._comm = Communicator(comm)
        self._key: object = None
        self._external: Any = None
        self._external_cell: Array | None = None
        self._last: Atoms | None = None
        self._chosen: dict[str, Any] = {}
        """The keys of [functional] that the level chose at the first call."""
        super().__init__(None)
        sections = {"pseudopotentials": pseudopotentials, "functional": functional, "grid": grid, "solver": solver}
        self.set(**sections, accuracy=accuracy, external_potential=external_potential)

    def set(self, **sections: Any) -> dict[str, Any]:
        """Replace whole sections, as in `calc.set(grid={"cutoff": "20 Ha"})`, or the external potential."""
        for name in sections.keys() - {*_SECTIONS, _EXTERNAL}:
            raise InputError(f"Parmaze has no keyword '{name}'; use {', '.join((*_SECTIONS, _EXTERNAL))}")
        if sections:
            external = sections.get(_EXTERNAL, self._external)
            merged = _plain({name: (self.parameters | sections).get(name) for name in _SECTIONS})
            settings = load_settings(merged | {"system": {_EXTERNAL: external}})
            refuse_dynamics_only(settings)
            self._settings, self._hot = settings, settings.hot_electrons
            self._external = external
            self._external_cell = None if _EXTERNAL in sections else self._external_cell
            self._chosen = {} if "functional" in sections else self._chosen
            self._potentials: dict[str, Pseudopotential] = {}
            self._warned: set[str] = set()
            self.parameters.update(
                {name: table for name, table in merged.items() if table is not None or name in self.parameters}
            )
            self.close()
        return sections

    def __getstate__(self) -> dict[str, Any]:
        """A copy has the settings, the atoms and the results, and makes a grid of its own when it needs one."""
        own = {
            "results": dict(self.results),
            "parameters": copy.deepcopy(self.parameters),
            "_warned": set(self._warned),
        }
        return vars(self) | own | {"_surface": None, "_potentials": dict(self._potentials)}

    def _warn_once(self, warnings: list[str]) -> None:
        """Each kind of warning is given once, whatever its figures."""
        for warning in warnings if self._comm.is_root else ():
            if (kind := re.sub(r"[\d.]+", "", warning)) not in self._warned:
                self._warned.add(kind)
                Observer().warn(warning)

    def _checked(self, atoms: Atoms) -> Atoms:
        """A copy without constraints, which ASE applies itself."""
        comm = self._comm
        prints = np.array(
            comm.gather([len(atoms), atoms.numbers.sum(), np.sum(atoms.positions**2), np.sum(atoms.cell.array**2)])
        )
        if not np.allclose(prints, prints[0], rtol=1e-11, atol=0, equal_nan=True):
            raise InputError("the ranks hold different atoms; seed random numbers alike, or pass comm=MPI.COMM_SELF")
        if self._external_cell is not None and not np.allclose(atoms.cell.array, self._external_cell, 0, 1e-9):
            raise InputError(f"{_EXTERNAL} belongs to one cell, and the cell has changed; give it again with set()")
        self._external_cell = None if self._external is None else atoms.cell.array.copy()
        unconstrained = atoms.copy()
        unconstrained.set_constraint()
        return unconstrained

    def _with_chosen_functional(self) -> Settings:
        return replace(self._settings, functional=replace(self._settings.functional, **self._chosen))

    def _keep_functional(self, plan: Plan) -> None:
        if self._settings.accuracy.level and self._settings.functional.kinetic is None:
            self._chosen = {key: getattr(plan.settings.functional, key) for key in ("kinetic", "hc_gradient")}

    def _surface_for(self, atoms: Atoms) -> BornOppenheimerSurface:
        """The surface for these atoms. Without a level, its grid is the one that a new calculator would choose, so
        results never depend on earlier calls.
        """
        comm, settings = self._comm, self._with_chosen_functional()
        survey = make_survey(comm, settings, self._checked(atoms), known=self._potentials)
        self._potentials = survey.potentials | self._potentials
        self._warn_once(survey.warnings)
        self._warn_once([text for _, text in density_warnings(survey.potentials, survey.system, survey.system.volume)])
        if self._last is not None and is_strained(settings, self._last, atoms):
            self._warn_once(strain_warnings(replace(settings, functional=survey.functional)))
        self._last = atoms
        own_volume = survey.system.volume if settings.average_atoms else None  # They belong to one density.
        key = atoms.numbers.tobytes(), survey.grid.shape, survey.system.vacuum, own_volume
        if self._surface is None or key != self._key:
            self.close()
            plan = plan_from(comm, settings, survey, "calculator").require_memory()
            self._warn_once(plan.warnings)
            self._surface, self._key = BornOppenheimerSurface(comm, plan.model, plan.cell), key
            self._keep_functional(plan)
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
        if "stress" in properties:
            self._warn_once(list(pressure_warnings(self._potentials)))

    def _solved(self) -> BornOppenheimerSurface:
        if self._surface is None or not self.results:
            raise InputError("there is no density yet; ask for the energy first")
        return self._surface

    def get_density(self) -> Array:
        """The last calculation's valence density in electrons/Å³, whole on every rank.

        The value `[i, j, k]` is at the fractional coordinates (i/n₁, j/n₂, k/n₃).
        """
        grid, density = self._solved().grid, self._solved().functional.real_density()
        return whole_on_all(self._comm, density, grid.shape, grid.real_block) * ANGSTROM**3

    def get_energy_terms(self) -> dict[str, float]:
        """The terms of the last calculation's energy, in eV, by name."""
        return {name: energy / EV for name, energy in self._solved().energies().items()}

    def evaluate_density(self, atoms: Atoms, density: Any) -> dict[str, Any]:
        """Evaluate the functional at a given density, with no minimisation. It leaves the last results as they are.

        Args:
            atoms: The ions and their cell.
            density: A cube file, parmaze's HDF5 file, or an array like that of `get_density`. A calculator that has no
                grid or level of its own uses the density's grid.

        Returns:
            The `energy` and its `terms`, in eV. `potential` is δE/δn in eV, as an array on the density's grid, and
            `chemical_potential` is its mean over the electrons.
        """
        comm = self._comm
        with single_threaded():
            if isinstance(density, str | os.PathLike):
                given = read_density(comm, Path(density))
            else:
                given = GivenDensity(comm, lambda: density_from_array(density))
            plan = plan_for(comm, self._with_chosen_functional(), given, self._checked(atoms), "calculator")
            self._keep_functional(plan)
            self._warn_once(plan.warnings)
            with closing(BornOppenheimerSurface(comm, plan.model, plan.cell)) as surface:
                found, grid = evaluate(surface, plan, given, Observer().warn), surface.grid
                potential = whole_on_all(comm, found.potential, grid.shape, grid.real_block) / EV
                results = in_electronvolts(surface, plan, found)
        return results | {"potential": resampled(potential, given.shape_in(plan.cell))}

    def write_density(self, path: str | os.PathLike[str]) -> None:
        """Write the last calculation's density: a cube file if the name ends in `.cube`, and otherwise HDF5."""
        surface, partition = self._solved(), self._solved().ions.partition
        positions = self.atoms.positions[partition.rows] * ANGSTROM
        write_density(
            Path(path), surface.grid, surface.functional.real_density(), partition, surface.model.numbers, positions
        )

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
