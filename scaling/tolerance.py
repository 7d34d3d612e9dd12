"""What a looser tolerance saves under a thermostat, and what it does to forces, g(r), D and the pressure."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from common import Row, parmaze, print_rows, read_rows

from parmaze import Parmaze, Step, run

_SYSTEMS = {
    "Al": ({"crystal": "fcc", "density": "2.3 g/cm3", "repeat": 2}, "goodwin", "wt", 1200, 4),
    "Na": ({"crystal": "bcc", "density": "0.9 g/cm3", "repeat": 3}, "topp-hopfield", "perrot", 550, 5),
}


def measure(element: str, tolerance: float, steps: int, folder: Path) -> Row:
    system, potential, kinetic, temperature, timestep = _SYSTEMS[element]
    sections: Row = {
        "pseudopotentials": {element: potential},
        "functional": {"kinetic": kinetic},
        "grid": {"cutoff": "auto"},
    }
    exact, errors = Parmaze(**sections, solver={"tolerance": 1e-11, "predictor": 1}), []

    def check(step: Step) -> None:
        if step.step % 100 == 0 and step.step > 300:
            errors.append(np.abs(exact.get_forces(step.atoms) - step.atoms.get_forces()).max())

    settings = {
        "system": system | {"element": element},
        "solver": {"tolerance": tolerance},
        "dynamics": {"ensemble": "csvr", "timestep": timestep, "temperature": temperature},
        "stages": [{"temperature": 1.7 * temperature, "steps": 300}, {"steps": steps}],
        "output": {"directory": folder, "trajectory_every": 4, "pressure": True},
    }
    run(sections | settings, callback=check, overwrite=True)
    found = parmaze(["analyze", folder, "--stage", 2])
    diffusion = found["diffusion_cm2_per_s"]
    return {
        "element": element,
        "tolerance": tolerance,
        "ffts": float(np.mean([row["ffts"] for row in read_rows(folder / "thermo.csv")[301:]])),
        "force_error": float(max(errors)),
        "peak_of_g": found["rdf"]["first_peak_height"],
        **{f"D{end}": diffusion[f"einstein{end}"] for end in ("", "_error")},
        **{f"P{end}": found[f"pressure_GPa{end}"] for end in ("", "_error")},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tolerances", type=float, nargs="+", default=[1e-8, 1e-6, 1e-5, 1e-4])
    parser.add_argument("--steps", type=int, default=1800)
    parser.add_argument("--output", type=Path, default=Path("runs/tolerance"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    rows = [
        measure(element, tolerance, options.steps, options.output / f"{element}-{tolerance:g}")
        for element in _SYSTEMS
        for tolerance in options.tolerances
    ]
    print_rows(rows, list(rows[0]))


if __name__ == "__main__":
    main()
