"""Every check and every automatic choice, made before a grid is allocated or a file is written."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import count

import numpy as np
from ase import Atoms

from parmaze.arrays import Array, Shape
from parmaze.driver.geometry import check_atoms, has_vacuum, structure_warnings
from parmaze.driver.memory import available_per_rank, bytes_per_rank, gibibytes
from parmaze.energy.diagonal import has_exact_diagonal
from parmaze.errors import InputError
from parmaze.functionals import von_weizsacker
from parmaze.functionals.catalogue import KINETIC, make_terms
from parmaze.functionals.kinetic import Given
from parmaze.functionals.shapes import Term, is_nonlocal
from parmaze.grid.layout import largest_wave_number, process_mesh, shape_for_cutoff
from parmaze.io.density import MOST_CUBE_POINTS
from parmaze.io.structure import load_atoms
from parmaze.parallel.team import Team
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.potentials.read import read_pseudopotential
from parmaze.settings.schema import LONGEST_AXIS, Settings
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.options import Options
from parmaze.solvers.surface import Model
from parmaze.units import ANGSTROM

_MOST_EXACT_ATOMS = 300
# In a longer cell the Hartree term's stiffness at small G, which is diagonal only in n, slows √n down.
_LONGEST_ROOT_CELL = 70 * ANGSTROM
_LARGE_GRID = 2**20
# Of the memory at hand, the predictor leaves the rest alone.
_COMFORTABLE_SHARE = 0.93
_FOR_VACUUM = 'use functional.kinetic = "lkt" or "tfvw", which have one'


@dataclass(frozen=True)
class Plan:
    settings: Settings
    atoms: Atoms
    model: Model
    ranks: int
    mesh: tuple[int, int]
    memory_per_rank: int
    shortage: str | None
    """Why it does not fit the memory at hand, if it does not."""
    warnings: list[str]

    @property
    def cell(self) -> Array:
        return self.atoms.cell.array * ANGSTROM

    def require_memory(self) -> "Plan":
        if self.shortage is not None:
            raise InputError(self.shortage)
        return self


def read_pseudopotentials(settings: Settings, atoms: Atoms) -> dict[str, Pseudopotential]:
    return {
        name: read_pseudopotential(name, settings.pseudopotentials[name]) for name in sorted(atoms.symbols.species())
    }


def choose_terms(settings: Settings, atoms: Atoms, potentials: Mapping[str, Pseudopotential]) -> list[Term]:
    keys = asdict(settings.functional)
    electrons = sum(potentials[name].valence * len(indices) for name, indices in atoms.symbols.indices().items())
    return make_terms(
        keys["kinetic"] or ("perrot",),
        keys["xc"],
        Given(keys, electrons, has_vacuum(atoms), keys["temperature"] or 0.0),
    )


def _choose_variable(settings: Settings, terms: Sequence[Term], cell: Array, vacuum: bool) -> str:
    solver = settings.solver
    if solver.variable != "auto":
        return solver.variable
    # With a gradient the two variables differ by aliasing, so there all solvers move the same one.
    plain = True
    helps = SOLVERS[solver.method].prefers_root and any(term.name == von_weizsacker.NAME for term in terms)
    small = np.linalg.norm(cell, axis=1).max() < _LONGEST_ROOT_CELL
    return "sqrt-density" if vacuum or (plain and helps and small) else "density"


def _choose_planning(settings: Settings, shape: Shape) -> str:
    """Only as much effort as the run can earn back."""
    if settings.grid.planning != "auto":
        return settings.grid.planning
    if settings.dynamics.steps >= 5000 and math.prod(shape) < _LARGE_GRID:
        return "patient"
    return "measure" if math.prod(shape) >= 20**3 else "estimate"


def _check_method(settings: Settings, model: Model) -> None:
    solver, kinetic = settings.solver, " + ".join(settings.functional.kinetic or ("perrot",))
    if solver.method == "std-shake":
        if model.variable != "density":
            raise InputError('std-shake has no diagonal in √n, which vacuum needs; use solver.method = "lcg-shake"')
        if solver.diagonal == "exact" and not has_exact_diagonal(model.terms):
            raise InputError(
                f"std-shake has no exact diagonal for {kinetic}, which is nonlocal in a power of the density; "
                'use solver.method = "lcg-shake"'
            )
    if model.vacuum and solver.norm == "max-sigma":
        raise InputError('max-sigma is round-off where a cell has vacuum; use solver.norm = "rms-potential"')
    if model.vacuum and kinetic in KINETIC and not KINETIC[kinetic].survives_vacuum:
        raise InputError(f"the cell has vacuum, where {kinetic} has no minimum; {_FOR_VACUUM}")


def _advice(settings: Settings, variable: str, vacuum: bool) -> str:
    kinetic = " + ".join(settings.functional.kinetic or ("perrot",))
    if vacuum and variable == "density":
        return 'The cell has vacuum, which needs solver.variable = "sqrt-density"'
    if kinetic in ("tfvw", "lkt"):
        return ""
    return f"{kinetic} has no minimum {'in this vacuum' if vacuum else 'near this density'}; {_FOR_VACUUM}"


def _axis_wave_number(cell: Array, shape: Shape) -> float:
    """The |G| of the grid's cutoff. Its corners reach further."""
    return float(np.max(math.pi * np.array(shape) / np.linalg.norm(cell, axis=1)))


