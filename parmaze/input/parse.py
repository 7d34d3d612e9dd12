"""Turns the sections of an input into checked `Settings`, and turns those back into sections."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from parmaze.errors import InputError
from parmaze.input.combinations import check_combinations
from parmaze.input.defaults import with_defaults
from parmaze.input.schema import NAMED_ENTRIES, SECTIONS, Accuracy, Fit, Group, PseudopotentialEntry, Stage
from parmaze.input.settings import Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.potentials.pseudopotential import AVERAGE_ATOM
from parmaze.potentials.read import known_name
from parmaze.solvers.catalogue import SOLVERS
from parmaze.values.isotopes import ISOTOPES
from parmaze.values.suggestions import foreign_key, nearest
from parmaze.values.tables import EVERY_ATOM, GroupName, plain_key
from parmaze.values.types import ElementOrIsotope

# Keys that exclude one another. Each group is (section, one side, the other side).
RIVALS = (
    ("system", ("structure", "format", "species", "units"), ("crystal", "element", "lattice_constant")),
    ("system", ("structure", "format", "species", "units"), ("composition", "atoms")),
    ("system", ("element",), ("composition",)),
    ("system", ("lattice_constant",), ("density",)),
    ("grid", ("cutoff",), ("shape",)),
    ("dynamics", ("steps",), ("duration",)),
)
LENGTHS = ("steps", "duration")
_FORM = ("radius", "depth", "smoothing")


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
    homes = [name for name, section in SECTIONS.items() if key in {f.name for f in fields(section)}]
    return sorted(homes, key=lambda name: name != "dynamics")


def _brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) < 80 else text[:77] + "..."


def _hint(key: str, known: Collection[str]) -> str:
    """What an unknown key may be: that of another section, another program's, or a misspelling."""
    if not difflib.get_close_matches(key, known, 1, 0.8) and (homes := _homes(key)):
        return f"it belongs in {' or '.join(f'[{home}]' for home in homes)}"
    if foreign := foreign_key(key):
        return f"that is {foreign}"
    return nearest(key, known)


def _section(section: Any, name: str, table: Mapping[str, Any], base: Path) -> Any:
    known = {f.name: f for f in fields(section)}
    values = {f.name: f.default for f in known.values()}
    for key, value in table.items():
        if key not in known:
            raise InputError(f"unknown key {name}.{key}; {_hint(key, known)}")
        try:
            values[key] = known[key].metadata["kind"].parse(value)
        except ValueError as error:
            raise InputError(f"{name}.{key} = {_brief(value)}: {error}") from None
    for key, value in values.items():
        if value is not None:
            named = key == "file" and known_name(str(table[key]))
            values[key] = Path(named) if named else known[key].metadata["kind"].anchored(value, base)
    return section(**values)


def check_key(keys: list[str], value: Any) -> None:
    """Raise an InputError unless the key with these parts exists, and can have this value."""
    section = Stage if keys[0] == "stages" else SECTIONS.get(keys[0])
    if section is None:
        raise InputError(f"unknown section [{keys[0]}]; {nearest(keys[0], [*SECTIONS, 'stages'])}")
    if keys[0] == "pseudopotentials" and len(keys) == 2:
        _pseudopotentials({keys[1]: value}, Path())
    elif keys[0] == "groups" and len(keys) == 2:
        _groups({keys[1]: value})
    else:
        _section(section, ".".join(keys[:-1]), {keys[-1]: value}, Path())


def _is_average_atom(entry: Any) -> bool:
    keys = plain_table(entry, "[pseudopotentials]") if isinstance(entry, Mapping) else {"file": entry}
    return known_name(str(keys.get("file", keys.get("form")))) == AVERAGE_ATOM


