"""Folders of runs that never happened, with known answers."""

import json
from unittest.mock import patch

import numpy as np

from parmaze.analysis import bond_order, structure
from parmaze.analysis.analyze import Choices, analyze_run
from parmaze.io.h5md import FrameInfo
from parmaze.io.trajectory import TrajectoryWriter


def times_of(spacing, count):
    """`spacing` is one number, or one for each step."""
    return spacing * np.arange(count) if np.isscalar(spacing) else np.cumsum(spacing) - spacing[0]


def write_table(folder, atoms, dynamics=None, spacing=10.0, **columns):
    """Unless told otherwise, its conserved energy rises by 3·10⁻⁶ eV/atom/ps."""
    folder.mkdir(exist_ok=True)
    steps = np.arange(max(map(np.size, columns.values())))
    times = times_of(spacing, len(steps))
    table = {"step": steps, "time_fs": times, "temperature_K": 300, "potential_eV": -1}
    table |= {"conserved_eV": 3e-9 * atoms * times} | columns
    rows = np.column_stack(np.broadcast_arrays(*table.values()))
    np.savetxt(folder / "thermo.csv", rows, delimiter=",", header=",".join(table), comments="")
    (folder / "summary.json").write_text(json.dumps({"atoms": atoms, "input": {"dynamics": dynamics or {}}}))
    return folder


def write_run(folder, atoms, positions, velocities=None, spacing=10.0, dynamics=None, cells=None, **columns):
    columns.setdefault("temperature_K", 300 + np.arange(len(positions)))
    write_table(folder, len(atoms), dynamics, spacing, **columns)
    writer = TrajectoryWriter(
        folder / "trajectory.h5md", len(atoms), [(0, 0, atoms.numbers), (1, 0, atoms.get_masses())]
    )
    for step, (time, r) in enumerate(zip(times_of(spacing, len(positions)), positions, strict=True)):
        v = 0 * r if velocities is None else velocities[step]
        writer.append(
            FrameInfo(step, time, atoms.cell.array if cells is None else cells[step]),
            [(0, 0, r), (1, 0, v), (2, 0, 0 * r)],
        )
    writer.close()
    return folder


def analyzed(folder, skip=0.0, **choices):
    """Structure is taken from fewer frames than a user's, since the known answers need no more."""
    with patch.object(structure, "_MOST_FRAMES", 200), patch.object(bond_order, "_MOST_FRAMES", 20):
        return analyze_run(folder, Choices(skip, **choices))[-1]
