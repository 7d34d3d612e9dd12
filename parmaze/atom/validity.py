"""The states in which the average atom's pressure may be over 5% off.

The limits below were drawn around such states in FPEOS's tables. `scaling/fpeos.py` counts how many they catch.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from ase.data import atomic_numbers

from parmaze.functionals.term_types import fermi_wave_number
from parmaze.units import EV

# Below this temperature matter has its chemical bonds, unless the free electrons have over this Fermi energy.
_BONDED = 5 * EV
_COMPRESSED = 50 * EV
# Neighbours share their outer electrons up to this temperature.
_WARM = 12 * EV
# Above this Fermi energy pressure ionises an inner shell, unless this fraction of all electrons is free already.
_PRESSURE_IONISED = 75 * EV
_STRIPPED = 0.7
# Above this multiple of the Fermi temperature, neither shared electrons nor pressure ionisation cause a large error.
_DEGENERATE = 1.7
# The electron's mc² is 511 keV. Relativity changes a pressure by about 2% at a fiftieth of that.
_RELATIVISTIC = 10.2e3 * EV


class ElectronDensities(NamedTuple):
    """The mean number density of the free electrons, and that of all electrons."""

    free: float
    total: float

    @classmethod
    def of(cls, counts: Mapping[str, float], ionisations: Mapping[str, float], volume: float) -> "ElectronDensities":
        free = sum(count * ionisations[name] for name, count in counts.items())
        return cls(free / volume, sum(count * atomic_numbers[name] for name, count in counts.items()) / volume)

    @property
    def fermi_energy(self) -> float:
        return fermi_wave_number(self.free) ** 2 / 2


def pressure_caveat(electrons: ElectronDensities, temperature: float) -> str | None:
    """Why the pressure may be off, and what to do. None if it can be trusted."""
    fermi = electrons.fermi_energy
    if temperature < _BONDED and fermi < _COMPRESSED:
        return (
            "this matter has chemical bonds, which the average atom lacks, so its pressure is often over 10% off; "
            f"use a pseudopotential below {_BONDED / EV:g} eV"
        )
    if temperature > _DEGENERATE * fermi:
        return None
    if fermi < _PRESSURE_IONISED and temperature < _WARM:
        error, cause = 10, "neighbouring atoms still share electrons"
    elif fermi >= _PRESSURE_IONISED and electrons.free < _STRIPPED * electrons.total:
        error, cause = 15, "the inner shells of neighbouring atoms overlap"
    else:
        return None
    return (
        f"the average atom's pressure may be off by up to {error}%, since {cause}; "
        "if that matters, check this state against Kohn-Sham DFT"
    )


def pressure_warning(caveat: str, temperature: float) -> str:
    return f"at {temperature / EV:.3g} eV {caveat}"


def validity_warnings(electrons: ElectronDensities, coldest: float, hottest: float) -> Iterator[str]:
    """The temperatures are the extremes of the electrons' during a run."""
    if caveat := pressure_caveat(electrons, coldest):
        yield pressure_warning(caveat, coldest)
    if (energy := max(hottest, electrons.fermi_energy)) > _RELATIVISTIC:
        yield (
            f"electrons of {energy / EV / 1e3:.3g} keV are relativistic, and parmaze's are not; "
            "expect errors of several percent"
        )
