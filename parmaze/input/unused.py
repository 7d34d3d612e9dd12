"""Keys that an input names and that a calculation will not apply.

A key that its own command cannot apply gets a warning. A key that belongs to another command is only listed, since
one input often serves `relax`, `energy` and `run` in turn.
"""

from collections.abc import Iterator
from dataclasses import fields

from parmaze.input.schema import NAMED_ENTRIES, SECTIONS, Dynamics
from parmaze.input.settings import Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.solvers.catalogue import SOLVERS

_MODEL = ("system.", "pseudopotentials.", "functional.", "accuracy.", "grid.", "solver.", "job.memory")
_SINGLE_POINT = (*_MODEL, "output.directory", "output.density", "dynamics.electron_temperature")
# The keys that each command reads, by the start of their names.
_READS = {
    "energy": _SINGLE_POINT,
    "relax": (*_SINGLE_POINT, "relax.", "job.", "dynamics.fixed"),
    "run": (*_MODEL, "dynamics.", "stages.", "output.", "job."),
}
# These keys can strain the cell, and an input that does so gets the smooth kernel in every command.
_STRAINING = ("dynamics.ensemble", "dynamics.cell", "dynamics.strain_rate", "relax.cell")
# A resolved input lacks the first if it has a duration, and the second if parmaze 0.1 wrote it.
_OPTIONAL = ("steps", "substeps")
_OF_SOME_ENSEMBLES = {key for integrator in ENSEMBLES.values() for key in integrator.keys}
_OF_SOME_SOLVERS = {key for solver in SOLVERS.values() for key in solver.keys}


def _chosen_keys(settings: Settings) -> list[str]:
    """The keys that the user chose.

    A section that names every key with a default is the resolved input of a `summary.json`. There, only the values
    that differ from the default were chosen, and in a stage those that differ from `[dynamics]`.
    """
    tables = {name: (getattr(settings, name), kind()) for name, kind in SECTIONS.items() if name not in NAMED_ENTRIES}
    tables |= {f"stages.{number}": (stage, settings.dynamics) for number, stage in enumerate(settings.stages, 1)}
    chosen = []
    for name, (table, default) in tables.items():
        with_defaults = {f"{name}.{f.name}" for f in fields(table) if f.default is not None and f.name not in _OPTIONAL}
        resolved = name != "relax" or "solver.diagonal" in settings.given  # All of [relax] is easily typed.
        resolved = resolved and len(with_defaults) > 1 and with_defaults <= set(settings.given)
        for key in (f.name for f in fields(default)):
            if f"{name}.{key}" in settings.given and not (
                resolved and getattr(table, key) in (getattr(default, key), "auto")
            ):
                chosen.append(f"{name}.{key}")
    return chosen


def keys_of_other_commands(settings: Settings, command: str) -> list[str]:
    """The chosen keys that `command` does not read. All stages count as the one key `stages`."""
    reads = _READS[command]
    if settings.accuracy.level or "ions" in (
        settings.functional.temperature,
        settings.schedule[0].electron_temperature,
    ):
        reads += ("dynamics.temperature",)
    if settings.system.composition:
        reads += ("dynamics.seed",)
    if settings.two_temperatures:
        reads += ("dynamics.electron_coupling", "dynamics.absorbed_energy")  # The electrons start as warm as the ions.
    if settings.functional.kernel and not (settings.accuracy.level or "functional.kernel" in settings.given):
        reads += _STRAINING
    others = [key for key in _chosen_keys(settings) if not key.startswith(reads)]
    others += ["groups"] if settings.groups and command != "run" else []
    others += ["scan"] if "scan" in settings.given else []
    return list(dict.fromkeys("stages" if key.startswith("stages.") else key for key in others))


def _either(names: list[str]) -> str:
    quoted = [f'"{name}"' for name in names]
    return f"{', '.join(quoted[:-1])} or {quoted[-1]}" if quoted[1:] else quoted[0]


def _used_by_stage(settings: Settings, index: int, has_velocities: bool, redrawn: bool) -> set[str]:
    stage = settings.schedule[index]
    used = set(ENSEMBLES[stage.ensemble].keys)
    if index == 0:
        if not has_velocities or "ions" in (stage.electron_temperature, settings.functional.temperature):
            used.add("temperature")
        if redrawn or settings.system.composition or (stage.temperature and not has_velocities):
            used.add("seed")
    return used


