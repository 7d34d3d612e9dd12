"""What to tell a user whose calculation does not fit the memory: how many ranks it needs, or which cutoff would do."""

import math
from dataclasses import replace

from parmaze.fft.layout import process_mesh, shape_for_cutoff
from parmaze.input.settings import Settings
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.memory import PROCESS_BYTES, gibibytes
from parmaze.setup.choose_grid import axis_wave_number, is_sound_cutoff
from parmaze.setup.memory import bytes_per_rank
from parmaze.setup.survey import Survey
from parmaze.setup.system import thinness_hint
from parmaze.solvers.model import Model

# In Hartree. No potential is so soft that a lower cutoff would serve it.
_LOWEST_CUTOFF = 0.5


def _largest_fitting_cutoff(model: Model, cell: Array, ranks: int, room: float) -> float | None:
    """The highest cutoff, to two digits, at which each rank needs no more than `room` bytes. None if there is none."""
    cutoff = axis_wave_number(cell, model.shape) ** 2 / 2
    while True:
        rounded, cutoff = float(f"{cutoff:.2g}"), 0.97 * cutoff
        shape = shape_for_cutoff(cell, rounded)
        if rounded < _LOWEST_CUTOFF or min(shape[:2]) < ranks:
            return None
        if bytes_per_rank(replace(model, shape=shape), process_mesh(shape, ranks)) <= room:
            return rounded


def _cutoff_advice(settings: Settings, survey: Survey, model: Model, ranks: int, room: float) -> str:
    """A cutoff is advised only if it would get no warning. A resumed run cannot change its grid."""
    system = survey.system
    if survey.stored or (cutoff := _largest_fitting_cutoff(model, system.cell, ranks, room)) is None:
        return ""
    shape = shape_for_cutoff(system.cell, cutoff)
    if not is_sound_cutoff(settings, system, survey.potentials, cutoff):
        return ""
    if model.external and any(model.external.warnings(shape)):
        return ""
    return f'; or grid.cutoff = "{cutoff:g} Ha" ({"×".join(map(str, shape))}), which fits here'


def shortage_message(
    comm: Communicator, settings: Settings, survey: Survey, model: Model, ranks: int, room: float
) -> str:
    """Why this model does not fit `room` bytes on each of these ranks, and what would. Collective."""
    need = bytes_per_rank(model, process_mesh(model.shape, ranks, model.decomposition))
    if room > PROCESS_BYTES:
        least = math.ceil(ranks * (need - PROCESS_BYTES) / (room - PROCESS_BYTES))
        advice = f"Use at least {least} ranks with that much each, on more nodes"
        advice += comm.from_root(lambda: _cutoff_advice(settings, survey, model, ranks, room))
    else:
        advice = f"Python itself takes {gibibytes(PROCESS_BYTES)} on a rank, so use more nodes or more memory"
    return (
        f"a grid of {'×'.join(map(str, model.shape))} points needs {gibibytes(need)} on each of {ranks} "
        f"rank{'s' * (ranks > 1)}, and {gibibytes(room)} is at hand. {advice}{thinness_hint(survey.system)}"
    )
