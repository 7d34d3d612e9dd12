"""A run's folder: its files' names, and the lock that keeps a second run out."""

import errno
import fcntl
import json
import os
import platform
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar

from parmaze.errors import InputError
from parmaze.io import checkpoint, density
from parmaze.io.files import discard_draft, replacing, writing
from parmaze.io.trajectory import index_of

THERMO, TRAJECTORY, ITERATIONS = "thermo.csv", "trajectory.h5md", "iterations.csv"
FINAL, SUMMARY, RELAXATION = "final.xyz", "summary.json", "relax.csv"
ANALYSIS, CONTINUATION, PROFILE = "analysis", "continue.toml", "profiles.csv"
PROFILE_COLUMNS = (
    *("step", "time_fs", "position_A", "atoms", "density_g_cm3"),
    *(f"flow_{axis}_km_per_s" for axis in "xyz"),
    *("temperature_K", "crystalline_fraction", "normal_pressure_GPa"),
)
# Checkpoints go first, so that a kill while clearing cannot leave one without its outputs.
_RESULTS = (
    checkpoint.PREVIOUS,
    checkpoint.CURRENT,
    SUMMARY,
    THERMO,
    TRAJECTORY,
    ITERATIONS,
    PROFILE,
    FINAL,
    RELAXATION,
)
_LOCK = ".lock"


def check_writable(path: Path, key: str = "output.directory") -> None:
    try:
        existing = next(folder for folder in (path, *path.parents) if folder.exists())
    except OSError as error:
        raise InputError(f"{key}: cannot use {path}: {error.strerror}") from None
    if not existing.is_dir():
        raise InputError(f"{key}: {existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{key}: cannot write to {existing}")


def results_in(path: Path) -> list[str]:
    return [name for name in _RESULTS if (path / name).exists()]


def read_summary(path: Path) -> dict[str, Any]:
    """Empty if there is none to be read."""
    with suppress(OSError, ValueError):
        summary = json.loads((path / SUMMARY).read_bytes())
        return summary if isinstance(summary, dict) else {}
    return {}


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    with replacing(path / SUMMARY) as draft:
        draft.write_text(json.dumps(summary, indent=2) + "\n", encoding="ascii")


def clear_results(path: Path, structure: Path | None = None) -> None:
    """Remove what an earlier run wrote, and nothing else.

    If that includes the new run's own `structure`, a copy is kept. So is `final.xyz` itself, until there is a new
    one, since a run that dies before its first checkpoint starts from it again.
    """
    own = structure.name if structure is not None and is_result(path, structure) else None
    with writing(path):
        if own is not None:
            with replacing(path / f"start{Path(own).suffix}") as draft:
                shutil.copyfile(path / own, draft)
        for name in (*_RESULTS, CONTINUATION, *density.NAMES.values(), index_of(Path(TRAJECTORY)).name):
            if name != FINAL or own != FINAL:
                (path / name).unlink(missing_ok=True)
            discard_draft(path / name)


def is_result(path: Path, file: Path) -> bool:
    return file.name in _RESULTS and file.exists() and file.parent.resolve() == path.resolve()


class Lock:
    """Keeps a second run out of a folder. The root rank holds it, and the system drops it when that process ends.

    It is an `fcntl` lock, since GPFS grants `flock` on each node separately. Such a lock belongs to the process, and
    ends when any descriptor of the file is closed. So the process keeps its own list of folders, and asks that first.
    """

    _frozen: ClassVar[set[tuple[int, int]]] = set()

    def __init__(self, path: Path) -> None:
        self.locked, refusal = True, "is in use by {}; wait for it, or choose another output.directory"
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._folder = path.stat().st_dev, path.stat().st_ino
            if self._folder in self._frozen:
                raise InputError(f"{path} {refusal.format('this process')}")
            self._lock = os.open(path / _LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise InputError(f"output.directory: cannot write to {path}: {error.strerror}") from None
        self._frozen.add(self._folder)
        if self._is_taken():
            owner = os.read(self._lock, 200).decode(errors="replace").strip() or "another run"
            self.close()
            raise InputError(f"{path} {refusal.format(owner)}")
        with suppress(OSError):
            os.ftruncate(self._lock, 0)
            os.write(self._lock, f"process {os.getpid()} on {platform.node()}\n".encode())

    def _is_taken(self) -> bool:
        # Runs of format 1 hold `flock`. It is only tried, since on NFS the two kinds exclude each other.
        for lock, kind in ((fcntl.flock, fcntl.LOCK_EX), (fcntl.flock, fcntl.LOCK_UN), (fcntl.lockf, fcntl.LOCK_EX)):
            try:
                lock(self._lock, kind | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):
                    return True
                self.locked = lock is fcntl.flock  # Some cluster file systems are mounted without locks.
        return False

    def close(self) -> None:
        self._frozen.discard(self._folder)
        os.close(self._lock)