def _short_table(potential: Pseudopotential, cell: Array, shape: Shape) -> str:
    return (
        f"the table of pseudopotential {potential.source} ends at |G| = {potential.largest_q * ANGSTROM:.1f} /Å, "
        f"below the grid's largest |G|, {largest_wave_number(cell, shape) * ANGSTROM:.1f} /Å"
    )


def model_warnings(settings: Settings, model: Model, cell: Array) -> list[str]:
    warnings = [
        f"{_short_table(potential, cell, model.shape)}; the potential is zero in those corners of the grid"
        for potential in model.pseudopotentials.values()
        if largest_wave_number(cell, model.shape) > potential.largest_q
    ]
    if model.vacuum and is_nonlocal(model.terms) and settings.functional.reference_density is None:
        warnings.append(
            "the nonlocal kernel is built for the cell's mean density, so results depend on the amount of vacuum; "
            'set functional.reference_density, or use functional.kinetic = "lkt"'
        )
    return warnings


def choose_model(
    settings: Settings, atoms: Atoms, potentials: Mapping[str, Pseudopotential], terms: Sequence[Term], vacuum: bool
) -> Model:
    grid, solver, cell = settings.grid, settings.solver, atoms.cell.array * ANGSTROM
    if grid.shape is None and math.sqrt(2 * grid.cutoff) * np.linalg.norm(cell, axis=1).max() > math.pi * LONGEST_AXIS:
        raise InputError(f"grid.cutoff = {grid.cutoff:g} Ha needs over {LONGEST_AXIS} points along an axis, the limit")
    shape = grid.shape or shape_for_cutoff(cell, grid.cutoff)
    for potential in potentials.values():
        if _axis_wave_number(cell, shape) > potential.largest_q:
            raise InputError(f"{_short_table(potential, cell, shape)}; use a coarser grid")
    if settings.output.density == "cube" and math.prod(shape) > MOST_CUBE_POINTS:
        raise InputError(f'a cube file of {math.prod(shape):,} points is too large; use output.density = "hdf5"')
    predictor = (
        "symmetric" if solver.method == "xl-bomd" else solver.predictor or SOLVERS[solver.method].default_predictor
    )
    history = solver.history or (8 if math.prod(shape) < _LARGE_GRID else 6)
    variable = _choose_variable(settings, terms, cell, vacuum)
    small = len(atoms) <= _MOST_EXACT_ATOMS
    model = Model(
        symbols=atoms.get_chemical_symbols(),
        pseudopotentials=potentials,
        terms=terms,
        shape=shape,
        method=solver.method,
        options=Options(
            solver.norm,
            solver.tolerance,
            predictor,
            history,
            solver.max_iterations,
            solver.omega,
            solver.diagonal,
            float(__import__("os").environ.get("FILL", 0.45 if vacuum else 1)),
        ),
        variable=variable,
        vacuum=vacuum,
        structure_factor=("exact" if small else "mesh") if grid.structure_factor == "auto" else grid.structure_factor,
        decomposition=grid.decomposition,
        exchange=grid.exchange,
        planning=_choose_planning(settings, shape),
        advice=_advice(settings, variable, vacuum),
    )
    _check_method(settings, model)
    return model


