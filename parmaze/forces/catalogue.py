"""The kinds of `dynamics.forces`, and how the input's entries are read. A new kind is one file, and one line here."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from parmaze.forces.term import ForceTerm
from parmaze.values.suggestions import nearest
from parmaze.values.types import ValueType

FORCES: dict[str, type[ForceTerm]] = {}


class ForceEntry(NamedTuple):
    """One table of `dynamics.forces`, with a value for each parameter of its kind."""

    kind: str
    values: tuple[tuple[str, Any], ...]


def _entry(table: Mapping[Any, Any]) -> ForceEntry:
    given = {str(key).lower(): value for key, value in table.items()}
    if (kind := str(given.pop("kind", "")).lower()) not in FORCES:
        raise ValueError(f"unknown kind '{kind}'; {nearest(kind, FORCES) if FORCES else 'none is built in'}")
    known, values = {parameter.name: parameter for parameter in FORCES[kind].parameters}, []
    for key in sorted(given.keys() - known.keys()):
        raise ValueError(f"{kind} has no key {key}; {nearest(key, known)}")
    for key, parameter in known.items():
        if key not in given and parameter.default is None:
            raise ValueError(f"{kind} needs {key}")
        try:
            values.append((key, parameter.kind.parse(given[key]) if key in given else parameter.default))
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    return ForceEntry(kind, tuple(values))


class ExtraForces(ValueType):
    """A list of tables, each with a `kind` and that kind's keys."""

    def parse(self, value: Any) -> tuple[ForceEntry, ...]:
        if not isinstance(value, list | tuple) or not all(isinstance(table, Mapping) for table in value):
            raise self.refuse()
        return tuple(map(_entry, value))

    def show(self, value: tuple[ForceEntry, ...]) -> Any:
        return [
            {"kind": kind} | {own.name: own.kind.show(dict(values)[own.name]) for own in FORCES[kind].parameters}
            for kind, values in value
        ]

    def describe(self) -> str:
        kinds = (f'; "{kind}" takes {", ".join(own.name for own in term.parameters)}' for kind, term in FORCES.items())
        return f"a list of tables, each with a kind{''.join(kinds)}"
