"""The kinds of value that an input key can take.

`parse` gives the value in atomic units, or raises ValueError with the reason. `show` gives something
that `parse` takes back.
"""

import math
import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from ase.data import chemical_symbols

from parmaze.text import plain_exponents
from parmaze.units import ANGSTROM, EV, FS, GPA, KELVIN, KG_PER_M3
from parmaze.vocabulary import nearest

_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)\s*(.*)", re.ASCII | re.DOTALL)


class Kind(ABC):
    @abstractmethod
    def parse(self, value: Any) -> Any: ...

    @abstractmethod
    def describe(self) -> str: ...

    def show(self, value: Any) -> Any:
        return list(value) if isinstance(value, tuple) else value

    def refuse(self) -> ValueError:
        return ValueError(f"expected {self.describe()}")


@dataclass(frozen=True)
class Number(Kind):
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
class Whole(Kind):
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
        return ", ".join(f'"{word}"' for word in self.words) + " or " * bool(self.words) + f"a whole number {span}"


class Triple(Whole):
    def parse(self, value: Any) -> Any:
        items = [value] * 3 if isinstance(value, Real) else value
        if isinstance(items, str | Mapping) or not isinstance(items, Iterable) or len(list(items)) != 3:
            raise self.refuse()
        return tuple(Whole.parse(self, item) for item in items)

    def describe(self) -> str:
        return super().describe().replace("a whole number", "three whole numbers")


def _unit_key(unit: str) -> str:
    """One spelling for Å, Ångström, a.u., kg/m^3, kg/m³ and their like."""
    plain = unicodedata.normalize("NFKD", unit.replace("⁻", "-")).replace("−", "-").lower()
    return re.sub(r"[\u0300-\u036f\s.^*]", "", plain)


@dataclass(frozen=True, eq=False)
class Quantity(Kind):
    units: Mapping[str, float]
    """Spellings, separated by spaces, and their size. The first is the one shown."""
    bare: bool = False
    """Whether a number alone is in that first unit."""
    sign: str = "positive"
    usual: float | None = None
    """A usual size, by which the unit of a bare number is guessed for the message that asks for it."""

    @property
    def _names(self) -> list[str]:
        return [spellings.split()[0] for spellings in self.units]

    def parse(self, value: Any) -> float:
        number, unit = value, ""
        if isinstance(value, str):
            match = _NUMBER_AND_UNIT.fullmatch(value.strip())
            if match is None or match[2][:1] == ",":
                raise ValueError(f"expected {self.describe()}" + ", with a decimal point" * ("," in value))
            number, unit = match.groups()
        number = Number(self.sign).parse(number)
        if not unit and not self.bare and number != 0:
            misses = [
                abs(math.log(abs(number) * size / self.usual)) if self.usual else 0 for size in self.units.values()
            ]
            likely = self._names[misses.index(min(misses))]
            raise ValueError(f'it needs a unit, as in "{number:g} {likely}"; use one of {", ".join(self._names)}')
        for spellings, size in self.units.items():
            if not unit or _unit_key(unit) in map(_unit_key, spellings.split()):
                return number * size
        raise ValueError(f"unknown unit '{unit}'; use one of {', '.join(self._names)}")

    def show(self, value: float) -> str:
        return f"{value / next(iter(self.units.values())):.15g} {self._names[0]}"

    def describe(self) -> str:
        return f"a number in {', '.join(self._names)}" + (f" (alone: {self._names[0]})" if self.bare else "")


@dataclass(frozen=True)
class WordOr(Kind):
    word: str
    other: Kind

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


class Ramp(NamedTuple):
    """A target that goes linearly from its first value to its last."""

    first: float
    last: float

    def at(self, share: float) -> float:
        return self.first + share * (self.last - self.first)


@dataclass(frozen=True)
class Ramped(Kind):
    quantity: Quantity

    def parse(self, value: Any) -> Ramp:
        values = value if isinstance(value, list | tuple) else [value]
        if len(values) not in (1, 2):
            raise self.refuse()
        return Ramp(self.quantity.parse(values[0]), self.quantity.parse(values[-1]))

    def show(self, value: Ramp) -> Any:
        return self.quantity.show(value.first) if value.first == value.last else [self.quantity.show(v) for v in value]

    def describe(self) -> str:
        return f"{self.quantity.describe()}, or two for a ramp"


