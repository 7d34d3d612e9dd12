"""Makes every check and every automatic choice, before a grid is allocated or a file is written.

The commands, `parmaze.run` and the calculator all plan here.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from ase import Atoms

from parmaze.errors import InputError, RunError
from parmaze.fft.layout import process_mesh
from parmaze.functionals.advice import after_collapse
from parmaze.input.schema import Stage
from parmaze.input.settings import Settings
from parmaze.input.timetable import Timetable
from parmaze.input.unused import keys_of_other_commands, unapplied_keys
from parmaze.io.folder import results_in
from parmaze.levels.given import Given, NoPotentials
from parmaze.levels.measure import Request, measure
from parmaze.levels.measurements import Measurements
from parmaze.levels.model import broken_promise, chosen_model
from parmaze.levels.sample import Sample, TrialTooLarge
from parmaze.levels.times import forecast, steps_between_frames
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.partition import Partition
from parmaze.setup.average_atoms import potentials_of
from parmaze.setup.choose_functional import has_kernel
from parmaze.setup.choose_model import choose_model, choose_planning, choose_terms
from parmaze.setup.external import external_potential
from parmaze.setup.fitted import functional_warnings, pressure_warnings
from parmaze.setup.geometry import MOSTLY_FILLED
from parmaze.setup.groups import check_driving, check_kicks, drives_of, find_groups, group_facts
from parmaze.setup.memory import (
    bytes_per_rank,
    fit_to_memory,
    room_per_rank,
    with_history,
)
from parmaze.setup.regions import inside, region_warning
from parmaze.setup.restart_checks import check_resumable, first_version, newest_checkpoint
from parmaze.setup.shortage import shortage_message
from parmaze.setup.survey import Survey, make_survey, outline_survey
from parmaze.setup.system import LocalAtoms, System, thinness_hint
from parmaze.setup.time_checks import check_strain, check_times, time_warnings
from parmaze.setup.warnings import dynamics_warnings, model_warnings, resonance_warnings
from parmaze.solvers.iterate import Collapsed
from parmaze.solvers.model import Model
from parmaze.units import AMU, ANGSTROM, KELVIN


@dataclass(frozen=True)
class Plan:
    """All that a calculation needs to start, and the warnings for its user."""

    settings: Settings
    system: System
    own: LocalAtoms
    """This rank's atoms."""
    whole: Atoms | None
    """All of them, if they were asked for."""
    fingerprint: list[float]
    model: Model
    force_error: float
    ranks: int
    mesh: tuple[int, int]
    memory_per_rank: int
    shortage: str | None
    """Why it does not fit the memory at hand, if it does not."""
    warnings: list[str]
    unused: list[str]
    """The input's keys that belong to other commands."""
    timetable: Timetable
    measured: Measurements | None
    """None unless the input leaves something to a trial run."""
    trial_warnings: list[str]
    sample: Sample | None
    given: Given
    first_version: str
    """The version of parmaze that began the run."""
    groups: dict[str, Array]
    """Which of this rank's atoms each has."""
    group_sizes: dict[str, int]
    extra: Any = None
    """A script's ASE calculator, whose forces are added."""

    def model_with(self, measured: Measurements, tightening: float) -> Model:
        """The model that follows from other measurements, with the same choices for memory."""
        model, fitted = chosen_model(self.given, measured, tightening=tightening), self.model
        return replace(
            with_history(model, fitted.options.history),
            planning=fitted.planning,
            low_memory=fitted.low_memory,
            variable=fitted.variable,
            may_take_root=fitted.may_take_root,
        )

    @property
    def cell(self) -> Array:
        return self.system.cell

    @property
    def expects_vacuum(self) -> bool:
        """Whether the matter fills its cell at first, and the model allows for vacuum only since it may tear."""
        return self.settings.may_tear and self.system.filled == MOSTLY_FILLED

    def with_extra(self, calculator: Any) -> "Plan":
        """With an ASE calculator's forces added. It needs the `whole` atoms."""
        if not hasattr(calculator, "get_forces"):
            raise InputError(f"extra must be an ASE calculator, such as EMT(), and not {calculator!r}")
        warnings = self.warnings
        if self.settings.needs_stress and "stress" not in getattr(calculator, "implemented_properties", ()):
            if any(stage.moves_cell for stage in self.settings.schedule):
                raise InputError("the extra calculator gives no stress, which a cell that moves needs")
            warnings = [*warnings, "the extra calculator gives no stress, so the pressure lacks its part"]
        return replace(self, extra=calculator, warnings=warnings)

    def require_memory(self) -> "Plan":
        if self.shortage is not None:
            raise InputError(self.shortage)
        return self


