"""A run's output as it goes: rows of `thermo.csv` and `profiles.csv`, and frames of the trajectory.

The root rank holds the files. If it fails to write, the error waits until the ranks next communicate, so that all of
them raise it together.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from parmaze.errors import RunError
from parmaze.forces.ase_calculator import AseCalculator
from parmaze.forces.catalogue import FORCES, column_of, named
from parmaze.input.settings import Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.state import State
from parmaze.io import folder
from parmaze.io.checkpoint import Checkpoint
from parmaze.io.h5md import FrameInfo
from parmaze.io.table import StepTable
from parmaze.io.trajectory import TrajectoryWriter
from parmaze.md.course import Course
from parmaze.md.engine import Engine
from parmaze.md.particles import streaming_axis
from parmaze.numerics.arrays import Array
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.units import ANGSTROM, EV, FS, GPA, KELVIN, KJ_PER_MOL


class OutputFiles:
    """The files that grow with a run."""

    def __init__(self, plan: Plan, partition: Partition, columns: list[str], warn: Callable[[str], None]) -> None:
        self._plan, self._output, self._partition = plan, plan.settings.output, partition
        self._columns, self._warn = columns, warn
        self._thermo: StepTable | None = None
        self._iterations: StepTable | None = None
        self._profile: StepTable | None = None
        self._trajectory: TrajectoryWriter | None = None
        self._files = ExitStack()
        self.error: RunError | None = None
        self.log: list[tuple[int, int, float]] = []
        """The solver's iterations that are not written yet."""

    def close(self) -> None:
        self._files.close()

    def _write(self, action: Callable[[Any], object], arrays: Sequence[tuple[Array, float]] = ()) -> None:
        """Run `action` on the root. It is given the pieces of each per-atom array, times that array's unit factor.

        With any arrays, this is collective.
        """

        def pieces() -> Iterator[tuple[int, int, Array]]:
            for quantity, (own, factor) in enumerate(arrays):
                yield from ((quantity, start, rows * factor) for start, rows in self._partition.at_root(own))

        with self._partition.comm.clock.part("output"):
            given = pieces()
            if self._partition.comm.is_root and self.error is None:
                try:
                    action(given)
                except RunError as error:
                    self.error = error
            for _ in given:  # Every rank must take part in gathering each piece, also if the root has failed.
                pass

    def raise_any_error(self) -> None:
        """Collective."""
        if (error := self._partition.comm.from_root(lambda: self.error)) is not None:
            raise error

    def open(self, resumed: Checkpoint | None, groups: dict[str, Array], summary: dict[str, Any]) -> None:
        """On a restart, each file is cut back to the checkpoint. Collective."""
        path, own = self._output.directory, self._plan.own
        step, frames = (resumed.header["step"], resumed.header["frames"]) if resumed else (-1, 0)

        def table(name: str, columns: list[str]) -> StepTable:
            self._files.callback((opened := StepTable(path / name, columns, step)).close)
            return opened

        def open_all(identities: Any) -> None:
            if resumed is None:
                folder.clear_results(path, self._plan.settings.system.structure)
            folder.write_summary(path, summary)
            self._thermo = table(folder.THERMO, self._columns)
            if resumed and self._thermo.last_step < step:  # A step's row is written after its checkpoint.
                if self._thermo.last_step < step - 1:
                    self._warn(
                        f"{folder.THERMO} has lost its rows from step {self._thermo.last_step + 1} to {step - 1}"
                    )
                self._thermo.append_named(resumed.header["row"])
            if self._output.iterations or (resumed and (path / folder.ITERATIONS).exists()):
                self._iterations = table(folder.ITERATIONS, ["step", "outer", "inner", "residual"])
            if self._output.profile or (resumed and (path / folder.PROFILE).exists()):
                self._profile = table(folder.PROFILE, list(folder.PROFILE_COLUMNS))
            if self._output.trajectory_every or frames:
                self._trajectory = TrajectoryWriter(path / folder.TRAJECTORY, self._partition.count, identities, frames)
                self._files.callback(self._trajectory.close)
                if self._plan.measured:  # Its steps are so quick that a frame would take much of each.
                    self._trajectory.gather_frames()
                if self._trajectory.frames < frames:
                    self._warn(
                        f"{folder.TRAJECTORY} was changed or damaged: "
                        f"{self._trajectory.frames} of its {frames} frames remain"
                    )

        self._write(open_all, [(own.numbers, 1), (own.masses, 1)])
        marks = [(members.view(np.uint8), 1) for members in groups.values()]
        self._write(
            lambda pieces: self._trajectory.mark_groups(list(groups), pieces) if self._trajectory else None, marks
        )
        self.raise_any_error()

    def wants_frame(self, step: int) -> bool:
        return self._output.trajectory_every > 0 and step % self._output.trajectory_every == 0

    def add_frame(self, facts: FrameInfo, state: State) -> None:
        """Collective."""
        vectors = [
            (state.positions, 1 / ANGSTROM),
            (state.velocities, FS / ANGSTROM),
            (state.forces, ANGSTROM / KJ_PER_MOL),
        ]
        self._write(lambda pieces: self._trajectory.append(facts, pieces) if self._trajectory else None, vectors)

    def add_profile(self, rows: list[list[float]]) -> None:
        self._write(lambda _: self._profile.append(rows) if self._profile else None)

    def add_iterations(self, step: int) -> None:
        if self.log:
            rows = [(step, *entry) for entry in self.log]
            self._write(lambda _: self._iterations.append(rows) if self._iterations else None)
            self.log.clear()

    def add_row(self, row: dict[str, float]) -> None:
        self._write(lambda _: self._thermo.append_named(row) if self._thermo else None)

    def secure(self) -> int:
        """Force everything to the disk, before a checkpoint relies on it. Returns the root's number of frames.
        Collective.
        """

        def sync_all(_: object) -> None:
            for table in filter(None, (self._thermo, self._iterations, self._profile)):
                table.sync()
            if self._trajectory:
                self._trajectory.secure()

        self._write(sync_all)
        self.raise_any_error()
        return self._trajectory.frames if self._trajectory else 0


