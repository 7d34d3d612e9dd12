"""One instance of the PLUMED library, with a folder of its own. It runs on one rank, and is given all atoms.

PLUMED opens its files in the working folder. So that runs side by side do not share them, each call is made from the
session's folder, to which the files that the input names are copied first.
"""

import os
import re
import shutil
import zlib
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from parmaze.forces.term import TermFailed
from parmaze.io.files import writing
from parmaze.numerics.arrays import Array
from parmaze.units import AMU, ANGSTROM, FS, KJ_PER_MOL
from parmaze.values.text import read_text

_LARGEST_INPUT = 2**26
# A file is known again by this many bytes before the end that it had.
_TAIL = 1024
_LOG = "plumed.log"


def new_library() -> Any:
    """Raises a ValueError that says what to install."""
    try:
        import plumed
    except ImportError:
        raise ValueError('it needs PLUMED\'s Python package; install that with "pip install plumed"') from None
    try:
        return plumed.Plumed()
    except RuntimeError:
        raise ValueError(
            "PLUMED's library was not found; install conda-forge's plumed, and set PLUMED_KERNEL to its "
            "lib/libplumedKernel.so"
        ) from None


def read_input(path: Path) -> str:
    return read_text(path, "PLUMED input", _LARGEST_INPUT)


def _named_files(text: str, folder: Path) -> Iterator[Path]:
    """The files in `folder` that an input names, also through the inputs that it includes."""
    for line in text.splitlines():
        for name in map(Path, re.split(r"[\s=,{}]+", line.partition("#")[0])):
            if not name.is_absolute() and os.path.isfile(folder / name):
                yield name
                if line.split()[0].upper() == "INCLUDE":
                    yield from _named_files(read_input(folder / name), folder)


def _tail(path: Path, size: int) -> int:
    with path.open("rb") as file:
        file.seek(max(size - _TAIL, 0))
        return zlib.crc32(file.read(min(size, _TAIL)))


class PlumedSession:
    """It takes and gives atomic units. PLUMED's own input and output keep its units, by default nm, ps and kJ/mol."""

    def __init__(self, source: Path, folder: Path, masses: Array, timestep: float, heat: float, resumes: bool) -> None:
        """`heat` is k_B T, or zero if there is none."""
        self._folder, self._source, self._masses = folder, source, masses / AMU
        text = read_input(source)
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            for name in () if resumes else _named_files(text, source.parent):
                if ".." not in name.parts:
                    (folder / name).parent.mkdir(parents=True, exist_ok=True)
                    with suppress(shutil.SameFileError):
                        shutil.copyfile(source.parent / name, folder / name)
        self._library = library = new_library()
        with self._calling():
            library.cmd("setNestedExceptions", 1)
            library.cmd("setMDEngine", "parmaze")
            library.cmd("setMDEnergyUnits", 1 / KJ_PER_MOL)
            library.cmd("setMDLengthUnits", 0.1 / ANGSTROM)
            library.cmd("setMDTimeUnits", 1e-3 / FS)
            library.cmd("setNatoms", len(masses))
            library.cmd("setTimestep", timestep)
            library.cmd("setRestart", int(resumes))
            library.cmd("setLogFile", _LOG)
            if heat:
                library.cmd("setKbT", heat)
            library.cmd("init")
            library.cmd("readInputLines", f"{text}\n")
            library.cmd("readInputLine", "FLUSH STRIDE=1")  # So that a checkpoint finds the files whole.

    @contextmanager
    def _calling(self) -> Iterator[None]:
        try:
            with chdir(self._folder):
                yield
        except Exception as error:  # The package raises a type of its own for each of the library's.
            lines = [line.strip() for own in (error, error.__cause__ or "") for line in str(own).splitlines()]
            reason = ". ".join(line.rstrip(".") for line in lines if line and not line.startswith(("+++", "(")))
            raise TermFailed(f"PLUMED stops on {self._source.name}: {reason or error}") from None

    def bias(self, step: int, positions: Array, cell: Array) -> tuple[float, Array, Array]:
        """The energy, the forces and dE/dε. It changes nothing, and writes nothing."""
        energy, forces, virial, library = np.zeros(1), np.zeros_like(positions), np.zeros((3, 3)), self._library
        self._given = {"Box": np.array(cell), "Positions": np.array(positions), "Masses": self._masses}
        self._given |= {"Forces": forces, "Virial": virial}  # PLUMED keeps only pointers, and `update` uses them.
        with self._calling():
            library.cmd("setStep", step)
            for name, values in self._given.items():
                library.cmd(f"set{name}", values)
            library.cmd("prepareCalc")
            needs_energy = np.zeros(1, np.intc)
            library.cmd("isEnergyNeeded", needs_energy)
            if needs_energy[0]:
                raise ValueError("parmaze does not give it the potential energy; use a variable other than ENERGY")
            library.cmd("performCalcNoUpdate")
            library.cmd("getBias", energy)
        return float(energy[0]), forces, virial

    def update(self) -> None:
        """Take the last configuration as a step of the run: print it, and add any hills."""
        with self._calling():
            self._library.cmd("update")

    def close(self) -> None:
        with suppress(TermFailed), self._calling():
            self._library.finalize()


def file_marks(folder: Path) -> Array:
    """For each file, a row with a checksum of its name, its size, and a checksum of its end."""
    files = [(path, path.stat().st_size) for path in folder.iterdir() if path.is_file() and path.name != _LOG]
    return np.array([[zlib.crc32(os.fsencode(path.name)), size, _tail(path, size)] for path, size in files], np.int64)


def cut_back(folder: Path, marks: Array) -> None:
    """Take off what was added to each file since its `marks`. One that was written anew, such as a grid, stays."""
    ends = {name: (size, tail) for name, size, tail in marks.reshape(-1, 3).tolist()}
    with writing(folder):
        for path in folder.iterdir() if folder.is_dir() else ():
            size, tail = ends.get(zlib.crc32(os.fsencode(path.name)), (None, None))
            if size is not None and path.stat().st_size > size and _tail(path, size) == tail:
                os.truncate(path, size)
