"""Whether `fast` gives the physics of `tight` in a long cell, where the longest waves are treated apart.

A liquid of 1×1×16 cells is first held by Langevin's thermostat, which warms its long waves too. From there, both levels
run at constant energy for about one period of the longest sound wave. Such a wave forgets its start only in part. So
`fast` runs several times, from atoms that are moved very slightly, which shows how far two right runs would differ.

    force        the RMS error of the forces at `fast`, over the RMS force
    solve_k      the solves' error in Σ F_z exp(−ikz), which drives the longest wave, over that sum's RMS
    S1, S2, S3   the mean of S(k) at the three smallest k, with the scatter of the runs

A finished run is not made again.
"""

import argparse
import json
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from common import Row, print_rows, write_rows
from time_to_result import LIQUIDS, liquid

import parmaze
from parmaze.analysis.thermodynamics import drift
from parmaze.io.folder import TRAJECTORY
from parmaze.io.frames import Frames
from parmaze.io.table import read_table

# In fs, for 16 cells.
_PERIODS = {"aluminium": 4500, "sodium": 11000}
# The frames whose forces are compared, the runs at `fast`, and how far their atoms are moved, in Å.
_COMPARED, _COPIES, _NUDGE = 12, 6, 0.003
# The drift needs a longer run than the waves do.
_DRIFT_PERIODS = 6


def _run(sections: dict[str, Row], level: str, stages: list[Row], folder: Path) -> Path:
    output = {"directory": folder, "trajectory_every": 25 if level == "tight" else 5}
    settings = sections | {"accuracy": {"level": level}, "dynamics": {}, "stages": stages, "output": output}
    if parmaze.run(settings, resume=True)["status"] != "finished":
        raise SystemExit("stopped; the same command goes on from here")
    return folder


def _phases(atoms: Atoms, waves: int = 1) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(1, waves + 1), atoms.get_scaled_positions()[:, 2]))


def _force_errors(sections: dict[str, Row], shape: list[int], frames: list[Atoms]) -> Row:
    """Against `tight`, and against a tight solve on the run's own grid, at the same positions."""

    def forces_with(**own: Row) -> np.ndarray:
        with parmaze.Parmaze(**{name: sections[name] for name in ("pseudopotentials", "functional")}, **own) as other:
            return np.array([other.get_forces(atoms) for atoms in frames])

    found, exact = np.array([atoms.get_forces() for atoms in frames]), forces_with(accuracy={"level": "tight"})
    solved, phases = (
        forces_with(accuracy={"level": "fast"}, grid={"shape": shape}),
        np.vstack(list(map(_phases, frames))),
    )
    along, error = ((forces[..., 2] * phases).sum(axis=1) for forces in (exact, found - solved))
    return {
        "force": float(np.linalg.norm(found - exact) / np.linalg.norm(exact)),
        "solve_k": float(np.linalg.norm(error) / np.linalg.norm(along)),
    }


def _frames(folder: Path, end: float) -> list[Atoms]:
    frames = Frames(folder / TRAJECTORY, end=end)
    return [frames.as_atoms(index) for index in range(len(frames))]


def measure(name: str, cells: int, output: Path) -> list[Row]:
    sections, period = liquid(name, (1, 1, cells), 0, output), _PERIODS[name] * cells / 16
    warming = {"ensemble": "langevin", "temperature": sections["dynamics"]["temperature"], "duration": 4 * period}
    warm = _run(sections, "fast", [warming | {"friction": f"{5 / period} 1/fs"}], output / name / "warm")

    def at_constant_energy(level: str, copy: int) -> Path:
        start, folder = warm / "final.xyz", output / name / f"{level}{copy or ''}"
        if copy:
            atoms = ase.io.read(start, parallel=False)
            atoms.rattle(_NUDGE, copy)
            ase.io.write(start := folder.with_suffix(".xyz"), atoms, parallel=False)
        stage = {"ensemble": "nve", "duration": period * (_DRIFT_PERIODS if folder.name == "fast" else 1)}
        return _run(sections | {"system": {"structure": start}}, level, [stage], folder)

    rows = []
    for level, copies in (("fast", _COPIES), ("tight", 1)):
        folders = [at_constant_energy(level, copy) for copy in range(copies)]
        runs, table = [_frames(folder, period) for folder in folders], read_table(folders[0] / "thermo.csv")
        count = len(runs[0][0])
        row = {"liquid": name, "atoms": count, "level": level, "force": "", "solve_k": ""}
        if level == "fast":
            shape = json.loads((folders[0] / "summary.json").read_text(encoding="utf-8"))["shape"]
            row |= _force_errors(sections, shape, runs[0][:: -max(len(runs[0]) // _COMPARED, 1)][:_COMPARED])
        means = [np.mean([abs(_phases(atoms, 3).sum(axis=1)) ** 2 / count for atoms in run], axis=0) for run in runs]
        for wave, values in enumerate(np.transpose(means), 1):
            row[f"S{wave}"] = f"{values.mean():.4f}" + (f" ± {values.std(ddof=1):.4f}" if copies > 1 else "")
        rows.append(row | {"drift_meV": 1e3 * (drift(table, count) or 0), "ffts": float(table["ffts"].mean())})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--liquids", nargs="+", choices=LIQUIDS, default=list(LIQUIDS))
    parser.add_argument("--cells", type=int, default=16)
    parser.add_argument("--output", type=Path, default=Path("runs/large-cell"))
    options = parser.parse_args()
    rows = [row for name in options.liquids for row in measure(name, options.cells, options.output.absolute())]
    print_rows(rows, list(rows[0]))
    write_rows(options.output / "large-cell.csv", rows)


if __name__ == "__main__":
    try:
        main()
    except parmaze.ParmazeError as error:
        raise SystemExit(str(error)) from None
