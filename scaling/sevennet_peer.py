"""The force error and the cost of SevenNet-0, a universal neural potential, on files of labelled frames.

It needs `pip install sevenn`, which brings the model, and nothing of parmaze. The cost is that of the first frame,
repeated to about 100 atoms, on one thread.
"""

import argparse
import time
from pathlib import Path

import ase.io
import numpy as np
import torch
from common import print_rows
from sevenn.calculator import SevenNetCalculator

_ATOMS, _STEPS = 100, 5


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", help="in ASE's notation, such as frames.xyz or frames.xyz@2:4")
    torch.set_num_threads(1)
    calculator, rows = SevenNetCalculator("7net-0", device="cpu"), []
    for name in parser.parse_args().files:
        frames = ase.io.read(name if "@" in name else f"{name}@:")
        wanted = np.concatenate([atoms.get_forces() for atoms in frames])
        error = float(np.std(np.concatenate([calculator.get_forces(atoms) for atoms in frames]) - wanted))
        large, seconds = frames[0].repeat(round((_ATOMS / len(frames[0])) ** (1 / 3))), []
        for step in range(_STEPS):
            large.rattle(0.01, seed=step)
            started = time.perf_counter()
            calculator.get_forces(large)
            seconds.append(time.perf_counter() - started)
        cost = round(1e6 * min(seconds) / len(large))
        rows.append({"frames": Path(name).name, "eV/Å": error, "relative": error / wanted.std(), "µs per atom": cost})
    print_rows(rows, list(rows[0]))


if __name__ == "__main__":
    main()
