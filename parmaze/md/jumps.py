"""Finds the cause of a jump of the conserved quantity that shorter steps have not cured."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from parmaze.errors import RunError
from parmaze.forces.term import unexplained
from parmaze.forces.total import EXTRA
from parmaze.integrators.state import Configuration, ForceField, Forces, State
from parmaze.levels.model import TIGHT
from parmaze.md.course import Course
from parmaze.md.engine import Engine
from parmaze.setup.choose_functional import has_kernel
from parmaze.setup.plan import Plan

# A step that jumps is made again in this many parts, which cuts the integrator's error sixteenfold.
PARTS = 4


def _unexplained(engine: Engine, field: ForceField, start: Configuration, end: Configuration) -> float:
    def solved(at: Configuration) -> Forces:
        engine.surface.solver.expect_jump()
        return field(at)

    return abs(engine.surface.comm.sum(unexplained(start, solved(start), end, solved(end)))[0])


def cause_of_jump(
    plan: Plan, engine: Engine, course: Course, after: State, jump: float, is_cured: Callable[[State, float], bool]
) -> str:
    """The cause, and what to set. `after` is where the step from `course` ended. It leaves any density. Collective."""
    settings, start, solver = plan.settings, course.state.configuration, engine.surface.solver
    kinetic, label = " + ".join(settings.kinetic), settings.labels[course.timetable.index]
    strained = start._replace(positions=start.positions @ np.linalg.solve(start.cell, after.cell), cell=after.cell)
    with suppress(RunError):
        if (
            course.timetable.stage.moves_cell
            and _unexplained(engine, engine.electrons, start, strained) > abs(jump) / 2
        ):
            if settings.functional.kernel != "smooth" and has_kernel(settings):
                return (
                    f'{kinetic}\'s stress has a spike where a wave vector is at 2k_F; set functional.kernel = "smooth"'
                )
            cure = "shorten {}.timestep" if course.timetable.stage.strains else "lengthen {}.barostat_time"
            return f"the stress is not smooth over a step's strain; {cure.format(label)}"
    for name, term in engine.terms.by_name.items():
        if _unexplained(engine, term, start, after.configuration) > abs(jump) / 2:
            what = "extra calculator" if name == EXTRA else f"{name} of {label}.forces"
            return f"the {what} is too stiff for the step, or its force does not fit its energy"
    if (tolerance := solver.options.tolerance) > TIGHT and not engine.loose:
        solver.set_tolerance(TIGHT)
        try:
            with suppress(RunError):
                if is_cured(*engine.advance(replace(course, state=engine.solved_again(course.state)), PARTS)):
                    return "the solves are too loose; lower solver.tolerance"
        finally:
            solver.set_tolerance(tolerance)
    with suppress(RunError):
        if abs(engine.advance(course, PARTS**2)[1]) < abs(jump) / PARTS:
            return f"the atoms move too far in a step; shorten {label}.timestep"
    if solver.options.nonconvex or has_kernel(settings):
        return f"the density has gone over to another minimum of {kinetic}; a functional such as lkt has only one"
    return f"even {PARTS**2} steps in its place do not cure that; shorten {label}.timestep far more"
