"""Warnings of settings that are valid, and would still spoil the physics."""

import math
from collections.abc import Iterator

import numpy as np
from ase.data import atomic_numbers

from parmaze.functionals.advice import element_warning
from parmaze.functionals.catalogue import KINETIC
from parmaze.functionals.libxc import is_thermal
from parmaze.input.settings import Settings
from parmaze.input.timetable import Timetable
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.strain import barostat_axes
from parmaze.levels.given import Given
from parmaze.levels.measurements import Measurements
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.setup.choose_functional import uses_gga
from parmaze.setup.choose_model import given_of
from parmaze.setup.fitted import density_warnings, run_warnings
from parmaze.setup.system import System
from parmaze.solvers.model import Model
from parmaze.units import AMU, ANGSTROM, EV, FS, KELVIN

# Of the Wigner-Seitz radius: what the lightest atom's thermal speed may cover in a step, and what is advised.
_LONGEST_FLIGHT, _GOOD_FLIGHT = 0.07, 0.03
# Cores overlap if they reach beyond this fraction of that radius.
_LARGEST_CORE = 0.8
# In the time scale of `levels/measurements.py`, which is 1/ω for Einstein's frequency ω. The highest frequencies
# are about 1.7 times that.
_RESONANT = 0.9
# Electron counts at which a principal shell begins to fill.
_SHELLS = (0, 2, 10, 28, 46, 78)


def core_radius(potential: Pseudopotential) -> float:
    """The radius beyond which the potential is within a fifth of the Coulomb one."""
    q, r = np.arange(0.025, min(potential.largest_q, 30.0), 0.05), np.arange(0.05, 6, 0.05)
    smoothed = potential.short_range(q) * np.sinc(q / q[-1])
    excess = np.sin(np.outer(r, q)) @ (q * smoothed) * 0.05 / (2 * math.pi**2)  # r V + Z
    return float(r[np.abs(excess) > 0.2 * potential.valence].max(initial=0))


def _core_level(element: str, valence: float) -> float:
    """A hydrogen-like estimate of the binding of the outermost frozen shell."""
    shell = int(np.searchsorted(_SHELLS, atomic_numbers[element] - valence))
    return (valence + 1) ** 2 / (2 * shell**2) if shell else math.inf


def ionisation_warning(element: str, potential: Pseudopotential, temperature: float) -> str | None:
    if temperature <= (level := _core_level(element, potential.valence)) / 6:
        return None
    return (
        f"electrons at {temperature / EV:.3g} eV begin to ionise the core that {element}'s potential freezes, "
        f"which is bound by roughly {level / EV:.0f} eV; use a potential with more valence electrons"
    )


def _of_potentials(settings: Settings, system: System, model: Model) -> Iterator[str]:
    used, hottest = "gga" if uses_gga(settings) else "lda", max(settings.electron_temperatures)
    for element, potential in model.pseudopotentials.items():
        if element in settings.average_atoms:
            continue
        if potential.made_for not in (None, used) and not potential.fit:
            kind, name = ("a GGA", "pbe") if used == "lda" else ("the LDA", "lda")
            yield (
                f"{element}'s potential {potential.source} was made for {kind}, and functional.xc is "
                f'{" + ".join(settings.functional.xc)}; use functional.xc = "{name}", or a potential that matches'
            )
        if (radius := core_radius(potential)) > _LARGEST_CORE * system.radius:
            yield (
                f"at this density {element}'s cores overlap: their radius is {radius / ANGSTROM:.2f} Å, "
                f"over {_LARGEST_CORE:.0%} of an atom's {system.radius / ANGSTROM:.2f} Å; use a harder potential"
            )
        yield from filter(None, [ionisation_warning(element, potential, hottest)])
    yield from (text for _, text in density_warnings(model.pseudopotentials, system, system.volume))


