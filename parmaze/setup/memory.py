"""The memory that a calculation will need, as the sum of what its parts state, and the memory at hand."""

import math
import resource
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil

from parmaze.fft.layout import largest_block
from parmaze.input.schema import Settings
from parmaze.integrators.state import BYTES_PER_ATOM
from parmaze.parallel.communicator import Communicator
from parmaze.solvers.model import Model
from parmaze.solvers.surface import surface_bytes

# Python with its libraries and compiled kernels.
PROCESS_BYTES = 260e6
# A calculation that needs more than this fraction of the memory at hand is made smaller, if it can be.
_COMFORTABLE_FRACTION = 0.93
# From this many points on a rank, kernels come from main memory, and looking them up again costs little more.
_LOW_MEMORY_POINTS = 2**25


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

    It first goes without stored kernels, and then shortens the predictor's history.
    """
    if (
        largest_block(model.shape, mesh) >= _LOW_MEMORY_POINTS
        or bytes_per_rank(model, mesh) > room * _COMFORTABLE_FRACTION
    ):
        model = replace(model, low_memory=True)
    shortest = model.options.history if settings.solver.history else min(model.options.history, 2)
    for history in range(model.options.history, shortest - 1, -1):
        shorter = with_history(model, history)
        if bytes_per_rank(shorter, mesh) <= room * (1 if history == shortest else _COMFORTABLE_FRACTION):
            return shorter, None
    return model, shorter


def _cgroup_limits() -> list[float]:
    """What a container or a batch job allows, at each level of its control group."""
    limits = []
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers in ("", "memory"):
                for level in (Path(name), *Path(name).parents):
                    file = "memory.limit_in_bytes" if controllers else "memory.max"
                    with suppress(OSError, ValueError):
                        limits.append(float(Path(f"/sys/fs/cgroup/{controllers}{level}/{file}").read_text()))
    return limits


def available_per_rank(ranks_on_node: int, running: int) -> float:
    """The bytes that each of a node's ranks may use. `running` of them exist already, and hold part of that."""
    process = psutil.Process().memory_info()
    node = min([psutil.virtual_memory().available + running * process.rss, *_cgroup_limits()])
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space == resource.RLIM_INFINITY:
        return node / ranks_on_node
    return min(node / ranks_on_node, address_space - process.vms + process.rss)


def peak_resident_bytes() -> int:
    # Linux's ru_maxrss starts from that of the parent process, which may be far larger.
    with suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def gibibytes(count: float) -> str:
    return f"{count / 2**30:.3g} GiB" if count < 1000 * 2**30 else f"{count / 2**30:,.0f} GiB"