def _fixed_atom_warnings(comm: Communicator, settings: Settings, survey: Survey, purpose: str) -> Iterator[str]:
    """A later stage's region is judged when that stage starts, unless it is the whole cell."""
    system, own = survey.system, survey.own
    if system.facts.fixed_atoms == system.count and (purpose == "run" or settings.relax.cell == "fixed"):
        yield "the structure fixes every atom, so the ions stand still"
    regions = [("dynamics", settings.dynamics.fixed)]
    if purpose == "run":
        regions = [(label, stage.fixed) for label, stage in zip(settings.labels, settings.schedule, strict=True)]
    for index, (label, region) in enumerate([] if survey.is_outline else regions):
        if not region or (index and region == regions[index - 1][1]):
            continue
        if index == 0 or all(high - low == 1 for _, low, high in region):
            held = inside(region, own.positions * ANGSTROM, system.cell)
            yield from filter(None, [region_warning(comm, label, held, own.free)])


def _first_measurements(given: Given, survey: Survey, moving: bool) -> tuple[Measurements, list[str]]:
    """Those of the checkpoint, or else new ones, and the warnings about them. It runs on the root rank alone."""
    if stored := survey.stored.get("course", {}).get("measured"):
        return Measurements.from_json(stored), []
    assert survey.sample is not None
    request = Request(given.settings.accuracy.level, survey.system.cell.tolist(), given.temperatures(0))
    warms = moving and not given.may_flow
    try:
        measured = measure(given, survey.sample, request, warms)
    except TrialTooLarge as error:
        raise InputError(f"{error}{thinness_hint(survey.system)}") from None
    except NoPotentials:
        raise
    except RunError as error:
        failure = f"in a trial run at {request.temperatures.highest / KELVIN:.4g} K, {error}"
        if isinstance(error, Collapsed):  # A finer grid is no cure for that.
            raise Collapsed(failure) from None
        with suppress(RunError):
            if request.level not in (None, "tight"):
                measured = measure(given, survey.sample, request._replace(level="tight"), warms)
                return measured, [f'{failure}. So the level is "tight"']
        raise RunError(failure) from None
    return measured, list(broken_promise(given, measured))


def _with_frames_chosen(
    settings: Settings, survey: Survey, measured: Measurements | None, timetable: Timetable
) -> Settings:
    """With a number for `output.trajectory_every`. A resumed run keeps its own."""
    if settings.output.trajectory_every != "auto":
        return settings
    every = survey.stored.get("input", {}).get("output", {}).get("trajectory_every")
    every = every or steps_between_frames(timetable, survey.system.count, measured)
    return replace(settings, output=replace(settings.output, trajectory_every=every))


def _measurements_of_outline(
    outline: Plan | None, survey: Survey, given: Given
) -> tuple[Measurements, list[str]] | None:
    """The outline's, with its warnings about them, if the atoms that were built have led to the same choices."""
    if outline is None or outline.measured is None or outline.given.model.shape != survey.grid.shape:
        return None
    same = outline.system.filled == survey.system.filled and outline.settings.functional == survey.functional
    same = same and outline.given.temperatures(0) == given.temperatures(0)
    return (outline.measured, outline.trial_warnings) if same else None


