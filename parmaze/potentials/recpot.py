"""CASTEP's and PROFESS's recpot: v(q) in eV·Å³ on a uniform mesh, ended by 1000.

The first value is the finite limit at q = 0. The others include −4πZ/q², from which Z is read. A
second table, on the same mesh, is the core density's transform in electrons. CASTEP's nonlocal files have
their projectors before the 1000: each is a line with l alone, a line with a coefficient, and a table.
"""

import math
import re

import numpy as np

from parmaze.potentials.numbers import nonlocal_error, numbers
from parmaze.potentials.pseudopotential import Pseudopotential, reciprocal_table
from parmaze.units import ANGSTROM, EV

SIGNATURE = re.compile(r"END[ \t]+COMMENT.*", re.IGNORECASE)
_PROJECTOR = re.compile(r"\n[ \t]*[0-4][ \t]*\n\s*\S+[ \t]*(?=\n)")
_END = re.compile(r"(?<!\S)1000(?!\S)")


def read_recpot(text: str, source: str, valence: float | None, local_part: bool) -> Pseudopotential:
    potential, *rest = _END.split(SIGNATURE.split(text)[-1])
    if not rest:
        raise ValueError("it is truncated: its table does not end with 1000")
    local, *projectors = _PROJECTOR.split(potential)
    if projectors and all(len(table.split()) == len(local.split()) - 3 for table in projectors):
        if not local_part:
            raise nonlocal_error(len(projectors))
        potential = local
    values = numbers(potential, "its table")
    if len(values) < 12 or not 0.1 < values[2] < 1e5:
        raise ValueError("it needs two version numbers, the largest G, and a table")
    q = np.linspace(0, values[2] / ANGSTROM, len(values) - 3)
    v = values[3:] * EV * ANGSTROM**3
    # Files differ in the last digits of e², which matters where the Coulomb part is 10⁶ times the rest.
    # So the tail to take off is fitted: v(q) − v(0) = −4πZ/q² + c q² at the first two points.
    first, second = (v[0] - v[1:3]) * q[1:3] ** 2 / (4 * math.pi)
    tail = (16 * first - second) / 15
    if not (0 < tail < 120 and abs(first - second) < 0.05 * tail):
        raise ValueError("its first values show no Coulomb tail")
    if valence is None and (abs(tail - round(tail)) > 0.02 or tail < 0.5):
        raise ValueError(f"its table implies a valence of {tail:.3f}; give it, as in {{ file = ..., valence = ... }}")
    v[1:] += 4 * math.pi * tail / q[1:] ** 2

    core = numbers(rest[0], "its core density")
    if len(core) and len(core) != len(q):
        raise ValueError(f"it is truncated: its core density has {len(core)} of {len(q)} values")
    core_table = reciprocal_table(q, core) if core.any() else None
    valence = valence or float(round(tail))
    # Keeping the table's own tail reproduces its values, and so the results of other codes.
    own_tail = float(tail) if abs(tail - valence) <= 0.02 else None
    return Pseudopotential(source, valence, reciprocal_table(q, v), float(q[-1]), core_table, tail=own_tail)
