"""The matter before a shock, for each variant of a scan: at hugoniot.density and 300 K, in that variant's own model.

Its energy is the input's, or that of average atoms, or that of one more run.
"""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields, replace
from typing import NamedTuple, TypeVar

from ase.formula import Formula
from mpi4py import MPI

from parmaze.atom.cold_solid import ROOM_TEMPERATURE, bond_uncertainty, cold_energy
from parmaze.errors import InputError, RunError
from parmaze.input.schema import Dynamics, Hugoniot, state_variable
from parmaze.input.settings import Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.parallel.communicator import Communicator
from parmaze.scans.folders import Folders
from parmaze.scans.hugoniot import Start
from parmaze.scans.outcome import outcome_of
from parmaze.scans.state import Row, ScanState, deciding_stage
from parmaze.setup.average_atoms import terms_of_lone_atoms
from parmaze.setup.plan import make_survey
from parmaze.units import ANGSTROM, EV, GPA, KG_PER_M3
from parmaze.values.isotopes import element_of
from parmaze.values.quantities import MASS_DENSITY, TEMPERATURE, Ramp

_Dynamics = TypeVar("_Dynamics", bound=Dynamics)
_ROOM = Ramp(ROOM_TEMPERATURE, ROOM_TEMPERATURE)
_GRAM_PER_CM3 = 1e3 * KG_PER_M3


class Unshocked(NamedTuple):
    """One variant's matter before the shock, as it is planned. The numbers are those of [hugoniot], in atomic units."""

    variant: dict[str, str]
    settings: Settings
    """The variant's own, at that density and 300 K."""
    density: float
    energy: float | None
    pressure: float | None
    run: ScanState | None = None

    @property
    def source(self) -> str:
        """Where its energy comes from."""
        return "a run" if self.run else "average atoms" if self.energy is None else "hugoniot.energy"


def _cold_stage(stage: _Dynamics) -> _Dynamics:
    """The stage in a fixed cell, with a thermostat at 300 K. Electrons that had a temperature follow the ions."""
    needs = ENSEMBLES[stage.ensemble].needs
    ensemble = stage.ensemble if "temperature" in needs and "pressure" not in needs else "csvr"
    electrons = stage.electron_temperature
    if isinstance(electrons, Ramp) and any(electrons):
        electrons = "ions"
    return replace(stage, ensemble=ensemble, temperature=_ROOM, pressure=None, electron_temperature=electrons)


def _cold_settings(settings: Settings, density: float) -> Settings:
    """The same model, at this density and with ions and electrons at 300 K in every stage."""
    stages, electrons = tuple(map(_cold_stage, settings.stages)), settings.functional.temperature
    common = _cold_stage(settings.dynamics)
    return replace(
        settings,
        system=replace(settings.system, density=density, lattice_constant=None),
        functional=replace(settings.functional, temperature=electrons and "ions"),
        dynamics=replace(common, ensemble=settings.dynamics.ensemble) if stages else common,
        stages=stages,
        given=tuple(key for key in settings.given if not key.startswith(("dynamics.", "stages."))),
    )


def _cold_run(matter: Unshocked, states: Sequence[ScanState], folders: Folders) -> ScanState:
    """The run takes the functional of the hottest state.

    Left to itself it could get another, since a level goes by the temperature, and a barostat may smooth the kernel.
    """
    settings, at_rest, alone = matter.settings, False, Communicator(MPI.COMM_SELF)
    with suppress(InputError, MemoryError):  # The run itself reports these.
        if settings.accuracy.level or settings.system.structure or any(map(_has_barostat, states)):
            survey = make_survey(alone, settings)
            at_rest = survey.system.facts.velocities_K is not None
            hottest = max((state.settings for state in states if state.settings), key=lambda own: own.hottest_ions)
            chosen = replace(make_survey(alone, hottest).functional, temperature=settings.functional.temperature)
            settings = settings if chosen == survey.functional else replace(settings, functional=chosen)
    # The values of which the run still has something, for its name.
    values = {key: states[0].values[key] for key in matter.variant if not state_variable(key)}
    values |= {
        "system.density": MASS_DENSITY.show(matter.density),
        "dynamics.temperature": TEMPERATURE.show(ROOM_TEMPERATURE),
    }
    return folders.place(values, settings, at_rest)._replace(before_shock=True)


