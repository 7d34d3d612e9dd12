"""What a calculation takes from the records of fitted potentials: its functional, and warnings where it leaves them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from parmaze.functionals.catalogue import KINETIC, XC
from parmaze.input.parse import show_section
from parmaze.input.settings import Settings
from parmaze.potentials.fit_record import NOT_FITTED, FitRecord
from parmaze.potentials.pseudopotential import Potentials
from parmaze.setup.system import System
from parmaze.units import ANGSTROM, KELVIN
from parmaze.values.text import toml_value

# A run may leave the frames' range by these factors without a warning: in density, and when colder or hotter.
_DENSER = 1.05
_COLDER = 2.0
_HOTTER = 1.5
# The functionals that keep a minimum beside vacuum, whatever the potential.
_FOR_VACUUM = ("ext-wt", "lkt")
# The keys of [functional] that may differ from the fit's. The kernel's two forms agree in a large cell.
_FREE_KEYS = ("kernel", "temperature", "shell_correction")
_ADVICE = "`parmaze compare` measures its error there, and `parmaze fit` can widen its range"


class OutOfRange(NamedTuple):
    """A warning that a calculation has left a potential's range of density or of temperature."""

    fitted_range: str
    """The words that name the range, with which the text begins."""
    text: str


def records_of(potentials: Potentials) -> dict[str, FitRecord]:
    return {name: potential.fit for name, potential in potentials.items() if potential.fit}


def functional_keys(settings: Settings) -> dict[str, Any]:
    """Its [functional] as an input has it, with one spelling for each choice."""
    xc = next((name for name, parts in XC.items() if set(parts) == set(settings.functional.xc)), None)
    functional = replace(settings.functional, kinetic=settings.kinetic, xc=(xc,) if xc else settings.functional.xc)
    kinetic = KINETIC.get(settings.kinetic[0])
    defaults = {own.name: own.default for own in kinetic.parameters} | {"vw_weight": 1.0} if kinetic else {}
    return {key: value for key, value in show_section(functional).items() if value != defaults.get(key)}


def fitted_kinetic(settings: Settings, system: System, potentials: Potentials) -> tuple[str, ...] | None:
    """The functional that the most abundant fitted element was fitted with, or the nearest that bears vacuum.

    It is None if there is none, or if that has no form for hot electrons.
    """
    if not (records := records_of(potentials)):
        return None
    name = str(records[max(records, key=system.counts.__getitem__)].functional.get("kinetic"))
    if name not in KINETIC or (any(settings.electron_temperatures) and not KINETIC[name].hot):
        return None
    return (name if name in _FOR_VACUUM or not system.vacuum else _FOR_VACUUM[0],)


def fitted_kernel(settings: Settings, potentials: Potentials) -> str | None:
    """The form of the kernel with which a potential was fitted for this functional."""
    keys = (record.functional for record in records_of(potentials).values())
    return next((own.get("kernel") for own in keys if (own.get("kinetic"),) == settings.kinetic), None)


def functional_warnings(settings: Settings, system: System, potentials: Potentials) -> Iterator[str]:
    """For potentials that were fitted with another functional, or that their fit did not trust."""
    used = functional_keys(settings)
    for element, record in records_of(potentials).items():
        keys = [key for key in {**record.functional, **used} if key not in _FREE_KEYS]
        if different := [key for key in keys if record.functional.get(key) != used.get(key)]:
            theirs, ours = (
                " and ".join(
                    f"functional.{key} = {toml_value(own[key])}" if key in own else f"no functional.{key}"
                    for key in different
                )
                for own in (record.functional, used)
            )
            forced = system.vacuum and record.functional.get("kinetic") not in _FOR_VACUUM
            cure = "use the fit's functional, or fit again with this one"
            if forced:
                cure = "vacuum needs another functional; the manual's page Elements gives the errors, or fit again"
            elif len(potentials) > 1:
                cure = "if the other elements need this functional, fit the mixture with it"
            yield (
                f"{element}'s potential was fitted with {theirs}, and this calculation has {ours}, so its errors may "
                f"be larger, above all in the pressure; {cure}"
            )
        if record.doubt:
            yield f"{element}'s fitted potential is not to be trusted: {record.doubt}"


def density_warnings(potentials: Potentials, system: System, volume: float) -> Iterator[OutOfRange]:
    """Warns of each potential whose range this volume leaves. The electrons' density counts, so it serves alloys."""
    electrons = sum(potentials[name].valence * count for name, count in system.counts.items())
    density = electrons / (volume * system.filled) * ANGSTROM**3
    for element, record in records_of(potentials).items() if not system.vacuum else ():
        low, high = record.electrons_per_A3
        if not low / _DENSER <= density <= high * _DENSER:
            off = f"{1 - density / low:.0%} lower" if density < low else f"{density / high - 1:.0%} higher"
            # A mixture's mass density says nothing of how dense the electrons are.
            mixed = len(system.counts) > 1
            ends = " to ".join(dict.fromkeys(f"{end:.4g}" for end in ((low, high) if mixed else record.density_g_cm3)))
            fitted = f"{element}'s potential was fitted at densities of {ends} {'electrons/Å³' if mixed else 'g/cm³'}"
            yield OutOfRange(fitted, f"{fitted}, and the electrons' density is {off} here; {_ADVICE}")


def temperature_warnings(potentials: Potentials, temperature: float) -> Iterator[OutOfRange]:
    """Warns of each potential that was fitted far from this k_B T of the ions."""
    for element, record in records_of(potentials).items():
        low, high = record.temperature_K
        if not low / _COLDER <= temperature / KELVIN <= high * _HOTTER:
            fitted = f"{element}'s potential was fitted at temperatures of {low:.0f} to {high:.0f} K"
            yield OutOfRange(fitted, f"{fitted}, and this run has {temperature / KELVIN:.0f} K; {_ADVICE}")


def run_warnings(settings: Settings, potentials: Potentials) -> Iterator[str]:
    """For the stages' thermostats, and for a pressure that was not fitted."""
    targets = [end for stage in settings.schedule for end in stage.thermostat or ()]
    yield from dict(pair for target in sorted(targets) for pair in temperature_warnings(potentials, target)).values()
    yield from pressure_warnings(potentials) if settings.needs_stress else ()


def pressure_warnings(potentials: Potentials) -> Iterator[str]:
    for element in (name for name, record in records_of(potentials).items() if record.pressure == NOT_FITTED):
        yield (
            f"the pressure of {element}'s potential was not fitted, and may be off by many GPa; fit it again with "
            "stresses, or with fit.density"
        )
