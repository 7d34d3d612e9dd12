"""What goes into a checkpoint, and how a run goes on from one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from parmaze.errors import InputError, RunError
from parmaze.forces.total import EXTRA
from parmaze.input.parse import show_settings
from parmaze.input.schema import CHOSEN_BY_LEVEL
from parmaze.input.timetable import Timetable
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
from parmaze.levels.measurements import Measurements
from parmaze.md.course import Course
from parmaze.md.engine import Engine
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.setup.restart_checks import check_resumable, potential_fingerprints, refusal, same
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.version import VERSION

_PER_ATOM = ("positions", "velocities", "forces")


def _predictor_kind(surface: BornOppenheimerSurface) -> str:
    """Histories of one kind can stand in for one another."""
    predictor = surface.model.options.predictor
    return predictor if isinstance(predictor, str) else "fixed"


def save(plan: Plan, engine: Engine, course: Course, outputs: dict[str, Any], keep: bool) -> None:
    """Write a checkpoint. `outputs` says how far the other files have got. With `keep`, the last one stays as the
    previous. Collective.
    """
    state, surface = course.state, engine.surface
    (facts, per_atom), (terms, of_terms) = course.memory(surface.comm), engine.terms.memory()
    header = outputs | {
        "parmaze": VERSION,
        "first_version": plan.first_version,
        "input": show_settings(plan.settings),
        "fingerprints": {"system": plan.fingerprint} | potential_fingerprints(plan.given.model),
        "filled": plan.system.filled,
        "shape": list(surface.model.shape),
        "first_shape": list(plan.given.model.shape),
        "structure_factor": plan.model.structure_factor,
        "variable": surface.variable,
        "solved": surface.solver.solved,
        "predictor_kind": _predictor_kind(surface),
        "predictor": surface.memory(),
        "course": facts,
        "step": state.step,
        "potential": state.potential,
        "heat": state.heat,
        "power": state.power,
        "work": state.work,
        "electron_temperature": state.electron_temperature,
        "basis": state.basis.tolist(),
        "terms": terms,
    }
    common = {"ions/cell": state.cell} | {f"bath/{name}": values for name, values in state.bath.items()}
    common |= {} if state.stress is None else {"ions/stress": state.stress}
    per_atom |= of_terms | {f"ions/{name}": getattr(state, name) for name in _PER_ATOM}
    per_atom |= {
        "ions/numbers": plan.own.numbers,
        "ions/masses": plan.own.masses,
        "ions/free": plan.own.free.view(np.uint8),
    }
    fields = [surface.functional.x, *surface.solver.predictor.fields()]
    write_checkpoint(
        plan.settings.output.directory, surface.grid, surface.ions.partition, header, common, per_atom, fields, keep
    )


def _timetable(plan: Plan, checkpoint: Checkpoint) -> Timetable:
    """The stored one, unless the input now gives a key of the present stage that was chosen before."""
    step = checkpoint.header["step"]
    stored = plan.timetable.recalled(checkpoint.header["course"]["timetable"], step)
    if stored.end < step:
        raise InputError(f"cannot resume: {plan.settings.labels[stored.index]}.duration is less than what has been run")
    asked, stage = plan.settings.schedule[stored.index], plan.timetable.stages[stored.index]
    given = [key for key in CHOSEN_BY_LEVEL["dynamics"] if getattr(asked, key) != "auto"]
    if stored.end == step or all(same(getattr(asked, key), getattr(stored.stage, key)) for key in given):
        return stored
    if asked.timestep == "auto":
        stage = replace(stage, timestep=min(stage.timestep, stored.stage.timestep))
    return stored.changed(step, stage)


def _stored_course(comm: Communicator, plan: Plan, checkpoint: Checkpoint, arrays: dict[str, Array]) -> Course:
    header, common, facts = checkpoint.header, checkpoint.common, checkpoint.header["course"]
    step, timetable = header["step"], _timetable(plan, checkpoint)
    electrons = plan.settings.electron_ramps[timetable.index].at(timetable.progress(step))
    state = State(
        step,
        positions=arrays["ions/positions"],
        velocities=arrays["ions/velocities"],
        forces=arrays["ions/forces"],
        **{name: header[name] for name in ("potential", "heat", "power")},
        cell=common["ions/cell"],
        stress=common.get("ions/stress"),
        bath={name.removeprefix("bath/"): values for name, values in common.items() if name.startswith("bath/")},
        time=timetable.time(step),
        electron_temperature=header["electron_temperature"]
        if plan.settings.electrons_move(timetable.index)
        else electrons,
        work=header.get("work", 0.0),
        basis=np.array(header.get("basis", np.eye(3))),
    )
    # The plan's measurements are those of the newest checkpoint, or new ones if only stages to come need any.
    measured = Measurements.from_json(facts["measured"]) if facts["measured"] and plan.measured else plan.measured
    return Course(state, timetable, measured, groups=plan.groups).recalled(facts, arrays, comm)


def _restore(comm: Communicator, plan: Plan, engine: Engine, checkpoint: Checkpoint) -> Course:
    arrays = comm.on_each(lambda: read_atoms(checkpoint, Partition(comm, plan.system.count).rows))
    engine.prepare(course := _stored_course(comm, plan, checkpoint, arrays))
    header, state, surface = checkpoint.header, course.state, engine.surface
    engine.terms.recall(header["terms"], arrays, state.configuration)
    surface.set_temperature(state.electron_temperature, engine.electrons.on_ramp)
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
        surface.recall(header["predictor"])
    read_fields(checkpoint, surface.grid, [surface.functional.x, *solver.predictor.fields()])
    if same_variable:
        solver.resume(header["solved"])
    if not same_variable or (surface.wants_stress and state.stress is None):  # An added stage may have a barostat.
        solver.predictor.forget()
        state = replace(state, stress=engine.integrator.with_new_forces(state).stress)
    return replace(course, state=engine.integrator.with_velocities(state, state.velocities))


def resume(
    comm: Communicator, plan: Plan, engine: Engine, warn: Callable[[str], None]
) -> tuple[Checkpoint, Course] | None:
    """Load the newest sound checkpoint, if there is any. The engine is prepared only once the input is known to fit."""
    folder, faults = plan.settings.output.directory, []
    for path in comm.from_root(lambda: [folder / name for name in (CURRENT, PREVIOUS) if (folder / name).exists()]):
        try:
            checkpoint = comm.from_root(lambda path=path: read_checkpoint(path))  # type: ignore[misc]
            check_resumable(plan.settings, plan.given.model, checkpoint)
            if (had_extra := EXTRA in checkpoint.header["terms"]) != (plan.extra is not None):
                change = "it had an extra calculator, which only parmaze.run(extra=...) can give it again"
                raise refusal(checkpoint, change if had_extra else "it had no extra calculator")
            course = _restore(comm, plan, engine, checkpoint)
        except Damaged as error:
            faults.append(str(error))
            continue
        if path.name == PREVIOUS:
            fault = faults[0] if faults else f"{CURRENT} is missing"
            warn(f"{fault}; going on from {PREVIOUS}, at step {course.state.step}")
        return checkpoint, course
    if faults:
        raise RunError(
            f"{'; '.join(faults)}. No sound checkpoint is left, and nothing was changed; --overwrite starts again"
        )
    return None
