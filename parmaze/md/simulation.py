"""Molecular dynamics from a plan: the loop over steps."""

import shlex
import time
from contextlib import closing, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

from parmaze.errors import InputError, RunError
from parmaze.integrators.state import State
from parmaze.io.checkpoint import CURRENT
from parmaze.io.folder import FINAL
from parmaze.job.lock import locked_folder
from parmaze.job.observer import Observer
from parmaze.job.stop import StopRequest
from parmaze.job.summary import common_summary
from parmaze.md import restart
from parmaze.md.callback import Callback, CallbackRunner
from parmaze.md.continuation import write_continuation
from parmaze.md.force_field import SurfaceForces
from parmaze.md.monitor import Monitor
from parmaze.md.output import OutputFiles, frame_info, needs_stress, row_of, thermo_columns
from parmaze.md.stages import StageRunner
from parmaze.md.stopping import StopVote, conclude, timing
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.solvers.iterate import Collapsed
from parmaze.solvers.surface import BornOppenheimerSurface


class Simulation:
    """One job of a run: it starts or resumes, steps, writes what is due, and ends."""

    def __init__(
        self, comm: Communicator, plan: Plan, observer: Observer, stop: StopRequest, callback: Callback | None = None
    ) -> None:
        """With a callback, the plan must have the whole atoms."""
        self._comm, self._plan, self._stop = comm, plan, stop
        self._observer = observer if comm.is_root else Observer(deaf=True)
        self._partition, self._columns = Partition(comm, plan.system.count), thermo_columns(plan.settings)
        self._output = OutputFiles(plan, self._partition, self._columns, self._observer.warn)
        self._vote, self._monitor = StopVote(comm, plan, stop), Monitor(plan, self._partition, self._observer.warn)
        self._callback = CallbackRunner(callback, plan, self._partition, self._observer.warn) if callback else None
        self._keep_checkpoint, self._saved_step = True, -1
        self._lap, self._ffts = time.perf_counter(), 0
        """The clock and the count of FFTs as the last step ended."""

    @cached_property
    def _forces(self) -> SurfaceForces:
        surface = BornOppenheimerSurface(self._comm, self._plan.model, self._plan.cell)
        if self._plan.settings.output.iterations:
            surface.log = lambda *entry: self._output.log.append(entry)

        def vote() -> None:
            seconds = (time.perf_counter() - self._lap) * (
                self._forces.surface.solver.solved > 1
            )  # The first solve is no measure.
            self._vote.cast(seconds, self._output.error is not None)

        return SurfaceForces(surface, needs_stress(self._plan.settings), vote)

    @cached_property
    def _runner(self) -> StageRunner:
        return StageRunner(self._plan, self._partition, self._forces, self._observer)

    def run(self, resume: bool, overwrite: bool) -> dict[str, Any]:
        """Returns the summary, whose status is "finished" or "stopped"."""
        if resume and overwrite:
            raise InputError("--resume and --overwrite exclude each other")
        folder = self._plan.settings.output.directory
        try:
            with locked_folder(self._comm, folder, self._observer, overwrite, resume, True), closing(self._output):
                summary = self._run(resume)
        except (InputError, RunError):
            self._free_surface()
            raise
        self._free_surface()
        return summary

    def _free_surface(self) -> None:
        """Every rank must call this, so do not call it while handling an error that only one rank has seen."""
        if "_forces" in vars(self):
            vars(self).pop("_runner", None)
            vars(self).pop("_forces").surface.close()

    def _run(self, resume: bool) -> dict[str, Any]:
        comm, plan = self._comm, self._plan
        found = resume and restart.resume(comm, plan, lambda: (self._forces, self._runner), self._observer.warn)
        self._observer.begin(self._present_plan() if found else plan, found[1].step if found else 0)
        resumed, state = found or (None, self._runner.start())
        row = resumed.header["row"] if resumed else self._row(state)
        opening = {"status": "running", "first_step": state.step} | common_summary(
            comm, self._present_plan(), self._observer
        )
        self._output.open(resumed, opening)
        # A damaged checkpoint must not push the sound one aside.
        self._keep_checkpoint = resumed is None or resumed.path.name == CURRENT
        self._saved_step = state.step if resumed else -1

        reason, failure, started, startup = None, None, self._lap, time.time() - self._stop.started
        try:
            reason = None if resumed else self._finish_step(state, row)
            comm.clock.reset()
            started, self._ffts = time.perf_counter(), 0
            self._lap = started
            while reason is None and not self._is_last(state):
                state = self._step(state, row)
                reason = self._finish_step(state, row := self._row(state))
        except RunError as error:
            failure = RunError(f"after step {state.step}: {error}")
            self._output.add_iterations(state.step + 1)

        summary = {
            "status": "failed" if failure else "finished" if self._is_last(state) else "stopped",
            "reason": str(failure) if failure else None if self._is_last(state) else reason,
            "first_step": opening["first_step"],
            "step": state.step,
            "last_row": row,
            "startup_seconds": startup,
        }
        summary |= timing(comm, started)
        return conclude(self._present_plan(), self._forces.surface, self._observer, state, summary, failure)

    def _is_last(self, state: State) -> bool:
        return state.step == self._runner.timetable.last_step

    def _present_plan(self) -> Plan:
        """The plan, with what the run has chosen since."""
        plan, tuning = replace(self._plan, timetable=self._runner.timetable), self._runner.tuner.tuning
        return plan if tuning is None else replace(plan, tuning=tuning, model=plan.model_with(tuning))

    def _step(self, state: State, row: dict[str, Any]) -> State:
        """The next state. A step that fails leaves a checkpoint of this one, whose density a resume finds anew."""
        try:
            return self._runner.step(state)
        except RunError as error:
            if self._plan.settings.output.checkpoint_every and state.step != self._saved_step:
                with suppress(RunError):  # The first failure is the one to report.
                    self._forces.surface.forget_density(state.positions, state.cell)
                    self._checkpoint(state, row)
            kept = f"The checkpoint and {FINAL} hold" if state.step == self._saved_step else f"{FINAL} holds"
            onward = self._way_on(state.step) if isinstance(error, Collapsed) else ""
            raise RunError(f"{error}. {kept} step {state.step}{onward}") from None

    def _way_on(self, step: int) -> str:
        """After a collapse: write the input that goes on from this step, and say how to use it."""
        with suppress(RunError):
            given = self._plan.settings, self._runner.timetable, step
            path, kinetic = self._comm.from_root(lambda: write_continuation(*given))
            return (
                f'. To go on from there with "{kinetic}", which cannot collapse: parmaze run {shlex.quote(str(path))}'
            )
        return ""

    def _row(self, state: State) -> dict[str, Any]:
        ffts, self._ffts = self._comm.clock.counts["ffts"] - self._ffts, self._comm.clock.counts["ffts"]
        return row_of(self._columns, self._runner, self._forces, state, ffts, time.perf_counter() - self._lap)

    def _finish_step(self, state: State, row: dict[str, Any]) -> str | None:
        """Write what is due. Returns the reason to stop, if there is one."""
        settings, output = self._plan.settings, self._output
        if self._vote.cannot_write:
            output.raise_any_error()
        if output.wants_frame(state.step):
            output.add_frame(frame_info(settings, self._runner, state), state)
        output.add_iterations(state.step)
        self._monitor.see(self._runner, state)
        reason = self._vote.reason(self._callback.asks_to_stop(state, row) if self._callback else None)

        last, every = reason is not None or self._is_last(state), settings.output.checkpoint_every
        if every and (last or (state.step and state.step % every == 0)):
            self._checkpoint(state, row)
        now = time.perf_counter()
        row["seconds"], self._lap = now - self._lap, now
        output.add_row(row)
        if last:
            output.raise_any_error()
        self._observer.expect(self._runner.timetable.last_step)
        self._observer.row(row)
        return reason

    def _checkpoint(self, state: State, row: dict[str, Any]) -> None:
        start = time.perf_counter()
        with self._comm.clock.part("output"):
            outputs = {"row": row, "frames": self._output.secure()}
            restart.save(self._plan, self._forces.surface, self._runner, state, outputs, self._keep_checkpoint)
        self._keep_checkpoint, self._vote.checkpoint_seconds = True, time.perf_counter() - start
        self._saved_step = state.step
