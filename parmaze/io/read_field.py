"""Reads a field from a Gaussian cube file, or from the HDF5 file that `density.py` writes.

A cube file has two lines of comment, and then these:

    atoms  origin  [values per point]     a negative count of atoms announces a line of orbitals' numbers
    points  step                          for each axis; a negative count of points means Å in place of bohr
    Z  charge  position                   for each atom
    values                                with the last axis running fastest
"""

import math
import re
from pathlib import Path

import h5py
import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from parmaze.errors import InputError
from parmaze.io.field import SampledField
from parmaze.io.hdf5 import UNREADABLE, reading
from parmaze.io.structures.read import LARGEST_FILE, unpacked
from parmaze.numerics.arrays import Array
from parmaze.units import ANGSTROM
from parmaze.values.text import check_file, decode, plain_exponents


def _numbers(text: str) -> Array:
    """Fortran drops the E of a three-digit exponent, and lets a negative number touch the one before it."""
    try:
        return np.array(text.split(), float)
    except ValueError:
        text = re.sub(r"(?<=\d)-(?=\d*\.)", " -", plain_exponents(text))
        return np.array(re.sub(r"(?<=\d)(?=[-+]\d{3}\b)", "e", text).split(), float)


def _read_cube(name: str, text: str) -> SampledField:
    *lines, rest = text.split("\n", 6)
    comment = "\n".join(lines[:2])
    count, *first = _numbers(lines[2])
    axes = np.array([_numbers(line)[:4] for line in lines[3:6]])
    shape, unit = np.abs(axes[:, 0]).astype(int), ANGSTROM if axes[0, 0] < 0 else 1.0
    cell = shape[:, None] * axes[:, 1:] * unit
    if not abs(np.linalg.det(cell)) > 0:
        raise ValueError
    *lines, rest = rest.split("\n", abs(int(count)))
    listed, values = np.array([_numbers(line)[:5] for line in lines]).reshape(-1, 5), _numbers(rest)
    per_point = int(values[0] if count < 0 else first[3] if first[3:] else 1)
    if per_point > 1:
        raise InputError(f"{name} has {per_point} values at each point; write only the one that is meant")
    values = values[2:] if count < 0 else values
    if len(values) != math.prod(shape.tolist()):
        raise InputError(f"{name} has {len(values):,} values, and its header announces {'×'.join(map(str, shape))}")
    numbers = np.clip(listed[:, 0].astype(int), 0, len(chemical_symbols) - 1)
    atoms = Atoms(numbers, listed[:, 2:] * unit / ANGSTROM, cell=cell / ANGSTROM, pbc=True)
    return SampledField(name, values.reshape(shape), cell, np.reshape(first[:3], 3) * unit, atoms, comment)


def _read_hdf5(name: str, path: Path) -> SampledField:
    try:
        with reading(path) as file:
            atoms = Atoms(file["numbers"][()], file["positions"][()], cell=file["cell"][()], pbc=True)
            values = file["density"][()] / ANGSTROM**3
    except UNREADABLE:
        raise InputError(f'{name} is not the HDF5 file that output.density = "hdf5" writes, or is damaged') from None
    return SampledField(name, values, atoms.cell.array * ANGSTROM, atoms=atoms)


def read_field(path: Path, what: str, hdf5: bool) -> SampledField:
    """Messages call it `what`. Only a density can be in `hdf5`."""
    name = f"{what} {path}"
    check_file(path, what, LARGEST_FILE)
    try:
        if hdf5 and h5py.is_hdf5(path):
            return _read_hdf5(name, path)
        return _read_cube(name, decode(unpacked(path)))
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None
    except (ValueError, IndexError, OverflowError, EOFError):
        raise InputError(f"{name} is not a cube file, or is damaged") from None
