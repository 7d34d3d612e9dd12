"""Extended XYZ, written in pieces. ASE's own writer keeps only 8 decimals."""

from collections.abc import Mapping
from typing import TextIO

import numpy as np
from ase.data import chemical_symbols

from parmaze.numerics.arrays import Array

_ROWS_AT_ONCE = 10_000


def write_heading(
    file: TextIO, count: int, cell: Array, columns: Mapping[str, int], keys: Mapping[str, object]
) -> None:
    """`columns` are the widths of those after the species, each under its name and type, as in pos:R."""

    def shown(value: object) -> str:
        numbers = " ".join(map(repr, np.ravel(value).tolist()))  # type: ignore[call-overload]
        return f'"{numbers}"' if np.ndim(value) else numbers  # type: ignore[arg-type]

    properties = "".join(f":{name}:{width}" for name, width in columns.items())
    pairs = "".join(f" {key}={shown(value)}" for key, value in keys.items())
    file.write(f'{count}\nLattice={shown(cell)} Properties=species:S:1{properties}{pairs} pbc="T T T"\n')


def write_rows(file: TextIO, columns: Mapping[str, int], table: Array) -> None:
    """The table has the atomic numbers, and then the columns."""
    kinds = np.repeat([name[-1] for name in columns], list(columns.values()))
    row = "%s " + " ".join({"R": "% .15e", "I": "%d", "L": "%s"}[kind] for kind in kinds) + "\n"
    for start in range(0, len(table), _ROWS_AT_ONCE):
        numbers = table[start : start + _ROWS_AT_ONCE]
        block = numbers.astype(object)
        block[:, 0] = np.array(chemical_symbols, object)[numbers[:, 0].astype(int)]
        block[:, 1:][:, kinds == "L"] = np.where(numbers[:, 1:][:, kinds == "L"], "T", "F")
        file.write(row * len(block) % tuple(block.ravel()))
