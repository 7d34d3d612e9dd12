"""The types of value that an input key can take, such as a number, a choice of words or a path.

The input's schema gives each key one of these. `quantities.py` adds the types that have a unit.
"""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from ase.data import chemical_symbols

from parmaze.values.isotopes import ISOTOPES
from parmaze.values.suggestions import nearest
from parmaze.values.text import plain_exponents


class ValueType(ABC):
    """How one type of value is read from the input, written back, and described to the user."""

    @abstractmethod
    def parse(self, value: Any) -> Any:
        """The value in atomic units. Raises ValueError with the reason if it is not of this type."""

    @abstractmethod
    def describe(self) -> str:
        """What is expected, in words, for messages and for the input reference."""

    def show(self, value: Any) -> Any:
        """A form of a parsed value that JSON can hold and `parse` takes back."""
        return list(value) if isinstance(value, tuple) else value

    def anchored(self, value: Any, base: Path) -> Any:
        """A parsed value, with any path in it taken relative to the folder `base`."""
        return base / os.path.expanduser(value) if isinstance(value, Path) else value

    def refuse(self) -> ValueError:
        return ValueError(f"expected {self.describe()}")


class Parameter(NamedTuple):
    """A key that a functional, an integrator or a force term brings. Those that share a name must give it one kind."""

    name: str
    kind: ValueType
    meaning: str
    default: Any = None
    """In atomic units."""


@dataclass(frozen=True)
class Number(ValueType):
    """A real number without a unit, whose size is at most `most`."""

    sign: str = "positive"
    """positive, non-negative, or any."""
    most: float = 1e30

    def parse(self, value: Any) -> float:
        try:
            if isinstance(value, bool) or not isinstance(value, str | Real):
                raise ValueError
            number = float(plain_exponents(value) if isinstance(value, str) else value)
        except (ValueError, OverflowError):
            raise self.refuse() from None
        if not abs(number) <= self.most or (
            self.sign != "any" and (number < 0 or (number == 0 and self.sign == "positive"))
        ):
            raise self.refuse()
        return number

    def describe(self) -> str:
        limit = f" up to {self.most:g}" if self.most < 1e30 else ""
        return f"a {'finite' if self.sign == 'any' else self.sign} number{limit}"


@dataclass(frozen=True)
class Whole(ValueType):
    """A whole number from `least` to `most`, or one of `words`."""

    least: int = 0
    most: int = 2**53
    words: tuple[str, ...] = ()

    def parse(self, value: Any) -> int | str:
        if isinstance(value, str) and value.strip().lower() in self.words:
            return value.strip().lower()
        try:
            number = (
                value if isinstance(value, Integral) and not isinstance(value, bool) else Number("any").parse(value)
            )
        except ValueError:
            raise self.refuse() from None
        if number != int(number) or not self.least <= int(number) <= self.most:
            raise self.refuse()
        return int(number)

    def describe(self) -> str:
        span = f"from {self.least}" + (f" to {self.most}" if self.most < 2**53 else "")
        return " or ".join(filter(None, [", ".join(f'"{word}"' for word in self.words), f"a whole number {span}"]))


class Triple(Whole):
    """Three whole numbers, one for each axis. A single number stands for all three."""

    def parse(self, value: Any) -> Any:
        items = [value] * 3 if isinstance(value, Real) else value
        if isinstance(items, str | Mapping) or not isinstance(items, Iterable) or len(list(items)) != 3:
            raise self.refuse()
        return tuple(Whole.parse(self, item) for item in items)

    def describe(self) -> str:
        return super().describe().replace("a whole number", "three whole numbers")


