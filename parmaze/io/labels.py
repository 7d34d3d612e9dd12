"""The labels of frames: which of a file's keys hold the reference forces, energy and stress, and in which units.

A training set often has several sets of labels, such as REF_forces from Kohn-Sham DFT beside a model's `forces`. What a
key has beside its quantity's name, such as REF, tells its source. Sources are ranked: that of the forces that the user
names, then those that stand for a reference, then the plain names. One that disagrees with a better one anywhere in the
file is not used at all, so that a model's stress never joins the reference's forces.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from ase.stress import full_3x3_to_voigt_6_stress

from parmaze.io.structures.common import Frame
from parmaze.io.unit_names import ENERGY, FORCE, LENGTH, STRESS, declared_size, declared_units
from parmaze.numerics.arrays import Array

QUANTITIES = ("forces", "energy", "stress")
_KEY = re.compile(r"(?:(.+?)[-_.])??(forces?|free_energy|energy|stress(?:es)?|virials?)(?:[-_.](.+))?")
_KINDS = {"force": "forces", "free_energy": "energy", "stresses": "stress", "virials": "virial"}
_REFERENCE = re.compile(r"ref|reference|dft|qm|ks|target|true|vasp|qe|espresso|castep|gpaw|abinit|aims|cp2k")
# Fitted potentials' predictions, and the errors and weights of their training.
_NO_REFERENCE = re.compile(
    r"mace|gap|ace|nep|nequip|allegro|deepmd|mtp|chgnet|m3gnet|sevennet|ml|mlip|mlff|nn|model|pred|predicted|prediction"
    r"|std|var|variance|sigma|error|uncertainty|weights?"
)
_NAMED, _OF_NAMED_FORCES, _MARKED_AS_REFERENCE, _PLAIN, _UNKNOWN, _MODEL = range(6)
# Two labels that are this close, in ASE's units, are one label that was rounded in two ways.
_ROUNDING = {"forces": 1e-4, "energy": 1e-4, "stress": 1e-5}


class Keys(NamedTuple):
    """The keys that the user names, in any letter case. Those that are None are found."""

    forces: str | None = None
    energy: str | None = None
    stress: str | None = None
    virial: str | None = None


class Label(NamedTuple):
    """One key of one frame."""

    key: str
    quantity: str
    """One of `QUANTITIES`. A virial is given as its stress."""
    values: Array
    """In ASE's units. A stress is positive in tension, and has Voigt's order."""
    unit: str | None
    """The unit that the file has it in, if it declares one."""
    source: str
    rank: int

    def __str__(self) -> str:
        return f"{self.key} in {self.unit}" if self.unit else self.key


def _kind_and_source(key: str) -> tuple[str | None, str]:
    """For REF_virials, these are "virial" and "ref". A key that names no quantity is a source of its own."""
    if (match := _KEY.fullmatch(key.lower())) is None:
        return None, key.lower()
    return _KINDS.get(match[2], match[2]), "_".join(filter(None, (match[1], match[3])))


def _rank(source: str, named: Keys) -> int:
    if named.forces and source == _kind_and_source(named.forces)[1]:
        return _OF_NAMED_FORCES
    if any(_NO_REFERENCE.fullmatch(word) for word in re.split(r"[-_.]", source)):
        return _MODEL
    return _MARKED_AS_REFERENCE if _REFERENCE.fullmatch(source) else _UNKNOWN if source else _PLAIN


def _unit(key: str, kind: str, declared: Mapping[str, str]) -> str | None:
    """The unit that a frame declares for this key, or for its kind. A virial is an energy."""
    names = (key.lower(), key.lower().removesuffix("s"), kind, kind.removesuffix("s"), f"{kind}s")
    return next((declared[name] for name in (*names, *["energy"] * (kind == "virial")) if name in declared), None)


def _in_ase_units(frame: Frame, key: str, kind: str) -> tuple[Array, str | None] | None:
    """A key's values and their declared unit, or None if they are no finite values of this kind."""
    sizes = {"forces": (3 * len(frame.atoms),), "energy": (1,)}.get(kind, (6, 9))
    values = np.asarray(frame.values[key])
    if values.dtype.kind not in "fi" or values.size not in sizes or not np.isfinite(values).all():
        return None
    if kind in ("stress", "virial") and not values.any():  # Training sets put zeros where none was calculated.
        return None
    declared = declared_units(frame.values)
    unit = _unit(key, kind, declared)
    size = declared_size(unit, {"forces": FORCE, "stress": STRESS}.get(kind, ENERGY), key) if unit else 1.0
    if unit is None and kind in ("forces", "stress") and "energy" in declared:  # They follow the unit of energy.
        length = next((declared[name] for name in ("length", "pos", "position", "positions") if name in declared), "Å")
        power = 1 if kind == "forces" else 3
        size = declared_size(declared["energy"], ENERGY, "energy") / declared_size(length, LENGTH, "lengths") ** power
        unit = None if size == 1 else f"{declared['energy']}/{length}{'³' * (power == 3)}"
    values = size * values.astype(float)
    if kind in ("forces", "energy"):
        return values.reshape((-1, 3) if kind == "forces" else ()), unit
    values = full_3x3_to_voigt_6_stress(values.reshape(3, 3)) if values.size == 9 else values.ravel()
    return (-values / frame.atoms.cell.volume if kind == "virial" else values), unit