def _has_barostat(state: ScanState) -> bool:
    return state.settings is not None and deciding_stage(state.settings, "pressure") is not None


def _for_each_variant(shock: Hugoniot, key: str, variants: Sequence[dict[str, str]]) -> list[float | None]:
    values = [None if value == "auto" else value for value in getattr(shock, key) or [None]]
    if len(values) not in (1, len(variants)):
        names = "; ".join(", ".join(variant.values()) for variant in variants)
        raise InputError(
            f"hugoniot.{key} has {len(values)} values; give one"
            + (f", or one for each of these {len(variants)} variants: {names}" if variants[1:] else "")
        )
    return values * (len(variants) // len(values))


def plan_unshocked(
    states: Sequence[Sequence[ScanState]], settings: Sequence[Settings], folders: Folders
) -> list[Unshocked]:
    """`states` has those of each variant, and `settings` has the input of one of them. It writes nothing."""
    shock, variants = settings[0].hugoniot, [own[0].variant for own in states]
    if shock.density is None:
        if shock != Hugoniot():
            raise InputError("[hugoniot] needs hugoniot.density, which is that before the shock")
        return []
    given = {f.name: _for_each_variant(shock, f.name, variants) for f in fields(shock)}
    planned = []
    for index, own in enumerate(states):
        density, energy, pressure = (given[key][index] for key in ("density", "energy", "pressure"))
        assert density is not None
        matter = Unshocked(variants[index], _cold_settings(settings[index], density), density, energy, pressure)
        if energy is None and not matter.settings.average_atoms:
            matter = matter._replace(run=_cold_run(matter, own, folders))
        planned.append(matter)
    return planned


def _elements(row: Row) -> Counter[str]:
    return Counter(map(element_of, Formula(row["formula"])))


def missing_bonds(matter: Unshocked, row: Row) -> float:
    """The energy of the bonds that it may lack, in eV per atom. `row` is one of its variant."""
    return 0.0 if matter.energy is not None else bond_uncertainty(_elements(row), matter.run is not None) / EV


def _of_average_atoms(matter: Unshocked, row: Row) -> float:
    """The energy per atom, in eV."""
    settings, counts = matter.settings, _elements(row)
    terms_at = terms_of_lone_atoms(settings)
    volume = row["volume_A3_per_atom"] * ANGSTROM**3 * row["density_g_cm3"] * _GRAM_PER_CM3 / matter.density
    try:
        energy = cold_energy(
            counts, volume * counts.total(), terms_at, settings.functional.shell_correction is not False
        )
    except RunError as error:
        raise RunError(f"there is no cold average atom before the shock, since {error}; give hugoniot.energy") from None
    return energy / EV


def start_of(matter: Unshocked, row: Row) -> Start:
    """Its numbers, given one `row` of its variant. A RunError says why they are not known."""
    density, pressure = matter.density / _GRAM_PER_CM3, (matter.pressure or 0.0) / GPA
    if matter.energy is not None:
        return Start(density, matter.energy / EV, pressure)
    if matter.run is None:
        return Start(density, _of_average_atoms(matter, row), pressure, missing_bonds(matter, row))
    if not (cold := outcome_of(matter.run).get("row")):
        raise RunError("the run before the shock has no result")
    pressure = cold["pressure_GPa"] if matter.pressure is None else pressure
    error = math.hypot(cold["energy_eV_per_atom_error"] or 0.0, missing_bonds(matter, row))
    return Start(density, cold["energy_eV_per_atom"], pressure, error)