@dataclass(frozen=True)
class WordOr(ValueType):
    """One special word, such as "auto", or else a value of the type `other`."""

    word: str
    other: ValueType

    def parse(self, value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() == self.word:
            return self.word
        try:
            return self.other.parse(value)
        except ValueError as error:
            raise ValueError(f'{error}, or "{self.word}"') from None

    def show(self, value: Any) -> Any:
        return value if isinstance(value, str) else self.other.show(value)

    def describe(self) -> str:
        return f'"{self.word}", or {self.other.describe()}'


class FractionRange(ValueType):
    """A range of one fractional coordinate. It may reach across a face of the cell."""

    def parse(self, value: Any) -> tuple[float, float]:
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise self.refuse()
        low, high = (Number("any").parse(end) for end in value)
        if not -1 <= low < high <= min(low + 1, 2):
            raise self.refuse()
        return low, high

    def describe(self) -> str:
        return "a rising range of fractional coordinates, as in [0.0, 0.5]"


class Region(ValueType):
    """A part of the cell, as ranges of fractional coordinates. Each is kept as (axis, from, to)."""

    def parse(self, value: Any) -> tuple[tuple[str, float, float], ...]:
        if not isinstance(value, Mapping) or not {str(axis).lower() for axis in value} <= {"x", "y", "z"}:
            raise self.refuse()
        try:
            return tuple(sorted((str(axis).lower(), *FractionRange().parse(ends)) for axis, ends in value.items()))
        except ValueError:
            raise self.refuse() from None

    def show(self, value: tuple[tuple[str, float, float], ...]) -> Any:
        return {axis: [low, high] for axis, low, high in value}

    def describe(self) -> str:
        return "rising ranges of fractional coordinates, as in { z = [0.0, 0.5] }"


@dataclass(frozen=True)
class Choice(ValueType):
    """One of a few words, in any letter case."""

    words: tuple[str, ...]
    key: str = ""
    """Its key, where users of other codes have other words for its values."""

    def parse(self, value: Any) -> str:
        word = re.sub(r"[\s_–]+", "-", str(value).strip().lower()).replace("é", "e")
        if word not in self.words:
            raise ValueError(nearest(word, self.words, self.key))
        return word

    def describe(self) -> str:
        return ", ".join(f'"{word}"' for word in self.words)


class Flag(ValueType):
    """True or false."""

    def parse(self, value: Any) -> bool:
        if str(value).lower() not in ("true", "false"):
            raise self.refuse()
        return str(value).lower() == "true"

    def describe(self) -> str:
        return "true or false"


class Text(ValueType):
    """Any text that is not blank."""

    def parse(self, value: Any) -> Any:
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise self.refuse()
        return value.strip()

    def describe(self) -> str:
        return "a name"


class Location(Text):
    """The path of a file or a folder."""

    def parse(self, value: Any) -> Path:
        return Path(super().parse(str(value) if isinstance(value, Path | int) else value))

    def show(self, value: Path) -> str:
        return str(value)

    def describe(self) -> str:
        return "a path"


@dataclass(frozen=True, eq=False)
class FromPython:
    """An array or a function that a script gives in place of a file."""

    value: Any


class FieldSource(Location):
    """A function of position: the path of its file, or from Python its values or the function itself."""

    def parse(self, value: Any) -> Path | FromPython:  # type: ignore[override]
        return FromPython(value) if callable(value) or hasattr(value, "__array__") else super().parse(value)

    def show(self, value: Path | FromPython) -> str:
        return "<given in Python>" if isinstance(value, FromPython) else str(value)

    def describe(self) -> str:
        return "a path, or in Python an array or a function"


class Element(Text):
    """A chemical symbol, in any letter case."""

    def parse(self, value: Any) -> str:
        symbol = super().parse(value).capitalize()
        if symbol not in chemical_symbols[1:]:
            raise self.refuse()
        return symbol

    def describe(self) -> str:
        return "an element's symbol"


class ElementOrIsotope(Element):
    """A chemical symbol, or D or T for hydrogen's isotopes."""

    def parse(self, value: Any) -> str:
        symbol = Text().parse(value).capitalize()
        return symbol if symbol in ISOTOPES else super().parse(value)

    def describe(self) -> str:
        return "an element's symbol, or D or T"


class Name(Text):
    """The name of a functional or a file format. It is put in lower case, and loses libxc's prefix XC_."""

    def parse(self, value: Any) -> str:
        return super().parse(value).lower().removeprefix("xc_")


@dataclass(frozen=True)
class OneOrMore(ValueType):
    """One value of the type `item`, or a list of them."""

    item: ValueType

    def parse(self, value: Any) -> tuple[Any, ...]:
        return tuple(
            self.item.parse(item) for item in (value if isinstance(value, list | tuple) and value else [value])
        )

    def show(self, value: tuple[Any, ...]) -> Any:
        shown = [self.item.show(item) for item in value]
        return shown[0] if len(shown) == 1 else shown

    def describe(self) -> str:
        return f"{self.item.describe()}, or a list of them"


class Summands(OneOrMore):
    """The functionals of a sum: a list, or libxc's names in one text, as in "lda_x + lda_c_pw"."""

    def parse(self, value: Any) -> tuple[Any, ...]:
        return super().parse(re.split(r"[\s+,]+(?=[^\W_]+_)", value.strip()) if isinstance(value, str) else value)


class Composition(ValueType):
    """The ratios of the elements, as a table or a formula.

    They are kept as (element, ratio), in the order of the alphabet.
    """

    def parse(self, value: Any) -> tuple[tuple[str, float], ...]:
        if isinstance(value, str) and re.fullmatch(r"([A-Z][a-z]?[\d.]*)+", value.strip()):
            pairs = [(name, ratio or 1) for name, ratio in re.findall(r"([A-Z][a-z]?)([\d.]*)", value)]
        elif isinstance(value, Mapping):
            pairs = list(value.items())
        else:
            raise self.refuse()
        ratios: dict[str, float] = {}
        for name, ratio in pairs:
            try:
                element = ElementOrIsotope().parse(name)
                ratios[element] = ratios.get(element, 0.0) + Number("non-negative").parse(ratio)
            except ValueError as error:
                raise ValueError(f"{name} = {ratio}: {error}") from None
        if not any(ratios.values()):
            raise self.refuse()
        return tuple(sorted((element, ratio) for element, ratio in ratios.items() if ratio))

    def show(self, value: Any) -> Any:
        return dict(value)

    def describe(self) -> str:
        return 'ratios of elements, as in { C = 1, H = 2 } or "CH2"'
