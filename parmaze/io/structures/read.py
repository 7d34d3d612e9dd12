"""The atoms of an input, and the frames of a file.

Files are told apart by their content, and what has no reader here goes to ASE.
"""

import bz2
import gzip
import lzma
import re
import warnings
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np
from ase import Atoms

import parmaze.io.ase_serial  # noqa: F401
from parmaze.errors import InputError
from parmaze.input.schema import SystemSettings
from parmaze.io.structures import abinit, cif, espresso, extxyz, lammps_data, lammps_dump, netcdf, outcar, vasp, vasprun
from parmaze.io.structures.common import Frame, Hints, frame_of, free_axes, note, note_charges
from parmaze.io.structures.crystal import build_crystal
from parmaze.io.structures.mixture import build_mixture, scale_to_density
from parmaze.numerics.arrays import Array
from parmaze.values.text import check_file, decode

LARGEST_FILE = 4 * 2**30
_Reader = Callable[[str, Hints], Iterable[Frame]]


def _without_forces(reader: Callable[[str, Hints], Atoms]) -> _Reader:
    return lambda text, hints: [Frame(reader(text, hints), {})]


_READERS: dict[str, tuple[str, _Reader]] = {
    "lammps-dump-text": (lammps_dump.SIGNATURE, lammps_dump.read_lammps_dump),
    "cif": (cif.SIGNATURE, _without_forces(cif.read_cif)),
    "lammps-data": (lammps_data.SIGNATURE, _without_forces(lammps_data.read_lammps_data)),
    "extxyz": (extxyz.SIGNATURE, extxyz.read_extxyz),
    "vasp": (vasp.SIGNATURE, _without_forces(vasp.read_vasp)),
    "vasp-xml": (vasprun.SIGNATURE, vasprun.read_vasprun),
    "vasp-out": (outcar.SIGNATURE, outcar.read_outcar),
    "espresso-out": (espresso.SIGNATURE, espresso.read_espresso),
    "abinit-out": (abinit.SIGNATURE, abinit.read_abinit),
}
_OTHER_NAMES = {"xyz": "extxyz", "lammps-dump": "lammps-dump-text", "lammpstrj": "lammps-dump-text"}
_OTHER_NAMES |= dict.fromkeys(("poscar", "contcar", "xdatcar", "vasp-xdatcar"), "vasp")
_NETCDF = "netcdftrajectory"
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}


