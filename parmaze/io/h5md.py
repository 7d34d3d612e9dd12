"""The layout of `trajectory.h5md`, in H5MD 1.1 as MDAnalysis reads it. The manual describes it.

MDAnalysis keeps only a cell's lengths and angles. So each frame is stored rotated, with a along x and b in the xy
plane.
"""

import getpass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from parmaze.grid.cell import standard_form
from parmaze.io.hdf5 import GuardedFile
from parmaze.numerics.arrays import Array
from parmaze.version import VERSION

FORMAT = 2
GROUP = "particles/trajectory"
GROUPS = "parameters/groups"
PER_ATOM = {"position": "Angstrom", "velocity": "Angstrom fs-1", "force": "kJ mol-1 Angstrom-1"}


class FrameInfo(NamedTuple):
    """All of a frame but its atoms, in the file's units and the run's own axes."""

    step: int
    time: float
    cell: Array
    energy: float = np.nan
    stress: Array = np.full((3, 3), np.nan)
    stage: int = 1
    spacing: float = np.nan
    """Between frames, in fs."""


# Each small series: its path, its unit, and an entry's shape. The step comes last, and so vouches for the frame.
_SMALL = (
    (f"{GROUP}/box/edges/value", "Angstrom", (3, 3)),
    ("observables/rotation/value", None, (3, 3)),
    ("observables/cell/value", "Angstrom", (3, 3)),
    ("observables/stress/value", "eV Angstrom-3", (3, 3)),
    ("observables/potential_energy/value", "eV", ()),
    ("observables/dt/value", "ps", ()),
    ("observables/stage/value", None, ()),
    (f"{GROUP}/position/time", "fs", ()),
    (f"{GROUP}/position/step", None, ()),
)


def entries(facts: FrameInfo) -> list[Any]:
    """In the order of the small series."""
    edges, rotation = standard_form(facts.cell)
    stress = rotation.T @ facts.stress @ rotation
    return [edges, rotation, facts.cell, stress, facts.energy, facts.spacing / 1e3, facts.stage, facts.time, facts.step]


def _fixed(text: str) -> np.bytes_:
    return np.bytes_(text.encode("ascii", "replace"))


def create(path: Path, count: int) -> h5py.File:
    """The caller fills `species` and `mass`."""
    file = GuardedFile(path, "w")
    root = file.create_group("h5md")
    root.attrs["version"] = [1, 1]
    root.create_group("author").attrs["name"] = _fixed(_user())
    root.create_group("creator").attrs.update(name=_fixed("parmaze"), version=_fixed(VERSION))
    # The specification's one system, SI, has neither Å nor eV.
    root.create_group("modules/units").attrs.update(version=[1, 0], system=_fixed("MDAnalysis"))
    file.create_group("parameters").attrs["parmaze_format"] = FORMAT
    group = file.create_group(GROUP)
    group.create_dataset("species", (count,), np.int64)
    group.create_dataset("mass", (count,), float).attrs["unit"] = _fixed("g mol-1")
    group.create_group("box").attrs.update(dimension=3, boundary=np.array([b"periodic"] * 3))
    vectors = [(f"{GROUP}/{name}/value", unit, (count, 3)) for name, unit in PER_ATOM.items()]
    for index, (name, unit, shape) in enumerate([*vectors, *_SMALL]):
        dtype = np.int64 if name.endswith(("step", "stage/value")) else float
        chunks = (1 if index < 3 else 32, *shape)
        dataset = file.create_dataset(name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunks)
        if unit is not None:  # MDAnalysis fails on the specification's fixed-length strings in the units that it reads.
            dataset.attrs["unit"] = unit if name.startswith(GROUP) else _fixed(unit)
    for dataset in series(file)[1:-2]:
        dataset.parent["step"], dataset.parent["time"] = group["position/step"], group["position/time"]
    return file


def series(file: h5py.File) -> list[h5py.Dataset]:
    """The datasets with one entry a frame: the three of `PER_ATOM`, and the small ones that this format has."""
    return [file[GROUP][name]["value"] for name in PER_ATOM] + [file[name] for name, _, _ in _SMALL if name in file]


def read_facts(file: h5py.File) -> tuple[list[FrameInfo], Array]:
    """The `FrameInfo` and the rotation of each complete frame.

    A file of format 1 is not rotated and holds no energies or stresses, so it gets unit matrices and NaN.
    """
    datasets = series(file)
    count = min(map(len, datasets))
    edges, *more, times, steps = (dataset[:count] for dataset in datasets[3:])
    rising = np.diff(steps, prepend=-1) > 0  # A frame's step reads as zero until it is written.
    count = count if rising.all() else int(np.argmin(rising))
    if not more:
        spacings = np.gradient(times[:count]) if count > 1 else [np.nan]
        facts = [FrameInfo(int(steps[i]), float(times[i]), edges[i], spacing=spacings[i]) for i in range(count)]
        return facts, np.tile(np.eye(3), (count, 1, 1))
    rotations, cells, stresses, energies, spacings, stages = more
    stresses = rotations @ stresses @ rotations.swapaxes(1, 2)
    columns = (
        steps.tolist(),
        times.tolist(),
        cells,
        energies.tolist(),
        stresses,
        stages.tolist(),
        (1e3 * spacings).tolist(),
    )
    return [FrameInfo(*row) for row in zip(*columns, strict=True)][:count], rotations[:count]


def read_groups(file: h5py.File) -> dict[str, Array]:
    """Which atoms each group has, in the order of the input."""
    groups = sorted(file.get(GROUPS, {}).items(), key=lambda item: item[1].attrs["number"])
    return {name: marks[()] > 0 for name, marks in groups}


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return "unknown"
