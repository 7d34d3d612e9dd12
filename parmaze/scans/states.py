"""The states of a scan: every combination of the values in [scan], each with its own settings and folder."""

import math
import os
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from parmaze.errors import InputError
from parmaze.input.load import key_parts, with_key
from parmaze.input.parse import check_key, parse_settings, plain_table, stage_tables
from parmaze.scans.folders import Folders
from parmaze.scans.state import ScanState, Values, text_of, without_seeds
from parmaze.scans.table import grouped
from parmaze.scans.unshocked import Unshocked, plan_unshocked
from parmaze.values.tables import plain_key
from parmaze.values.types import FromPython

MOST_STATES = 10_000


class Scan(NamedTuple):
    """All its states, and the matter before the shock of each variant, if the input has a [hugoniot]."""

    folder: Path
    states: list[ScanState]
    unshocked: list[Unshocked]
    in_electronvolts: bool
    """Whether the input gives its temperatures in eV."""

    @property
    def runs(self) -> list[ScanState]:
        """The states, and then the runs before the shock. Variants may share one, and it may be a state as well."""
        own = {state.folder for state in self.states}
        cold = {matter.run.folder: matter.run for matter in self.unshocked if matter.run}
        return [*self.states, *(run for folder, run in cold.items() if folder not in own)]


def _lists(table: Any, prefix: str = "") -> Iterator[tuple[str, list[Any]]]:
    """TOML makes nested tables of a dotted key that has no quotes."""
    if not isinstance(table, Mapping):
        raise InputError("[scan] must be a section of keys and lists")
    for key, values in table.items():
        name = prefix + ".".join(map(plain_key, str(key).split(".")))
        if isinstance(values, Mapping):
            yield from _lists(values, f"{name}.")
        elif not isinstance(values, list | tuple) or not values:
            raise InputError(f"scan.{name} must be a list of one value or more, in square brackets")
        else:
            yield name, list(values)


def _with_values(document: Mapping[str, Any], values: Values) -> Mapping[str, Any]:
    for key, value in values.items():
        document = with_key(document, key_parts(key, f"scan.{key}"), value, f"scan.{key}")
    return document


def _state(document: Mapping[str, Any], base: Path, values: Values, folders: Folders) -> ScanState:
    document = _with_values(document, values)
    try:
        settings = parse_settings(document, base)
    except InputError as error:
        return ScanState(values, folders.folder, None, str(error))
    if isinstance(settings.system.external_potential, FromPython):
        raise InputError("a scan needs system.external_potential as a cube file, to know its states again")
    return folders.place(values, settings)


def _in_electronvolts(document: Mapping[str, Any]) -> bool:
    """Whether this state's input has eV or keV as the unit of its last temperature."""
    tables = [plain_table(document.get(name, {}), f"[{name}]") for name in ("functional", "dynamics")]
    given = [
        table["temperature"] for table in tables + stage_tables(document.get("stages", [])) if "temperature" in table
    ]
    return "ev" in text_of(given[-1:]).lower()


def _plan_shocks(document: Mapping[str, Any], base: Path, states: list[ScanState], folders: Folders) -> list[Unshocked]:
    """The matter before the shock has the input's own seed, so that adding seeds to a scan does not run it again."""
    variants = grouped(states, lambda state: tuple(state.variant.items()))
    unseeded = [{key: own[0].values[key] for key in without_seeds(own[0].values)} for own in variants]
    return plan_unshocked(variants, [parse_settings(_with_values(document, own), base) for own in unseeded], folders)


def plan_scan(document: Mapping[str, Any], base: Path) -> Scan:
    """It reads the scan's folder, and writes nothing."""
    document = plain_table(document, "the input")
    pairs = list(_lists(document.pop("scan", {})))
    if not (lists := dict(pairs)):
        raise InputError(
            'the input has no [scan]; list values there, as in "dynamics.temperature" = ["500 K", "900 K"]'
        )
    if len(lists) < len(pairs):
        raise InputError("a key is given twice in [scan]")
    if (count := math.prod(map(len, lists.values()))) > MOST_STATES:
        raise InputError(f"[scan] has {count:,} combinations, and the limit is {MOST_STATES:,}; shorten its lists")
    for key, values in lists.items():
        if key.startswith("hugoniot."):
            raise InputError(f"scan.{key}: this key cannot be scanned; in [hugoniot], list a value for each variant")
        if key == "output.directory" or key.startswith("relax."):
            raise InputError(f"scan.{key}: this key cannot be scanned")
        for value in values:
            check_key(key_parts(key, f"scan.{key}"), value)

    output = plain_table(document.get("output", {}), "[output]")
    check_key(["output", "directory"], name := output.get("directory", "out"))
    folders = Folders(base.absolute() / os.path.expanduser(name))
    every = [_state(document, base, dict(zip(lists, own, strict=True)), folders) for own in product(*lists.values())]
    states = list({state.folder if state.settings else index: state for index, state in enumerate(every)}.values())
    if not (sound := [state for state in states if state.settings]):
        raise InputError(str(states[0].fault))
    in_electronvolts = _in_electronvolts(_with_values(document, sound[-1].values))
    return Scan(folders.folder, states, _plan_shocks(document, base, sound, folders), in_electronvolts)
