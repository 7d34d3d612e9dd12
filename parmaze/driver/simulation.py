"""Molecular dynamics from a plan: the loop over steps, and the one way out of it."""

import math
import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cached_property
from typing import Any

import numpy as np
from ase.calculators.singlepoint import SinglePointCalculator

from parmaze.arrays import Array
from parmaze.driver import restart
from parmaze.driver.claim import claimed
from parmaze.driver.geometry import stray_warning
from parmaze.driver.outputs import Outputs
from parmaze.driver.plan import Plan
from parmaze.driver.report import Observer, Step, common_summary
from parmaze.driver.single_point import save_density
from parmaze.driver.stop import StopRequest
from parmaze.dynamics.catalogue import ENSEMBLES
from parmaze.dynamics.noise import thermal_velocities
from parmaze.dynamics.state import Conditions, Forces, State
from parmaze.errors import InputError, RunError
from parmaze.io.checkpoint import CURRENT, Checkpoint
from parmaze.io.folder import FINAL, clear_results, write_summary
from parmaze.io.xyz import write_xyz
from parmaze.parallel.team import Team
from parmaze.solvers.surface import Point, Surface
from parmaze.units import AMU, ANGSTROM, ASE_VELOCITY, EV, FS, GPA, KELVIN

Callback = Callable[[Step], object]
# A cautious guess at a file system's speed, until a checkpoint has been timed.
_BYTES_PER_SECOND = 1e8