def _pseudopotentials(table: Mapping[str, Any], base: Path) -> dict[str, PseudopotentialEntry]:
    entries = {}
    for key, value in table.items():
        try:
            element = ElementOrIsotope().parse(key)
        except ValueError:
            raise InputError(f"pseudopotentials.{key}: the key must be an element's symbol") from None
        if element in ISOTOPES:
            raise InputError(f"pseudopotentials.{key}: every isotope has the potential of its element, so call it H")
        name = f"pseudopotentials.{element}"
        keys = plain_table(value, name) if isinstance(value, Mapping) else {"file": value}
        if _is_average_atom(value):
            keys = {key: item for key, item in keys.items() if key != "file"} | {"form": AVERAGE_ATOM}
        entry = entries[element] = _section(PseudopotentialEntry, name, keys, base)
        if entry.form == AVERAGE_ATOM:
            for key in sorted({"valence", "depth", "smoothing"} & set(keys)):
                raise InputError(f"{name}.{key} does not apply to the average atom, which has all electrons")
            continue
        missing = [key for key in ("valence", *_FORM) if key not in keys]
        if ("file" in keys) == ("form" in keys):
            to_fit = (
                f". For a fit, give fit.valence = {{ {element} = {entry.valence:g} }}"
                if keys.keys() == {"valence"}
                else ""
            )
            raise InputError(f"{name} needs either a file or a form{to_fit}")
        if "form" in keys and missing:
            raise InputError(f"{name}.form needs {name}.{missing[0]}")
        for key in set(_FORM) & set(keys) if "file" in keys else ():
            raise InputError(f"{name}.{key} belongs to a form, and not to a file")
    return entries


def _groups(table: Mapping[str, Any]) -> dict[str, Group]:
    groups = {}
    for name, keys in table.items():
        try:
            label = f"groups.{GroupName().parse(name)}"
        except ValueError as error:
            raise InputError(f"groups.{name}: {error}") from None
        if name == EVERY_ATOM:
            raise InputError(f"{label}: this name always stands for every atom; choose another")
        if not (isinstance(keys, Mapping) and keys):
            raise InputError(f'{label} must be a table such as {{ z = [0.0, 0.5] }} or {{ element = "Mg" }}')
        groups[name] = _section(Group, label, plain_table(keys, label), Path())
    return groups


def stage_tables(stages: Any) -> list[dict[str, Any]]:
    if not isinstance(stages, list | tuple):
        raise InputError("write each stage under its own [[stages]], with two brackets")
    return [plain_table(table, "[[stages]]") for table in stages]


def _check_rivals(label: str, table: Mapping[str, Any], sides: Sequence[Sequence[str]]) -> None:
    given = [next((key for key in side if key in table), None) for side in sides]
    if all(given):
        raise InputError(f"give {label}.{given[0]} or {label}.{given[1]}, not both")


def _stage(number: int, table: dict[str, Any], common: dict[str, Any], base: Path) -> Stage:
    """A stage's own length, of either kind, replaces that of [dynamics]."""
    label = f"stages.{table.get('name') or number}"
    _check_rivals(label, table, [[key] for key in LENGTHS])
    if any(key in table for key in LENGTHS):
        common = {key: value for key, value in common.items() if key not in LENGTHS}
    return _section(Stage, label, common | table, base)


def parse_settings(document: Mapping[str, Any], base: Path, needs_potentials: bool = True) -> Settings:
    """Paths are taken relative to `base`. Only a fit can do without potentials."""
    tables = plain_table(document, "the input")
    stages, scanned = stage_tables(tables.pop("stages", [])), tables.pop("scan", None)
    for name, table in tables.items():
        if name not in SECTIONS and not isinstance(table, Mapping) and _homes(name):
            raise InputError(f"{name} stands outside any section; it belongs in [{_homes(name)[0]}]")
        if name not in SECTIONS:
            raise InputError(f"unknown section [{name}]; {nearest(name, [*SECTIONS, 'stages', 'scan'])}")
    tables = {name: plain_table(tables.get(name, {}), f"[{name}]") for name in SECTIONS}
    base = base.absolute()
    named = tables | {f"stages.{number}": table for number, table in enumerate(stages, 1)}
    keys = tuple(f"{name}.{key}" for name, table in named.items() for key in table)
    level = _section(Accuracy, "accuracy", tables["accuracy"], base).level
    tables = with_defaults(tables, stages, level, any(map(_is_average_atom, tables["pseudopotentials"].values())))
    sections: dict[str, Any] = {
        name: _section(SECTIONS[name], name, table, base) for name, table in tables.items() if name not in NAMED_ENTRIES
    }
    sections["pseudopotentials"] = _pseudopotentials(tables["pseudopotentials"], base)
    if needs_potentials and not sections["pseudopotentials"]:
        raise InputError(
            'the input needs a [pseudopotentials] section with a key for each element, as in Na = "fitted"'
        )
    sections["groups"] = _groups(tables["groups"])
    for name, *sides in RIVALS:
        _check_rivals(name, tables[name], sides)
    own = [_stage(number, table, tables["dynamics"], base) for number, table in enumerate(stages, 1)]
    settings = Settings(**sections, stages=tuple(own), given=keys + (("scan",) if scanned else ()))
    _check_together(settings)
    return settings