def _plan_with_functional(
    comm: Communicator,
    settings: Settings,
    survey: Survey,
    purpose: str,
    ranks: int | None,
    outline: Plan | None,
) -> Plan:
    """`plan_from`, with no other functional than the survey's."""
    system, ranks, command = survey.system, ranks or comm.size, "energy" if purpose == "calculator" else purpose
    settings = replace(settings, functional=survey.functional, grid=replace(settings.grid, cutoff=survey.grid.cutoff))
    partition = Partition(comm, system.count)
    groups = find_groups(settings, survey, partition) if purpose == "run" and not survey.is_outline else {}
    facts = group_facts(groups, survey, partition)
    if purpose == "run":
        check_times(settings, survey.stored.get("input", {}))
        comm.from_root(lambda: check_driving(settings, system, facts))
        check_kicks(settings, groups, survey, partition)
    terms_at = comm.on_each(lambda: choose_terms(settings, system, survey.potentials))
    model = choose_model(settings, system, survey.own.numbers, survey.potentials, terms_at, survey.grid.shape)
    potentials = potentials_of(settings, model)
    external = external_potential(comm, settings, system.cell, purpose, survey.stored)
    model, first_temperature = replace(model, external=external), (system.facts.velocities_K or 0.0) * KELVIN
    drives = drives_of(settings, system, facts) if purpose == "run" else ()
    given = Given(settings, model, potentials, system.lightest * AMU, first_temperature, drives, system.cell)
    measured, trial_warnings, moving = None, list[str](), purpose == "run"
    if settings.needs_measurements(moving):
        found = _measurements_of_outline(outline, survey, given)
        measured, trial_warnings = found or comm.from_root(lambda: _first_measurements(given, survey, moving))
        model = chosen_model(given, measured, moving)
    timetable = forecast(given, measured) if moving else Timetable([Stage(steps=0)])
    if moving:
        check_strain(settings, timetable)
    settings = _with_frames_chosen(settings, survey, measured, timetable)
    model = replace(model, planning=choose_planning(settings, model.shape))
    mesh = process_mesh(model.shape, ranks, model.decomposition)
    if purpose == "energy":
        model = with_history(model, 1)
    room = room_per_rank(comm, settings, ranks)
    fitted, smallest = fit_to_memory(settings, model, mesh, room)
    shortage = shortage_message(comm, settings, survey, smallest, ranks, room) if smallest else None

    warnings = survey.warnings + comm.from_root(lambda: model_warnings(settings, system, given.model))
    warnings += comm.from_root(lambda: list(external.warnings(model.shape))) if external else []
    warnings += dynamics_warnings(given, system, model) if purpose == "run" else []
    warnings += pressure_warnings(survey.potentials) if purpose == "relax" and settings.relax.cell != "fixed" else []
    warnings += time_warnings(given, measured, timetable) if moving else []
    warnings += [*trial_warnings, *potentials.warnings(given.model, measured)] if measured else []
    warnings += resonance_warnings(given, measured, timetable) if measured and moving else []
    warnings += unapplied_keys(settings, command, system.facts.velocities_K is not None, system.copied)
    warnings += _fixed_atom_warnings(comm, settings, survey, purpose) if command != "energy" else []
    if model.transpose == "streamed" and mesh[1] > 1:
        warnings.append('grid.exchange = "streamed" is not applied to pencils; set grid.decomposition = "slab"')
    if fitted.options.predictor == "auto" and fitted.options.history < model.options.history:
        warnings.append(f"memory is short, so the predictor keeps only {fitted.options.history} densities")
    if fitted.variable != model.variable:
        warnings.append("memory is short, so the solver moves the density and not its root, which takes more FFTs")
    return Plan(
        settings=settings,
        system=system,
        own=survey.own,
        whole=survey.whole,
        fingerprint=survey.fingerprint,
        model=fitted,
        force_error=measured.grid.force if measured else survey.grid.error,
        ranks=ranks,
        mesh=mesh,
        memory_per_rank=bytes_per_rank(fitted, mesh),
        shortage=shortage,
        warnings=warnings,
        unused=keys_of_other_commands(settings, command),
        timetable=timetable,
        measured=measured,
        trial_warnings=trial_warnings,
        sample=survey.sample,
        given=given,
        first_version=first_version(survey.stored),
        groups=groups,
        group_sizes={name: facts[name].size for name in groups},
    )


