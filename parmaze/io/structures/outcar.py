"""VASP's OUTCAR. ASE's reader fails on machine-learned steps, and does not tell which steps are unconverged."""

import re
from collections.abc import Iterator

import numpy as np

from parmaze.io.structures.common import MACHINE_LEARNED, UNCONVERGED, Frame, Hints, check_count, new_atoms, reals
from parmaze.io.structures.vasp import KILOBAR
from parmaze.numerics.arrays import Array

SIGNATURE = r"\A\s*vasp\.\d"
# A step ends with these lines. Those of the force field have ML before the first and the last.
_END_OF_STEP = re.compile(r"FREE ENERGIE OF THE ION-ELECTRON SYSTEM.*\n.*\n.*?(ML )?TOTEN\s*=(.*)\n")
# Numbers may touch, or overflow into stars.
_NUMBER = re.compile(r"-?\d*\.\d+(?:E[-+]\d+)?|\*+")


def _numbers(line: str, count: int) -> Array:
    """The first so many numbers of a line. Those that cannot be read are NaN."""
    found = [np.nan if "*" in word else float(word) for word in _NUMBER.findall(line)]
    return np.array((found + [np.nan] * count)[:count])


def _lines_after(text: str, mark: str, count: int) -> list[str]:
    """The rest of the last line with this mark, and so many further lines. It is empty if there is none."""
    start = text.rfind(mark)
    return text[start + len(mark) :].split("\n", count + 1)[: count + 1] if start >= 0 else []


def _symbols(text: str) -> list[str]:
    """Each POTCAR is named twice, and a long list of counts goes on in the next line."""
    counts = re.search(r"ions per type =((?:\s+\d+(?!\S))+)", text)
    if counts is None:
        raise ValueError("it is truncated before the line 'ions per type'")
    titles = [title.split() for title in re.findall(r"(?m)^ *POTCAR:(.+)", text[: counts.start()])]
    names = [words[0] if "1/r" in words or len(words) == 1 else words[1] for words in titles]
    numbers = [int(word) for word in counts[1].split()]
    if len(names) < len(numbers):
        raise ValueError(f"it names {len(names)} POTCARs, and counts {len(numbers)} kinds of ions")
    check_count(sum(numbers))
    return np.repeat(names[: len(numbers)], numbers).tolist()


def _setting(text: str, name: str, default: float) -> float:
    """The value that VASP used, which it prints in a field of six letters. The echo of INCAR may have comments."""
    found = re.search(rf"(?m)^   {name:<6} = +([-.\d][-+.\dE]*)(?:;| +stopping)", text)
    found = found or re.search(rf"\b{name} *= *([-.\d][-+.\deE]*)", text)
    return float(reals([found[1]])[0]) if found else default


def _is_unconverged(step: str, most_iterations: float, tolerance: float) -> bool:
    """VASP 6 says so. VASP 5 claims that EDIFF is reached even when it stops at NELM. With EDIFF = 0 it always does."""
    if not tolerance:
        return False
    if "EDIFF was not reached" in step:
        return True
    iterations = re.findall(r"Iteration\s*\d+\(\s*(\d+)\)", step)
    changes = _numbers("".join(_lines_after(step, "total energy-change (2. order)", 0)), 2)
    return bool(iterations) and int(iterations[-1]) >= most_iterations and not np.all(np.abs(changes) < tolerance)


def _steps(text: str) -> Iterator[Frame]:
    """Those that list their positions. With NWRITE = 0 only the first and the last do."""
    symbols, start, cell = _symbols(text), 0, np.zeros((3, 3))
    limits = _setting(text, "NELM", np.inf), _setting(text, "EDIFF", 1e-4)
    for end in _END_OF_STEP.finditer(text):
        step, start = text[start : end.start()], end.end()
        if edges := _lines_after(step, "direct lattice vectors", 3)[1:]:
            cell = np.array([_numbers(line, 3) for line in edges])
        if not (lines := _lines_after(step, "TOTAL-FORCE", len(symbols) + 1)[2:]):
            continue
        rows = np.array([_numbers(line, 6) for line in lines])
        values: dict[str, object] = {"forces": rows[:, 3:], "free_energy": _numbers(end[2], 1)}
        if stress := _lines_after(step, "  in kB", 0):  # It has xx, yy, zz, xy, yz and zx, positive in compression.
            values["stress"] = -KILOBAR * _numbers(stress[0], 6)[[0, 1, 2, 4, 5, 3]]
        flaw = MACHINE_LEARNED if end[1] else UNCONVERGED if _is_unconverged(step, *limits) else None
        yield Frame(new_atoms(symbols, rows[:, :3], cell), values, flaw)


def read_outcar(text: str, hints: Hints) -> list[Frame]:
    """While VASP trains a force field, it also prints that field's prediction for each step that it then calculates."""
    steps = list(_steps(text))
    calculated = {step.atoms.positions.tobytes() for step in steps if step.flaw != MACHINE_LEARNED}
    frames = [
        step for step in steps if step.flaw != MACHINE_LEARNED or step.atoms.positions.tobytes() not in calculated
    ]
    if hints.last_only and frames:  # Selective dynamics is only in the CONTCAR or the POSCAR beside it.
        from ase.io.vasp_parsers.vasp_outcar_parsers import read_constraints_from_file

        frames[-1].atoms.set_constraint(read_constraints_from_file(hints.path.parent))
    return frames