def _labels(frame: Frame, named: Keys) -> Iterator[Label]:
    """All keys that may be labels. A quantity whose key the user names has no other."""
    wanted = {key.lower(): kind for kind, key in named._asdict().items() if key}
    settled = {"stress" if kind == "virial" else kind for kind in wanted.values()}
    for key in frame.values:
        kind, source = _kind_and_source(key)
        kind, rank = (wanted[key.lower()], _NAMED) if key.lower() in wanted else (kind, _rank(source, named))
        quantity = "stress" if kind == "virial" else kind
        # Other forces are still listed beside the named ones, since they show which sources disagree with those.
        if kind is None or quantity is None or (rank != _NAMED and quantity != "forces" and quantity in settled):
            continue
        if (rank < _UNKNOWN or quantity == "forces") and (found := _in_ase_units(frame, key, kind)):
            yield Label(key, quantity, *found, source, rank)


def _agree(first: Label, second: Label) -> bool:
    return np.allclose(first.values, second.values, rtol=1e-6, atol=_ROUNDING[first.quantity])


def _overruled(frames: Sequence[list[Label]]) -> set[str]:
    """The sources that disagree with a better one in some frame."""
    sources = set()
    for labels in frames:
        for better in (label for label in labels if label.rank < _PLAIN):
            worse = [label for label in labels if label.quantity == better.quantity and label.rank > better.rank]
            agreeing = {label.source for label in worse if _agree(label, better)}
            sources |= {label.source for label in worse} - agreeing - {better.source}
    return sources


def _best(labels: list[Label]) -> list[Label]:
    """Those of one quantity that have the best claim. Forces of unknown source have as good a one as plain forces."""
    rank = min((label.rank for label in labels), default=_MODEL)
    best = [label for label in labels if label.rank == rank or (rank, label.rank) == (_PLAIN, _UNKNOWN)]
    # The forces are the gradient of the free energy, which differs from the energy where levels are smeared.
    free = {label.source for label in best if "free_energy" in label.key.lower()}
    best = [label for label in best if label.source not in free or "free_energy" in label.key.lower()]
    return sorted(best, key=lambda label: label.rank) if rank < _UNKNOWN else []


def _option(quantity: str) -> str:
    return "--stress-key or --virial-key" if quantity == "stress" else f"--{quantity}-key"


def _listed(labels: Sequence[Label]) -> str:
    return " and ".join(dict.fromkeys(label.key for label in labels))


def _check_named(frames: Sequence[Frame], found: Sequence[list[Label]], named: Keys) -> None:
    present = {label.key.lower() for labels in found for label in labels if label.rank == _NAMED}
    for kind, key in named._asdict().items():
        if key and key.lower() not in present:
            keys = ", ".join(dict.fromkeys(name for frame in frames for name in frame.values))
            raise ValueError(f"no frame has a key '{key}' that can be its {kind}; the keys are {keys[:300] or 'none'}")


def _notes(quantity: str, seen: list[Label], used: list[Label], tied: list[Label]) -> Iterator[str]:
    """What a user must know about one quantity's labels, beyond their keys."""
    if tied:
        yield f"{_listed(tied)} disagree, so that {quantity} is not compared; name one with {_option(quantity)}"
    elif seen and not used:
        yield (
            f"the {quantity} is not compared, since {_listed(seen)} seems to come from another calculation than the "
            f"forces; if it does not, name it with {_option(quantity)}"
        )
    if len({(label.source, label.unit) for label in used}) > 1:
        keys = " or ".join(dict.fromkeys(map(str, used)))
        yield f"the frames differ in the key or the unit of their {quantity}, {keys}; check that all are the reference"


def choose_labels(frames: Sequence[Frame], named: Keys) -> tuple[list[dict[str, Label]], list[str]]:
    """Each frame's labels by their quantity, and warnings. Forces that cannot be told apart are a ValueError."""
    found = [list(_labels(frame, named)) for frame in frames]
    _check_named(frames, found, named)
    overruled, notes = _overruled(found), list[str]()
    chosen: list[dict[str, Label]] = [{} for _ in frames]
    for quantity in QUANTITIES:
        seen, tied = list[Label](), list[Label]()
        for labels, choice in zip(found, chosen, strict=True):
            if quantity != "forces" and "forces" not in choice:
                continue
            seen += (own := [label for label in labels if label.quantity == quantity])
            if named.forces and quantity == "forces":
                own = [label for label in own if label.rank == _NAMED]
            best = _best([label for label in own if label.rank == _NAMED or label.source not in overruled])
            if not all(_agree(label, best[0]) for label in best):
                tied += best
            elif best:
                choice[quantity] = best[0]
        used = [choice[quantity] for choice in chosen if quantity in choice]
        if quantity == "forces" and (tied or (seen and not used)):
            raise ValueError(
                f"it has {_listed(tied or seen)}, and parmaze cannot tell which forces are the reference; "
                "name their key with --forces-key"
            )
        notes += _notes(quantity, seen, used, tied)
    return chosen, notes
