"""What a user sees of a calculation: a header, and then a progress bar or the lines of a log."""

import os
import sys
import time
from contextlib import suppress
from typing import Any

import psutil
from tqdm import tqdm

from parmaze.driver.memory import gibibytes
from parmaze.driver.plan import Plan
from parmaze.driver.report import Observer, describe
from parmaze.settings.parse import show_settings
from parmaze.version import VERSION

_LAUNCHERS = ("mpirun", "mpiexec", "hydra_pmi_proxy", "orterun", "prterun")
_LOG_LINES, _LOG_SECONDS = 10, 60.0


def say(text: str, stream: Any = None) -> None:
    """A log that cannot be written, on a full disk or into a closed pipe, must not end the run."""
    with suppress(OSError):
        print(text, file=stream or sys.stdout, flush=True)


def on_terminal() -> bool:
    """A launcher stands between a rank and the screen, so it is the launcher's output that tells."""
    with suppress(psutil.Error, OSError):
        launcher = None
        for parent in psutil.Process().parents():
            if not parent.name().startswith(_LAUNCHERS):
                break
            launcher = parent
        if launcher is not None:
            return os.readlink(f"/proc/{launcher.pid}/fd/1").startswith(("/dev/pts/", "/dev/tty"))
    return sys.stdout.isatty()


def header(plan: Plan, command: str) -> str:
    settings, facts, shown = plan.settings, describe(plan), show_settings(plan.settings)
    mesh = "×".join(map(str, plan.mesh))
    layout = (
        "1 rank"
        if plan.ranks == 1
        else f"{plan.ranks} ranks in " + ("slabs" if plan.mesh[1] == 1 else f"{mesh} pencils")
    )
    potentials = ", ".join(
        f"{name} {os.path.basename(p.source)} (Z = {p.valence:g}{', core density' * (p.core is not None)})"
        for name, p in plan.model.pseudopotentials.items()
    )
    lengths = " × ".join(f"{length:.4g}" for length in plan.atoms.cell.lengths())
    lines = {
        "system": f"{facts['formula']} in {lengths} Å{', with vacuum' * plan.model.vacuum}",
        "potentials": potentials,
        "functional": " + ".join((*(settings.functional.kinetic or ()), *settings.functional.xc)),
        "grid": f"{'×'.join(map(str, plan.model.shape))}, {layout}, {facts['structure_factor']} structure factor",
        "memory": f"about {gibibytes(plan.memory_per_rank)} a rank",
        "solver": f"{settings.solver.method} on the {facts['variable']}, "
        f"{settings.solver.norm} < {settings.solver.tolerance:g}",
    }
    if command in ("run", "check"):
        dynamics = shown["dynamics"]
        bath = [
            dynamics[key] for key in ("temperature", "pressure") if key in dynamics and dynamics["ensemble"] != "nve"
        ]
        lines["dynamics"] = ", ".join(
            [dynamics["ensemble"], *bath, f"{dynamics['steps']} steps of {dynamics['timestep']}"]
        )
    if command != "energy":
        lines["output"] = shown_path(settings.output.directory)
    return "\n".join([f"parmaze {VERSION}", *(f"  {name:<11}{text}" for name, text in lines.items())])


def shown_path(path: os.PathLike[str]) -> str:
    return min(os.path.relpath(path), str(path), key=len)


class Console(Observer):
    """With `quiet`, standard output is left to the JSON object."""

    def __init__(self, command: str, quiet: bool) -> None:
        self._command, self._quiet = command, quiet
        self._bar: Any = None
        self._first = self._last = 0
        self._started = self._printed = 0.0

    def warn(self, message: str) -> None:
        say("\n" * (self._bar is not None) + f"parmaze: warning: {message}", sys.stderr)

    def begin(self, plan: Plan, first_step: int) -> None:
        self._first, self._last = first_step, plan.settings.dynamics.steps
        if not self._quiet:
            say(header(plan, self._command) + f"\n  resuming   from step {first_step}" * (first_step > 0))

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
