"""A pseudopotential from its entry in the input. Formats are told apart by content."""

import re
from dataclasses import replace

from ase.data import atomic_numbers

from parmaze.errors import InputError
from parmaze.potentials import abinit, recpot, topp_hopfield, upf
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.settings.schema import PseudopotentialEntry
from parmaze.text import read_text

LARGEST_FILE = 32 * 2**20
# Electron counts at which a subshell closes, in the orders in which cores are frozen.
_CORES = (0, 2, 10, 18, 28, 36, 46, 54, 60, 68, 78, 86)


def parse_pseudopotential(text: str, source: str, entry: PseudopotentialEntry) -> Pseudopotential:
    try:
        if upf.SIGNATURE.search(text):
            return upf.read_upf(text, source, entry.local_part)
        if recpot.SIGNATURE.search(text):
            return recpot.read_recpot(text, source, entry.valence)
        if abinit.SIGNATURE.search(text[:2000]):
            return abinit.read_abinit(text, source, entry.local_part)
        raise ValueError("it is not a recpot, UPF or ABINIT file, or is truncated within its header")
    except ValueError as error:
        raise InputError(f"cannot use pseudopotential {source}: {error}") from None


def _could_be(element: str, valence: float) -> bool:
    # Lanthanides and actinides may freeze an open f shell.
    return (
        atomic_numbers[element] - valence in _CORES or 57 < atomic_numbers[element] < 72 or atomic_numbers[element] > 89
    )


def read_pseudopotential(element: str, entry: PseudopotentialEntry) -> Pseudopotential:
    assert entry.file is not None
    if str(entry.file) == topp_hopfield.NAME:
        found = topp_hopfield.TOPP_HOPFIELD
    else:
        text = read_text(entry.file, f"{element}'s pseudopotential", LARGEST_FILE)
        found = parse_pseudopotential(text, str(entry.file), entry)
    wrong = f"pseudopotentials.{element}: {found.source}"
    if found.element not in (None, element):
        raise InputError(f"{wrong} is for {found.element}, not {element}")
    if entry.valence not in (None, found.valence):
        raise InputError(f"{wrong} states a valence of {found.valence:g}, not {entry.valence:g}")
    if found.element is None and entry.valence is None:  # recpot names no element.
        named = re.split(r"[^A-Za-z]", entry.file.name)[0].capitalize()
        if named == element or len(named) != 2 or named not in atomic_numbers or not _could_be(named, found.valence):
            named = ""
        if named or not _could_be(element, found.valence):
            raise InputError(
                f"{wrong} has valence {found.valence:g}, and seems to be for {named or 'another element'}, not "
                f"{element}. If it is right, say so with {{ file = ..., valence = {found.valence:g} }}"
            )
    return found if entry.core else replace(found, core=None)