def plan_from(
    comm: Communicator,
    settings: Settings,
    survey: Survey,
    purpose: str,
    ranks: int | None = None,
    outline: Plan | None = None,
) -> Plan:
    """The second half of planning. The purpose is "run", "relax", "energy" or "calculator".

    An `outline` of the same input spares it the trial run. Collective.
    """
    try:
        return _plan_with_functional(comm, settings, survey, purpose, ranks, outline)
    except Collapsed:
        if settings.functional.kinetic or not settings.accuracy.level or survey.stored:
            raise
    collapsed = survey.functional.kinetic[0]
    functional = replace(
        survey.functional, kinetic=(after_collapse(collapsed, any(settings.electron_temperatures)),), hc_gradient=None
    )
    functional = replace(
        functional,
        kernel=(settings.functional.kernel or "smooth")
        if has_kernel(replace(settings, functional=functional))
        else None,
    )
    warning = f"{collapsed} has no minimum in this matter, so the level takes {functional.kinetic[0]}"
    warnings = [
        *survey.warnings,
        warning,
        *functional_warnings(replace(settings, functional=functional), survey.system, survey.potentials),
    ]
    survey = survey._replace(functional=functional, warnings=list(dict.fromkeys(warnings)))
    return _plan_with_functional(comm, settings, survey, purpose, ranks, outline)


def make_plan(
    comm: Communicator,
    settings: Settings,
    atoms: Atoms | None = None,
    ranks: int | None = None,
    purpose: str = "run",
    resume: bool = False,
    whole: bool = False,
) -> Plan:
    """Both halves of planning. A large system that cannot fit is refused before it is built. Collective."""
    survey = outline_survey(comm, settings, atoms, resume)
    outline = plan_from(comm, settings, survey, purpose, ranks).require_memory() if survey else None
    return plan_from(comm, settings, make_survey(comm, settings, atoms, resume, whole), purpose, ranks, outline)


def _plan_to_show(comm: Communicator, settings: Settings, ranks: int | None, resume: bool = False) -> Plan:
    """A plan that need not fit this machine. A large system is built only to judge its regions and groups."""
    survey = outline_survey(comm, settings, None, resume)
    outline = plan_from(comm, settings, survey, "run", ranks) if survey else None
    if outline and (outline.shortage or not (settings.groups or any(stage.fixed for stage in settings.schedule))):
        return outline
    return plan_from(comm, settings, make_survey(comm, settings, resume=resume), "run", ranks, outline)


def plan_for_check(comm: Communicator, settings: Settings, ranks: int | None) -> Plan:
    """The plan that `--resume` would make, or else a new run's, with what `run` would say of the folder."""
    folder = settings.output.directory
    if not comm.from_root(lambda: results_in(folder)):
        return _plan_to_show(comm, settings, ranks)
    notes = [f"{folder} already holds a run, so `run` will need --resume or --overwrite"]
    try:
        plan = _plan_to_show(comm, settings, ranks, resume=True)
        if (checkpoint := comm.from_root(lambda: newest_checkpoint(folder))) is not None:
            check_resumable(plan.settings, plan.given.model, checkpoint)
    except InputError as error:
        notes.append(str(error))
    else:
        with suppress(InputError):  # Its structure may be gone.
            fresh = _plan_to_show(comm, settings, ranks)
            plan = replace(plan, warnings=list(dict.fromkeys(plan.warnings + fresh.warnings)))
        return replace(plan, warnings=plan.warnings + notes)
    plan = _plan_to_show(comm, settings, ranks)
    return replace(plan, warnings=plan.warnings + notes)
