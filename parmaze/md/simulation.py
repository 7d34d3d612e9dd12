"""Molecular dynamics from a plan: the loop over steps."""

import shlex
import time
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

from parmaze.errors import InputError, RunError
from parmaze.io.checkpoint import CURRENT
from parmaze.io.folder import FINAL
from parmaze.job.lock import locked_folder
from parmaze.job.observer import Observer
from parmaze.job.stop import StopRequest
from parmaze.job.summary import common_summary
from parmaze.md import restart
from parmaze.md.callback import Callback, CallbackRunner
from parmaze.md.continuation import write_continuation
from parmaze.md.course import Course
from parmaze.md.engine import Engine
from parmaze.md.monitor import Monitor
from parmaze.md.output import OutputFiles, frame_info, row_of, thermo_columns
from parmaze.md.profile import Profiler
from parmaze.md.runner import Runner
from parmaze.md.stopping import StopVote, conclude, timing
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.solvers.iterate import Collapsed


class Simulation:
    """One job of a run: it starts or resumes, steps, writes what is due, and ends."""

    def __init__(
        self, comm: Communicator, plan: Plan, observer: Observer, stop: StopRequest, callback: Callback | None = None
    ) -> None:
        """With a callback, the plan must have the whole atoms."""
        self._comm, self._plan, self._stop = comm, plan, stop
        self._observer = observer if comm.is_root else Observer(deaf=True)
        self._partition, self._columns = Partition(comm, plan.system.count), thermo_columns(plan)
        self._output = OutputFiles(plan, self._partition, self._columns, self._observer.warn)
        self._vote, self._monitor = StopVote(comm, plan, stop), Monitor(plan, self._partition, self._observer.warn)
        self._callback = CallbackRunner(callback, plan, self._partition, self._observer.warn) if callback else None
        log = (lambda *entry: self._output.log.append(entry)) if plan.settings.output.iterations else None
        self._engine = Engine(plan, self._partition, log, self._cast_vote)
        self._runner = Runner(plan, self._partition, self._engine, self._observer)
        self._profiler = Profiler(plan, comm) if plan.settings.output.profile else None
        self._keep_checkpoint, self._saved_step = True, -1
        self._lap, self._ffts = time.perf_counter(), comm.clock.counts["ffts"]
        """The clock and the count of FFTs as the last step ended."""

    def _cast_vote(self) -> None:
        timed = self._engine.surface.solver.solved > 1  # The first solve is no measure.
        self._vote.cast((time.perf_counter() - self._lap) * timed, self._output.error is not None)

    def run(self, resume: bool, overwrite: bool) -> dict[str, Any]:
        """Returns the summary, whose status is "finished" or "stopped"."""
        if resume and overwrite:
            raise InputError("--resume and --overwrite exclude each other")
        folder = self._plan.settings.output.directory
        try:
            with locked_folder(self._comm, folder, self._observer, overwrite, resume, True), closing(self._output):
                summary = self._run(resume)
        except (InputError, RunError):  # Closing is collective, and any other error may be one rank's alone.
            self._engine.close()
            raise
        self._engine.close()
        return summary

    def _run(self, resume: bool) -> dict[str, Any]:
        comm, plan = self._comm, self._plan
        found = resume and restart.resume(comm, plan, self._engine, self._observer.warn)
        self._observer.begin(self._plan_at(found[1]) if found else plan, found[1].state.step if found else 0)
        resumed, course = found or (None, self._runner.start())
        row, first_step = resumed.header["row"] if resumed else self._row(course), course.state.step
        opening = common_summary(comm, self._plan_at(course), self._observer)
        self._output.open(resumed, course.groups, {"status": "running", "first_step": first_step} | opening)
        # A damaged checkpoint must not push the sound one aside.
        self._keep_checkpoint = resumed is None or resumed.path.name == CURRENT
        self._saved_step = first_step if resumed else -1

        reason, failure, started, startup = None, None, self._lap, time.time() - self._stop.started
        try:
            reason = None if resumed else self._finish_step(course, row)
            comm.clock.reset()
            started, self._ffts = time.perf_counter(), 0
            self._lap = started
            while reason is None and not course.is_last:
                course = self._step(course, row)
                reason = self._finish_step(course, row := self._row(course))
        except RunError as error:
            failure = RunError(f"after step {course.state.step}: {error}")
            self._output.add_iterations(course.state.step + 1)

        summary = {
            "status": "failed" if failure else "finished" if course.is_last else "stopped",
            "reason": str(failure) if failure else None if course.is_last else reason,
            "first_step": first_step,
            "step": course.state.step,
            "redone_steps": course.redone,
            "last_row": row,
            "startup_seconds": startup,
        }
        summary |= timing(comm, started)
        return conclude(self._plan_at(course), self._engine.surface, self._observer, course.state, summary, failure)

    def _plan_at(self, course: Course) -> Plan:
        """The plan, with what the run has chosen since."""
        plan, measured = replace(self._plan, timetable=course.timetable), course.measured
        if measured is None:
            return plan
        model = plan.model_with(measured, course.tightening)
        return replace(plan, measured=measured, model=model, force_error=measured.grid.force)

    def _step(self, course: Course, row: dict[str, Any]) -> Course:
        """The next course. A step that fails leaves a checkpoint of this one, whose density a resume finds anew."""
        try:
            return self._runner.step(course)
        except RunError as error:
            state = course.state
            if self._plan.settings.output.checkpoint_every and state.step != self._saved_step:
                with suppress(RunError):  # The first failure is the one to report.
                    self._engine.prepare(course)
                    self._engine.surface.forget_density(state.positions, state.cell)
                    self._checkpoint(course, row)
            kept = f"The checkpoint and {FINAL} hold" if state.step == self._saved_step else f"{FINAL} holds"
            onward = self._way_on(course) if isinstance(error, Collapsed) else ""
            raise RunError(f"{error}. {kept} step {state.step}{onward}") from None

    def _way_on(self, course: Course) -> str:
        """After a collapse: write the input that goes on from this step, and say how to use it."""
        if self._plan.settings.is_driven or self._plan.extra is not None:  # No input can begin in the middle of that.
            return ""
        with suppress(RunError):
            given = self._plan.settings, course.timetable, course.state.step
            path, kinetic = self._comm.from_root(lambda: write_continuation(*given))
            return (
                f'. To go on from there with "{kinetic}", which cannot collapse: parmaze run {shlex.quote(str(path))}'
            )
        return ""

    def _row(self, course: Course) -> dict[str, Any]:
        ffts, self._ffts = self._comm.clock.counts["ffts"] - self._ffts, self._comm.clock.counts["ffts"]
        return row_of(self._columns, self._engine, course, ffts, time.perf_counter() - self._lap)

    def _finish_step(self, course: Course, row: dict[str, Any]) -> str | None:
        """Write what is due. Returns the reason to stop, if there is one."""
        settings, output, state = self._plan.settings, self._output, course.state
        if self._vote.cannot_write:
            output.raise_any_error()
        if output.wants_frame(state.step):
            output.add_frame(frame_info(settings, course), state)
        if self._profiler and state.step % self._profiler.every == 0:
            output.add_profile(self._profiler.rows(self._engine, state))
        output.add_iterations(state.step)
        self._monitor.see(self._engine.integrator, course)
        reason = self._vote.reason(self._callback.asks_to_stop(state, row) if self._callback else None)

        last, every = reason is not None or course.is_last, settings.output.checkpoint_every
        if every and (last or (state.step and state.step % every == 0)):
            self._checkpoint(course, row)
        now = time.perf_counter()
        row["seconds"], self._lap = now - self._lap, now
        output.add_row(row)
        if last:
            output.raise_any_error()
        self._observer.expect(course.timetable.last_step)
        self._observer.row(row)
        return reason

    def _checkpoint(self, course: Course, row: dict[str, Any]) -> None:
        start = time.perf_counter()
        with self._comm.clock.part("output"):
            outputs = {"row": row, "frames": self._output.secure()}
            restart.save(self._plan, self._engine, course, outputs, self._keep_checkpoint)
        self._keep_checkpoint, self._vote.checkpoint_seconds = True, time.perf_counter() - start
        self._saved_step = course.state.step
