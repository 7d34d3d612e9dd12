"""What goes into a checkpoint, and whether and how a run may go on from one."""

import math
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from parmaze.driver.plan import Plan
from parmaze.dynamics.state import State
from parmaze.errors import InputError, RunError
from parmaze.io.checkpoint import CURRENT, PREVIOUS, Checkpoint, Damaged, read_checkpoint, read_fields, write_checkpoint
from parmaze.io.folder import results_in
from parmaze.parallel.team import Team
from parmaze.settings.parse import parse_settings, show_settings
from parmaze.solvers.surface import Surface
from parmaze.version import VERSION


def _fingerprints(plan: Plan) -> dict[str, list[float]]:
    """By content, so that files may move, or be saved anew, between jobs."""
    atoms = plan.atoms
    # Each atom has a weight of its own, so that moving or exchanging any of them shows.
    weights = np.cos(np.arange(1, len(atoms) + 1) * np.c_[[0.0, 1.0, math.sqrt(2)]])
    columns = np.column_stack(
        [atoms.positions, atoms.get_momenta(), atoms.numbers, atoms.get_masses(), atoms.arrays["free"]]
    )
    prints = {"system": [len(atoms), *atoms.cell.array.ravel().tolist(), *(weights @ columns).ravel().tolist()]}
    return prints | {
        f"pseudopotentials.{element}": [float(value) for value in potential.fingerprint()]
        for element, potential in plan.model.pseudopotentials.items()
    }


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, list):
        return len(old) == len(new) and np.allclose(old, new, rtol=1e-10, atol=1e-7)
    return math.isclose(old, new, rel_tol=1e-12) if isinstance(old, float) and isinstance(new, float) else old == new


def _first_change(plan: Plan, header: dict[str, Any]) -> str | None:
    """The first key whose change would alter the physics, or the columns of `thermo.csv`."""
    old, new = parse_settings(header["input"], Path()), plan.settings
    before, now = header["input"], show_settings(new)

    def change(section: str, key: str) -> str:
        return (
            f"{section}.{key} was {before[section].get(key, 'not set')}, and is now {now[section].get(key, 'not set')}"
        )

    for name, values in _fingerprints(plan).items():
        if not _same(header["fingerprints"].get(name, []), values):
            if name != "system":
                return f"{name} is not the potential that it was"
            keys = [
                f.name
                for f in fields(new.system)
                if not _same(getattr(old.system, f.name), getattr(new.system, f.name))
            ]
            return change("system", keys[-1]) if keys else "system.structure does not hold the atoms that it did"
    fixed = [(section, f.name) for section in ("functional", "dynamics") for f in fields(getattr(new, section))]
    fixed.remove(("dynamics", "steps"))
    if list(plan.model.shape) != header["shape"]:
        return change("grid", "cutoff" if new.grid.shape is None else "shape")
    if plan.model.structure_factor != header["structure_factor"]:
        fixed.append(("grid", "structure_factor"))
    if "xl-bomd" in (old.solver.method, new.solver.method):
        fixed.append(("solver", "method"))
    for section, key in [*fixed, ("output", "pressure")]:
        if not _same(getattr(getattr(old, section), key), getattr(getattr(new, section), key)):
            return change(section, key)
    return None


def check_resumable(plan: Plan, checkpoint: Checkpoint) -> None:
    change = _first_change(plan, checkpoint.header)
    if change is not None:
        raise InputError(
            f"cannot resume {checkpoint.path.parent}: {change}. Undo that, or start a new run from its final.xyz"
        )
    if plan.settings.dynamics.steps < checkpoint.state.step:
        raise InputError(
            f"cannot resume {checkpoint.path.parent}: dynamics.steps is {plan.settings.dynamics.steps}, "
            f"and the run has reached step {checkpoint.state.step}"
        )


def _predictor_kind(plan: Plan) -> str:
    """Histories of one kind can stand in for one another."""
    predictor = plan.model.options.predictor
    return predictor if isinstance(predictor, str) else "fixed"


def save(folder: Path, plan: Plan, surface: Surface, state: State, outputs: dict[str, Any], keep: bool) -> None:
    """`outputs` says how far the other files have got. Collective."""
    predictor = surface.solver.predictor
    header = outputs | {
        "parmaze": VERSION,
        "input": show_settings(plan.settings),
        "fingerprints": _fingerprints(plan),
        "shape": list(plan.model.shape),
        "structure_factor": plan.model.structure_factor,
        "variable": plan.model.variable,
        "solved": surface.solver.solved,
        "predictor_kind": _predictor_kind(plan),
        "predictor": predictor.memory(),
    }
    write_checkpoint(
        folder, surface.grid, header, state, plan.atoms.numbers, [surface.functional.x, *predictor.fields()], keep
    )


def _restore(plan: Plan, surface: Surface, checkpoint: Checkpoint) -> None:
    header, state, solver = checkpoint.header, checkpoint.state, surface.solver
    surface.place(state.positions, state.cell)
    same_variable = header["variable"] == plan.model.variable
    solver.predictor.count = 0
    if same_variable and header["predictor_kind"] == _predictor_kind(plan):
        solver.predictor.recall(header["predictor"])
    read_fields(checkpoint, surface.grid, [surface.functional.x, *solver.predictor.fields()])
    if same_variable:
        solver.resume(header["solved"])
    else:
        surface.solve(state.positions, state.cell)


def find_checkpoints(team: Team, folder: Path) -> list[Path]:
    return team.from_root(lambda: [folder / name for name in (CURRENT, PREVIOUS) if (folder / name).exists()])


def resume(
    team: Team, plan: Plan, paths: list[Path], surface: Callable[[], Surface], warn: Callable[[str], None]
) -> Checkpoint:
    """Load the newest sound checkpoint into the surface, which is only made once the input is known to fit."""
    faults = []
    for path in paths:
        try:
            checkpoint = team.from_root(lambda path=path: read_checkpoint(path))  # type: ignore[misc]
            check_resumable(plan, checkpoint)
            _restore(plan, surface(), checkpoint)
        except Damaged as error:
            faults.append(str(error))
            continue
        if path.name == PREVIOUS:
            warn(
                f"{faults[0] if faults else CURRENT + ' is missing'}; "
                f"going on from {PREVIOUS}, at step {checkpoint.state.step}"
            )
        return checkpoint
    raise RunError(
        f"{'; '.join(faults)}. No sound checkpoint is left, and nothing was changed; --overwrite starts again"
    )


def resume_notes(plan: Plan, folder: Path) -> list[str]:
    """What `run` would say about the folder as it is, for `check` to say before the job is queued."""
    if not results_in(folder):
        return []
    notes = [f"{folder} already holds a run, so `run` will need --resume or --overwrite"]
    if (folder / CURRENT).exists():
        try:
            check_resumable(plan, read_checkpoint(folder / CURRENT))
        except (InputError, Damaged) as error:
            notes.append(str(error))
    return notes
