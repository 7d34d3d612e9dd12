"""The energy's terms and δE/δn at a density that the user gives, with no minimisation."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from parmaze.errors import InputError
from parmaze.input.settings import Settings
from parmaze.io.blocks import block_from_root
from parmaze.io.density import write_potential
from parmaze.io.field import SampledField, from_array, resampled
from parmaze.io.read_field import read_field
from parmaze.job.summary import describe
from parmaze.numerics.arrays import Array, RealField, Shape
from parmaze.parallel.communicator import Communicator
from parmaze.setup.plan import Plan, make_plan
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.tasks.surface_calculator import hot_results
from parmaze.units import ANGSTROM, EV

# A density is scaled to the right number of electrons: in silence if it is off by less than the first fraction, which
# is the round-off of a cube file, and with a warning up to the second.
_ROUND_OFF, _MOST_SCALING = 1e-4, 0.03
# The fraction of its electrons that may lie below zero, as the ripples of plane waves do in vacuum.
_MOST_NEGATIVE = 0.01
# Of the mean. Lower densities are raised to it, since δE/δn divides by √n.
_FLOOR = 1e-14
# In Å: how far an atom may be from where the density's file has it.
_MOVED = 0.01
Warn = Callable[[str], None]


class Evaluated(NamedTuple):
    """What one density gives, in atomic units."""

    terms: dict[str, float]
    potential: RealField
    """This rank's block of δE/δn."""
    chemical_potential: float
    residual: float
    """The mean of δE/δn, and its RMS deviation from that, both weighted by n."""


class GivenDensity:
    """A density that only the root holds. Making it is collective, and so is every method."""

    def __init__(self, comm: Communicator, read: Callable[[], SampledField]) -> None:
        self._comm = comm

        def load() -> Atoms | None:
            self._field = read()
            return self._field.atoms

        self.atoms = comm.from_root(load)
        """Those that its file lists."""

    def shape_in(self, cell: Array) -> Shape:
        return self._comm.from_root(lambda: self._field.in_cell(cell).shape)

    def _with_right_count(self, values: Array, volume: float, electrons: float, warn: Warn) -> Array:
        """A cube file does not say its values' unit. That is electrons/Å³ if they add up so, and not per bohr³."""
        name, count = self._field.name, float(values.mean()) * volume
        if self._field.cell is not None and abs(count / ANGSTROM**3 / electrons - 1) <= _MOST_SCALING:
            values, count = values / ANGSTROM**3, count / ANGSTROM**3
        holds = f"{name} holds {count:.6g} electrons, and the potentials' valences add up to {electrons:.6g}"
        if not abs(count / electrons - 1) <= _MOST_SCALING:
            raise InputError(f"{holds}; it must be the valence density of these atoms, in the right unit")
        if np.minimum(values, 0).mean() < -_MOST_NEGATIVE * values.mean():
            raise InputError(f"{name} is negative in places, down to {values.min() * ANGSTROM**3:.3g} electrons/Å³")
        if abs(count / electrons - 1) > _ROUND_OFF:
            warn(f"{holds}; it is scaled to that")
        return values

    def _check_atoms(self, plan: Plan, warn: Warn) -> None:
        if not self.atoms or plan.whole is None or len(self.atoms) != len(plan.whole):
            return
        shifts = (self.atoms.positions[:, None] - plan.whole.positions[:16]) @ np.linalg.inv(plan.whole.cell.array)
        distance = np.linalg.norm((shifts - shifts.round()) @ plan.whole.cell.array, axis=2).min(axis=0).max()
        if distance > _MOVED:
            warn(f"{self._field.name} lists atoms that are up to {distance:.2g} Å from those of the input")

    def root_on(self, surface: BornOppenheimerSurface, plan: Plan, warn: Warn) -> RealField:
        """This rank's block of √n. On another grid n is interpolated, or √n if that would make n negative."""
        grid, whole = surface.grid, []

        def prepare() -> None:
            self._check_atoms(plan, warn)
            given = self._field.in_cell(grid.cell).values
            given = self._with_right_count(given, grid.volume, surface.ions.electrons, warn)
            floor, density = _FLOOR * given.mean(), resampled(given, grid.shape)
            if density.min() <= 0:
                density = resampled(np.sqrt(np.maximum(given, 0)), grid.shape) ** 2
            whole.append(np.sqrt(np.maximum(density, floor)))

        self._comm.from_root(prepare)
        return block_from_root(self._comm, whole[0] if whole else None, grid.real_block)


def plan_for(comm: Communicator, settings: Settings, density: GivenDensity, atoms: Atoms | None, purpose: str) -> Plan:
    """An input that says nothing of the grid gets the density's own. One without atoms gets those of its file."""
    system, grid = settings.system, settings.grid
    if atoms is None and not (system.structure or system.crystal or system.composition):
        atoms = density.atoms
    settings = replace(settings, solver=replace(settings.solver, method="newton", variable="sqrt-density"))
    plan = make_plan(comm, settings, atoms, purpose=purpose, whole=True)
    if grid.cutoff is None and grid.shape is None and settings.accuracy.level is None:
        settings = replace(settings, grid=replace(grid, shape=density.shape_in(plan.cell)))
        plan = make_plan(comm, settings, atoms, purpose=purpose, whole=True)
    return plan.require_memory()


def evaluate(surface: BornOppenheimerSurface, plan: Plan, density: GivenDensity, warn: Warn) -> Evaluated:
    """With x = √n, the functional's gradient is 2x (δE/δn − μ). Collective."""
    grid, iterate = surface.grid, surface.solver.iterate
    root = density.root_on(surface, plan, warn)
    root *= surface.evaluate_at(plan.own.positions * ANGSTROM, root)
    chemical_potential = iterate.hessian.shift / 2
    potential = grid.to_real(iterate.gradient) / (2 * root) + chemical_potential
    return Evaluated(surface.energies(), potential, chemical_potential, iterate.rms_potential)


def in_electronvolts(surface: BornOppenheimerSurface, plan: Plan, found: Evaluated) -> dict[str, Any]:
    """All but δE/δn itself. Collective."""
    energy = sum(found.terms.values())
    return {
        "energy": energy / EV,
        **(hot_results(surface, energy) if plan.settings.hot_electrons else {}),
        "terms": {name: value / EV for name, value in found.terms.items()},
        "chemical_potential": found.chemical_potential / EV,
        "residual": found.residual,
    }


def density_from_array(values: Any) -> SampledField:
    """From electrons/Å³."""
    given = from_array("the density", values)
    return replace(given, values=given.values / ANGSTROM**3)


def read_density(comm: Communicator, path: Path) -> GivenDensity:
    return GivenDensity(comm, lambda: read_field(path, "the density", hdf5=True))


def energy_of_density(
    comm: Communicator, plan: Plan, density: GivenDensity, warn: Warn, potential_file: Path | None
) -> dict[str, Any]:
    """The result of `parmaze energy --density`."""
    with closing(BornOppenheimerSurface(comm, plan.model, plan.cell)) as surface:
        found = evaluate(surface, plan, density, warn)
        if potential_file is not None:
            atoms = surface.ions.partition, plan.own.numbers, plan.own.positions * ANGSTROM
            write_potential(potential_file, surface.grid, found.potential, *atoms)
        return describe(plan) | in_electronvolts(surface, plan, found)
