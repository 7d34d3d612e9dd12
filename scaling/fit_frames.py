"""How well `parmaze fit` does on a file of frames of one element, such as those of the mlearn data set.

The force error is given on the frames that the fit holds back, and over all frames when each quarter is held back in
turn. A run with the fitted potential then gives g(r) beside the frames' own, and the grid of `fast` beside BLPS's.
"""

import argparse
import time
import warnings
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.neighborlist import neighbor_list
from common import Row, print_rows

import parmaze
from parmaze.numerics.arrays import Array

_FOLDS = 4
# In Å.
_BIN = 0.1


def g_of_r(frames: list[Atoms]) -> Array:
    """Up to half the cell's edge."""
    edges = np.arange(0, min(frames[0].cell.lengths()) / 2, _BIN)
    pairs = np.mean([np.histogram(neighbor_list("d", atoms, edges[-1]), edges)[0] for atoms in frames], axis=0)
    return pairs / (len(frames[0]) ** 2 / frames[0].get_volume() * np.diff(4 * np.pi / 3 * edges**3))


def cross_validated(frames: list[Atoms], folder: Path) -> float:
    errors = []
    for fold in range(_FOLDS):
        train = [atoms for index, atoms in enumerate(frames) if index % _FOLDS != fold]
        ase.io.write(folder / "train.xyz", train, parallel=False)
        ase.io.write(folder / "test.xyz", frames[fold::_FOLDS], parallel=False)
        found = parmaze.fit({}, folder / "train.xyz", test=folder / "test.xyz", output=folder / "fold", overwrite=True)
        errors.append(found["test_force_rmse_eV_per_A"])
    return float(np.sqrt(np.mean(np.square(errors))))


def liquid(model: Row, atoms: Atoms, temperature: float, steps: int, folder: Path) -> tuple[list[Atoms], int]:
    """Frames of a run, and its grid's points along an edge."""
    frames: list[Atoms] = []
    settings = {
        "dynamics": {"ensemble": "csvr", "temperature": temperature, "steps": steps},
        "output": {"directory": folder / "run"},
    }
    start = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
    summary = parmaze.run(
        model | settings, atoms=start, overwrite=True, callback=lambda step: frames.append(step.atoms)
    )
    return frames[len(frames) // 10 :: 10], summary["shape"][0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("frames", type=Path)
    parser.add_argument("--temperature", type=float, required=True, help="that of the frames, in K")
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--output", type=Path, default=Path("runs/fit-frames"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    frames, folder = ase.io.read(options.frames, ":", parallel=False), options.output.absolute()
    started = time.perf_counter()
    found = parmaze.fit({}, options.frames, output=folder / "fit", overwrite=True)
    seconds, model = time.perf_counter() - started, parmaze.read_input(found["input"])
    made, points = liquid(model, frames[0], options.temperature, options.steps, folder)
    blps = model | {"pseudopotentials": dict.fromkeys(found["potentials"], "blps")}
    row = {
        "kinetic": found["functional"]["kinetic"],
        "seconds": seconds,
        "held back": found["test_force_rmse_eV_per_A"],
        "each quarter": cross_validated(frames, folder),
        "g(r) is off by": float(np.abs(g_of_r(made) - g_of_r(frames)).max()),
        "grid": points,
        "BLPS's grid": liquid(blps, frames[0], options.temperature, 1, folder)[1],
    }
    print_rows([row], list(row))


if __name__ == "__main__":
    main()
