"""Extended XYZ, after libAtoms' specification. Its keys may be in any letter case, as GPUMD allows."""

import re
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols

from parmaze.io.structures.common import (
    Frame,
    Hints,
    check_count,
    logicals,
    new_atoms,
    note,
    note_charges,
    reals,
    table,
)
from parmaze.io.structures.lammps import UNITS, element_of_each_type
from parmaze.io.unit_names import LENGTH, declared_size, declared_units
from parmaze.numerics.arrays import Array

SIGNATURE = r"\A\s*\d+[ \t]*\n(?![ \t]*[-+.\d]+[ \t]*\n)"
_PAIR = re.compile(r"""([\w.-]+)"?\s*=\s*("(?:[^"\\]|\\.)*"|'[^']*'|\{[^}]*\}|\[(?:[^][]|\[[^]]*\])*\]|\S+)""")
_Columns = dict[str, tuple[str, Array]]
"""By name: the type's letter, and the words."""


def _split(text: str) -> Iterator[tuple[str, list[str]]]:
    """Each frame's comment, and the lines of its atoms."""
    # Blank lines are dropped, except where one stands for the comment of a plain XYZ frame.
    text = re.sub(r"(?m)^([ \t]*\d+[ \t]*\n)(?=[ \t]*\n\s*[^=\s][^=\n]*$)", r"\1none", text)
    lines, position = [line for line in text.split("\n") if line.strip()], 0
    while position < len(lines):
        if not lines[position].strip().isdecimal():
            raise ValueError(f"'{lines[position].strip()[:40]}' should give a frame's number of atoms")
        check_count(count := int(lines[position]))
        start, position = position + 2, position + 2 + count
        if position > len(lines):
            raise ValueError(f"it is truncated: it has {len(lines[start:])} of {count} atoms")
        yield lines[start - 1], lines[start:position]


def _columns(properties: str, lines: list[str]) -> _Columns:
    fields = properties.split(":")
    if len(fields) % 3 or not all(width.isdecimal() and 0 < int(width) < 1000 for width in fields[2::3]):
        raise ValueError("its Properties should be triples such as pos:R:3")
    ends = np.cumsum([int(width) for width in fields[2::3]])
    parts = np.split(table(lines, int(ends[-1]), "atoms"), ends[:-1], axis=1)
    return {name: (kind.upper(), part) for name, kind, part in zip(fields[::3], fields[1::3], parts, strict=True)}


def _words(value: str) -> list[str]:
    """The items of a value. ASE marks a matrix with _JSON."""
    return re.findall(r"""[^\s,"'{}\[\]]+""", value.replace("_JSON", ""))


def _value(text: str) -> Array | str:
    """A key's numbers, or else its text."""
    try:
        return reals(_words(text))
    except ValueError:
        return text.strip("\"' ")


def _length_units(values: dict[str, object]) -> tuple[float, float]:
    """The units of the positions and of the cell, in Å. One that is declared alone serves both."""
    declared = declared_units(values)
    of_positions, of_cell = (
        next((declared[name] for name in (*names, "length", "distance") if name in declared), None)
        for names in (("pos", "position", "positions"), ("lattice", "cell"))
    )
    return (
        declared_size(of_positions or of_cell or "Å", LENGTH, "its positions"),
        declared_size(of_cell or of_positions or "Å", LENGTH, "its cell"),
    )


def _frame(comment: str, lines: list[str], hints: Hints) -> Frame:
    pairs = _PAIR.findall(re.sub("[“”]", '"', comment))
    keys = {key.lower(): _words(value) for key, value in pairs}
    if len(keys.setdefault("lattice", ["0"] * 9)) != 9:
        raise ValueError("its Lattice should have nine numbers, with decimal points")
    columns = _columns("".join(keys.get("properties", ["species:S:1:pos:R:3"])), lines)
    if "properties" not in keys and lines and len(lines[0].split()) > 4:
        columns["unnamed velocities or others"] = "S", np.zeros(0)
    values: dict[str, object] = {key: _value(value) for key, value in pairs}
    values |= {name: reals(words) for name, (kind, words) in columns.items() if kind == "R" and words.shape[1] == 3}
    lower_case = {name.lower(): column for name, column in columns.items()}
    return Frame(_atoms(keys, lower_case, _length_units(values), hints), values)


def _atoms(keys: dict[str, list[str]], columns: _Columns, length_units: tuple[float, float], hints: Hints) -> Atoms:
    def take(*names: str) -> Array | None:
        return next((columns.pop(name)[1] for name in names if name in columns), None)

    labels, numbers = take("species", "element", "symbols", "type"), take("z", "numbers")
    positions, masses = take("pos", "positions", "position"), take("masses", "mass")
    if positions is None or (labels is None and numbers is None):
        raise ValueError("its Properties lack species or pos")
    if labels is None or (numbers is not None and not labels[0, 0][:1].isalpha()):
        labels = np.array(chemical_symbols)[reals(numbers).astype(int)]  # type: ignore[arg-type]
    elif len(labels) and all(label.isdecimal() for label in set(labels[:, 0])):
        labels = element_of_each_type(labels[:, 0].astype(int), hints, None if masses is None else reals(masses)[:, 0])
    of_positions, of_cell = length_units
    atoms = new_atoms(labels.ravel(), of_positions * reals(positions), of_cell * reals(keys["lattice"]).reshape(3, 3))
    atoms.pbc = logicals(np.array(keys.get("pbc", ["T"]), object)).tolist() * (3 // len(keys.get("pbc", "T")))
    if len(keys.get("origin", ())) == 3:  # OVITO keeps a LAMMPS box's corner there.
        atoms.set_celldisp(of_cell * reals(keys["origin"]))
    if masses is not None:
        atoms.set_masses(reals(masses)[:, 0])
    if (free := take("move_mask", "selective_dynamics")) is not None:
        atoms.arrays["free"] = np.broadcast_to(logicals(free), (len(atoms), 3)).copy()
    momenta, velocities = take("momenta"), take("vel", "velo", "velocity", "velocities")
    if momenta is not None:
        atoms.set_momenta(reals(momenta))
    elif velocities is not None and hints.units:
        atoms.set_velocities(reals(velocities) * UNITS[hints.units].velocity)
    elif velocities is not None:
        note(
            atoms,
            "its velocities are ignored, since their unit is unknown; "
            'set system.units = "real" for Å/fs or "metal" for Å/ps',
        )
    _keep_the_rest(atoms, columns)
    return atoms


def _keep_the_rest(atoms: Atoms, columns: _Columns) -> None:
    for name, (kind, words) in columns.items():
        if re.search("charge|magmom", name) and kind == "R":
            note_charges(atoms, reals(words), "charges" if "charge" in name else "magnetic moments")
        elif re.search("fix|froz|freez|mobile|mask|veloc|^v[xyz]$|mass", name):
            note(atoms, f"its column '{name}' is ignored; parmaze reads momenta, masses and move_mask")
        elif kind in ("I", "R") and name not in ("forces", "force", "free"):
            values = reals(words).astype(int if kind == "I" else float)
            atoms.arrays[name] = values[:, 0] if values.shape[1] == 1 else values


def read_extxyz(text: str, hints: Hints) -> Iterator[Frame]:
    """A frame without a Lattice has a cell of zeros."""
    for comment, lines in list(_split(text))[hints.wanted]:
        yield _frame(comment, lines, hints)