class Region(Kind):
    """Ranges of fractional coordinates, as (axis, from, to)."""

    def parse(self, value: Any) -> tuple[tuple[str, float, float], ...]:
        if not isinstance(value, Mapping):
            raise self.refuse()
        ranges = []
        for axis, ends in sorted(((str(axis).lower(), ends) for axis, ends in value.items()), key=lambda item: item[0]):
            if axis not in ("x", "y", "z") or not isinstance(ends, list | tuple) or len(ends) != 2:
                raise self.refuse()
            low, high = (Number("any").parse(end) for end in ends)
            if not -1 <= low < high <= min(low + 1, 2):
                raise self.refuse()
            ranges.append((axis, low, high))
        return tuple(ranges)

    def show(self, value: tuple[tuple[str, float, float], ...]) -> Any:
        return {axis: [low, high] for axis, low, high in value}

    def describe(self) -> str:
        return "rising ranges of fractional coordinates, as in { z = [0.0, 0.5] }"


class Duration(Quantity):
    """Seconds on the clock."""

    def parse(self, value: Any) -> float:
        clock = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(value).strip(), re.ASCII)
        if clock is None:
            return super().parse(value)
        return Number().parse(sum(int(n or 0) * s for n, s in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)))

    def describe(self) -> str:
        return super().describe() + ", or [days-]hh:mm:ss"


@dataclass(frozen=True)
class Choice(Kind):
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


class Flag(Kind):
    def parse(self, value: Any) -> bool:
        if str(value).lower() not in ("true", "false"):
            raise self.refuse()
        return str(value).lower() == "true"

    def describe(self) -> str:
        return "true or false"


class Text(Kind):
    def parse(self, value: Any) -> Any:
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise self.refuse()
        return value.strip()

    def describe(self) -> str:
        return "a name"


class Location(Text):
    def parse(self, value: Any) -> Path:
        return Path(super().parse(str(value) if isinstance(value, Path | int) else value))

    def show(self, value: Path) -> str:
        return str(value)

    def describe(self) -> str:
        return "a path"


class Element(Text):
    def parse(self, value: Any) -> str:
        symbol = super().parse(value).capitalize()
        if symbol not in chemical_symbols[1:]:
            raise self.refuse()
        return symbol

    def describe(self) -> str:
        return "an element's symbol"


class Name(Text):
    def parse(self, value: Any) -> str:
        return super().parse(value).lower().removeprefix("xc_")


@dataclass(frozen=True)
class OneOrMore(Kind):
    item: Kind

    def parse(self, value: Any) -> tuple[Any, ...]:
        return tuple(
            self.item.parse(item) for item in (value if isinstance(value, list | tuple) and value else [value])
        )

    def show(self, value: tuple[Any, ...]) -> Any:
        return value[0] if len(value) == 1 else list(value)

    def describe(self) -> str:
        return f"{self.item.describe()}, or a list of them"


LENGTH = Quantity(
    {"Å Ang Angstrom Angstroms": ANGSTROM, "bohr au a0": 1.0, "nm": 10 * ANGSTROM, "pm": ANGSTROM / 100}, True
)
TIME = Quantity({"fs": FS, "ps": 1e3 * FS, "au": 1.0}, True)
TEMPERATURE = Quantity({"K Kelvin": KELVIN, "eV": EV, "Ha Hartree Eh": 1.0}, True, "non-negative")
ENERGY = Quantity({"Ha Hartree Eh": 1.0, "Ry Rydberg": 0.5, "eV": EV}, usual=15.0)
RATE = Quantity({"au": 1.0, "1/fs /fs fs-1": 1 / FS, "1/ps /ps ps-1": 1e-3 / FS}, sign="non-negative", usual=3e-5)
PRESSURE = Quantity(
    {"GPa": GPA, "MPa": GPA / 1e3, "Pa": GPA / 1e9, "kbar": GPA / 10, "bar": GPA / 1e4, "atm": GPA * 1.01325e-4},
    sign="any",
)
MASS_DENSITY = Quantity({"kg/m3 kgm-3": KG_PER_M3, "g/cm3 gcm-3 g/cc": 1e3 * KG_PER_M3}, usual=2e3 * KG_PER_M3)
NUMBER_DENSITY = Quantity({"1/bohr3 /bohr3 bohr-3 au": 1.0, "1/Å3 /Å3 Å-3 1/Ang3 /Ang3 Ang-3": ANGSTROM**-3})
FORCE = Quantity({"eV/Å eV/Ang eV/Angstrom": EV / ANGSTROM, "Ha/bohr au": 1.0}, True)
DURATION = Duration({"s sec seconds": 1.0, "min minutes": 60.0, "h hour hours": 3600.0, "d day days": 86400.0})
BYTES = Quantity({"GiB G": 2.0**30, "MiB M": 2.0**20, "GB": 1e9, "MB": 1e6, "TiB T": 2.0**40, "TB": 1e12})
WAVE_NUMBER = Quantity({"1/bohr /bohr bohr-1 au": 1.0, "1/Å /Å Å-1 1/Ang /Ang Ang-1": 1 / ANGSTROM})
