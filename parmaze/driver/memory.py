"""The memory that a calculation will need, from a count of its fields, and the memory at hand."""

import math
import resource
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from parmaze.energy.convolution import transformed_powers
from parmaze.energy.variable import VARIABLES
from parmaze.functionals.shapes import Convolution, Pointwise
from parmaze.grid.layout import largest_block
from parmaze.ions.gridded import GriddedSum, mesh_sizes
from parmaze.ions.ions import choose_sum
from parmaze.solvers.predictor import TimeSymmetric
from parmaze.solvers.surface import Model

# Python with its libraries and compiled kernels, and the ions, which every rank holds.
PROCESS_BYTES, BYTES_PER_ATOM = 260e6, 600


def bytes_per_point(model: Model, mesh: tuple[int, int]) -> dict[str, float]:
    """By use. A field has 8 bytes a point in double precision and 4 in single; a function of |G| has half."""
    convolutions = [term for term in model.terms if isinstance(term, Convolution)]
    root = model.variable != "density"
    powers = transformed_powers(convolutions, VARIABLES[model.variable].power)
    gradient = any(isinstance(term, Pointwise) and term.uses_gradient for term in model.terms)
    cores = sum(potential.core is not None for potential in model.pseudopotentials.values())
    hessian = 4 + 4 * len(powers) + 48 * gradient
    evaluation = 16 + 8 * (len(powers) - root + (len(powers) > 1))
    product = 8 + 4 * len(powers)
    linear_solve = 16 + product
    work = max(8 + evaluation, linear_solve, 16 + 16 * (model.options.norm == "max-sigma" and root))
    own = 0
    if model.method == "lcg-shake":
        work, own = max(work, linear_solve + 8), hessian + 2
    elif model.method == "std-shake":
        work, own = max(work, 16 + 2 * product), 4 * hessian + 110 + 450 * gradient
    elif model.method in ("nlcg", "pcg"):
        work = max(work, 24 + evaluation)
    elif model.method == "xl-bomd":
        work, own = max(work, linear_solve + 8), 8
    predictor = model.options.predictor
    depth = model.options.history if predictor == "auto" else predictor
    transposes = float((mesh != (1, 1)) + (mesh[1] > 1))
    if choose_sum(model.structure_factor, model.symbols, model.shape) is GriddedSum:  # Its mesh is in the work arrays.
        transposes += (mesh[0] > 1) * mesh_sizes(model.shape)[0] / model.shape[0]
    return {
        "density and gradient": 16 + 8 * root,
        "work arrays": 8 * math.ceil(work / 8) + 64 * gradient,
        "Hessian and preconditioner": hessian + 2 + 2 * (not root) + own,
        "kernels": 4 * len({frozenset(term.powers) for term in convolutions}),
        "ions": 4 + 12 * len(model.pseudopotentials) + 4 * cores + (40 + 48 * gradient) * (cores > 0),
        "predictor": 8 * len(TimeSymmetric.C) if isinstance(depth, str) else 4 + 4 * depth,
        # A shared window counts as resident in each rank that reads it. A packed exchange has buffers instead.
        "transposes": transposes * (8 + 8 * (1 - 1 / max(mesh))),
    }


def bytes_per_rank(model: Model, mesh: tuple[int, int]) -> int:
    fields = sum(bytes_per_point(model, mesh).values()) * largest_block(model.shape, mesh)
    return int(PROCESS_BYTES + BYTES_PER_ATOM * len(model.symbols) + fields)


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
    """`running` of those ranks exist already, and hold part of their share."""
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
