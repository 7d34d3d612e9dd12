"""ABINIT's output: the last configuration of each data set, from the variables that it lists at its end.

ASE's reader takes `rprim` for the cell in Å, whatever `acell` is, and does not tell whether the electrons converged.
"""

import re
from collections.abc import Iterator

import numpy as np
from ase.data import chemical_symbols
from ase.units import Bohr, Hartree

from parmaze.io.structures.common import UNCONVERGED, Frame, Hints, check_count, new_atoms, reals
from parmaze.numerics.arrays import Array

SIGNATURE = r"^\.Version \S+ of ABINIT"
_LAST_LIST = "echo values of variables after computation"
# A name, with its data set's number if the sets differ in it, and its numbers. The first column may hold a mark.
_VARIABLE = re.compile(r"(?m)^.? +([a-z_]+\d*)((?:\s+[-+]?[\d.][-+.\dE]*(?!\S))+)")
_RESULTS = {
    "free_energy": ("etotal", Hartree),
    "forces": ("fcart", Hartree / Bohr),
    "stress": ("strten", Hartree / Bohr**3),
}


def _frame(variables: dict[str, Array], number: str, log: str) -> Frame:
    """The data set with this number, whose part of the output is `log`. A variable at its default is not listed."""
    own = variables | {name.removesuffix(number): values for name, values in variables.items() if name.endswith(number)}
    check_count(count := int(own["natom"][0]))
    cell = Bohr * own["acell"][:, None] * own.get("rprim", np.eye(3)).reshape(3, 3)
    numbers = own["znucl"][own["typat"][:count].astype(int) - 1].astype(int)
    positions = own.get("xred", np.zeros(3 * count))[: 3 * count].reshape(count, 3) @ cell
    values: dict[str, object] = {key: unit * own[name] for key, (name, unit) in _RESULTS.items() if name in own}
    last_cycle = log[log.rfind("\n ETOT  1 ") + 1 :]
    flaw = UNCONVERGED if "was not enough SCF cycles to converge" in last_cycle else None
    return Frame(new_atoms(np.array(chemical_symbols)[numbers], positions, cell), values, flaw)


def read_abinit(text: str, hints: Hints) -> Iterator[Frame]:
    log, found, rest = text.rpartition(_LAST_LIST)
    if not found:
        raise ValueError("it is truncated before the variables that ABINIT lists at its end")
    variables = {name: reals(words.split()) for name, words in _VARIABLE.findall(rest.split("=====")[0])}
    parts = re.split(r"(?m)^== DATASET +(\d+)", log)
    for number, own_log in list(zip(parts[1::2], parts[2::2], strict=True))[hints.wanted]:
        yield _frame(variables, number, own_log)
