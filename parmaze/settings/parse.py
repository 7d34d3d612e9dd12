"""From a table of sections to `Settings`, and back."""

import difflib
import os
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

from parmaze.dynamics.catalogue import ENSEMBLES
from parmaze.errors import InputError
from parmaze.kinds import Element
from parmaze.potentials import topp_hopfield
from parmaze.settings.schema import SECTIONS, PseudopotentialEntry, Settings
from parmaze.vocabulary import nearest

# Keys that exclude one another. Each group is (section, one side, the other side).
RIVALS = (
    ("system", ("structure", "format", "species"), ("crystal", "element", "lattice_constant", "density")),
    ("system", ("lattice_constant",), ("density",)),
    ("grid", ("cutoff",), ("shape",)),
)


def plain_key(name: object) -> str:
    return str(name).strip().lower().replace("-", "_").replace(" ", "_")


def plain_table(table: Any, name: str) -> dict[str, Any]:
    """The table with its keys in one spelling."""
    if not isinstance(table, Mapping):
        raise InputError(f"{name} must be a section of keys and values")
    keys = [plain_key(key) for key in table]
    for key in keys:
        if keys.count(key) > 1:
            raise InputError(f"{key} is given twice in {name}")
    return {key: value for key, value in zip(keys, table.values(), strict=True) if value is not None}


def _homes(key: str) -> list[str]:
    return [name for name, section in SECTIONS.items() if key in {f.name for f in fields(section)}]


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 80 else text[:77] + "..."


def _section(section: Any, name: str, table: Mapping[str, Any], base: Path) -> Any:
    known = {f.name: f for f in fields(section)}
    values = {f.name: f.default for f in known.values()}
    for key, value in table.items():
        if key not in known:
            elsewhere = not difflib.get_close_matches(key, known, 1, 0.8) and _homes(key)
            hint = f"it belongs in [{elsewhere[0]}]" if elsewhere else nearest(key, known)
            raise InputError(f"unknown key {name}.{key}; {hint}")
        try:
            values[key] = known[key].metadata["kind"].parse(value)
        except ValueError as error:
            raise InputError(f"{name}.{key} = {_brief(value)}: {error}") from None
    for key, value in values.items():
        if isinstance(value, Path):
            built_in = key == "file" and plain_key(value) == plain_key(topp_hopfield.NAME)
            values[key] = Path(topp_hopfield.NAME) if built_in else base / os.path.expanduser(value)
    return section(**values)


def _pseudopotentials(table: Mapping[str, Any], base: Path) -> dict[str, PseudopotentialEntry]:
    entries = {}
    for key, value in table.items():
        try:
            element = Element().parse(key)
        except ValueError:
            raise InputError(f"pseudopotentials.{key}: the key must be an element's symbol") from None
        name = f"pseudopotentials.{element}"
        keys = plain_table(value, name) if isinstance(value, Mapping) else {"file": value}
        entries[element] = _section(PseudopotentialEntry, name, keys, base)
        if entries[element].file is None:
            raise InputError(f"{name} needs a file")
    if not entries:
        raise InputError('the input needs a [pseudopotentials] section, such as Na = "topp-hopfield"')
    return entries


def parse_settings(document: Mapping[str, Any], base: Path) -> Settings:
    """Paths are taken relative to `base`."""
    tables = plain_table(document, "the input")
    for name, table in tables.items():
        if name not in SECTIONS and not isinstance(table, Mapping) and _homes(name):
            raise InputError(f"{name} stands outside any section; it belongs in [{_homes(name)[0]}]")
        if name not in SECTIONS:
            raise InputError(f"unknown section [{name}]; {nearest(name, SECTIONS)}")
    tables = {name: plain_table(tables.get(name, {}), f"[{name}]") for name in SECTIONS}
    base = base.absolute()
    sections: dict[str, Any] = {
        name: _pseudopotentials(table, base)
        if name == "pseudopotentials"
        else _section(SECTIONS[name], name, table, base)
        for name, table in tables.items()
    }
    for name, *sides in RIVALS:
        given = [next((key for key in side if key in tables[name]), None) for side in sides]
        if all(given):
            raise InputError(f"give {name}.{given[0]} or {name}.{given[1]}, not both")
    settings = Settings(**sections)
    _check_together(settings)
    return settings


def _check_together(settings: Settings) -> None:
    dynamics, solver = settings.dynamics, settings.solver
    for key in ENSEMBLES[dynamics.ensemble].needs:
        if getattr(dynamics, key) is None:
            raise InputError(f'dynamics.ensemble = "{dynamics.ensemble}" needs dynamics.{key}')
    if dynamics.ensemble in ("nose-hoover", "npt"):
        if not dynamics.temperature:
            raise InputError(f'dynamics.ensemble = "{dynamics.ensemble}" needs dynamics.temperature above 0 K')
        for key in ("thermostat_time", "barostat_time")[: 1 + (dynamics.ensemble == "npt")]:
            if getattr(dynamics, key) < 4 * dynamics.timestep:
                raise InputError(f"dynamics.{key} must be at least 4 time steps")
    if dynamics.ensemble == "langevin" and dynamics.friction * dynamics.timestep > 1:
        raise InputError("dynamics.friction times dynamics.timestep is above 1, too much for the integrator")
    if solver.method == "xl-bomd" and isinstance(solver.predictor, int):
        raise InputError("solver.predictor cannot be a number with xl-bomd, which moves its own density")


def _show(section: Any) -> dict[str, Any]:
    values = ((f, getattr(section, f.name)) for f in fields(section))
    return {f.name: f.metadata["kind"].show(value) for f, value in values if value is not None}


def show_settings(settings: Settings) -> dict[str, Any]:
    """The resolved input, with defaults filled in. `parse_settings` takes it back."""
    shown = {name: _show(getattr(settings, name)) for name in SECTIONS if name != "pseudopotentials"}
    shown["pseudopotentials"] = {element: _show(entry) for element, entry in settings.pseudopotentials.items()}
    if settings.grid.shape is not None:
        del shown["grid"]["cutoff"]
    return {name: shown[name] for name in SECTIONS}
