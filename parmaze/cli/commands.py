"""Each command: from its options to a result, printed as text or as JSON."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parmaze.cli.arguments import TEMPLATES
from parmaze.cli.console import Console, header, say, shown_path
from parmaze.errors import InputError
from parmaze.input.load import load_document, load_settings
from parmaze.input.parse import parse_settings
from parmaze.input.settings import Settings
from parmaze.io.files import replacing
from parmaze.io.folder import FINAL, check_writable
from parmaze.job.stop import StopRequest
from parmaze.job.summary import describe
from parmaze.md.simulation import Simulation
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.memory import gibibytes
from parmaze.scans.states import Scan, plan_scan
from parmaze.setup.plan import Plan, make_plan, plan_for_check
from parmaze.tasks.single_point import ground_state
from parmaze.values.suggestions import nearest

STOPPED = 3


class Context(NamedTuple):
    """What every command is given."""

    options: Namespace
    comm: Communicator
    console: Console
    stop: StopRequest


class Result(NamedTuple):
    """What a command returns: the object for `--json`, the text for people, and the exit status."""

    data: dict[str, Any]
    text: str
    status: int = 0


def _first_state(scan: Scan, console: Console) -> Settings:
    """`check` reads every state of a scan, and plans the first."""
    for state in [state for state in scan.runs if state.fault][:1]:
        console.warn(f"the state {state.label} cannot run: {state.fault}")
    first = next(state for state in scan.states if state.settings)
    console.note = f"the scan has {len(scan.runs)} states, and this is the one with {first.label}"
    assert first.settings is not None
    return replace(first.settings, given=tuple(key for key in first.settings.given if not key.startswith("hugoniot.")))


def _settings(context: Context) -> Settings:
    options, comm = context.options, context.comm

    def load() -> Settings:
        document, base = load_document(options.input, options.set)
        if options.command == "check" and any(name.lower() == "scan" for name in document):
            return _first_state(plan_scan(document, base), context.console)
        return parse_settings(document, base)

    return comm.from_root(load)


def _with_warnings_given(context: Context, plan: Plan) -> Plan:
    for warning in plan.warnings if context.comm.is_root else ():
        context.console.warn(warning)
    return plan


def _plan(context: Context) -> Plan:
    options, comm, settings = context.options, context.comm, _settings(context)
    if options.command == "check":
        plan = plan_for_check(comm, settings, options.ranks)
    else:
        resume, whole = getattr(options, "resume", False), options.command == "relax"
        plan = make_plan(comm, settings, purpose=options.command, resume=resume, whole=whole)
    # `check` may be planning for another machine, unless the input says how much memory there is.
    if options.command != "check" or settings.job.memory is not None:
        plan.require_memory()
    return _with_warnings_given(context, plan)


def _run(context: Context) -> Result:
    plan, options = _plan(context), context.options
    summary = Simulation(context.comm, plan, context.console, context.stop).run(options.resume, options.overwrite)
    steps, folder = summary["step"] - summary["first_step"], shown_path(plan.settings.output.directory)
    lines = [f"finished at step {summary['step']}; the results are in {folder}"]
    if summary["status"] == "stopped":
        onward = (
            "go on with --resume"
            if plan.settings.output.checkpoint_every
            else "output.checkpoint_every = 0, so there is no checkpoint"
        )
        lines = [f"stopped at step {summary['step']} by {summary['reason']}; {onward}"]
    if steps:
        fractions = (
            f"{name} {seconds / summary['seconds']:.0%}"
            for name, seconds in summary["seconds_by_part"].items()
            if seconds
        )
        lines += [
            f"  speed      {steps / summary['seconds']:.3g} steps/s, "
            f"{summary['counts']['ffts'] / steps:.1f} FFTs per step",
            f"  time       {', '.join(fractions)}",
            f"  memory     {gibibytes(summary['peak_memory_bytes'])} at its peak, over all ranks",
        ]
    return Result(summary, "\n".join(lines), STOPPED if summary["status"] == "stopped" else 0)


def _energy_lines(data: dict[str, Any]) -> list[str]:
    totals = {key: data[key] for key in ("energy", "internal_energy") if key in data}
    rows = data["terms"] | totals | {"energy per atom": data["energy"] / data["atoms"]}
    return [f"{name:<18}{energy:20.8f} eV" for name, energy in rows.items()]


def _energy_of_density(context: Context) -> Result:
    from parmaze.tasks.given_density import energy_of_density, plan_for, read_density

    options, comm, settings = context.options, context.comm, _settings(context)
    if options.potential is not None and not options.overwrite and comm.from_root(options.potential.exists):
        raise InputError(f"{options.potential} exists; use --overwrite to replace it")
    density = read_density(comm, options.density)
    plan = _with_warnings_given(context, plan_for(comm, settings, density, None, "energy"))
    if comm.is_root:
        context.console.begin(plan, 0)
    data = energy_of_density(comm, plan, density, context.console.warn, options.potential)
    data["warnings"] = context.console.warnings
    where = f"in {options.potential}" if options.potential else "--potential FILE writes all of it"
    lines = [
        *_energy_lines(data),
        f"{'mean δE/δn':<18}{data['chemical_potential']:20.8f} eV ({where})",
        f"{'residual':<18}{data['residual']:.1e} Ha, the RMS of δE/δn about that mean",
    ]
    return Result(data, "\n".join(lines))


def _energy(context: Context) -> Result:
    if context.options.density is not None:
        return _energy_of_density(context)
    if context.options.potential is not None:
        raise InputError("--potential needs --density, since δE/δn is a constant in the ground state")
    plan = _plan(context)
    if context.comm.is_root:
        context.console.begin(plan, 0)
    data = ground_state(context.comm, plan, context.console, context.options.overwrite)
    data["warnings"] = context.console.warnings
    lines = [
        *_energy_lines(data),
        f"{'largest force':<18}{np.linalg.norm(data['forces'], axis=1).max():20.8f} eV/Å (--json gives all)",
        f"{'stress':<18}{' '.join(f'{value:.5f}' for value in data['stress_GPa'])} GPa (xx yy zz yz xz xy)",
        f"{'residual':<18}{data['residual']:.1e} after {data['iterations']} iterations and {data['ffts']} FFTs",
    ]
    return Result(data, "\n".join(lines))


def _relax(context: Context) -> Result:
    from parmaze.tasks.relaxation import relax

    plan = _plan(context)
    summary = relax(context.comm, plan, context.console, context.stop, context.options.overwrite)
    final = shown_path(plan.settings.output.directory / FINAL)
    if summary["status"] == "stopped":
        return Result(summary, f"stopped at step {summary['step']} by job.wall_time; go on from {final}", STOPPED)
    return Result(summary, f"relaxed in {summary['step']} steps: {final}")


def _check(context: Context) -> Result:
    plan, comm = _plan(context), context.comm
    folder = plan.settings.output.directory
    comm.from_root(lambda: check_writable(folder))
    if plan.shortage is not None and comm.is_root:
        context.console.warn(f"it does not fit this machine: {plan.shortage}")
    data = describe(plan) | {"fits_here": plan.shortage is None, "warnings": context.console.warnings}
    return Result(data, "\n".join(filter(None, [header(plan, "check"), context.console.note, "the input is valid"])))


def _scan(context: Context) -> Result:
    from parmaze.cli.scan import ScanConsole, as_text
    from parmaze.scans.scan import run_scan

    options, console = context.options, ScanConsole(context.comm.is_root, context.options.json)
    choices = {name: getattr(options, name) for name in ("resume", "overwrite", "index", "ranks_per_state")}
    result = run_scan(context.comm, options.input, options.set, console, context.stop, **choices)
    console.conclude(result)
    return Result(result, as_text(result), {"finished": 0, "failed": 1, "stopped": STOPPED}[result["status"]])


def _compare(context: Context) -> Result:
    from parmaze.analysis.comparison import headline, keys_read, table
    from parmaze.analysis.page import text_table
    from parmaze.io.labels import Keys
    from parmaze.tasks.compare import Request, compare

    options, console = context.options, context.console
    keys = Keys(options.forces_key, options.energy_key, options.stress_key, options.virial_key)
    request = Request(options.frames, options.kinetic, options.format, options.every, options.output, keys)

    def done(name: str) -> None:
        if not options.json:
            say(f"done with {name}", sys.stderr)

    data = compare(context.comm, _settings(context), request, console.warn, done)
    data["warnings"] = console.warnings
    lines = [headline(data), text_table(table(data)), keys_read(data), f"the report is {shown_path(data['report'])}"]
    return Result(data, "\n".join(lines))


def _fit(context: Context) -> Result:
    from parmaze.analysis.page import text_table
    from parmaze.fitting.fit import fit
    from parmaze.fitting.problem import Request
    from parmaze.fitting.report import error_table, facts
    from parmaze.io.labels import Keys

    options = context.options
    keys = Keys(options.forces_key, options.energy_key, options.stress_key, options.virial_key)
    request = Request(
        options.frames,
        options.test,
        options.kinetic,
        options.format,
        options.every,
        options.output,
        keys,
        options.overwrite,
    )
    tell = (lambda text: None) if options.json else partial(say, stream=sys.stderr)
    settings = context.comm.from_root(lambda: load_settings(options.input, options.set, needs_potentials=False))
    data = fit(context.comm, settings, request, context.console.warn, tell)
    files = ", ".join(map(shown_path, [*data["potentials"].values(), data["input"], data["report"]]))
    return Result(data, "\n".join([text_table(facts(data)), "", text_table(error_table(data)), "", f"wrote {files}"]))


def _atom(context: Context) -> Result:
    from parmaze.tasks.average_atom import as_text, average_atom

    options = context.options
    given = (
        options.element,
        options.density,
        options.temperature,
        options.set,
        options.plot,
        options.upf,
        options.overwrite,
    )
    found = context.comm.from_root(lambda: average_atom(*given))
    for warning in found["warnings"] if context.comm.is_root else ():
        context.console.warn(warning)
    return Result(found, as_text(found))


def _analyze(context: Context) -> Result:
    from parmaze.analysis.analyze import analyze
    from parmaze.analysis.report import as_text

    options = context.options
    given = options.directories, options.skip, options.window, options.output, options.stage, options.axis
    data = context.comm.from_root(lambda: analyze(*given))
    return Result(data, as_text(data))


def _export(context: Context) -> Result:
    from parmaze.analysis.export import export

    options = context.options
    given = options.directory, options.file, options.every, options.stage, options.overwrite
    count = context.comm.from_root(lambda: export(*given, context.console.warn))
    return Result(
        {"file": str(options.file), "frames": count}, f"wrote {count} frame{'s' * (count != 1)} to {options.file}"
    )


def _potentials(context: Context) -> Result:
    from parmaze.cli.potentials import fetch_family, list_potentials

    options = context.options
    if options.action == "fetch":
        return Result(*context.comm.from_root(lambda: fetch_family(options.family, options.elements)))
    return Result(*context.comm.from_root(lambda: list_potentials(options.family)))


def _init(context: Context) -> Result:
    options = context.options
    examples = sorted(path.stem for path in TEMPLATES.glob("*.toml"))
    if options.example.lower() not in examples:
        raise InputError(f"there is no example '{options.example}'; {nearest(options.example, examples)}")
    text = (TEMPLATES / f"{options.example.lower()}.toml").read_text(encoding="utf-8")
    path: Path = options.output

    def write() -> None:
        if path.exists() and not options.overwrite:
            raise InputError(f"{path} exists; use --overwrite to replace it, or --output with another name")
        with replacing(path) as draft:
            draft.write_text(text, encoding="utf-8")

    context.comm.from_root(write)
    command = next((name for name in ("relax", "scan") if f"\n[{name}]" in text), "run")
    return Result({}, f"wrote {path}; next: parmaze {command} {path}")


_COMMANDS: dict[str, Callable[[Context], Result]] = {
    "run": _run,
    "energy": _energy,
    "relax": _relax,
    "check": _check,
    "scan": _scan,
    "compare": _compare,
    "fit": _fit,
    "atom": _atom,
    "analyze": _analyze,
    "export": _export,
    "potentials": _potentials,
    "init": _init,
}


def execute(options: Namespace, stop: StopRequest) -> int:
    as_json = getattr(options, "json", False)
    context = Context(options, Communicator(), Console(options.command, as_json), stop)
    try:
        with np.errstate(all="ignore"):  # What is not finite is caught, and reported in words.
            result = _COMMANDS[options.command](context)
    finally:
        context.console.close()
    if context.comm.is_root:
        say(json.dumps(result.data) if as_json else result.text, sys.stdout)
    return result.status
