"""The memory that a calculation will need, as the sum of what its parts state, and how to make it fit."""

import math
from dataclasses import replace

from parmaze.input.settings import Settings
from parmaze.integrators.state import BYTES_PER_ATOM
from parmaze.parallel.communicator import Communicator
from parmaze.parallel.memory import PROCESS_BYTES, available_per_rank
from parmaze.solvers.memory import surface_bytes
from parmaze.solvers.model import Model

# A calculation that needs more than this fraction of the memory at hand is made smaller, if it can be.
_COMFORTABLE_FRACTION = 0.93


def bytes_per_rank(model: Model, mesh: tuple[int, int]) -> int:
    return int(
        PROCESS_BYTES + BYTES_PER_ATOM * sum(model.counts.values()) / math.prod(mesh) + surface_bytes(model, mesh)
    )


def with_history(model: Model, history: int) -> Model:
    return replace(model, options=replace(model.options, history=history))


def room_per_rank(comm: Communicator, settings: Settings, ranks: int) -> float:
    """The bytes that each of so many ranks may use, on the node that has the least. Collective."""
    running = comm.ranks_on_node()
    on_node = running if ranks == comm.size else ranks
    room = settings.job.memory / on_node if settings.job.memory else available_per_rank(on_node, running)
    return -comm.max(-room)[0]


def fit_to_memory(settings: Settings, model: Model, mesh: tuple[int, int], room: float) -> tuple[Model, Model | None]:
    """The model as it fits `room` bytes on a rank, and None; or, if it cannot fit, the model and its smallest form.

    It first goes without stored kernels, then shortens the predictor's history, and last solves for n instead of
    √n, if √n was chosen only for its speed.
    """
    if bytes_per_rank(model, mesh) > room * _COMFORTABLE_FRACTION:
        model = replace(model, low_memory=True)
    shortest = model.options.history if settings.solver.history else min(model.options.history, 2)
    for history in range(model.options.history, shortest - 1, -1):
        shorter = with_history(model, history)
        if bytes_per_rank(shorter, mesh) <= room * (1 if history == shortest else _COMFORTABLE_FRACTION):
            return shorter, None
    if model.may_take_root and model.options.soft_long_waves and not (settings.average_atoms or model.vacuum):
        in_density = replace(shorter, variable="density", may_take_root=False)
        if bytes_per_rank(in_density, mesh) <= room:
            return in_density, None
    return model, shorter
