"""parmaze as users start it, and what it leaves behind."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import psutil

from parmaze.io.table import read_table

# Open MPI's leave to oversubscribe, and to run in a container. MPICH needs none.
OPEN_MPI_PERMISSIONS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}


def command(ranks):
    """Python on that many ranks. Zero means no launcher at all."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return [mpirun, "-n", str(ranks), sys.executable] if ranks else [sys.executable]


def start(ranks, *arguments, environment=None, launcher=None, **options):
    """`launcher` stands in for plain mpirun."""
    variables = os.environ | OPEN_MPI_PERMISSIONS | {"OMP_NUM_THREADS": "1"}
    variables |= {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"}  # A rank of MPICH that has waited long leaves its core.
    variables |= environment or {}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    words = [*launcher, *command(ranks)[1:]] if launcher else command(ranks)
    return subprocess.Popen([*words, *map(str, arguments)], env=variables, text=True, **pipes | options)


def kill(process):
    """SIGKILL for a launcher and all its ranks."""
    with suppress(psutil.NoSuchProcess):
        family = [*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)]
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.communicate()
        while any(_is_alive(member) for member in family):  # Until then the lock is still held.
            time.sleep(0.01)


def _is_alive(member):
    with suppress(psutil.NoSuchProcess):
        return member.status() != psutil.STATUS_ZOMBIE or member.num_threads() > 1
    return False


def finish(process, status=0, timeout=300):
    """Its output and errors. A hung rank fails the test."""
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        kill(process)
        raise
    assert process.returncode == status, f"{out}\n{err}"
    return out, err


def parmaze(ranks, *arguments, status=0, **options):
    return finish(start(ranks, "-m", "parmaze", *arguments, **options), status)


def thermo(folder="out"):
    return read_table(Path(folder) / "thermo.csv")


def frames(folder="out"):
    """Steps and positions."""
    with h5py.File(Path(folder) / "trajectory.h5md", locking=False) as file:
        return tuple(file["particles/trajectory/position"][name][()] for name in ("step", "value"))


def assert_same_run(folder, unbroken, tolerance=1e-6):
    """Every row and frame once, and the same path to `tolerance` in Å. Returns the distance."""
    assert np.array_equal(thermo(folder)["step"], thermo(unbroken)["step"])
    np.testing.assert_allclose(thermo(folder)["temperature_K"], thermo(unbroken)["temperature_K"], rtol=1e-5)
    np.testing.assert_allclose(thermo(folder)["conserved_eV"], thermo(unbroken)["conserved_eV"], rtol=0, atol=1e-6)
    (steps, positions), (wanted_steps, wanted) = frames(folder), frames(unbroken)
    assert np.array_equal(steps, wanted_steps)
    distance = np.abs(positions - wanted).max()
    assert distance < tolerance
    return distance


def wait_until(process, condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()
        if time.monotonic() > deadline:
            kill(process)
            raise TimeoutError
        time.sleep(2e-4)
