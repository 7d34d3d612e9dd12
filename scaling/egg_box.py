"""How fast a coarse grid heats a liquid, beside the formula by which a level limits its time step.

Most grids are coarser than a level would choose, so that a short run shows the heating. The solves are tight.
`measured` and `formula` are in meV per atom and ps. A finished run is not made again.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from common import Row, print_rows, write_rows

import parmaze
from parmaze.analysis.segments import read_segments
from parmaze.analysis.statistics import mean_and_error
from parmaze.levels.grid_search import GridError
from parmaze.levels.times import egg_box_heating
from parmaze.units import AMU, ANGSTROM, EV, FS, KELVIN

# The element, its density in g/cm³, its temperature in K, the grid's points along an edge, and time steps in fs.
LIQUIDS = [
    ("Mg", 1.566, 1000, 32, (22, 24)),
    ("Mg", 1.5, 1500, 28, (14, 17, 20)),
    ("Al", 2.2, 2000, 28, (10, 12, 14)),
    ("Li", 0.45, 1200, 24, (9, 11, 13)),
]
_ATOMS, _BLOCKS = 108, 20


def measure(liquid: tuple[str, float, float, int], timestep: float, steps: int, output: Path) -> Row:
    element, density, temperature, points = liquid
    folder = output / f"{element}-{timestep}"
    settings = {
        "system": {"composition": element, "atoms": _ATOMS, "density": f"{density} g/cm3"},
        "pseudopotentials": {element: "blps"},
        "functional": {"kinetic": "wt"},
        "accuracy": {"level": "fast"},
        "grid": {"shape": points},
        "solver": {"tolerance": 5e-5, "predictor": "mean"},
        "dynamics": {"ensemble": "csvr", "temperature": temperature, "timestep": timestep},
        "stages": [{"steps": 100}, {"steps": steps}],
        "output": {"directory": folder},
    }
    summary = parmaze.run(settings, resume=True)
    accuracy, segment = summary["accuracy"], read_segments(folder)[-1]
    energies, times = (
        np.array([part.mean() for part in np.array_split(series, _BLOCKS)])
        for series in (segment.table["conserved_eV"], segment.times)
    )
    slope, error = mean_and_error(1e6 * np.diff(energies) / np.diff(times) / _ATOMS)
    force = accuracy["relative_force_error"] * accuracy["rms_force_eV_per_A"] * EV / ANGSTROM
    grid = GridError((points,) * 3, accuracy["filter_Ha"] or 0.0, force)
    cell, mass = summary["volume_A3"] ** (1 / 3) * ANGSTROM * np.eye(3), summary["mass_u"] / _ATOMS * AMU
    formula = egg_box_heating(grid, cell, temperature * KELVIN, mass, timestep * FS) * 1e6 * FS / EV
    row = {"element": element, "filter": bool(grid.edge), "step_fs": timestep}
    return row | {"measured": slope, "error": error, "formula": formula}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--elements", nargs="+", default=["Mg", "Al", "Li"])
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--output", type=Path, default=Path("runs/egg-box"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # The grids are too coarse on purpose.
    rows = [
        measure(liquid[:4], timestep, options.steps, options.output.absolute())
        for liquid in LIQUIDS
        if liquid[0] in options.elements
        for timestep in liquid[4]
    ]
    write_rows(options.output / "egg_box.csv", rows)
    print_rows(rows, list(rows[0]))


if __name__ == "__main__":
    main()
