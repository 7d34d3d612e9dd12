"""ABINIT's output. ASE reads its last configuration, but does not tell whether that has converged."""

import io

from parmaze.io.structures.common import UNCONVERGED, Frame, Hints, frame_of

SIGNATURE = r"^\.Version \S+ of ABINIT"


def read_abinit(text: str, hints: Hints) -> list[Frame]:
    import ase.io  # Slow to import, and seldom needed.

    last_cycle = text[text.rfind("\n ETOT  1 ") + 1 :]
    flaw = UNCONVERGED if "was not enough SCF cycles to converge" in last_cycle else None
    return [frame_of(ase.io.read(io.StringIO(text), format="abinit-out", parallel=False), flaw)]
