"""The output of Quantum ESPRESSO's pw.x. ASE reads it, but knows neither isotopes nor unconverged steps."""

import io
import re
from collections.abc import Iterator

from parmaze.io.structures.common import UNCONVERGED, Frame, Hints, frame_of, reals, set_symbols

SIGNATURE = r"^ +Program PWSCF "
_START_OF_STEP = re.compile(r"(?=Program PWSCF|ATOMIC_POSITIONS)")
_RESULTS = re.compile(r"End of (?:self-consistent|band structure) calculation|!    total energy|Forces acting on atoms")
# The label D or T, in the first list of atoms or in a later step's.
_ISOTOPE = re.compile(r"(?m)(?<= )[DT][\d_-]*(?= +tau\()|^[DT][\d_-]*(?= +-?\d*\.\d)")
_LABEL = re.compile(r"(\d+) +(\S+) +tau\(")
# The threshold is printed with two digits.
_ROUNDING = 1.05


def _steps(text: str) -> Iterator[tuple[list[str], str | None]]:
    """The atoms' labels and the flaw of each step that has results.

    With scf_must_converge = .false., pw.x claims convergence when it runs out of iterations. Its own estimate tells.
    """
    threshold, labels = float("inf"), list[str]()
    for step in _START_OF_STEP.split(text)[1:]:
        if step.startswith("Program"):
            stated = re.search(r"convergence threshold *= *(\S+)", step)
            threshold = reals([stated[1]])[0] if stated else float("inf")
            labels = list(dict(_LABEL.findall(step)).values())
        if _RESULTS.search(step):
            estimates = reals(re.findall(r"estimated scf accuracy *< *([\d.]\S*)", step))
            failed = "convergence NOT achieved" in step or any(estimates[-1:] > _ROUNDING * threshold)
            yield labels, UNCONVERGED if failed else None


def read_espresso(text: str, hints: Hints) -> Iterator[Frame]:
    import ase.io  # Slow to import, and seldom needed.

    read = ase.io.read(io.StringIO(_ISOTOPE.sub("H", text)), hints.wanted, "espresso-out", parallel=False)
    for atoms, (labels, flaw) in zip(read, list(_steps(text))[hints.wanted], strict=True):
        if {label[0] for label in labels if not label[1:2].isalpha()} & {"D", "T"}:
            pairs = zip(labels, atoms.symbols, strict=True)
            set_symbols(atoms, [label[0].upper() if symbol == "H" else symbol for label, symbol in pairs])
        yield frame_of(atoms, flaw)
