"""The types of input value that are made of others: vectors, and tables by known keys, groups or elements."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parmaze.values.suggestions import nearest
from parmaze.values.types import Element, Parameter, Text, ValueType

Pairs = tuple[tuple[str, Any], ...]
"""A table as its keys and values, in a form that cannot change."""
EVERY_ATOM = "all"
"""The name of the group that every run has."""


def plain_key(name: object) -> str:
    return str(name).strip().lower().replace("-", "_").replace(" ", "_")


def _parsed(key: str, kind: ValueType, value: Any) -> Any:
    try:
        return kind.parse(value)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


@dataclass(frozen=True)
class Vector(ValueType):
    """The x, y and z of a quantity."""

    component: ValueType

    def parse(self, value: Any) -> tuple[float, ...]:
        items = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(items, list | tuple) or len(items) != 3:
            raise self.refuse()
        return tuple(map(self.component.parse, items))

    def show(self, value: tuple[float, ...]) -> Any:
        return [self.component.show(item) for item in value]

    def describe(self) -> str:
        return f"[x, y, z], each {self.component.describe()}"


class GroupName(Text):
    """It is spelt as a key is, since it is one in [groups]. It also goes into the names of columns."""

    def parse(self, value: Any) -> str:
        if not re.fullmatch(r"[a-z0-9_]+", name := plain_key(super().parse(value))):
            raise ValueError("a group's name may have only the letters a to z, digits and _")
        return name

    def describe(self) -> str:
        return "a group's name"


@dataclass(frozen=True)
class ByGroup(ValueType):
    """A table with a value for each group that it names."""

    item: ValueType

    def parse(self, value: Any) -> Pairs:
        if not isinstance(value, Mapping):
            raise self.refuse()
        return tuple(sorted((GroupName().parse(name), _parsed(name, self.item, own)) for name, own in value.items()))

    def show(self, value: Pairs) -> Any:
        return {name: self.item.show(own) for name, own in value}

    def describe(self) -> str:
        return f"a table of groups' names, each with {self.item.describe()}"


@dataclass(frozen=True)
class ByElement(ByGroup):
    """A table with a value for each element that it names."""

    def parse(self, value: Any) -> Pairs:
        if not isinstance(value, Mapping):
            raise self.refuse()
        return tuple(
            sorted((_parsed(name, Element(), name), _parsed(name, self.item, own)) for name, own in value.items())
        )

    def describe(self) -> str:
        return f"a table of elements' symbols, each with {self.item.describe()}"


@dataclass(frozen=True)
class Table(ValueType):
    """A table with these keys. One that has no default must be given. `name` is what messages call the table."""

    parameters: tuple[Parameter, ...]
    name: str = "it"

    def parse(self, value: Any) -> Pairs:
        if not isinstance(value, Mapping):
            raise self.refuse()
        given, known = {plain_key(key): own for key, own in value.items()}, [own.name for own in self.parameters]
        for key in sorted(given.keys() - known):
            raise ValueError(f"{self.name} has no key {key}; {nearest(key, known)}")
        for own in self.parameters:
            if own.name not in given and own.default is None:
                raise ValueError(f"{self.name} needs {own.name}, which is {own.kind.describe()}")
        return tuple(
            (key, _parsed(key, kind, given[key]) if key in given else default)
            for key, kind, _, default in self.parameters
        )

    def anchored(self, value: Pairs, base: Path) -> Pairs:
        return tuple((own.name, own.kind.anchored(dict(value)[own.name], base)) for own in self.parameters)

    def show(self, value: Pairs) -> Any:
        return {own.name: own.kind.show(dict(value)[own.name]) for own in self.parameters}

    def describe(self) -> str:
        return f"a table of {', '.join(own.name for own in self.parameters)}"
