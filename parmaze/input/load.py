"""Reads an input file, forgives the usual slips in its TOML, and applies the `--set` options."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from parmaze.errors import InputError
from parmaze.input.parse import LENGTHS, RIVALS, parse_settings, plain_table, stage_tables
from parmaze.input.schema import NAMED_ENTRIES, SECTIONS
from parmaze.input.settings import Settings
from parmaze.potentials.read import known_name
from parmaze.values.tables import plain_key
from parmaze.values.text import plain_exponents, read_text
from parmaze.values.types import Location

LARGEST_INPUT = 2**20
_STRING_OR_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*)""")


def _forgive(text: str) -> str:
    """Mend what is not TOML but can mean one thing only: curly quotes, 1d-8, 1., .5 and True."""
    pieces = _STRING_OR_COMMENT.split(re.sub("[“”„]", '"', re.sub("[‘’]", "'", text)))
    for index in range(0, len(pieces), 2):
        piece = re.sub(r"(?i)\b(true|false)\b", lambda word: word[0].lower(), plain_exponents(pieces[index]))
        piece = re.sub(r"(?<![\w.])(\d+)\.(?=[eE][-+]?\d|[\s,\]]|$)", r"\1.0", piece)
        pieces[index] = re.sub(r"(?<![\w.])\.(?=\d)", "0.", piece)
    return "".join(pieces)


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError:
        return tomllib.loads(_forgive(text))


def read_document(path: Path, may_be_empty: bool = False) -> dict[str, Any]:
    text = read_text(path, "input file", LARGEST_INPUT, may_be_empty)
    try:
        return _toml(text)
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: it nests too deeply") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:80] if place else ""
        hint = ""
        if "\\" in line:
            hint = "; write a path with / or in 'single quotes'"
        elif re.match(r"[^=#]+=[^\"'#]*\d,\d", line) and "[" not in line:
            hint = "; write a decimal point, and no commas, in a number"
        elif re.match(r"[^=#]+=[^\"'#]*[^\W\d]", line):
            hint = '; text, and a number with its unit, need quotes, as in "1 fs"'
        quoted = f": {line}" if line else ""
        raise InputError(f"{path} is not valid TOML: {error}{quoted}{hint}") from None


def _is_path(keys: list[str], value: Any) -> bool:
    if not isinstance(value, str) or not value.strip():
        return False
    if keys[0] == "pseudopotentials":
        return keys[2:] in ([], ["file"]) and not known_name(value)
    known = fields(SECTIONS[keys[0]]) if keys[0] in SECTIONS else ()
    return any(f.name == keys[1] and isinstance(f.metadata["kind"], Location) for f in known)


def key_parts(name: str, label: str, ending: str = "") -> list[str]:
    """The parts of a dotted key. Messages begin with `label`, and show the expected form with this `ending`."""
    keys = [plain_key(key) for key in name.split(".")]
    if keys[0] == "stages" and len(keys) != 3:
        raise InputError(f"{label}: expected stages.NAME.key{ending}")
    deepest = 3 if keys[0] in (*NAMED_ENTRIES, "stages") else 2
    if not all(keys) or not 2 <= len(keys) <= deepest:
        raise InputError(f"{label}: expected section.key{ending}")
    return keys


def apply_override(document: Mapping[str, Any], override: str) -> dict[str, Any]:
    """The document with one `section.key=value` applied.

    A key removes those that it excludes, as `grid.shape` does `grid.cutoff`. A path is relative to the working folder.
    """
    name, equals, text = override.partition("=")
    if name.strip().lower().startswith("scan."):
        raise InputError(f"--set {override}: the lists of [scan] can only be changed in the input")
    keys = key_parts(name if equals else name.partition(".")[0], f"--set {override}", "=value")
    try:
        value = _toml(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()
    if _is_path(keys, value):
        value = Path(os.path.expanduser(value.strip())).absolute()
    return with_key(document, keys, value, f"--set {override}")


def with_key(document: Mapping[str, Any], keys: list[str], value: Any, label: str) -> dict[str, Any]:
    """The document with this value for the key whose parts are `keys`. Messages begin with `label`."""
    result = plain_table(document, "the input")
    stages = stage_tables(result.get("stages", []))
    if keys[0] == "stages":
        chosen = [
            stage
            for number, stage in enumerate(stages, 1)
            if keys[1] in (str(number), plain_key(stage.get("name", "")))
        ]
        if not chosen:
            raise InputError(f"{label}: the input has no such stage")
        for key in LENGTHS if keys[2] in LENGTHS else ():
            chosen[0].pop(key, None)
        chosen[0][keys[2]] = value
        return result | {"stages": stages}
    alike = set(LENGTHS) if keys[1] in LENGTHS else {keys[1]}
    if keys[0] == "dynamics" and stages and all(alike & stage.keys() for stage in stages):
        raise InputError(f"{label} would change nothing, since each stage has its own; use stages.NAME.{keys[1]}")
    table = result[keys[0]] = plain_table(result.get(keys[0], {}), f"[{keys[0]}]")
    if keys[:2] == ["system", "structure"] and "structure" not in table:  # It was the size of what is being replaced.
        table.pop("density", None)
    for section, *sides in RIVALS:
        for own, other in (sides, sides[::-1]):
            if section == keys[0] and keys[1] in own[:1]:
                for rival in other:
                    table.pop(rival, None)
    if len(keys) == 3:
        entry = table.get(keys[1], {})
        table[keys[1]] = plain_table(entry if isinstance(entry, Mapping) else {"file": entry}, ".".join(keys))
        table = table[keys[1]]
    table[keys[-1]] = value
    return result


Source = str | os.PathLike[str] | Mapping[str, Any]


def load_document(
    source: Source, overrides: Sequence[str] = (), may_be_empty: bool = False
) -> tuple[Mapping[str, Any], Path]:
    """The sections of a file or a table, and the folder to which their paths are relative."""
    document, base = (
        (source, Path())
        if isinstance(source, Mapping)
        else (read_document(Path(source), may_be_empty), Path(source).parent)
    )
    for override in overrides:
        document = apply_override(document, override)
    return document, base


def load_settings(source: Source, overrides: Sequence[str] = (), needs_potentials: bool = True) -> Settings:
    return parse_settings(*load_document(source, overrides, not needs_potentials), needs_potentials)
