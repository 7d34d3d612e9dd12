"""Frames that carry another code's forces, and perhaps its energies and stresses, read as structures are."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ase import Atoms

from parmaze.errors import InputError
from parmaze.input.settings import Settings
from parmaze.io.labels import QUANTITIES, Keys, Label, choose_labels
from parmaze.io.structures.common import Frame, Hints
from parmaze.io.structures.read import LARGEST_FILE, read_frames
from parmaze.numerics.arrays import Array
from parmaze.values.text import check_file

# In Å. An atom that is further than this from its own images is alone. Caesium's neighbours are 5.3 Å apart.
_ALONE = 7.0
_NO_FORCES = "have no forces"
_USUAL_UNITS = {"ev", "a", "å", "ang", "angstrom", "ase", "metal"}


class ReferenceFrame(NamedTuple):
    """One frame, in ASE's units. The stress has Voigt's order, and is positive in tension."""

    number: int
    """Its place in the file, from 1."""
    atoms: Atoms
    forces: Array
    energy: float | None
    stress: Array | None


class Reference(NamedTuple):
    """The frames of a file that can serve as a reference, and what a user should be told about them."""

    frames: list[ReferenceFrame]
    keys: dict[str, list[str]]
    """For the forces, the energy and the stress: the keys that were read, each with any unit that the file declares."""
    left_out: dict[str, int]
    """The number of frames that cannot serve, by a reason that completes "The frames"."""
    warnings: list[str]


def _why_unfit(frame: Frame) -> str | None:
    """Training sets hold lone atoms for their zeros of energy. They have no forces, and no bearing on a solid's."""
    atoms = frame.atoms
    if frame.flaw or not atoms:
        return f"are {frame.flaw or 'empty'}"
    has_cell = atoms.cell.volume > 0
    if len(atoms) == 1 and not (has_cell and atoms.pbc.any() and min(atoms.cell.lengths()) < _ALONE):
        return "are lone atoms"
    return None if has_cell else "have no cell"


def _reference_frame(number: int, atoms: Atoms, labels: dict[str, Label]) -> ReferenceFrame:
    """The atoms keep their isotopes, and lose their velocities and constraints."""
    masses, corner = atoms.arrays.get("masses"), atoms.get_celldisp()
    bare = Atoms(atoms.numbers, atoms.positions, masses=masses, cell=atoms.cell, celldisp=corner, pbc=atoms.pbc)
    energy = labels["energy"].values.item() if "energy" in labels else None
    stress = labels["stress"].values if "stress" in labels else None
    return ReferenceFrame(number, bare, labels["forces"].values, energy, stress)


def _unread_units(frames: Sequence[Frame]) -> Iterator[str]:
    """A key named `units` does not say which quantity it is for."""
    stated = {str(value) for frame in frames for key, value in frame.values.items() if key.lower() in ("unit", "units")}
    for text in sorted(stated)[:1]:
        if set(re.findall(r"[^\W\d]+", text.lower())) - _USUAL_UNITS:
            yield f"its key units={text[:60]} is not applied; declare each unit with a key such as energy-unit=hartree"


def _nothing_to_compare(path: Path, left_out: Counter[str]) -> InputError:
    if left_out.keys() - {_NO_FORCES}:
        reasons = ", and ".join(f"{count} {reason}" for reason, count in left_out.items())
        return InputError(f"no frame of {path} can serve as a reference: {reasons}")
    return InputError(
        f"{path} has no frame with forces, so there is nothing to compare with. Give the other code's output, or "
        "extended XYZ with a column named forces; --forces-key names another. Quantum ESPRESSO prints forces only with "
        "tprnfor = .true."
    )


def read_reference(path: Path, settings: Settings, kind: str | None, named: Keys, every: int) -> Reference:
    """Every so many of the frames that can serve. `kind` is ASE's name for the format.

    A file that names neither its elements nor its units gets `system.species` and `system.units` from the settings.
    """
    check_file(path, "the file of frames", LARGEST_FILE)
    hints = Hints(path, settings.system.species, settings.system.units, settings.pseudopotentials, last_only=False)
    numbered = dict(enumerate(read_frames(hints, kind, "the frames in", "--format"), 1))
    reasons = {number: reason for number, frame in numbered.items() if (reason := _why_unfit(frame))}
    fit = {number: frame for number, frame in numbered.items() if number not in reasons}
    try:
        labels, notes = choose_labels(list(fit.values()), named) if fit else ([], [])
    except ValueError as error:
        raise InputError(f"cannot read the labels in {path}: {error}") from None
    labelled = {number: own for number, own in zip(fit, labels, strict=True) if "forces" in own}
    left_out = Counter([*reasons.values(), *[_NO_FORCES] * (len(fit) - len(labelled))])
    if not labelled:
        raise _nothing_to_compare(path, left_out)
    taken = list(labelled.items())[::every]
    warnings = [f"{count} of the frames in {path} {reason}, and are left out" for reason, count in left_out.items()]
    warnings += [f"{path}: {text}" for text in (*notes, *_unread_units(list(fit.values())))]
    return Reference(
        [_reference_frame(number, fit[number].atoms, own) for number, own in taken],
        {name: list(dict.fromkeys(str(own[name]) for _, own in taken if name in own)) for name in QUANTITIES},
        dict(left_out),
        warnings,
    )
