"""`parmaze export`: which frames go to which file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from parmaze.analysis.spans import read_spans
from parmaze.errors import InputError
from parmaze.io.exports import WRITERS
from parmaze.io.files import replacing
from parmaze.io.folder import THERMO, TRAJECTORY, check_writable, is_result
from parmaze.io.frames import Frames
from parmaze.io.table import read_table


def export(directory: Path, file: Path, every: int = 1, stage: str | None = None, overwrite: bool = False) -> int:
    """Returns the number of frames."""
    if file.suffix.lower() not in WRITERS:
        raise InputError(f"the ending of {file} names no format; use {', '.join(WRITERS)}")
    if not (directory / TRAJECTORY).is_file():
        raise InputError(f"{directory} has no {TRAJECTORY}: it is not a run's folder, or output.trajectory_every was 0")
    if is_result(directory, file):
        raise InputError(f"{file} is the run's own; choose another name")
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists; use --overwrite to replace it, or another name")
    check_writable(file.parent, str(file))
    times = (0.0, np.inf) if stage is None else read_spans(directory, stage)[0].times
    frames = Frames(directory / TRAJECTORY, times[0], times[-1])
    if not frames:
        raise InputError(f"{f'stage {stage} of ' if stage else ''}the run in {directory} has no frames")
    energies = {}
    if np.isnan(frames.facts[0].energy) and (directory / THERMO).is_file():  # Format 1 has them only there.
        table = read_table(directory / THERMO, ("step", "potential_eV"))
        energies = dict(zip(table["step"].tolist(), table["potential_eV"].tolist(), strict=True))

    def chosen() -> Iterator[Atoms]:
        for atoms in map(frames.as_atoms, range(0, len(frames), every)):
            if atoms.info["step"] in energies:
                atoms.calc.results.setdefault("energy", energies[atoms.info["step"]])
            yield atoms

    file.parent.mkdir(parents=True, exist_ok=True)
    with replacing(file) as draft:
        WRITERS[file.suffix.lower()](draft, chosen())
    return len(range(0, len(frames), every))