def _half_missing(xc: tuple[str, ...]) -> str | None:
    """A warning for exchange without correlation, or the reverse. Dirac's exchange alone is a model
    in its own right.
    """
    parts = {name.split("_")[1] if "_" in name else "xc" for name in xc}
    if parts not in ({"x"}, {"c"}) or xc == ("lda_x",):
        return None
    return (
        f"functional.xc = {' + '.join(xc)} has no {'correlation' if parts == {'x'} else 'exchange'}; "
        'name both, as in ["gga_x_pbe", "gga_c_pbe"]'
    )


def _of_functional(settings: Settings, system: System, model: Model) -> Iterator[str | None]:
    hot = any(settings.electron_temperatures)
    yield element_warning(settings.functional.kinetic and settings.kinetic[0], system.counts, system.vacuum, hot)
    if settings.kinetic[0] in KINETIC:
        yield KINETIC[settings.kinetic[0]].warning(given_of(settings, system, model.pseudopotentials))
    yield _half_missing(settings.functional.xc)
    if system.vacuum and settings.functional.hc_gradient == "density":
        yield "functional.hc_gradient is not applied: with vacuum the gradient is always that of √n; remove it"
    for name in settings.functional.xc if not settings.hot_electrons else ():
        if is_thermal(name):
            yield f"{name} depends on the electrons' temperature, and runs at 0 K; set functional.temperature"


def model_warnings(settings: Settings, system: System, model: Model) -> list[str]:
    return [
        text for text in (*_of_functional(settings, system, model), *_of_potentials(settings, system, model)) if text
    ]


def dynamics_warnings(given: Given, system: System, model: Model) -> Iterator[str]:
    settings = given.settings
    kinetic = KINETIC.get(settings.kinetic[0])
    if kinetic and (text := kinetic.dynamics_warning(given_of(settings, system, model.pseudopotentials))):
        yield text
    yield from run_warnings(settings, model.pseudopotentials)
    for label, stage in zip(settings.labels, settings.schedule, strict=True):
        axis = "xyz"[system.slabs[0]] if system.slabs and "pressure" in ENSEMBLES[stage.ensemble].needs else None
        if axis and axis in barostat_axes(stage.cell, stage.velocity_gradient):
            yield (
                f"the barostat of {label} moves {axis} too, where the cell has vacuum; a free liquid film needs a "
                f'fixed cell, and a solid one {label}.cell = "{"xyz".replace(axis, "")}"'
            )
    temperatures = [max(ramp) for ramp in settings.ion_ramps(given.first_temperature)]
    causes = [f"{temperature / KELVIN:.3g} K" for temperature in temperatures]
    for index, (stage, drive) in enumerate(zip(settings.schedule, given.drives, strict=True)):
        if given.temperature_of_fastest(index) > temperatures[index]:
            temperatures[index] = given.temperature_of_fastest(index)
            atom = "a driven atom" if stage.driving_speed else "the structure's atom"
            causes[index] = f"{atom} of {drive.fastest / EV:.3g} eV"
    for label, stage, temperature, cause in zip(settings.labels, settings.schedule, temperatures, causes, strict=True):
        if stage.timestep == "auto" or stage.substeps != 1:
            continue
        flight = math.sqrt(3 * temperature / (system.lightest * AMU)) * stage.timestep / system.radius
        if flight > _LONGEST_FLIGHT:
            yield (
                f"{label}.timestep is too long for {cause}: in a step an atom covers over {flight:.0%} "
                f"of its Wigner-Seitz radius; use {stage.timestep * _GOOD_FLIGHT / flight / FS:.1g} fs"
            )


def resonance_warnings(given: Given, measured: Measurements, timetable: Timetable) -> Iterator[str]:
    """Solves that come at a quarter of the period of the fastest vibrations pump energy into those."""
    settings, hottest = given.settings, max(measured.temperatures.highest, given.temperature_of_fastest(0))
    longest = _RESONANT * measured.motion.time_scale(hottest, measured.radius, given.mass)
    for label, asked, stage in zip(settings.labels, settings.schedule, timetable.stages, strict=True):
        if asked.timestep != "auto" and stage.substeps > 1 and stage.timestep > longest:
            yield (
                f"{label}.timestep is too long even with substeps, since it resonates with the atoms' motion; "
                f'use "auto", or at most {0.75 * longest / FS:.2g} fs'
            )
