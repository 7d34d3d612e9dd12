"""The folder of each state of a scan.

A folder's name ends in a digest of the state's settings, without the length of its run. So a state finds its folder
again when values or keys are added to the scan, or when its run is made longer. After a structure or a potential has
been edited, the state gets another folder with the same digest, and the first one is kept.
"""

import hashlib
import json
import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from parmaze.input.parse import LENGTHS, show_settings
from parmaze.input.settings import Settings
from parmaze.scans.matter import PresentMatter
from parmaze.scans.outcome import RESULT
from parmaze.scans.state import ScanState, Values, text_of

# The characters of a folder's name that the digest has, and the most that the state's values may have.
_DIGEST = 8
_LONGEST_NAME = 80


def _digest(settings: Settings, values: Mapping[str, Any], at_rest: bool) -> str:
    """Stored scans are found by this, so it must stay as it is for every input that a release accepted."""
    shown = show_settings(settings)
    for section in ("output", "job", "relax", "hugoniot"):
        shown.pop(section, None)
    for table in (shown["dynamics"], *shown.get("stages", ())):
        for key in LENGTHS:
            table.pop(key, None)
        for entry in (entry for entry in table.get("forces", ()) if "file" in entry):
            entry["file"] = os.path.basename(entry["file"])
    for table, key in [
        (shown["system"], "structure"),
        (shown["system"], "external_potential"),
        *((entry, "file") for entry in shown["pseudopotentials"].values()),
    ]:
        table[key] = table.get(key) and os.path.basename(table[key])  # The scan's folder may move.
    unseen = {
        key: text_of(value)
        for key, value in values.items()
        if key.endswith((*LENGTHS, "structure", "external_potential", "file"))
        or key.startswith(("output.", "job.", "pseudopotentials."))
    }
    if at_rest:
        unseen["velocities"] = "drawn"
    return hashlib.sha256(json.dumps([shown, unseen], sort_keys=True).encode()).hexdigest()[:_DIGEST]


def _name(values: Values) -> str:
    joined = "_".join(text_of(value).replace(" ", "") for value in values.values())
    return re.sub(r"[^A-Za-z0-9.+_]+", "-", joined).strip(".-")[:_LONGEST_NAME]


class Folders:
    """The states' folders within a scan's own. It reads them, and writes nothing."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._matter = folder, PresentMatter()
        self._chosen: dict[str, tuple[Path, str | None]] = {}
        self._existing: dict[str, list[Path]] = defaultdict(list)
        for path in sorted(folder.glob("*-" + "[0-9a-f]" * _DIGEST)):
            self._existing[path.name[-_DIGEST:]].append(path)

    def place(self, values: Values, settings: Settings, at_rest: bool = False) -> ScanState:
        """The state with these settings, in its folder. Values that mean the same get the same folder."""
        if (digest := _digest(settings, values, at_rest)) not in self._chosen:
            self._chosen[digest] = self._choose(_name(values), digest, settings, at_rest)
        own, edited = self._chosen[digest]
        settings = replace(settings, output=replace(settings.output, directory=own, pressure=True))
        return ScanState(values, own, settings, at_rest=at_rest, edited=edited)

    def _choose(self, name: str, digest: str, settings: Settings, at_rest: bool) -> tuple[Path, str | None]:
        """The folder that has the present matter; or else a new one, and the key whose file has been edited."""
        edits = {path: self._matter.edited_since(path, settings, at_rest) for path in self._existing[digest]}
        unedited = [path for path, key in edits.items() if key is None]
        if self._matter.unreadable and unedited[1:]:  # Only the file could tell which of them is meant.
            raise self._matter.unreadable[0]
        if unedited:
            return max(unedited, key=lambda path: (path / RESULT).exists()), None
        marks = (f"-v{number}" if number > 1 else "" for number in count(1))
        paths = (self.folder / f"{name}{mark}-{digest}".lstrip("-") for mark in marks)
        return next(path for path in paths if path not in edits), next(iter(edits.values()), None)
