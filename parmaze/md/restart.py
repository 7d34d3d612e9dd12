"""What goes into a checkpoint, and how a run goes on from one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from parmaze.errors import RunError
from parmaze.input.parse import show_settings
from parmaze.integrators.state import State
from parmaze.io.checkpoint import (
    CURRENT,
    PREVIOUS,
    Checkpoint,
    Damaged,
    read_atoms,
    read_checkpoint,
    read_fields,
    write_checkpoint,
)
from parmaze.md.force_field import SurfaceForces
from parmaze.md.stages import StageRunner
from parmaze.parallel.communicator import Communicator
from parmaze.setup.plan import Plan
from parmaze.setup.restart_checks import check_resumable, potential_fingerprints
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.version import VERSION

_PER_ATOM = ("positions", "velocities", "forces")


def _predictor_kind(surface: BornOppenheimerSurface) -> str:
    """Histories of one kind can stand in for one another."""
    predictor = surface.model.options.predictor
    return predictor if isinstance(predictor, str) else "fixed"


def save(
    plan: Plan, surface: BornOppenheimerSurface, runner: StageRunner, state: State, outputs: dict[str, Any], keep: bool
) -> None:
    """Write a checkpoint. `outputs` says how far the other files have got. With `keep`, the last one stays as the
    previous. Collective.
    """
    facts, per_atom = runner.memory()
    header = outputs | {
        "parmaze": VERSION,
        "first_version": plan.first_version,
        "input": show_settings(plan.settings),
        "fingerprints": {"system": plan.fingerprint} | potential_fingerprints(plan.untuned_model),
        "filled": plan.system.filled,
        "shape": list(surface.model.shape),
        "structure_factor": plan.model.structure_factor,
        "variable": surface.variable,
        "solved": surface.solver.solved,
        "predictor_kind": _predictor_kind(surface),
        "predictor": surface.solver.memory(),
        "course": facts,
        "step": state.step,
        "potential": state.potential,
    }
    common = {"ions/cell": state.cell} | {f"bath/{name}": values for name, values in state.bath.items()}
    common |= {} if state.stress is None else {"ions/stress": state.stress}
    per_atom |= {f"ions/{name}": getattr(state, name) for name in _PER_ATOM}
    per_atom |= {
        "ions/numbers": plan.own.numbers,
        "ions/masses": plan.own.masses,
        "ions/free": plan.own.free.view(np.uint8),
    }
    fields = [surface.functional.x, *surface.solver.predictor.fields()]
    write_checkpoint(
        plan.settings.output.directory, surface.grid, surface.ions.partition, header, common, per_atom, fields, keep
    )


def _restore(plan: Plan, field: SurfaceForces, runner: StageRunner, checkpoint: Checkpoint) -> State:
    header, common, surface = checkpoint.header, checkpoint.common, field.surface
    arrays = surface.comm.on_each(lambda: read_atoms(checkpoint, surface.ions.partition.rows))
    bath = {name.removeprefix("bath/"): values for name, values in common.items() if name.startswith("bath/")}
    positions, velocities, forces = (arrays[f"ions/{name}"] for name in _PER_ATOM)
    state = State(
        header["step"],
        positions,
        velocities,
        common["ions/cell"],
        header["potential"],
        forces,
        common.get("ions/stress"),
        bath,
    )
    runner.recall(state.step, state.cell, header.get("course", {}), arrays)
    surface = field.surface  # An older checkpoint may have had another tuning.

    if (
        header["variable"] == "sqrt-density" != surface.variable
        and plan.model.may_take_root
        and plan.model.method == header["input"]["solver"]["method"]
    ):
        surface.use("sqrt-density")
    surface.place_local(state.positions, state.cell)
    solver, same_variable = surface.solver, header["variable"] == surface.variable
    solver.predictor.count = 0
    if same_variable and header["predictor_kind"] == _predictor_kind(surface):
        solver.recall(header["predictor"])
    read_fields(checkpoint, surface.grid, [surface.functional.x, *solver.predictor.fields()])
    if same_variable:
        solver.resume(header["solved"])
    if not same_variable or (surface.wants_stress and state.stress is None):  # An added stage may have a barostat.
        solver.predictor.forget()
        surface.solve_local(state.positions, state.cell)
        state = replace(state, stress=surface.stress()) if surface.wants_stress else state
    return runner.integrator.with_velocities(state, state.velocities)


def resume(
    comm: Communicator,
    plan: Plan,
    engine: Callable[[], tuple[SurfaceForces, StageRunner]],
    warn: Callable[[str], None],
) -> tuple[Checkpoint, State] | None:
    """Load the newest sound checkpoint, if there is any. `engine` makes the surface, which happens only once the input
    is known to fit.
    """
    folder, faults = plan.settings.output.directory, []
    for path in comm.from_root(lambda: [folder / name for name in (CURRENT, PREVIOUS) if (folder / name).exists()]):
        try:
            checkpoint = comm.from_root(lambda path=path: read_checkpoint(path))  # type: ignore[misc]
            check_resumable(plan.settings, plan.untuned_model, checkpoint)
            state = _restore(plan, *engine(), checkpoint)
        except Damaged as error:
            faults.append(str(error))
            continue
        if path.name == PREVIOUS:
            warn(f"{faults[0] if faults else CURRENT + ' is missing'}; going on from {PREVIOUS}, at step {state.step}")
        return checkpoint, state
    if faults:
        raise RunError(
            f"{'; '.join(faults)}. No sound checkpoint is left, and nothing was changed; --overwrite starts again"
        )
    return None