def _opened(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        start = file.read(6)
    return next((opener for mark, opener in _COMPRESSED.items() if start.startswith(mark)), open)(path, "rb")


def _content(file: IO[bytes]) -> bytes:
    blocks = []
    while block := file.read(2**24):
        blocks.append(block)
        if len(blocks) * 2**24 > LARGEST_FILE:
            raise ValueError(f"it unpacks to over {LARGEST_FILE >> 30} GiB, the limit")
    return b"".join(blocks)


def unpacked(path: Path) -> bytes:
    """The content of a file, which may be compressed."""
    with _opened(path) as file:
        return _content(file)


def _frames(kind: str | None, hints: Hints) -> Iterable[Frame]:
    path = hints.path
    with _opened(path) as file:
        start = file.read(2**16)
        text = decode(start)
        found = (name for name, (signature, _) in _READERS.items() if re.search(signature, text, re.MULTILINE))
        kind = kind or (None if "\0" in text else next(found, None))
        if not kind and start[:4] in netcdf.CLASSIC:
            kind = _NETCDF
        if not kind or _OTHER_NAMES.get(kind, kind) not in _READERS:
            import ase.io  # Slow to import, and seldom needed.

            kind = kind or ase.io.formats.filetype(str(path))
            if kind == _NETCDF and not netcdf.is_from_ase(path):
                return netcdf.read_netcdf(hints)
            if _OTHER_NAMES.get(kind, kind) not in _READERS:
                read = ase.io.read(path, hints.wanted, kind, parallel=False, do_not_split_by_at_sign=True)
                return map(frame_of, read)
        text = decode(start + _content(file))
    if "\0" in text and kind != "vasp-out":  # VASP leaves such bytes in strings that it has not set.
        raise ValueError("it is not a text file")
    return _READERS[_OTHER_NAMES.get(kind, kind)][1](text, hints)


def _why_unreadable(error: Exception, format_key: str) -> str:
    """A reader's error in one line."""
    if isinstance(error, StopIteration | EOFError) or isinstance(error.__cause__, StopIteration):
        return "it is truncated, or has fewer lines than its header says"
    if type(error).__name__ == "UnknownFileTypeError":
        return f"its format is unknown; give ASE's name for it in {format_key}"
    reason = str(error) if isinstance(error, ValueError | OSError | RuntimeError) else f"{type(error).__name__} {error}"
    return " ".join(reason[:200].split())


def read_frames(hints: Hints, kind: str | None, what: str, format_key: str) -> list[Frame]:
    """The frames of a file in any format. `kind` is ASE's name for that, which the user gives in `format_key`.

    Messages put `what` before the file's path.
    """
    frames: list[Frame] = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frames.extend(_frames(kind, hints))
    except InputError:
        raise
    except Exception as error:  # Readers fail in every way that a file can be wrong.
        place = f" after frame {len(frames)}" if frames else ""
        raise InputError(f"cannot read {what} {hints.path}{place}: {_why_unreadable(error, format_key)}") from None
    return frames


def read_structure(system: SystemSettings, elements: Collection[str]) -> Atoms:
    """The last frame that has atoms."""
    assert system.structure is not None
    check_file(system.structure, "structure file", LARGEST_FILE)
    hints = Hints(system.structure, system.species, system.units, elements, last_only=True)
    frames = read_frames(hints, system.format, "structure file", "system.format")
    atoms = next((frame.atoms for frame in reversed(frames) if frame.atoms), None)
    if atoms is None:
        raise InputError(f"cannot read structure file {system.structure}: it has no atoms")
    if not atoms.cell.array.any():
        raise InputError(
            f"cannot read structure file {system.structure}: it has no cell; "
            'the second line of an XYZ file needs Lattice="ax ay az bx by bz cx cy cz", in Å'
        )
    if frames[-1].flaw and not frames[-1].atoms:
        note(atoms, f"its last step is {frames[-1].flaw}, so an earlier one is taken; CONTCAR has the last")
    for key in sorted(hints.unread):
        note(atoms, f"system.{key} is not applied, since this file does not need it; remove it")
    return atoms


def load_atoms(system: SystemSettings, elements: Collection[str], atoms: Atoms | None = None, seed: int = 1) -> Atoms:
    """One copy of the cell, with `arrays["free"]` for its constraints. `atoms` stand in for the file or crystal.

    Positions count from the cell's corner. Where that was is kept in `info["parmaze_origin"]`.
    """
    if atoms is not None:
        atoms = atoms.copy()
    elif system.structure is not None:
        atoms = read_structure(system, elements)
        if system.density is not None and len(atoms):
            origin = atoms.cell.scaled_positions(atoms.get_celldisp().ravel())
            scale_to_density(atoms, system.density)
            atoms.set_celldisp(origin @ atoms.cell.array)
    elif system.composition is not None and system.crystal is None:
        atoms = build_mixture(system, np.random.default_rng(seed))
    else:
        atoms = build_crystal(system, np.random.default_rng(seed))
    atoms.arrays["free"] = _free_coordinates(atoms)
    atoms.set_constraint()
    atoms.info["parmaze_origin"] = atoms.get_celldisp().ravel()
    atoms.positions -= atoms.info["parmaze_origin"]
    atoms.set_celldisp(np.zeros(3))
    atoms.info["parmaze_notes"] = list(atoms.info.get("parmaze_notes", ()))
    note_charges(atoms, atoms.get_initial_charges(), "charges")
    if system.structure is not None:  # ASE's builders give iron a moment unasked.
        note_charges(atoms, atoms.get_initial_magnetic_moments(), "magnetic moments")
    return atoms


def _motion(constraint: Any, cell: Array) -> Array:
    """Rows that span what the constraint leaves free."""
    kind = type(constraint).__name__
    if kind == "FixAtoms":
        return np.zeros((0, 3))
    if kind in ("FixCartesian", "FixScaled"):
        return (cell if kind == "FixScaled" else np.eye(3))[~np.asarray(constraint.mask, bool)]
    if kind in ("FixedLine", "FixedPlane"):
        return constraint.dir[None] if kind == "FixedLine" else np.linalg.svd(constraint.dir[None])[2][1:]
    raise ValueError("only atoms, or their x, y or z, can be fixed")


def _free_coordinates(atoms: Atoms) -> Array:
    free = atoms.arrays.get("free", np.ones((len(atoms), 3), bool))
    for constraint in atoms.constraints:
        try:
            allowed = free_axes(_motion(constraint, atoms.cell.array))
        except ValueError as error:
            raise InputError(f"the structure has a {type(constraint).__name__} constraint; {error}") from None
        free[constraint.index] &= allowed
    return free