_ALWAYS = (
    "step time_fs temperature_K potential_eV kinetic_eV conserved_eV residual iterations ffts seconds inner_iterations"
)
_TENSOR = [f"p{axes}_GPa" for axes in ("xx", "yy", "zz", "yz", "xz", "xy")]


def thermo_columns(plan: Plan) -> list[str]:
    """The columns of `thermo.csv`, in order."""
    columns, settings = _ALWAYS.split(), plan.settings
    if settings.needs_stress:
        columns += ["pressure_GPa", "volume_A3"]
    if settings.output.stress or settings.deforms:
        columns += _TENSOR
    if settings.hot_electrons:
        columns.append("internal_eV")
    if settings.stages:
        columns.append("stage")
    if settings.hot_electrons:
        columns.append("electron_temperature_K")
    for stage in settings.schedule:
        columns += ENSEMBLES[stage.ensemble].columns
        for name, entry in named(stage.forces or ()):
            columns += [column_of(name, column) for column in FORCES[entry.kind].columns]
    if plan.extra is not None:
        columns += AseCalculator.columns
    if settings.two_temperatures:
        columns.append("absorbed_eV")
    if settings.groups or streaming_axis(plan, len(settings.schedule) - 1, plan.system.flow_axis) is not None:
        columns += ["flow_eV", *(f"temperature_{name}_K" for name in settings.groups)]
    return list(dict.fromkeys(columns))


def row_of(columns: list[str], engine: Engine, course: Course, ffts: int, seconds: float) -> dict[str, Any]:
    """A column of a term or an integrator that this stage does not have is zero."""
    state, integrator, point = course.state, engine.integrator, engine.electrons.point
    row = {
        "step": state.step,
        "time_fs": float(f"{state.time / FS:.15g}"),
        "temperature_K": integrator.temperature(state) / KELVIN,
        "potential_eV": state.potential / EV,
        "kinetic_eV": state.kinetic / EV,
        "conserved_eV": course.conserved / EV,
        "residual": point.residual,
        "iterations": point.iterations,
        "ffts": ffts,
        "seconds": seconds,
        "inner_iterations": point.inner_iterations,
        "internal_eV": (state.potential + state.heat) / EV,
        "stage": course.timetable.index + 1,
        "electron_temperature_K": float(f"{state.electron_temperature / KELVIN:.15g}"),
    }
    if state.stress is not None:
        tensor = (integrator.pressure_tensor(state) / GPA)[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]].tolist()
        row |= {"pressure_GPa": sum(tensor[:3]) / 3, "volume_A3": state.volume / ANGSTROM**3}
        row |= dict(zip(_TENSOR, tensor, strict=True))
    if state.flow is not None:
        row["flow_eV"] = (state.kinetic - integrator.degrees_of_freedom * integrator.temperature(state) / 2) / EV
        row |= {f"temperature_{name}_K": integrator.temperature(state, name) / KELVIN for name in course.groups}
    row |= {**state.readings, **integrator.readings(state)}
    return {name: row.get(name, 0.0) for name in columns}


def frame_info(settings: Settings, course: Course) -> FrameInfo:
    state, timetable = course.state, course.timetable
    stress = np.full((3, 3), np.nan) if state.stress is None else state.stress / (EV / ANGSTROM**3)
    spacing = settings.output.trajectory_every * timetable.stage.timestep / FS
    time, cell = state.time / FS, state.cell / ANGSTROM
    return FrameInfo(state.step, time, cell, state.potential / EV, stress, timetable.index + 1, spacing)
