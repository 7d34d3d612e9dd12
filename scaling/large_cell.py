"""Whether `fast` gives the physics of `tight` in a long cell, where the longest waves are treated apart.

A liquid of 1×1×16 cells is first held by Langevin's thermostat, which warms its long waves too. From there, both levels
run at constant energy for about one period of the longest sound wave. Such a wave forgets its start only slowly, so the
two runs should give it the same S(k), where runs from different starts would scatter by as much as S itself.

    force        the RMS error of the forces at `fast`, over the RMS force
    force_k      the same for their part along the longest wave, Σ F_z exp(−ikz), which is what drives it
    S1, S2, S3   the mean of S(k) at the three smallest k

A finished run is not made again.
"""

import argparse
from pathlib import Path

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
_COMPARED_FRAMES = 12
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


def _force_errors(sections: dict[str, Row], frames: list[Atoms]) -> Row:
    """Against `tight`, at the same positions."""
    model = {name: sections[name] for name in ("pseudopotentials", "functional")}
    with parmaze.Parmaze(**model, accuracy={"level": "tight"}) as tight:
        exact = np.array([tight.get_forces(atoms) for atoms in frames])
    errors, phases = [atoms.get_forces() for atoms in frames] - exact, np.vstack([_phases(atoms) for atoms in frames])
    along, errors_along = ((forces[..., 2] * phases).sum(axis=1) for forces in (exact, errors))
    return {
        "force": float(np.linalg.norm(errors) / np.linalg.norm(exact)),
        "force_k": float(np.linalg.norm(errors_along) / np.linalg.norm(along)),
    }


def measure(name: str, cells: int, output: Path) -> list[Row]:
    sections, period = liquid(name, (1, 1, cells), 0, output), _PERIODS[name] * cells / 16
    warming = {"ensemble": "langevin", "temperature": sections["dynamics"]["temperature"], "duration": 4 * period}
    warm = _run(sections, "fast", [warming | {"friction": f"{5 / period} 1/fs"}], output / name / "warm")
    sections["system"], rows = {"structure": warm / "final.xyz"}, []
    for level, periods in (("fast", _DRIFT_PERIODS), ("tight", 1)):
        folder = _run(sections, level, [{"ensemble": "nve", "duration": periods * period}], output / name / level)
        table, frames = read_table(folder / "thermo.csv"), Frames(folder / TRAJECTORY, end=period)
        every = [frames.as_atoms(index) for index in range(len(frames))]
        structure = np.mean([abs(_phases(atoms, 3).sum(axis=1)) ** 2 for atoms in every], axis=0) / frames.atoms
        row = {"liquid": name, "atoms": frames.atoms, "level": level, "force": "", "force_k": ""}
        if level == "fast":
            row |= _force_errors(sections, every[:: -max(len(every) // _COMPARED_FRAMES, 1)][:_COMPARED_FRAMES])
        row |= {f"S{wave}": float(value) for wave, value in enumerate(structure, 1)}
        rows.append(row | {"drift_meV": 1e3 * (drift(table, frames.atoms) or 0), "ffts": float(table["ffts"].mean())})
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
