"""The memory that a rank has at hand, and that it has used."""

import resource
import sys
from contextlib import suppress
from pathlib import Path

import psutil

# Python with its libraries and compiled kernels.
PROCESS_BYTES = 260e6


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
