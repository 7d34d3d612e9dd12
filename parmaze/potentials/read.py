"""A pseudopotential from its entry in the input. Formats are told apart by content."""

import hashlib
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from ase.data import atomic_numbers

from parmaze.errors import InputError
from parmaze.potentials import abinit, recpot, upf
from parmaze.potentials.built_in import BUILT_IN, heine_abarenkov
from parmaze.potentials.fit_record import read_record
from parmaze.potentials.made_for import made_for
from parmaze.potentials.pseudopotential import AVERAGE_ATOM, Pseudopotential
from parmaze.potentials.published import FAMILIES, fetch, look_up
from parmaze.potentials.shipped import FITTED, shipped_file
from parmaze.values.suggestions import suggestion
from parmaze.values.text import read_text

if TYPE_CHECKING:
    from parmaze.input.schema import PseudopotentialEntry

LARGEST_FILE = 32 * 2**20
# Electron counts at which a subshell closes, in the orders in which cores are frozen.
_CORES = (0, 2, 10, 18, 28, 36, 46, 54, 60, 68, 78, 86)
_NAMES = (*BUILT_IN, *FAMILIES, FITTED, AVERAGE_ATOM)


def parse_pseudopotential(text: str, source: str, entry: "PseudopotentialEntry") -> Pseudopotential:
    try:
        if upf.SIGNATURE.search(text):
            return replace(upf.read_upf(text, source, entry.local_part), fit=read_record(text))
        if recpot.SIGNATURE.search(text):
            return recpot.read_recpot(text, source, entry.valence, entry.local_part)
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


def known_name(text: str) -> str | None:
    """The built-in potential or the published family that this names. A file of that name is written ./NAME."""
    name = re.sub(r"[\s_]", "-", text.strip().lower())
    return name if name in _NAMES else None


def _read_file(path: Path, element: str, entry: "PseudopotentialEntry") -> Pseudopotential:
    text = read_text(path, f"{element}'s pseudopotential", LARGEST_FILE)
    provenance = (("file", str(path)), ("sha256", hashlib.sha256(path.read_bytes()).hexdigest()))
    return replace(
        parse_pseudopotential(text, str(path), entry), made_for=made_for(text, path.name), provenance=provenance
    )


def _find(element: str, entry: "PseudopotentialEntry", gga: bool) -> Pseudopotential:
    if entry.form == AVERAGE_ATOM:  # The bare nucleus, until it is softened for the state of the matter.
        return Pseudopotential(AVERAGE_ATOM, float(atomic_numbers[element]), np.zeros_like, element=element)
    if entry.file is None:
        assert entry.valence and entry.radius and entry.smoothing and entry.depth is not None
        return heine_abarenkov(element, entry.valence, entry.radius, entry.depth, entry.smoothing)
    name = str(entry.file)
    if name == FITTED:
        found = _read_file(shipped_file(element), element, entry)
        return replace(found, provenance=(*found.provenance, ("family", name)))
    is_word = name not in _NAMES and not entry.file.suffix and not os.path.exists(name)
    if is_word and (meant := suggestion("", entry.file.name, _NAMES)):
        raise InputError(f"pseudopotentials.{element}: {entry.file} does not exist; {meant}")
    if name not in FAMILIES:
        return BUILT_IN.get(name) or _read_file(entry.file, element, entry)
    published = look_up(name, element, "pbe" if gga else "lda")
    found = _read_file(fetch(published), element, entry)
    record = (("family", name), ("address", published.address), ("cite", FAMILIES[name].citation))
    return replace(found, element=element, made_for="gga" if gga else "lda", provenance=found.provenance + record)


def read_pseudopotential(element: str, entry: "PseudopotentialEntry", gga: bool = False) -> Pseudopotential:
    """`gga` chooses among a family's files."""
    found = _find(element, entry, gga)
    wrong = f"pseudopotentials.{element}: {found.source}"
    if found.element not in (None, element):
        raise InputError(f"{wrong} is for {found.element}, not {element}")
    if entry.valence not in (None, found.valence):
        raise InputError(f"{wrong} states a valence of {found.valence:g}, not {entry.valence:g}")
    if found.element is None and entry.valence is None:  # recpot names no element.
        named = re.split(r"[^A-Za-z]", Path(found.source).name)[0].capitalize()
        if named == element or len(named) != 2 or named not in atomic_numbers or not _could_be(named, found.valence):
            named = ""
        if named or not _could_be(element, found.valence):
            raise InputError(
                f"{wrong} has valence {found.valence:g}, and seems to be for {named or 'another element'}, not "
                f"{element}. If it is right, say so with {{ file = ..., valence = {found.valence:g} }}"
            )
    return found if entry.core else replace(found, core=None)
