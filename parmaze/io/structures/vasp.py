"""VASP's POSCAR, CONTCAR and XDATCAR. Of several configurations, the last."""

import re

import numpy as np
from ase import Atoms
from ase.units import GPa, fs

from parmaze.io.structures.common import (
    Hints,
    check_count,
    element_in,
    free_axes,
    logicals,
    new_atoms,
    note,
    reals,
    table,
)
from parmaze.numerics.arrays import Array

KILOBAR = GPa / 10
# Possessive, since a search that may split a number anywhere takes for ever to fail.
_VECTOR = r"(?:[ \t]*+[-+.\d][-+.\deEdD]*+){3}[^\n]*+\n"
SIGNATURE = rf"\A\s*+(?:[^\n]*+\n\s*+)?[-+.\d][^\n]*+\n\s*+(?:{_VECTOR}\s*+){{3}}[A-Za-z\d]"


def _words(line: str) -> list[str]:
    return re.split("[!#]", line)[0].split()


def _numbers(line: str) -> list[str]:
    """Those that the line starts with."""
    return re.match(r"(?:\s*[-+]?\.?\d[-+.\deEdD]*(?!\S))*", line)[0].split()  # type: ignore[index]


def _header(lines: list[str], start: int, hints: Hints) -> tuple[Array, Array, list[str], int]:
    """From the title on: the cell, the scale of Cartesian positions, each atom's element, and the next line."""
    # A blank title is gone. Then the fifth line is no lattice vector.
    titled = len(_numbers(lines[start])) not in (1, 3) or any("." in word for word in _numbers(lines[start + 4])[:3])
    titled = titled or (len(_numbers(lines[start + 1])) == 1 and len(_numbers(lines[start + 4])) >= 3)
    title, start = lines[start] * titled, start + titled
    scale, cell = reals(_numbers(lines[start])[:3]), reals(table(lines[start + 1 : start + 4], 3, "cell"))
    if len(scale) not in (1, 3):
        raise ValueError(f"'{lines[start].strip()[:40]}' should be a scale factor")
    if scale[0] < 0:
        scale = np.cbrt(-scale[:1] / abs(np.linalg.det(cell)))
    names, counts, position = list[str](), list[int](), start + 4
    while not _numbers(lines[position]):
        names, position = names + _words(lines[position]), position + 1
    while not counts or (len(counts) < len(names) and _numbers(lines[position])):
        counts, position = counts + [int(word) for word in _numbers(lines[position])], position + 1
    check_count(sum(counts))
    if not names:
        names = list(hints.species or _words(title)[: len(counts)])
        if len(names) != len(counts) or not all(name.isalpha() and element_in(name) for name in names):
            raise ValueError("it does not name its elements; give them in system.species")
    if len(names) != len(counts):
        raise ValueError(f"it names {len(names)} elements, and counts {len(counts)}")
    return cell * scale, scale, np.repeat(names, counts).tolist(), position


def _add_velocities(atoms: Atoms, lines: list[str]) -> None:
    if lines and lines[0].lstrip()[0] in "Ll":
        note(atoms, "its lattice velocities are ignored, so a barostat starts at rest")
        lines = lines[8:]
    mode = lines.pop(0).lstrip()[0] if lines and not _numbers(lines[0]) else "C"
    if not lines:
        return
    if mode not in "CcKk":
        note(atoms, "its velocities are ignored, since they are in lattice vectors for each of VASP's time steps")
    elif len(lines) < len(atoms):
        raise ValueError(f"it is truncated: it has {len(lines)} of {len(atoms)} velocities")
    elif len(_numbers(lines[0])) >= 3:  # Otherwise they are the predictor's.
        atoms.set_velocities(reals(table(lines[: len(atoms)], 3, "velocities")) / fs)


def free_along_edges(flags: Array, cell: Array) -> Array:
    """Each atom's free axes. VASP's flags are those of the lattice vectors, however the positions are given."""
    patterns, kinds = np.unique(logicals(flags), axis=0, return_inverse=True)
    return np.array([free_axes(cell[pattern]) for pattern in patterns])[kinds.ravel()]


def read_vasp(text: str, hints: Hints) -> Atoms:
    lines = [line for line in text.split("\n") if line.strip()]
    try:
        cell, scale, names, position = _header(lines, 0, hints)
        several = re.search(r"(?i)configuration", lines[position]) is not None
        while several and (following := position + 1 + len(names)) < len(lines):
            position = following
            if not re.match(r"(?i)\s*\w+\s+configuration", lines[following]):  # A changing cell repeats the header.
                cell, scale, names, position = _header(lines, following, hints)
        selective = lines[position].lstrip()[0] in "Ss"
        cartesian, start = lines[position + selective].lstrip()[0] in "CcKk", position + selective + 1
    except IndexError:
        raise ValueError("it is truncated within a header") from None
    if len(lines) < start + len(names):
        raise ValueError(f"it is truncated: it should have {len(names)} atoms")
    rows = table(lines[start : start + len(names)], 3 + 3 * selective, "positions")
    atoms = new_atoms(names, reals(rows[:, :3]) * scale if cartesian else reals(rows[:, :3]) @ cell, cell)
    if selective:
        atoms.arrays["free"] = free_along_edges(rows[:, 3:], cell)
    _add_velocities(atoms, lines[start + len(names) :])
    return atoms