def _check_stage(stage: Stage, label: str) -> None:
    integrator, named = ENSEMBLES[stage.ensemble], f'{label}.ensemble = "{stage.ensemble}"'
    for key in integrator.needs:
        if getattr(stage, key) is None:
            raise InputError(f"{named} needs {label}.{key}")
    if "thermostat_time" in integrator.times and not min(stage.temperature or [0]):
        raise InputError(f"{named} needs {label}.temperature above 0 K")
    if stage.timestep == "auto":
        return
    for key in integrator.times:
        if getattr(stage, key) != "auto" and getattr(stage, key) < 4 * stage.timestep:
            raise InputError(f"{label}.{key} must be at least 4 time steps")
    if "friction" in integrator.needs and stage.friction != "auto" and stage.friction * stage.timestep > 1:
        raise InputError(f"{label}.friction times {label}.timestep is above 1, too much for the integrator")


def _check_electrons(settings: Settings) -> None:
    """Electrons that follow the ions need a temperature to follow: the first stage's, or a thermostat's so far."""
    known = settings.schedule[0].temperature is not None
    for stage, label in zip(settings.schedule, settings.labels, strict=True):
        known = known or stage.thermostat is not None
        if not known and (stage.electron_temperature or settings.functional.temperature) == "ions":
            key = f"{label}.electron_temperature" if stage.electron_temperature else "functional.temperature"
            if key not in settings.given and not stage.electron_temperature:
                raise InputError(
                    '"average-atom" needs a temperature; give dynamics.temperature or functional.temperature'
                )
            raise InputError(f'{key} = "ions" needs dynamics.temperature')


def _check_together(settings: Settings) -> None:
    solver, names = settings.solver, [stage.name or str(number) for number, stage in enumerate(settings.stages, 1)]
    for number, (name, stage) in enumerate(zip(names, settings.stages, strict=True), 1):
        if names.count(name) > 1 or (name.isdecimal() and name != str(number)):
            raise InputError(f"the name '{name}' would stand for two stages")
        if not stage.steps:
            raise InputError(f"stages.{name}.steps must be at least 1")
    for stage, label in zip(settings.schedule, settings.labels, strict=True):
        _check_stage(stage, label)
    _check_electrons(settings)
    check_combinations(settings)
    if settings.functional.shell_correction and not settings.average_atoms:
        raise InputError('functional.shell_correction needs "average-atom" potentials')
    used = SOLVERS[solver.method].choose_predictor(solver.predictor)
    if isinstance(solver.predictor, int) and used != solver.predictor:
        raise InputError(f"solver.predictor cannot be a number with {solver.method}, which moves its own density")


def show_section(section: Any) -> dict[str, Any]:
    values = ((f, getattr(section, f.name)) for f in fields(section))
    return {f.name: f.metadata["kind"].show(value) for f, value in values if value is not None}


def _show(section: Any) -> dict[str, Any]:
    """A `duration` stands in for the default of `steps`."""
    shown = show_section(section)
    return {key: value for key, value in shown.items() if key != "steps" or "duration" not in shown}


def show_settings(settings: Settings) -> dict[str, Any]:
    """The resolved input, with defaults filled in. `parse_settings` takes it back."""
    shown = {name: _show(getattr(settings, name)) for name in SECTIONS if name not in NAMED_ENTRIES}
    shown |= {name: {key: _show(entry) for key, entry in getattr(settings, name).items()} for name in NAMED_ENTRIES}
    kinetic = list(settings.kinetic) if settings.kinetic[1:] else settings.kinetic[0]
    shown["functional"] = {"kinetic": kinetic} | shown["functional"]
    stages = {"stages": [_show(stage) for stage in settings.stages]} if settings.stages else {}
    shown["fit"] = shown["fit"] if settings.fit != Fit() else {}
    optional = ("accuracy", "groups", "hugoniot", "fit")
    return {name: shown[name] for name in SECTIONS if shown[name] or name not in optional} | stages


def show_given(settings: Settings) -> dict[str, Any]:
    """As `show_settings`, with only the keys that the input names, and the output folder."""
    shown, given = show_settings(settings), {*settings.given, "output.directory"}

    def named(name: str, table: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in table.items() if f"{name}.{key.lower()}" in given}

    stages = [named(f"stages.{number}", table) for number, table in enumerate(shown.pop("stages", ()), 1)]
    sections = {name: named(name, table) for name, table in shown.items()} | {"stages": stages}
    return {name: content for name, content in sections.items() if content}
