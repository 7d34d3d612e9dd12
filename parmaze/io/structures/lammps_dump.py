"""LAMMPS's text dumps, of the styles `atom` and `custom`."""

import re
from collections.abc import Iterator

import numpy as np

from parmaze.io.structures.common import (
    Frame,
    Hints,
    check_count,
    element_in,
    new_atoms,
    note,
    note_charges,
    reals,
    table,
)
from parmaze.io.structures.lammps import choose_units, element_of_each_type, set_velocities, triclinic_cell
from parmaze.numerics.arrays import Array

SIGNATURE = r"(?i)\A\s*ITEM:\s*(?:TIME|UNITS)"


def _item(text: str, name: str) -> tuple[list[str], list[str]]:
    """The words after the last such item's name, and its lines."""
    found = list(re.finditer(rf"(?im)^[ \t]*ITEM:[ \t]*{name}\b(.*)", text))
    if not found:
        raise ValueError(f"it is truncated, or lacks ITEM: {name}")
    body = re.split(r"(?i)ITEM:", text[found[-1].end() :], maxsplit=1)[0]
    return found[-1][1].lower().split(), [line for line in body.split("\n") if line.strip()]


def _box(words: list[str], lines: list[str]) -> tuple[Array, Array]:
    """The cell and its origin."""
    if "abc" in words:
        numbers = reals(table(lines, 4, "box"))
        return numbers[:, :3], numbers[:, 3]
    numbers = reals(table(lines, 2 + ("xy" in words), "box"))
    xy, xz, yz = numbers[:, 2] if "xy" in words else (0.0, 0.0, 0.0)
    # A tilted cell is given by the box that bounds it.
    low = numbers[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = numbers[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return triclinic_cell(high - low, xy, xz, yz), low


def _frame(text: str, stated: str | None, hints: Hints) -> Frame:
    units = choose_units(stated, hints)
    check_count(count := int("".join(_item(text, "NUMBER OF ATOMS")[1][:1]) or 0))
    (boundaries, bounds), (names, lines) = _item(text, "BOX BOUNDS"), _item(text, "ATOMS")
    if len(lines) != count or len(bounds) != 3:
        raise ValueError(f"it is truncated: a frame has {len(lines)} of {count} atoms")
    (cell, origin), rows = _box(boundaries, bounds), table(lines, len(names), "atoms")
    rows = rows[np.argsort(rows[:, names.index("id")].astype(int))] if "id" in names else rows
    columns = dict(zip(names, rows.T, strict=True))

    def vectors(pattern: str) -> Array | None:
        wanted = [pattern.format(axis) for axis in "xyz"]
        return reals(np.column_stack([columns[name] for name in wanted])) if set(wanted) <= set(names) else None

    suffix = next((suffix for suffix in ("u", "su", "", "s") if vectors("{}" + suffix) is not None), None)
    if suffix is None:
        raise ValueError("it has no columns of positions")
    positions, images = vectors("{}" + suffix), vectors("i{}")
    positions = origin + positions @ cell if "s" in suffix else positions  # type: ignore[operator, arg-type]
    positions = positions + images @ cell if images is not None and "u" not in suffix else positions
    masses = reals(columns["mass"]) * units.mass if "mass" in columns else None
    types, labels = columns.get("type", np.full(count, "1", object)), columns.get("element", columns.get("typelabel"))
    if not all(word.isdecimal() for word in set(types)):
        labels = types if labels is None else labels
    elif (
        hints.species
        or labels is None
        or not all(map(element_in, set(labels)))
        or set(labels) == {"C"} - set(hints.elements)
    ):
        labels = element_of_each_type(types.astype(int), hints, masses)  # Without dump_modify, every element is C.
    atoms = new_atoms(labels, positions * units.length, cell * units.length)  # type: ignore[operator, arg-type]
    atoms.set_celldisp(origin * units.length)
    atoms.pbc = [word == "pp" for word in boundaries[-3:]] if "pp" in boundaries or "ff" in boundaries else True
    if masses is not None:
        atoms.set_masses(masses)
    if (velocities := vectors("v{}")) is not None:
        set_velocities(atoms, velocities * units.velocity, bool(stated or hints.units))
    elif {"vx", "vy", "vz"} & set(names):
        note(atoms, "its velocities are ignored, since a component is missing")
    note_charges(atoms, reals(columns.get("q", [])), "charges")
    forces = vectors("f{}")
    return Frame(atoms, {} if forces is None else {"forces": forces * units.force})


def read_lammps_dump(text: str, hints: Hints) -> Iterator[Frame]:
    stated = re.search(r"(?i)ITEM:\s*UNITS\s+(\w+)", text)
    starts = [match.start() for match in re.finditer(r"(?i)ITEM:\s*TIMESTEP", text)] or [0]
    for start, end in list(zip(starts, [*starts[1:], len(text)], strict=True))[hints.wanted]:
        yield _frame(text[start:end], stated and stated[1], hints)
