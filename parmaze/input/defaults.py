"""The defaults that depend on other keys: those of an accuracy level, of average atoms, and of two temperatures."""

from typing import Any

from parmaze.input.schema import CHOSEN_BY_LEVEL

Tables = dict[str, dict[str, Any]]
# Of the semilocal functionals, this agrees best with the equations of state from path integrals.
_PLASMA_KINETIC, _PLASMA_XC = {"kinetic": "tfvw", "vw_weight": 0.0}, "lda_xc_corrksdt"


def _of_plasma(tables: Tables, stages: list[dict[str, Any]]) -> Tables:
    kinetic = _PLASMA_KINETIC if "kinetic" not in tables["functional"] else {}
    defaults: Tables = {"functional": kinetic | {"xc": _PLASMA_XC, "temperature": "ions"}, "output": {"stress": True}}
    if all("temperature" in tables["dynamics"] | stage for stage in stages or [{}]):
        defaults["dynamics"] = {"ensemble": "csvr"}
    if not {"cutoff", "shape"} & tables["grid"].keys():
        defaults["accuracy"] = {"level": "fast"}
    return defaults


def with_defaults(tables: Tables, stages: list[dict[str, Any]], level: str | None, average_atoms: bool) -> Tables:
    """The input's sections, with those defaults for the keys that they lack."""
    layers = [_of_plasma(tables, stages)] if average_atoms else []
    schedule = [tables["dynamics"] | stage for stage in stages or [{}]]
    if "temperature" in schedule[0] and any({"electron_coupling", "absorbed_energy"} & own.keys() for own in schedule):
        layers.append({"functional": {"temperature": "ions"}})  # Electrons that will move start beside the ions.
    if level or average_atoms:
        layers.append({name: dict.fromkeys(keys, "auto") for name, keys in CHOSEN_BY_LEVEL.items()})
    if level == "tight" and "shape" not in tables["grid"]:
        layers.append({"grid": {"cutoff": "auto"}})
    for layer in layers:
        tables = tables | {name: defaults | tables[name] for name, defaults in layer.items()}
    return tables
