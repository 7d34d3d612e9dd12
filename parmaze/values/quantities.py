"""The types of input value that have a unit, and the spellings of each unit."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from parmaze.units import ANGSTROM, EV, FS, GPA, KELVIN, KG_PER_M3, KM_PER_S, WATT_PER_M3_K
from parmaze.values.types import Number, ValueType

_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)\s*(.*)", re.ASCII | re.DOTALL)


def _unit_key(unit: str) -> str:
    """One spelling for Å, Ångström, a.u., kg/m^3, kg/m³ and their like."""
    plain = unicodedata.normalize("NFKD", unit.replace("⁻", "-")).replace("−", "-").lower()
    return re.sub(r"[\u0300-\u036f\s.^*]", "", plain)


@dataclass(frozen=True, eq=False)
class Quantity(ValueType):
    """A number with a unit, as in "1 fs". It is parsed into atomic units."""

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
                raise ValueError(f"expected {self.describe()}{', with a decimal point' if ',' in value else ''}")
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


class Ramp(NamedTuple):
    """A target that goes linearly from its first value to its last."""

    first: float
    last: float

    @property
    def changes(self) -> bool:
        return self.first != self.last

    def at(self, fraction: float) -> float:
        """The target when this fraction of the stage has passed."""
        return self.first + fraction * (self.last - self.first)


@dataclass(frozen=True)
class Ramped(ValueType):
    """A quantity, or two of them for the ends of a linear ramp."""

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


class Duration(Quantity):
    """A time on the wall clock, in seconds. It may also be written as a batch system does, [days-]hh:mm:ss."""

    def parse(self, value: Any) -> float:
        clock = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", str(value).strip(), re.ASCII)
        if clock is None:
            return super().parse(value)
        return Number().parse(sum(int(n or 0) * s for n, s in zip(clock.groups(), (86400, 3600, 60, 1), strict=True)))

    def describe(self) -> str:
        return super().describe() + ", or [days-]hh:mm:ss"


LENGTH = Quantity(
    {"Å Ang Angstrom Angstroms": ANGSTROM, "bohr au a0": 1.0, "nm": 10 * ANGSTROM, "pm": ANGSTROM / 100}, True
)
TIME = Quantity({"fs": FS, "ps": 1e3 * FS, "ns": 1e6 * FS, "au": 1.0}, True)
TEMPERATURE = Quantity({"K Kelvin": KELVIN, "eV": EV, "keV": 1e3 * EV, "Ha Hartree Eh": 1.0}, True, "non-negative")
ENERGY = Quantity({"Ha Hartree Eh": 1.0, "Ry Rydberg": 0.5, "eV": EV}, usual=15.0)
ENERGY_PER_ATOM = Quantity({"eV": EV, "Ha Hartree Eh": 1.0, "Ry Rydberg": 0.5}, sign="any")
RATE = Quantity({"au": 1.0, "1/fs /fs fs-1": 1 / FS, "1/ps /ps ps-1": 1e-3 / FS}, sign="non-negative", usual=3e-5)
PRESSURE = Quantity(
    {"GPa": GPA, "TPa": 1e3 * GPA, "MPa": GPA / 1e3, "Pa": GPA / 1e9}
    | {"kbar": GPA / 10, "bar": GPA / 1e4, "atm": GPA * 1.01325e-4},
    sign="any",
)
MASS_DENSITY = Quantity({"kg/m3 kgm-3": KG_PER_M3, "g/cm3 gcm-3 g/cc": 1e3 * KG_PER_M3}, usual=2e3 * KG_PER_M3)
NUMBER_DENSITY = Quantity({"1/bohr3 /bohr3 bohr-3 au": 1.0, "1/Å3 /Å3 Å-3 1/Ang3 /Ang3 Ang-3": ANGSTROM**-3})
FORCE = Quantity({"eV/Å eV/Ang eV/Angstrom": EV / ANGSTROM, "Ha/bohr au": 1.0}, True)
SIGNED_FORCE = replace(FORCE, sign="any")
SIGNED_LENGTH = replace(LENGTH, sign="any")
STIFFNESS = Quantity({"eV/Å2 eV/Ang2 eV/Angstrom2": EV / ANGSTROM**2, "Ha/bohr2 au": 1.0}, True)
SPEED = Quantity(
    {"km/s kms-1 nm/ps": KM_PER_S, "m/s ms-1": KM_PER_S / 1e3, "Å/ps Ang/ps": KM_PER_S / 10, "Å/fs": 100 * KM_PER_S},
    usual=3 * KM_PER_S,
)
VELOCITY = replace(SPEED, sign="any")
STRAIN_RATE = Quantity(
    {"1/s /s s-1": 1e-15 / FS, "1/ns /ns ns-1": 1e-6 / FS, "1/ps /ps ps-1": 1e-3 / FS, "1/fs /fs fs-1": 1 / FS},
    sign="any",
    usual=1e-5 / FS,
)
COUPLING = Quantity({"W/m3/K W/m3K W/(m3K) Wm-3K-1": WATT_PER_M3_K}, sign="non-negative")
DURATION = Duration({"s sec seconds": 1.0, "min minutes": 60.0, "h hour hours": 3600.0, "d day days": 86400.0})
BYTES = Quantity({"GiB G": 2.0**30, "MiB M": 2.0**20, "GB": 1e9, "MB": 1e6, "TiB T": 2.0**40, "TB": 1e12})
WAVE_NUMBER = Quantity({"1/bohr /bohr bohr-1 au": 1.0, "1/Å /Å Å-1 1/Ang /Ang Ang-1": 1 / ANGSTROM})
