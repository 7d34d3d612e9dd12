"""FFTW's plans, kept between runs in the user's cache folder."""

import hashlib
import os
import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from mpi4py_fft import fftw

from parmaze.cache import cache_folder

# A plan that was timed while another process held the core can be twice as slow, and is not kept.
_LEAST_CORE_TIME = 0.9
# Planning as quick as this measured nothing new.
_QUICK_SECONDS = 0.01


def processor_name() -> str:
    with suppress(OSError), open("/proc/cpuinfo") as info:
        for line in info:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.machine()


@contextmanager
def remembered(precision: str, key: object) -> Iterator[None]:
    """Plan inside this block with the wisdom stored under `key`, and store what is learnt."""
    library = fftw.fftlib[precision]
    digest = hashlib.sha256(repr((processor_name(), precision, key)).encode()).hexdigest()
    path = cache_folder() / f"wisdom-{digest[:20]}"
    library.forget_wisdom()
    library.import_wisdom(bytearray(os.fsencode(path)))
    wall, core = time.perf_counter(), time.thread_time()
    yield
    wall, core = time.perf_counter() - wall, time.thread_time() - core
    if core < _QUICK_SECONDS or core < _LEAST_CORE_TIME * wall:
        return
    with suppress(OSError):  # Without a writable cache, the next run plans again.
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{platform.node()}.{os.getpid()}")
        if library.export_wisdom(bytearray(os.fsencode(draft))) == 1:
            draft.replace(path)
