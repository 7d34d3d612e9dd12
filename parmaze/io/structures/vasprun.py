"""VASP's vasprun.xml. ASE's reader does not tell which steps are unconverged or machine-learned."""

import io
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError, iterparse

import numpy as np
from ase import Atoms

from parmaze.io.structures.common import (
    CUT_OFF,
    MACHINE_LEARNED,
    UNCONVERGED,
    Frame,
    Hints,
    new_atoms,
    reals,
)
from parmaze.io.structures.vasp import KILOBAR, free_along_edges
from parmaze.numerics.arrays import Array

SIGNATURE = r"\A\s*(?:<\?xml[^>]*>\s*)?<modeling>"


def _sections(text: str) -> Iterator[Element | None]:
    """Each child of the root, and then None if the file breaks off within one, as that of a running job does."""
    depth = 0
    try:
        for event, element in iterparse(io.StringIO(text.lstrip()), ("start", "end")):
            depth += 1 if event == "start" else -1
            if event == "end" and depth == 1:
                yield element
                element.clear()  # The eigenvalues of a long run would fill the memory.
    except ParseError:
        if depth > 1:
            yield None


def _rows(parent: Element, name: str) -> Array:
    """The words of an array of vectors."""
    return np.array([(row.text or "").split() for row in parent.iterfind(f".//varray[@name='{name}']/v")], object)


def _result(step: Element, name: str) -> Array:
    """It is empty if it is missing, or if a number has overflowed into stars."""
    try:
        return reals(_rows(step, name))
    except ValueError:
        return np.zeros(0)


def _number(parent: Element, path: str, default: float) -> float:
    text = parent.findtext(path, "").strip()
    return float(text) if text and "*" not in text else default


class _Run:
    """What the file says before its first step."""

    def __init__(self) -> None:
        self.symbols: list[str] = []
        self.flags = np.zeros(0)
        """Those of selective dynamics."""
        self.most_iterations = np.inf
        self.pressure = 0.0

    def read_parameters(self, parameters: Element) -> None:
        """With EDIFF = 0 there is no criterion, and every step is meant to take NELM iterations."""
        if _number(parameters, ".//i[@name='EDIFF']", 1.0):
            self.most_iterations = _number(parameters, ".//i[@name='NELM']", np.inf)
        self.pressure = _number(parameters, ".//i[@name='PSTRESS']", 0.0) * KILOBAR

    def atoms(self, structure: Element) -> Atoms:
        cell = reals(_rows(structure, "basis"))
        atoms = new_atoms(self.symbols, reals(_rows(structure, "positions")) @ cell, cell)
        if self.flags.size:
            atoms.arrays["free"] = free_along_edges(self.flags, cell)
        return atoms

    def frame(self, step: Element) -> Frame:
        """VASP's stress is positive in compression, and its free energy includes PSTRESS times the volume."""
        structure, iterations = step.find("structure"), len(step.findall("scstep"))
        if structure is None:
            return Frame(Atoms(), {}, CUT_OFF)
        if not iterations and step.find("varray[@name='forces']") is not None:
            return Frame(Atoms(), {}, MACHINE_LEARNED)
        atoms = self.atoms(structure)
        enthalpy = _number(step, "energy/i[@name='e_fr_energy']", np.nan)
        results = {
            "free_energy": np.array([enthalpy - self.pressure * atoms.cell.volume]),
            "forces": _result(step, "forces"),
            "stress": -KILOBAR * _result(step, "stress"),
        }
        values: dict[str, object] = {name: entry for name, entry in results.items() if entry.size}
        return Frame(atoms, values, UNCONVERGED if iterations >= self.most_iterations else None)


def read_vasprun(text: str, hints: Hints) -> list[Frame]:
    """A step of the force field has its forces outside any <calculation>."""
    run, frames = _Run(), list[Frame]()
    for section in _sections(text):
        if section is None:
            frames.append(Frame(Atoms(), {}, CUT_OFF))
        elif section.tag == "parameters":
            run.read_parameters(section)
        elif section.tag == "atominfo":
            run.symbols = [row.findtext("c", "").strip() for row in section.iterfind("array[@name='atoms']/set/rc")]
        elif section.get("name") == "initialpos" and hints.last_only:  # It serves where there is no other structure.
            run.flags = _rows(section, "selective")
            frames.append(Frame(run.atoms(section), {}))
        elif section.tag == "calculation":
            frames.append(run.frame(section))
        elif section.get("name") == "forces":
            frames.append(Frame(Atoms(), {}, MACHINE_LEARNED))
    return frames
