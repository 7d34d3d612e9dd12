"""The Hugoniots of a scan: for each variant its state before the shock, its points, and those that were not found."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from ase.formula import Formula

from parmaze.atom.cold_solid import ROOM_TEMPERATURE
from parmaze.errors import RunError
from parmaze.scans.hugoniot import Start, gaps, hugoniot
from parmaze.scans.labels import name_of
from parmaze.scans.outcome import outcome_of
from parmaze.scans.state import Row
from parmaze.scans.table import grouped
from parmaze.scans.unshocked import Unshocked, missing_bonds, start_of
from parmaze.units import KELVIN
from parmaze.values.isotopes import element_of

# The compression less 1 is uncertain by the fraction that E − E₀ is. Where the bonds that the start lacks exceed the
# first fraction of E − E₀ a point gets a warning, and beyond the second it is not given.
_ROUGH = 0.03
_UNKNOWN = 0.1
_ASK = "give hugoniot.energy, on the scale of the table's energies, and gather the scan again with --resume"


class Shock(NamedTuple):
    """One variant's Hugoniot. Its rows are those of the JSON object, and each names the variant."""

    start: Start | None
    before: Row
    """The state before the shock."""
    points: list[Row]
    missing: list[Row]
    """The temperature or the density of each point that was not found, with its `reason`."""
    warnings: list[str]


def _before(matter: Unshocked, start: Start) -> Row:
    cold = outcome_of(matter.run)["row"] if matter.run else {}
    return {
        "density_g_cm3": start.density,
        "temperature_K": None if matter.energy is not None else round(ROOM_TEMPERATURE / KELVIN),
        "pressure_GPa": start.pressure,
        "pressure_GPa_error": cold.get("pressure_GPa_error") if matter.pressure is None else None,
        "energy_eV_per_atom": start.energy,
        "energy_eV_per_atom_error": start.energy_error,
        "source": matter.source,
        "folder": matter.run and matter.run.folder.name,
        "phase": cold.get("phase"),
        "warnings": cold.get("warnings", []),
    }


def _solved(rows: list[Row], start: Start, bonds: float) -> tuple[list[Row], list[Row], list[str]]:
    """The points, those that are missing, and the warnings. `bonds` is the energy that the start may lack, in eV."""

    def doubt(state: Row) -> float:
        return bonds / max(state["energy_eV_per_atom"] - start.energy, 1e-9)

    lacking = f"the energy before the shock lacks chemical bonds, and may be off by {bonds:.2g} eV per atom"
    unknown = f"{lacking}, which is over {_UNKNOWN:.0%} of what this shock adds; give hugoniot.energy"
    found = hugoniot(rows, start)
    missing = [
        {gap.column: gap.line[0][gap.column], "reason": unknown if min(map(doubt, gap.line)) > _UNKNOWN else gap.reason}
        for gap in gaps(rows, start, found)
    ]
    missing += [{"temperature_K": own["temperature_K"], "reason": unknown} for own in found if doubt(own) > _UNKNOWN]
    points, warnings = [point for point in found if doubt(point) <= _UNKNOWN], []
    if any(entry["reason"] == unknown for entry in missing):
        warnings.append(f"{lacking}. That is too much for the weakest shocks, which are left out; {_ASK}")
    elif (worst := max(map(doubt, points), default=0.0)) > _ROUGH:
        warnings.append(f"{lacking}, or {worst:.0%} of what the weakest shock adds; {_ASK}")
    elif not points:
        why = missing[0]["reason"] if missing else "no state has a pressure"
        warnings.append(f"the Hugoniot passes between no two neighbouring states: {why}")
    return points, sorted(missing, key=lambda entry: entry.get("temperature_K", 0)), warnings


def _shock(matter: Unshocked, rows: list[Row]) -> Shock:
    named = {
        "values": matter.variant,
        "variant": matter.variant,
        "labels": rows[0]["labels"] if rows else matter.variant,
        "formula": rows[0]["formula"] if rows else None,
    }
    if not rows:
        return Shock(None, named, [], [named | {"reason": "no state has a result"}], [])
    try:
        start = start_of(matter, rows[0])
    except RunError as error:
        return Shock(None, named, [], [named | {"reason": str(error)}], [f"there is no Hugoniot: {error}"])
    points, missing, warnings = _solved(rows, start, missing_bonds(matter, rows[0]))
    before = _before(matter, start) | named
    return Shock(start, before, [own | named for own in points], [own | named for own in missing], warnings)


def shocks_of(unshocked: list[Unshocked], rows: list[Row]) -> list[Shock]:
    return [_shock(matter, [row for row in rows if row["variant"] == matter.variant]) for matter in unshocked]


def _shares(formula: str, isotopes: bool) -> frozenset[tuple[str, float]]:
    counts = Counter(symbol if isotopes else element_of(symbol) for symbol in Formula(formula))
    return frozenset((symbol, round(count / counts.total(), 6)) for symbol, count in counts.items())


def _one_number_for_all(unshocked: list[Unshocked], shocks: list[Shock]) -> Iterator[str]:
    """Warnings of one given density or energy for variants that must differ in it."""
    known = [(own.settings, shock.before.get("formula")) for own, shock in zip(unshocked, shocks, strict=True)]
    if not (known := [(settings, formula) for settings, formula in known if formula]):
        return
    given = known[0][0].hugoniot
    if len(given.density or ()) == 1 and len({_shares(formula, True) for _, formula in known}) > 1:
        yield "variants of different compositions share one hugoniot.density; give a list, with a value for each"
    zeros = {
        (replace(own.functional, temperature=None), tuple(own.pseudopotentials.items()), _shares(formula, False))
        for own, formula in known
    }
    if unshocked[0].energy is not None and len(given.energy or ()) == 1 and len(zeros) > 1:
        yield (
            "variants with different functionals, potentials or compositions share one hugoniot.energy, but each has "
            "its own zero of energy; give a list, with a value for each, or leave it out"
        )


def shock_warnings(unshocked: list[Unshocked], shocks: list[Shock]) -> Iterator[str]:
    """Each warning once, with its variants unless it is for all."""
    yield from _one_number_for_all(unshocked, shocks)
    named = [(text, name_of(shock.before["labels"])) for shock in shocks for text in shock.warnings]
    for own in grouped(named, lambda pair: pair[0]):
        yield own[0][0] if len(own) == len(shocks) else f"with {'; '.join(name for _, name in own)}: {own[0][0]}"
