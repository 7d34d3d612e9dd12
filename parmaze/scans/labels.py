"""How tables, plots and messages name the rows of a scan, and say once what many rows have in common."""

import re
from collections.abc import Iterable, Mapping, Sequence

from parmaze.scans.state import Row
from parmaze.scans.table import grouped

# A number that is no part of a name or a unit.
_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)(?!\w|\.\w)")


def short_key(key: str) -> str:
    """A scanned key without its section, unless that tells whose temperature it is."""
    return key if key == "functional.temperature" else key.partition(".")[2]


def name_of(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{short_key(key)} {text}" for key, text in labels.items())


def labels_of(row: Row) -> dict[str, str]:
    """Its value for each scanned key, with a composition as it was built."""
    return {**row["values"], **row["labels"]}


def _which(own: Sequence[Row], rows: Sequence[Row]) -> str:
    """Names some of the rows, by the values that only they have if that is enough."""
    if len(own) == len(rows):
        return "all states" if rows[1:] else "the state"
    keys, every, these = list(rows[0]["values"]), list(map(labels_of, rows)), list(map(labels_of, own))
    taken = {key: dict.fromkeys(labels[key] for labels in these) for key in keys}
    if sum(all(labels[key] in taken[key] for key in keys) for labels in every) > len(own):
        return "; ".join(name_of({key: labels[key] for key in keys}) for labels in these)
    telling = [key for key in keys if any(labels[key] not in taken[key] for labels in every)]
    return name_of({key: " or ".join(taken[key]) for key in telling})


def _wording(note: str) -> tuple[str, ...]:
    return tuple(_NUMBER.split(note)[::2])


def _merged(notes: Iterable[str]) -> str:
    """One text for notes that differ only in their numbers, with the range of each."""
    parts = [set(own) for own in zip(*map(_NUMBER.split, notes), strict=True)]
    return "".join(own.pop() if len(own) == 1 else f"[{min(own, key=float)} to {max(own, key=float)}]" for own in parts)


def each_once(rows: Sequence[Row], column: str, before_shock: Sequence[str] = ()) -> list[tuple[str, str]]:
    """Each kind of text in the rows' "warnings" or "notes", or of the runs before a shock, and where it arose."""
    notes = [(index, note) for index, row in enumerate(rows) for note in row[column]]
    once = []
    for kind in grouped([*notes, *((None, note) for note in before_shock)], lambda pair: _wording(pair[1])):
        indices = dict.fromkeys(index for index, _ in kind)
        places = [_which(own, rows)] if (own := [rows[index] for index in indices if index is not None]) else []
        places += ["the run before the shock"] if None in indices else []
        once.append((_merged(note for _, note in kind), ", and ".join(places)))
    return once
