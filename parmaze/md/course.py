"""All that a run carries from one step to the next. It is a value, so a step that fails leaves it as it was."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from parmaze.input.timetable import Timetable
from parmaze.integrators.state import State
from parmaze.levels.balance import Scatter
from parmaze.levels.measure import Request
from parmaze.levels.measurements import Measurements, Temperatures
from parmaze.levels.policy import Watch
from parmaze.md.mean_cell import MeanCell
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator


class Held(NamedTuple):
    """Which of this rank's atoms a stage's region holds, and the velocities that they had."""

    atoms: Array
    velocities: Array


class Recent(NamedTuple):
    """A run's own means, by `balance.faded`."""

    steps: int = 0
    """Since its stage began. The next two are means over these."""
    cell: Any = 0.0
    swing: float = 0.0
    """The square of the cell's strain from that mean."""
    hottest: float = 0.0
    """The highest `least_temperature` of this rank's atoms. It fades slowly, since they slow down as they collide."""
    age: int = 0
    """The steps since its stage began or it was last measured. The next two are means over these."""
    temperature: float = 0.0
    motion: Any = 0.0
    """This rank's part of the `motion_sums`."""
    block: tuple[float, ...] = ()
    """The conserved quantity at each step of the present block."""
    redone: int = 0
    """How many of those steps jumped."""
    since_probe: int = 0

    def after_measuring(self) -> "Recent":
        return Recent(self.steps, self.cell, self.swing, self.hottest)


@dataclass(frozen=True)
class Course:
    """A run at one step."""

    state: State
    timetable: Timetable
    measured: Measurements | None
    """None in a run with no automatic choice."""
    digest: int | None = None
    """That of the thermostat's `Noise`."""
    conserved: float = 0.0
    """Only steps change it. So it allows for all work from outside, and runs on through all stages."""
    held: Held | None = None
    mean_cell: MeanCell = MeanCell()  # noqa: RUF009
    scatter: Scatter = Scatter()  # noqa: RUF009
    watch: Watch = Watch()  # noqa: RUF009
    recent: Recent = Recent()  # noqa: RUF009
    said: tuple[str, ...] = ()
    """The kinds of warning that the run has given."""
    redone: int = 0
    groups: dict[str, Array] = field(default_factory=dict)
    """Which of this rank's atoms each has."""
    flow_axis: int | None = None
    """The edge along which the starting structure's flow varied, if it had one."""

    @property
    def is_last(self) -> bool:
        return self.state.step == self.timetable.last_step

    @property
    def tightening(self) -> float:
        return self.watch.tightening_in(self.timetable.stage)

    def memory(self, comm: Communicator) -> tuple[dict[str, Any], dict[str, Array]]:
        """For a checkpoint: entries of its header, and arrays with a row for each atom. Collective."""
        motion = comm.sum_in_place(np.array(self.recent.motion, ndmin=2))
        facts = {
            name: getattr(self, name) for name in ("digest", "conserved", "scatter", "said", "redone", "flow_axis")
        }
        facts |= {"timetable": self.timetable.memory(), "measured": self.measured and self.measured.as_json()}
        recent = self.recent._replace(cell=np.array(self.recent.cell).tolist(), motion=motion.tolist())
        recent = recent._replace(hottest=comm.max(recent.hottest)[0])
        facts |= {"recent": recent._asdict(), "watch": self.watch._asdict(), "mean_cell": self.mean_cell.as_rows()}
        arrays = {f"groups/{name}": members.view(np.uint8) for name, members in self.groups.items()}
        if self.held is not None:
            arrays |= {"ions/held": self.held.atoms.view(np.uint8), "ions/parked": self.held.velocities}
        return facts, arrays

    def recalled(self, facts: dict[str, Any], arrays: dict[str, Array], comm: Communicator) -> "Course":
        """This state, timetable and measurements, and any new groups, with all else from a stored `memory`."""
        recent, watch = Recent(**facts["recent"]), Watch(**facts["watch"])
        if watch.failed:
            level, cell, temperatures, *_ = watch.failed
            watch = watch._replace(failed=Request(level, cell, Temperatures(*temperatures)))
        return replace(
            self,
            **{name: facts[name] for name in ("digest", "conserved", "said", "redone")},
            held=Held(arrays["ions/held"] > 0, arrays["ions/parked"]) if "ions/held" in arrays else None,
            groups={name: arrays.get(f"groups/{name}", members) > 0 for name, members in self.groups.items()},
            flow_axis=facts.get("flow_axis"),
            mean_cell=MeanCell.from_rows(facts["mean_cell"]),
            scatter=Scatter(*facts["scatter"]),
            watch=watch,
            recent=recent._replace(cell=np.array(recent.cell), motion=np.array(recent.motion) * comm.is_root),
        )
