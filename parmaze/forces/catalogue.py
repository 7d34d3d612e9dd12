"""The kinds of `dynamics.forces`, and how the input's entries are read. A new kind is one file, and one line here."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from parmaze.forces.constant import ConstantForce
from parmaze.forces.plumed import Plumed
from parmaze.forces.spring import Spring
from parmaze.forces.term import ForceTerm
from parmaze.forces.wall import Wall
from parmaze.values.suggestions import nearest
from parmaze.values.tables import Pairs, Table, plain_key
from parmaze.values.types import ValueType

FORCES: dict[str, type[ForceTerm]] = {"wall": Wall, "spring": Spring, "constant": ConstantForce, "plumed": Plumed}


class ForceEntry(NamedTuple):
    """One table of `dynamics.forces`, with a value for each parameter of its kind."""

    kind: str
    values: Pairs


def term_name(kind: str, number: int) -> str:
    """That with which a term's columns begin. A stage's first wall is "wall", and its second "wall2"."""
    return f"{kind}{number}" if number > 1 else kind


def named(entries: Iterable[ForceEntry]) -> Iterator[tuple[str, ForceEntry]]:
    seen = Counter[str]()
    for entry in entries:
        seen[entry.kind] += 1
        yield term_name(entry.kind, seen[entry.kind]), entry


def column_of(name: str, column: str) -> str:
    """A kind's column, for its term with this name."""
    return name + column[column.index("_") :]


def _table(kind: str) -> Table:
    return Table(FORCES[kind].parameters, kind)


def _entry(table: Mapping[Any, Any]) -> ForceEntry:
    given = {plain_key(key): value for key, value in table.items()}
    if (kind := plain_key(given.pop("kind", ""))) not in FORCES:
        raise ValueError(f"unknown kind '{kind}'; {nearest(kind, FORCES)}")
    return ForceEntry(kind, _table(kind).parse(given))


class ExtraForces(ValueType):
    """A list of tables, each with a `kind` and that kind's keys."""

    def parse(self, value: Any) -> tuple[ForceEntry, ...]:
        tables = [value] if isinstance(value, Mapping) else value
        if not isinstance(tables, list | tuple) or not all(isinstance(table, Mapping) for table in tables):
            raise self.refuse()
        return tuple(map(_entry, tables))

    def anchored(self, value: tuple[ForceEntry, ...], base: Path) -> tuple[ForceEntry, ...]:
        return tuple(ForceEntry(kind, _table(kind).anchored(values, base)) for kind, values in value)

    def show(self, value: tuple[ForceEntry, ...]) -> Any:
        return [{"kind": kind} | _table(kind).show(values) for kind, values in value]

    def describe(self) -> str:
        kinds = (f'; "{kind}" takes {", ".join(own.name for own in term.parameters)}' for kind, term in FORCES.items())
        return f"a list of tables, each with a kind{''.join(kinds)}"
