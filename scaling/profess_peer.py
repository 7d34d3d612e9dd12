"""The time of a step of PROFESS 3, under its Nosé-Hoover thermostat and at its default tolerance."""

import math
import os
import re
import shutil
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ase import Atoms, units

_KINETIC = {"wt": "WT", "wgc": "WGC", "lkt": "GGA LKT", "perrot": "WT\nPARA ALPHA 1\nPARA BETA 1"}
# For each hundred atoms.
_MOST_SECONDS = 60
_STEP = re.compile(r"\s*\d+\s+-?\d\.\d{10}E")


def profess_seconds(
    executable: Path,
    folder: Path,
    atoms: Atoms,
    file: str,
    functional: Mapping[str, Any],
    shape: Sequence[int],
    timestep: float,
    steps: int,
) -> float | None:
    """For one element. None if it has no such functional, fails, or does not end."""
    if functional["kinetic"] not in _KINETIC:
        return None
    folder.mkdir(exist_ok=True)
    shutil.copyfile(file, folder / "atom.recpot")
    element = atoms.symbols[0]
    blocks = {
        "LATTICE_CART": [" ".join(map(str, edge)) for edge in atoms.cell],
        "POSITIONS_FRAC": [f"{element} {x} {y} {z}" for x, y, z in atoms.get_scaled_positions()],
        "SPECIES_POT": [f"{element} atom.recpot"],
    }
    (folder / "job.ion").write_text(
        "".join("\n".join([f"%BLOCK {name}", *rows, f"%END BLOCK {name}\n"]) for name, rows in blocks.items())
    )
    # It chooses its own grid: this cutoff keeps it from being finer than `shape`.
    wave = min(math.pi * (n - 2) / length for n, length in zip(shape, atoms.cell.lengths() / units.Bohr, strict=True))
    lines = [
        f"ECUT {wave**2 / 2 * units.Hartree:.1f}",
        "DIME EVE",
        "METH NTN",
        f"KINE {_KINETIC[functional['kinetic']]}",
    ]
    lines += [f"EXCH {functional.get('xc', 'lda')}", "GEOMETRYFILE job.ion", "MINI NVT"]
    lines += [
        f"NOSE QMAS {100 * len(atoms)}",  # With a fixed mass, the thermostat of a large cell blows up.
        f"NOSE TEMP {atoms.get_temperature():.1f}",
        f"NOSE DTIM {timestep}e-15",
        f"NOSE TIME {timestep * (steps + 1.5)}e-15",
    ]
    (folder / "job.inpt").write_text("\n".join(lines) + "\n")
    options: dict[str, Any] = {"cwd": folder, "env": os.environ | {"GFORTRAN_UNBUFFERED_ALL": "1"}, "text": True}
    with subprocess.Popen([executable, "job"], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options) as process:
        watchdog = threading.Timer(_MOST_SECONDS * max(len(atoms) / 100, 1), process.kill)
        watchdog.start()
        marks = [time.perf_counter() for line in process.stdout or () if _STEP.match(line)]
        watchdog.cancel()
    return (marks[-1] - marks[-1 - steps]) / steps if len(marks) > steps else None
