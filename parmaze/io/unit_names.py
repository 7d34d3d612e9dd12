"""The units that other programs declare in their files, such as kilocalorie/mole/angstrom or eV/Ang^3."""

import math
import re
import unicodedata
from typing import NamedTuple

from ase import units


class Dimension(NamedTuple):
    """A kind of quantity, with its powers of energy, length and time."""

    name: str
    powers: tuple[int, int, int]


ENERGY = Dimension("energy", (1, 0, 0))
LENGTH = Dimension("length", (0, 1, 0))
TIME = Dimension("time", (0, 0, 1))
FORCE = Dimension("force", (1, -1, 0))
STRESS = Dimension("stress", (1, -3, 0))
VELOCITY = Dimension("velocity", (0, 1, -1))
MASS = Dimension("mass", (1, -2, 2))
ANGLE = Dimension("angle", (0, 0, 0))

# The sizes in ASE's units, by their spellings in lower case.
_SIZES: dict[Dimension, dict[str, float]] = {
    ENERGY: {
        "ev electronvolt": 1.0,
        "mev": 1e-3,
        "ha hartree eh": units.Hartree,
        "ry ryd rydberg": units.Rydberg,
        "kcal kilocalorie": units.kcal,
        "kj kilojoule": units.kJ,
        "j joule": units.J,
    },
    LENGTH: {
        "a aa ang angs angstrom": 1.0,
        "bohr": units.Bohr,
        "pm picometer picometre": 1e-2,
        "nm nanometer nanometre": 10.0,
        "um micrometer micrometre": 1e4,
        "cm centimeter centimetre": 1e8,
        "m meter metre": 1e10,
    },
    TIME: {
        "fs femtosecond": units.fs,
        "ps picosecond": 1e3 * units.fs,
        "ns nanosecond": 1e6 * units.fs,
        "us microsecond": 1e9 * units.fs,
        "s second": units.s,
    },
    FORCE: {"n newton": units.J / units.m, "dyne": 1e-5 * units.J / units.m},
    STRESS: {
        "gpa": units.GPa,
        "mpa": 1e6 * units.Pascal,
        "kpa": 1e3 * units.Pascal,
        "pa pascal": units.Pascal,
        "kbar kb": 1e3 * units.bar,
        "bar": units.bar,
        "atm": 101325 * units.Pascal,
    },
    MASS: {
        "u amu da dalton": 1.0,
        "kg kilogram": units.kg,
        "g gram": 1e-3 * units.kg,
        "picogram": 1e-15 * units.kg,
        "attogram": 1e-21 * units.kg,
    },
    ANGLE: {"deg degree": math.pi / 180, "rad radian": 1.0},
    Dimension("amount", (0, 0, 0)): {"mol mole": units.mol},
}
_UNITS = {
    name: (size, dimension.powers)
    for dimension, sizes in _SIZES.items()
    for names, size in sizes.items()
    for name in names.split()
}
_FACTOR = re.compile(r" ?(/?) ?([a-z]+) ?(-?\d)?")


def _plain(unit: str) -> str:
    """One spelling, with factors that are parted by a space or a slash."""
    text = unicodedata.normalize("NFKD", unit).lower().replace("−", "-").replace("μ", "u")
    text = re.sub(r"[\u0300-\u036f^.()]|\*\*", "", text)
    text = re.sub(r"[\s_*·]+", " ", text).replace(" per ", "/").strip()
    return re.sub(r"\b(kcal|kj) mol\b(?!-)", r"\1/mol", text)


def size_of(unit: str, dimension: Dimension) -> float | None:
    """The size of a unit in ASE's units, or None if it is no known unit of this dimension."""
    text = _plain(unit)
    if text in ("au", "atomic", "atomic unit", "atomic units"):
        return math.prod(map(pow, (units.Hartree, units.Bohr, units.AUT), dimension.powers))
    text = re.sub(r"^au(?=/)", "hartree", text)
    if not text or _FACTOR.sub("", text):
        return None
    size, powers = 1.0, [0, 0, 0]
    for slash, name, exponent in _FACTOR.findall(text):
        if (known := _UNITS.get(name) or _UNITS.get(name.removesuffix("s") if len(name) > 3 else name)) is None:
            return None
        power = int(exponent or 1) * (-1 if slash else 1)
        size *= known[0] ** power
        powers = [total + power * own for total, own in zip(powers, known[1], strict=True)]
    return size if tuple(powers) == dimension.powers else None


def declared_size(unit: str, dimension: Dimension, what: str) -> float:
    """The size of the unit that a file declares for `what`. One that is unknown is a ValueError."""
    if (size := size_of(unit, dimension)) is None:
        raise ValueError(f"it gives {what} in '{unit[:40]}', which is no unit of {dimension.name} that parmaze knows")
    return size


def declared_units(values: dict[str, object]) -> dict[str, str]:
    """The units that keys such as energy-unit=hartree declare, by the name before that ending in lower case."""
    matches = ((re.fullmatch(r"(.+?)[-_.]?units?|units?[-_.](.+)", key.lower()), key) for key in values)
    return {match[1] or match[2]: str(values[key]) for match, key in matches if match}