def with_history(model: Model, history: int) -> Model:
    return replace(model, options=replace(model.options, history=history))


def _what_would_fit(model: Model, cell: Array, ranks: int, room: float) -> str:
    need = bytes_per_rank(model, process_mesh(model.shape, ranks, model.decomposition))
    message = (
        f"a grid of {'×'.join(map(str, model.shape))} points needs {gibibytes(need)} on each of {ranks} "
        f"rank{'s' * (ranks > 1)}, and {gibibytes(room)} is at hand. Use at least {math.ceil(need / room) * ranks} "
        "ranks with that much each, on more nodes"
    )
    cutoff = _axis_wave_number(cell, model.shape) ** 2 / 2
    for trial in (float(f"{cutoff * 0.97**n:.2g}") for n in count()):
        shape = shape_for_cutoff(cell, trial)
        if trial < 0.5 or min(shape[:2]) < ranks:
            return message
        if bytes_per_rank(replace(model, shape=shape), process_mesh(shape, ranks)) <= room:
            return f'{message}; or grid.cutoff = "{trial:g} Ha" ({"×".join(map(str, shape))}), which fits here'
    raise AssertionError


def fit_to_memory(team: Team, settings: Settings, model: Model, cell: Array, ranks: int) -> tuple[Model, str | None]:
    """Shorten the predictor if that makes the model fit. Otherwise say what would."""
    mesh = process_mesh(model.shape, ranks, model.decomposition)
    running = team.ranks_on_node()
    on_node = running if ranks == team.size else ranks
    room = settings.job.memory / on_node if settings.job.memory else available_per_rank(on_node, running)
    room = -team.max(-room)[0]
    shortest = model.options.history if settings.solver.history else min(model.options.history, 2)
    for history in range(model.options.history, shortest - 1, -1):
        shorter = with_history(model, history)
        if bytes_per_rank(shorter, mesh) <= room * (1 if history == shortest else _COMFORTABLE_SHARE):
            return shorter, None
    return model, _what_would_fit(shorter, cell, ranks, room)


def make_plan(
    team: Team, settings: Settings, atoms: Atoms | None = None, ranks: int | None = None, moving: bool = True
) -> Plan:
    """Collective. Files are read on one rank. Without `moving`, the plan is for one configuration."""

    def read() -> tuple[Atoms, dict[str, Pseudopotential], bool]:
        loaded = load_atoms(settings.system, settings.pseudopotentials, atoms)
        check_atoms(loaded, settings.pseudopotentials)
        return loaded, read_pseudopotentials(settings, loaded), has_vacuum(loaded)

    ranks = ranks or team.size
    system, potentials, vacuum = team.from_root(read)
    terms = team.on_each(lambda: choose_terms(settings, system, potentials))
    model = choose_model(settings, system, potentials, terms, vacuum)
    mesh = process_mesh(model.shape, ranks, model.decomposition)
    if not moving:
        model = with_history(model, 1)
    fitted, shortage = fit_to_memory(team, settings, model, system.cell.array * ANGSTROM, ranks)
    warnings = structure_warnings(system) + model_warnings(settings, model, system.cell.array * ANGSTROM)
    if fitted.options.predictor == "auto" and fitted.options.history < model.options.history:
        warnings.append(f"memory is short, so the predictor keeps only {fitted.options.history} densities")
    return Plan(settings, system, fitted, ranks, mesh, bytes_per_rank(fitted, mesh), shortage, warnings)