def _of_dynamics(settings: Settings, chosen: list[str], has_velocities: bool, redrawn: bool) -> Iterator[str]:
    stages = range(len(settings.schedule))
    used = [_used_by_stage(settings, index, has_velocities, redrawn) for index in stages]

    def warning(labels: list[str], key: str, indices: list[int]) -> str:
        ensembles = " or ".join(dict.fromkeys(settings.schedule[index].ensemble for index in indices))
        users = _either([name for name, integrator in ENSEMBLES.items() if key in integrator.keys])
        others = f", nor that of {', '.join(labels[1:4])}{' and more' if labels[4:] else ''}" if labels[1:] else ""
        why = f"the ensemble is {ensembles}"
        if has_velocities and 0 in indices and key in ("temperature", "seed"):
            why += ", and the structure has velocities of its own"
        return f"{labels[0]}.{key} is not applied{others}: {why}; remove it, or use ensemble = {users}"

    for key in (f.name for f in fields(Dynamics) if f.name in _OF_SOME_ENSEMBLES):
        own = [index for index in stages if f"stages.{index + 1}.{key}" in chosen]
        if idle := [index for index in own if key not in used[index]]:
            yield warning([settings.labels[index] for index in idle], key, idle)
        heirs = [index for index in stages if index not in own]
        if f"dynamics.{key}" in chosen and heirs and not any(key in used[index] for index in stages):
            yield warning(["dynamics"], key, heirs)
    first = settings.schedule[0]
    if "temperature" in used[0] - set(ENSEMBLES[first.ensemble].keys) and first.temperature:
        for_thermostat = any(stage.temperature == first.temperature for stage in settings.schedule[1:])
        if first.temperature.changes and not for_thermostat:
            yield f"{settings.labels[0]}.temperature is a ramp, which {first.ensemble} cannot follow"
    for key in ("kick", "absorbed_energy"):
        labels = [settings.labels[index] for index in stages if f"stages.{index + 1}.{key}" not in settings.given]
        if f"dynamics.{key}" in chosen and labels[1:]:
            yield f"dynamics.{key} is applied anew in each of {', '.join(labels)}; to have it once, give it a stage"
    for index in stages[1:]:
        before, stage = settings.schedule[index - 1 : index + 1]
        if before.electron_coupling and stage.electron_coupling is None and settings.electrons_move(index):
            yield (
                f"{settings.labels[index]} has no electron_coupling, so its electrons keep their heat; give that key "
                'in [dynamics], or "0 W/m3/K" here'
            )
    if settings.job.wall_time and not settings.output.checkpoint_every:
        yield "job.wall_time will stop the run with no checkpoint to go on from, since output.checkpoint_every = 0"


def _of_plasma(settings: Settings) -> Iterator[str]:
    """With average atoms, the default ensemble is csvr only if every stage has a temperature."""
    stages = settings.schedule
    lacking = [label for label, stage in zip(settings.labels, stages, strict=True) if not stage.temperature]
    keys = [f"stages.{number}.ensemble" for number, stage in enumerate(stages, 1) if stage.temperature]
    if lacking and keys and {"dynamics.ensemble", *keys}.isdisjoint(settings.given):
        advice = 'set ensemble = "csvr" where one is needed'
        yield f"{lacking[0]} has no temperature, so no stage has a thermostat; {advice}"


def _of_relax(settings: Settings, chosen: list[str], command: str) -> Iterator[str]:
    if "relax.pressure" in chosen and settings.relax.pressure and settings.relax.cell == "fixed":
        yield 'relax.pressure is not applied, since the cell is fixed; set relax.cell = "isotropic" or "full"'
    if command == "relax" and not {"relax.pressure", "relax.cell"} & set(chosen):
        for key in ("pressure", "cell"):
            if f"dynamics.{key}" in chosen:
                yield f"dynamics.{key} is not applied by relax, which keeps the cell fixed; set relax.{key}"


def _of_solver(settings: Settings, chosen: list[str]) -> Iterator[str]:
    solver, method = settings.solver, SOLVERS[settings.solver.method]
    for key in sorted(_OF_SOME_SOLVERS - set(method.keys)):
        if f"solver.{key}" in chosen:
            users = _either([name for name, other in SOLVERS.items() if key in other.keys])
            yield f"solver.{key} is not applied: the method is {solver.method}; remove it, or use method = {users}"
    predictor = method.choose_predictor(solver.predictor)
    if solver.predictor not in (None, predictor):
        yield f"solver.predictor is not applied: {solver.method} always has the {predictor} one; remove it"
    if solver.history and predictor != "auto":
        yield f'solver.history is not applied: the predictor is {predictor}; remove it, or use predictor = "auto"'


def unapplied_keys(settings: Settings, command: str, has_velocities: bool, redrawn: bool) -> Iterator[str]:
    """A warning for each. `has_velocities` is true of a structure with its own, and `redrawn` if it is repeated."""
    chosen = _chosen_keys(settings)
    yield from _of_solver(settings, chosen)
    if command == "run" and "scan" in settings.given:
        yield "[scan] is not applied: this is a single run at the input's own values; use `parmaze scan`"
    if command == "run":
        yield from _of_dynamics(settings, chosen, has_velocities, redrawn)
    if command == "run" and settings.average_atoms:
        yield from _of_plasma(settings)
    if command != "energy":
        yield from _of_relax(settings, chosen, command)
