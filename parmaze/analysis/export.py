"""`parmaze export`: which frames go to which file, and what the run's other files add to them."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, chemical_symbols

from parmaze.analysis.segments import read_segments
from parmaze.errors import InputError
from parmaze.input.parse import parse_settings
from parmaze.input.schema import SystemSettings
from parmaze.io.ase_results import hot_info
from parmaze.io.exports import WRITERS, Selection, write_poscar, write_xdatcar, writer_for
from parmaze.io.files import replacing
from parmaze.io.folder import FINAL, THERMO, TRAJECTORY, check_writable, is_result, read_summary
from parmaze.io.frames import Frames
from parmaze.io.structures.read import load_atoms
from parmaze.io.table import read_table
from parmaze.ions.bond_order import bond_order
from parmaze.numerics.arrays import Array
from parmaze.units import KELVIN


def _electron_temperatures(directory: Path, steps: Array) -> Array:
    """In K, from the run's input, for a table of parmaze 0.1, which has no such column."""
    temperatures, start = np.full(len(steps), np.nan), 0
    with suppress(InputError):
        settings = parse_settings(read_summary(directory).get("input", {}), Path())
        for stage, ramp in zip(settings.schedule, settings.electron_ramps, strict=True):
            reached = steps > start if start else steps >= 0
            temperatures[reached] = np.interp(steps[reached], [start, start + stage.steps], ramp) / KELVIN
            start += stage.steps
    return temperatures


def _thermo_rows(directory: Path, steps: list[int]) -> dict[int, dict[str, float]]:
    """The energies and the electrons' temperature at these steps."""
    if not (directory / THERMO).is_file():
        return {}
    table = read_table(directory / THERMO, ("step", "potential_eV"))
    if "internal_eV" in table:
        known = table.get("electron_temperature_K", np.nan)
        table["electron_temperature_K"] = np.where(
            np.isnan(known), _electron_temperatures(directory, table["step"]), known
        )
    rows = np.flatnonzero(np.isin(table["step"], steps))
    return {int(table["step"][row]): {name: float(column[row]) for name, column in table.items()} for row in rows}


def _free_coordinates(directory: Path, count: int) -> Array | None:
    """Those of the run's structure, if it fixes any. A trajectory does not hold them."""
    with suppress(InputError):
        free = load_atoms(SystemSettings(structure=directory / FINAL), ()).arrays["free"]
        return free if len(free) == count and not free.all() else None
    return None


def _vasp_order(directory: Path, numbers: Array) -> list[int]:
    """The elements' order in a POSCAR. One POTCAR serves many runs, so it must not depend on where atoms were drawn.

    A structure that lists its atoms by element, as a POSCAR does, keeps its order, even if it is repeated. All others
    get the alphabet's.
    """
    system = read_summary(directory).get("input", {}).get("system", {})
    one_copy = numbers[: len(numbers) // math.prod(system.get("repeat", ()))]
    groups = [number for number, _ in groupby(one_copy.tolist())]
    if not system.get("composition") and sorted(groups) == np.unique(numbers).tolist():
        return groups
    return sorted(set(numbers.tolist()), key=chemical_symbols.__getitem__)


def _group_columns(groups: dict[str, Array]) -> dict[str, Array]:
    """The number of each atom's first group, or zero. If groups overlap, each gets a column too."""
    if not groups:
        return {}
    marks = np.array([*groups.values()])
    columns = {"group": (marks.argmax(axis=0) + 1) * marks.any(axis=0)}
    return columns | {f"group_{name}": 1 * own for name, own in groups.items() if marks.sum(axis=0).max() > 1}


def _check_paths(directory: Path, file: Path, overwrite: bool) -> None:
    if not (directory / TRAJECTORY).is_file():
        raise InputError(f"{directory} has no {TRAJECTORY}: it is not a run's folder, or output.trajectory_every was 0")
    if is_result(directory, file):
        raise InputError(f"{file} is the run's own; choose another name")
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists; use --overwrite to replace it, or another name")
    check_writable(file.parent, str(file))


def export(
    directory: Path, file: Path, every: int, stage: str | None, overwrite: bool, warn: Callable[[str], None]
) -> int:
    """Returns the number of frames. A POSCAR gets the last one."""
    if (writer := writer_for(file)) is None:
        raise InputError(f"the ending of {file} names no format; use {', '.join(WRITERS)}, POSCAR or XDATCAR")
    _check_paths(directory, file, overwrite)
    times = (0.0, np.inf) if stage is None else read_segments(directory, stage)[0].times
    frames = Frames(directory / TRAJECTORY, times[0], times[-1])
    if not frames:
        raise InputError(f"{f'stage {stage} of ' if stage else ''}the run in {directory} has no frames")
    indices = [len(frames) - 1] if writer is write_poscar else list(range(0, len(frames), every))
    rows = _thermo_rows(directory, [frames.facts[index].step for index in indices])
    free = _free_coordinates(directory, frames.atoms) if writer is write_poscar else None
    if writer in (write_poscar, write_xdatcar) and not np.allclose(frames.masses, atomic_masses[frames.numbers], 3e-3):
        warn(f"{file} cannot hold the run's unusual masses; VASP takes them as POMASS, and .xyz keeps them")

    groups = _group_columns(frames.groups())

    def chosen() -> Iterator[Atoms]:
        for atoms in map(frames.as_atoms, indices):
            if row := rows.get(atoms.info["step"]):
                atoms.info |= hot_info(row)
                for name in ("energy", "free_energy"):  # A trajectory of format 1 has no energies.
                    atoms.calc.results.setdefault(name, row["potential_eV"])
            if writer not in (write_poscar, write_xdatcar):
                order = bond_order(atoms.positions, atoms.cell.array)
                atoms.arrays |= {"bond_order": order.q6, "crystalline": 1 * order.crystalline} | groups
            if free is not None:
                atoms.arrays["free"] = free
            yield atoms

    file.parent.mkdir(parents=True, exist_ok=True)
    hot, elements = any(map(hot_info, rows.values())), _vasp_order(directory, frames.numbers)
    with replacing(file) as draft:
        writer(draft, Selection(chosen(), frames.cells[indices], hot, elements))
    return len(indices)
