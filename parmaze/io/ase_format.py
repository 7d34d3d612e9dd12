"""The plug-in through which `ase.io.read` and `ase gui` open `trajectory.h5md`.

ASE imports this file whenever it starts, so it loads the reader only on use.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ase.utils.plugins import ExternalIOFormat

H5MD = ExternalIOFormat(desc="parmaze's H5MD trajectory", code="+S", module=__name__, ext="h5md")


def read_h5md(filename: str, index: int | slice = -1) -> Iterator[Any]:
    from parmaze.io.frames import Frames

    frames = Frames(Path(filename))
    chosen = range(len(frames))[index]
    yield from map(frames.as_atoms, [chosen] if isinstance(chosen, int) else chosen)
