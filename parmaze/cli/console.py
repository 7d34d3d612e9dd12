"""What a user sees of a calculation: a header, and then a progress bar or the lines of a log."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import psutil
from tqdm import tqdm

from parmaze.input.parse import show_settings
from parmaze.input.schema import Stage
from parmaze.input.settings import Settings
from parmaze.input.timetable import Timetable
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.job.observer import Observer
from parmaze.job.summary import describe, describe_measurements
from parmaze.levels.measurements import Measurements
from parmaze.parallel.memory import gibibytes
from parmaze.potentials.fit_record import NOT_FITTED
from parmaze.potentials.pseudopotential import Potentials
from parmaze.setup.choose_functional import has_kernel
from parmaze.setup.fitted import records_of
from parmaze.setup.plan import Plan
from parmaze.units import ANGSTROM, FS
from parmaze.values.quantities import TEMPERATURE, VELOCITY
from parmaze.values.text import shortened
from parmaze.version import VERSION

_TWO_DENSITIES = 'made for one density, which moves the speed of a shock by a few percent; see "Shocks" in the manual'
_LAUNCHERS = ("mpirun", "mpiexec", "hydra_pmi_proxy", "orterun", "prterun")
_LOG_LINES, _LOG_SECONDS = 10, 60.0


def say(text: str, stream: Any = None) -> None:
    """A log that cannot be written, on a full disk or into a closed pipe, must not end the run."""
    with suppress(OSError):
        print(text, file=stream or sys.stdout, flush=True)


def on_terminal() -> bool:
    """Whether a user is watching. Under `mpirun` a rank writes to a pipe, so it is the launcher's output that tells."""
    with suppress(psutil.Error, OSError):
        launcher = None
        for parent in psutil.Process().parents():
            if not parent.name().startswith(_LAUNCHERS):
                break
            launcher = parent
        if launcher is not None:
            return os.readlink(f"/proc/{launcher.pid}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    return sys.stdout.isatty()


def _structure_facts(plan: Plan) -> str:
    facts, parts = plan.system.facts, []
    for name, masses in facts.unusual_masses_u.items():
        parts.append(f"{name} of {' and '.join(f'{mass:g}' for mass in masses)} u")
    if facts.fixed_atoms:
        parts.append(f"{facts.fixed_atoms} fixed")
    if facts.partly_fixed_atoms:
        parts.append(f"{facts.partly_fixed_atoms} partly fixed")
    if facts.velocities_K is not None:
        parts.append(f"velocities at {facts.velocities_K:.5g} K")
    if plan.system.flow:
        parts.append(f"and a flow that varies along {'xyz'[plan.system.flow.axis]}")
    if plan.system.copied:
        parts.append("drawn anew for the copies")
    return ", ".join(parts)


def _electrons(temperature: str | list[str]) -> str:
    return "at the thermostat's target" if temperature == "ions" else f"at {' to '.join(np.atleast_1d(temperature))}"


def _dynamics(stage: dict[str, Any], numbers: Stage) -> str:
    needs = ENSEMBLES[stage["ensemble"]].needs
    targets = [" to ".join(np.atleast_1d(stage[key])) for key in ("temperature", "pressure") if key in needs]
    extras = [f"cell {stage['cell']}"] if "pressure" in needs else []
    if stage.get("fixed"):
        extras.append("a region fixed")
    if electrons := stage.get("electron_temperature"):
        extras.append(f"electrons {_electrons(electrons)}")
    return ", ".join([stage["ensemble"], *targets, *extras, *_driving(stage), _steps(numbers)])


def _driving(stage: dict[str, Any]) -> Iterator[str]:
    ensemble = ENSEMBLES[stage["ensemble"]]
    if "shock_speed" in ensemble.needs:
        yield f"a shock of {stage['shock_speed']} along {stage['cell']}"
    if "thermostat_group" in stage and "thermostat_group" in ensemble.keys:
        yield f"thermostat on {stage['thermostat_group']}"
    yield from (f"{name} kicked by ({', '.join(velocity)})" for name, velocity in stage.get("kick", {}).items())
    yield from (f"{name} strained at {rate}" for name, rate in stage.get("strain_rate", {}).items())
    for entry in stage.get("forces", ()):
        if entry["kind"] == "wall":
            yield f"wall at {entry['axis']} = {entry['position']} moving at {entry['velocity']}"
        else:
            moves = any(map(VELOCITY.parse, entry.get("velocity", ())))
            moving = f" moving at ({', '.join(entry['velocity'])})" if moves else ""
            yield " on ".join(filter(None, [entry["kind"], entry.get("group")])) + moving
    if "absorbed_energy" in stage:
        yield f"{stage['absorbed_energy']} per atom absorbed"
    if "electron_coupling" in stage:
        yield f"coupling {stage['electron_coupling']}"


def _steps(stage: Stage) -> str:
    substeps = f" in {stage.substeps} substeps" if stage.substeps > 1 else ""
    return f"{stage.steps} steps of {stage.timestep / FS:.4g} fs{substeps}"


def _errors(measured: Measurements) -> str:
    facts = describe_measurements(measured)
    if not (measured.level and facts["pressure_error_GPa"]):
        return ""
    return (
        f"forces are off by {facts['relative_force_error']:.2%} of their RMS of "
        f"{facts['rms_force_eV_per_A']:.3g} eV/Å, and the pressure by {facts['pressure_error_GPa']:.2g} GPa"
    )


def _cutoff(plan: Plan, facts: dict[str, Any]) -> str:
    text, error = f"{facts['cutoff_Ha']:.3g} Ha", facts["force_error_eV_per_A"]
    if plan.measured and _errors(plan.measured):
        return f"{text}, with the potentials filtered" if plan.measured.grid.edge else text
    return text if error is None else f"{text}, with forces right to about {error:.0e} eV/Å"


def _times(stage: Stage, asked: Stage) -> str:
    """Those time constants of its ensemble that were chosen for the user."""
    keys = [key for key in ENSEMBLES[stage.ensemble].keys if getattr(asked, key) == "auto"]
    shown = {
        key: f"{stage.friction * FS * 1e3:.3g} /ps" if key == "friction" else f"{getattr(stage, key) / FS:.6g} fs"
        for key in keys
    }
    return "".join(f", {key} {value}" for key, value in shown.items())


def _average_atoms(facts: dict[str, Any] | None) -> Iterator[tuple[str, str]]:
    if facts is None:
        return
    own = (
        f"{name} within {e['radius_A']:.3g} Å, ionisation {e['ionisation']:.3g}"
        for name, e in facts["elements"].items()
    )
    yield "softened", "; ".join(own)
    if energy := facts["shell_correction_eV_per_atom"]:
        yield "shells", f"add {energy:.5g} eV per atom and {facts['shell_correction_GPa']:.4g} GPa"


def _fitted(potentials: Potentials) -> Iterator[tuple[str, str]]:
    for name, record in records_of(potentials).items():
        errors = f"{record.force_rmse_eV_per_A:.2g} eV/Å, or {record.relative_force_error:.0%}"
        unfitted = "; its pressure is not fitted" if record.pressure == NOT_FITTED else ""
        yield "fitted", f"{name}'s forces are off from Kohn-Sham's by {errors}{unfitted}"


def _functional(settings: Settings, potentials: Potentials) -> str:
    text, weight = " + ".join((*settings.kinetic, *settings.functional.xc)), settings.functional.vw_weight
    if settings.average_atoms and "functional.kinetic" not in settings.given:
        return f"{text}, with vw_weight = {weight:g}: the default for average atoms"
    records = records_of(potentials).items()
    fitted = [name for name, record in records if (record.functional.get("kinetic"),) == settings.kinetic]
    if fitted and "functional.kinetic" not in settings.given:
        text += f": {fitted[0]}'s potential was fitted with {settings.kinetic[0]}"
    elif settings.accuracy.level and "functional.kinetic" not in settings.given:
        text += f": {settings.kinetic[0]} is the level's choice for this matter"
    return f"{text}; the kernel is {settings.functional.kernel}" if settings.functional.kernel else text


def header(plan: Plan, command: str) -> str:
    settings, facts, shown = plan.settings, describe(plan), show_settings(plan.settings)
    solver = settings.solver
    mesh = "×".join(map(str, plan.mesh))
    layout = (
        "1 rank"
        if plan.ranks == 1
        else f"{plan.ranks} ranks in " + ("slabs" if plan.mesh[1] == 1 else f"{mesh} pencils")
    )
    potentials = ", ".join(
        f"{name} {os.path.basename(p.source)} (Z = {p.valence:g}{'' if p.core is None else ', core density'})"
        for name, p in plan.model.pseudopotentials.items()
    )
    lengths = " × ".join(f"{length:.4g}" for length in np.linalg.norm(plan.cell, axis=1) / ANGSTROM)
    electrons = shown["functional"].get("temperature")
    if command in ("energy", "relax") and settings.hot_electrons:
        electrons = TEMPERATURE.show(plan.model.temperature)
    has_shock = command in ("run", "check") and plan.model.vacuum and any(own.temperature for own in plan.given.drives)
    vacuum = ", where vacuum may open" if plan.expects_vacuum else ", with vacuum"
    first = f"first {_electrons(electrons or '0 K')}, and then their temperature moves"
    lines = [
        ("system", f"{facts['formula']} in {lengths} Å{vacuum if plan.model.vacuum else ''}"),
        ("structure", _structure_facts(plan)),
        ("groups", ", ".join(f"{name} of {size}" for name, size in plan.group_sizes.items())),
        ("potentials", potentials),
        *_fitted(plan.model.pseudopotentials),
        ("cite", "; ".join(dict.fromkeys(p["cite"] for p in facts["potentials"].values() if "cite" in p))),
        *_average_atoms(facts["average_atom"]),
        ("functional", _functional(settings, plan.model.pseudopotentials)),
        ("kernel", _TWO_DENSITIES if has_shock and has_kernel(settings) else ""),
        (
            "electrons",
            first if settings.two_temperatures and command in ("run", "check") else electrons and _electrons(electrons),
        ),
        ("grid", f"{'×'.join(map(str, plan.model.shape))}, {layout}, {facts['structure_factor']} structure factor"),
        ("cutoff", _cutoff(plan, facts)),
        ("accuracy", plan.measured and ": ".join(filter(None, [plan.measured.level, _errors(plan.measured)]))),
        ("memory", f"about {gibibytes(plan.memory_per_rank)} per rank"),
        ("solver", f"{solver.method} on the {facts['variable']}, {solver.norm} < {plan.model.options.tolerance:g}"),
    ]
    if command in ("run", "check"):
        stages = [(stage.get("name", f"stage {n}"), stage) for n, stage in enumerate(shown.get("stages", ()), 1)]
        rows = zip(stages or [("dynamics", shown["dynamics"])], plan.timetable.stages, settings.schedule, strict=True)
        lines += [(name, _dynamics(stage, numbers) + _times(numbers, asked)) for (name, stage), numbers, asked in rows]
    if command != "energy":
        lines.append(("output", shown_path(settings.output.directory)))
    if plan.unused:
        lines.append(("unused", f"by {'run' if command == 'check' else command}: {', '.join(plan.unused)}"))
    return "\n".join([f"parmaze {VERSION}", *(f"  {name:<10} {shortened(text)}" for name, text in lines if text)])


def shown_path(path: str | os.PathLike[str]) -> str:
    return min(os.path.relpath(path), str(path), key=len)


class Console(Observer):
    """Prints a calculation's header, progress and warnings. With `quiet`, standard output is left
    to the JSON object.
    """

    def __init__(self, command: str, quiet: bool) -> None:
        super().__init__()
        self._command, self._quiet = command, quiet
        self._bar: Any = None
        self.note = ""
        """A line for the end of `check`."""
        self._first = self._last = 0
        self._started = self._printed = 0.0

    def show(self, warning: str) -> None:
        below_bar = "" if self._bar is None else "\n"
        say(f"{below_bar}parmaze: warning: {warning}", sys.stderr)

    def begin(self, plan: Plan, first_step: int) -> None:
        self._first, self._last = first_step, plan.timetable.last_step
        if not self._quiet:
            say(header(plan, self._command))
            if first_step:
                say(f"  resuming   from step {first_step}")

    def expect(self, last_step: int) -> None:
        self._last = last_step
        if self._bar is not None:
            self._bar.total = last_step

    def chosen(self, step: int, measured: Measurements, timetable: Timetable) -> None:
        if not self._quiet:
            grid = ", and ".join(
                filter(None, [f"the grid is {'×'.join(map(str, measured.grid.shape))}", _errors(measured)])
            )
            below_bar = "" if self._bar is None else "\n"
            say(f"{below_bar}from step {step}: {_steps(timetable.stage)}; {grid}")

    def row(self, row: dict[str, float]) -> None:
        if self._quiet:
            return
        step, now = int(row["step"]), time.monotonic()
        if self._command == "relax":
            say(
                f"step {step:4d}  E {row['energy_eV']:.6f} eV  fmax {row['fmax_eV_per_A']:.2e} eV/Å  "
                f"P {row['pressure_GPa']:.4f} GPa"
            )
            return
        if not self._started:
            self._started, self._first = now, step
            if on_terminal():
                self._bar = tqdm(
                    total=self._last, initial=step, unit="step", file=sys.stdout, ncols=100, nrows=20, smoothing=0.05
                )
        if self._bar is not None:
            self._bar.set_postfix_str(f"T {row['temperature_K']:.0f} K", refresh=False)
            self._bar.update(step - self._bar.n)
        elif step % max(self._last // _LOG_LINES, 1) == 0 or step == self._last or now > self._printed + _LOG_SECONDS:
            self._printed = now
            line = f"step {step:{len(str(self._last))}d}/{self._last}  T {row['temperature_K']:6.1f} K"
            line += f"  conserved {row['conserved_eV']:.6f} eV"
            if step > self._first:
                left = (now - self._started) / (step - self._first) * (self._last - step)
                line += f"  {row['ffts']} FFTs  {tqdm.format_interval(left)} left"
            say(line)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