class Simulation:
    def __init__(
        self, team: Team, plan: Plan, observer: Observer, stop: StopRequest, callback: Callback | None = None
    ) -> None:
        self._team, self._plan, self._stop, self._callback = team, plan, stop, callback
        self._observer = observer if team.is_root else _Deaf()
        self._folder, dynamics = plan.settings.output.directory, plan.settings.dynamics
        conditions = Conditions(
            dynamics.timestep,
            dynamics.temperature or 0.0,
            dynamics.friction,
            dynamics.seed,
            dynamics.thermostat_time,
            dynamics.pressure or 0.0,
            dynamics.barostat_time,
            dynamics.cell == "full",
        )
        masses, free = plan.atoms.get_masses() * AMU, plan.atoms.arrays["free"]
        self._integrator = ENSEMBLES[dynamics.ensemble](masses, free, conditions, self._forces)
        self._with_stress = self._integrator.needs_stress or plan.settings.output.pressure
        self._cleanup = ExitStack()
        self._outputs: Outputs | None = None
        self._point: Point | None = None
        self._iterations: list[tuple[int, int, float]] = []
        self._output_error: RunError | None = None
        self._keep_checkpoint, self._strayed = True, False
        self._checkpoint_seconds = 40 * math.prod(plan.model.shape) / _BYTES_PER_SECOND
        self._lap, self._ffts = time.perf_counter(), 0

    @cached_property
    def _surface(self) -> Surface:
        surface = Surface(self._team, self._plan.model, self._plan.cell)
        surface.solver.state.wants_strain = self._with_stress
        if self._plan.settings.output.iterations:
            surface.solver.state.log = lambda *entry: self._iterations.append(entry)
        return surface

    def _forces(self, positions: Array, cell: Array) -> Forces:
        self._point = self._surface.solve(positions, cell)
        stress = self._surface.stress() if self._with_stress else None
        return Forces(self._point.energy, self._point.forces, stress)

    def run(self, resume: bool, overwrite: bool) -> dict[str, Any]:
        """Returns the summary, whose status is "finished" or "stopped"."""
        if resume and overwrite:
            raise InputError("--resume and --overwrite exclude each other")
        try:
            with claimed(self._team, self._folder, self._observer, overwrite, resume, True), self._cleanup:
                summary = self._run(resume)
        except (InputError, RunError):
            self._free_surface()
            raise
        self._free_surface()
        return summary

    def _free_surface(self) -> None:
        """Collective, and so not for a way out that one rank takes alone."""
        if "_surface" in self.__dict__:
            self.__dict__.pop("_surface").close()

    def _run(self, resume: bool) -> dict[str, Any]:
        team, plan = self._team, self._plan
        paths = restart.find_checkpoints(team, self._folder) if resume else []
        resumed = restart.resume(team, plan, paths, lambda: self._surface, self._observer.warn) if paths else None
        self._observer.begin(plan, resumed.state.step if resumed else 0)
        state = resumed.state if resumed else self._first_state()
        row = resumed.header["row"] if resumed else self._row(state)
        opening = {"status": "running", "first_step": state.step} | common_summary(team, plan)
        team.from_root(lambda: self._open_outputs(list(row), resumed, opening))
        # A damaged checkpoint must not push the sound one aside.
        self._keep_checkpoint = resumed is None or resumed.path.name == CURRENT

        first, reason, failure = state.step, None, None
        started = self._lap
        startup = time.time() - self._stop.started
        try:
            reason = None if resumed else self._finish_step(state, row)
            team.clock.reset()
            self._ffts = 0
            started = self._lap = time.perf_counter()
            while reason is None and state.step < plan.settings.dynamics.steps:
                state = self._integrator.step(state)
                row = self._row(state)
                reason = self._finish_step(state, row)
        except RunError as error:
            failure = RunError(f"after step {state.step}: {error}")
            self._write(lambda outputs: outputs.add_iterations(state.step + 1, self._iterations))

        seconds = time.perf_counter() - started
        parts = dict(team.clock.seconds)
        parts["pointwise"] = seconds - sum(parts.values())
        finished = state.step == plan.settings.dynamics.steps
        summary = {
            "status": "failed" if failure else "finished" if finished else "stopped",
            "reason": str(failure) if failure else None if finished else reason,
            "first_step": first,
            "step": state.step,
            "last_row": row,
            "startup_seconds": startup,
            "seconds": seconds,
            "seconds_by_part": parts,
            "counts": dict(team.clock.counts),
        }
        return self._conclude(state, summary, failure)

    def _conclude(self, state: State, summary: dict[str, Any], failure: RunError | None) -> dict[str, Any]:
        team = self._team
        if failure is None and self._point is None and self._plan.settings.output.density != "none":
            self._surface.solve(state.positions, state.cell)
        # After a failure, its own message matters more than that of a second one.
        with suppress(*[RunError] * (failure is not None)):
            if failure is None:
                save_density(self._plan, self._surface, state.positions)
            team.from_root(lambda: write_xyz(self._folder / FINAL, self._plan.atoms, state))
            summary |= common_summary(team, self._plan)
            summary = team.from_root(lambda: summary)
            team.from_root(lambda: write_summary(self._folder, summary))
        if failure is not None:
            raise failure
        return summary

    def _first_state(self) -> State:
        atoms, dynamics = self._plan.atoms, self._plan.settings.dynamics
        velocities = atoms.arrays["free"] * atoms.get_velocities() * ASE_VELOCITY
        if not velocities.any() and dynamics.temperature:
            velocities = thermal_velocities(
                atoms.get_masses() * AMU, atoms.arrays["free"], dynamics.temperature, dynamics.seed
            )
        return self._integrator.start(atoms.positions * ANGSTROM, velocities, self._plan.cell)

    def _open_outputs(self, columns: list[str], resumed: Checkpoint | None, summary: dict[str, Any]) -> None:
        if resumed is None:
            clear_results(self._folder)
        write_summary(self._folder, summary)
        self._outputs = Outputs(self._folder, self._plan, columns, resumed, self._observer.warn)
        self._cleanup.callback(self._outputs.close)

    def _row(self, state: State) -> dict[str, Any]:
        integrator, point, ffts = self._integrator, self._point, self._team.clock.counts["ffts"]
        assert point is not None
        row = {
            "step": state.step,
            "time_fs": float(f"{state.step * integrator.conditions.timestep / FS:.15g}"),
            "temperature_K": integrator.temperature(state) / KELVIN,
            "potential_eV": state.potential / EV,
            "kinetic_eV": integrator.kinetic(state.velocities) / EV,
            "conserved_eV": integrator.conserved(state) / EV,
            "residual": point.residual,
            "iterations": point.iterations,
            "ffts": ffts - self._ffts,
            "seconds": time.perf_counter() - self._lap,
            "inner_iterations": point.inner_iterations,
        }
        self._ffts = ffts
        if self._with_stress:
            row["pressure_GPa"] = float(np.trace(integrator.pressure_tensor(state))) / 3 / GPA
            row["volume_A3"] = state.volume / ANGSTROM**3
        return row

    def _write(self, action: Callable[[Outputs], object]) -> None:
        """On the root, with no message: a failure waits until the ranks next agree."""
        if self._outputs is not None and self._output_error is None:
            try:
                with self._team.clock.part("output"):
                    action(self._outputs)
            except RunError as error:
                self._output_error = error

    def _agree(self, *flags: float) -> list[float]:
        failed, *agreed = self._team.max(self._output_error is not None, *flags)
        if failed:
            raise self._team.from_root(lambda: self._output_error) or RunError("cannot write the output")
        return agreed

    def _finish_step(self, state: State, row: dict[str, Any]) -> str | None:
        """Write what is due. Returns the reason to stop, if there is one."""
        settings = self._plan.settings
        self._write(lambda outputs: outputs.add_frame(state))
        if self._iterations:
            self._write(lambda outputs: outputs.add_iterations(state.step, self._iterations))
            self._iterations.clear()
        if (
            self._integrator.needs_stress
            and not self._strayed
            and (warning := stray_warning(self._plan.cell, state.cell))
        ):
            self._observer.warn(warning)
            self._strayed = True
        asked = self._callback is not None and self._callback(self._snapshot(state, row)) is True
        reserve = 1.5 * ((row["seconds"] if state.step else 0) + self._checkpoint_seconds)
        number, late, asked_for = self._agree(
            self._stop.signal, self._stop.out_of_time(settings.job.wall_time, reserve), asked
        )
        reason = (
            signal.Signals(int(number)).name
            if number
            else "job.wall_time"
            if late
            else "callback"
            if asked_for
            else None
        )

        last, every = reason is not None or state.step == settings.dynamics.steps, settings.output.checkpoint_every
        if every and (last or (state.step and state.step % every == 0)):
            self._checkpoint(state, row)
        now = time.perf_counter()
        row["seconds"], self._lap = now - self._lap, now
        self._write(lambda outputs: outputs.add_row(row))
        if last:
            self._agree()
        self._observer.row(row)
        return reason

    def _checkpoint(self, state: State, row: dict[str, Any]) -> None:
        start = time.perf_counter()
        with self._team.clock.part("output"):
            frames = self._team.from_root(lambda: self._outputs.secure() if self._outputs else 0)
            restart.save(
                self._folder, self._plan, self._surface, state, {"row": row, "frames": frames}, self._keep_checkpoint
            )
        self._keep_checkpoint, self._checkpoint_seconds = True, time.perf_counter() - start

    def _snapshot(self, state: State, row: dict[str, Any]) -> Step:
        atoms = self._plan.atoms.copy()
        del atoms.arrays["free"]
        atoms.set_cell(state.cell / ANGSTROM)
        atoms.set_positions(state.positions / ANGSTROM)
        atoms.set_velocities(state.velocities / ASE_VELOCITY)
        atoms.calc = SinglePointCalculator(atoms, energy=state.potential / EV, forces=state.forces / (EV / ANGSTROM))
        return Step(state.step, dict(row), atoms)


class _Deaf(Observer):
    def warn(self, message: str) -> None:
        pass
