"""Liquid metals near their melting points, with what the level `fast` chooses, for the manual's table of elements.

Each liquid runs for 100 ps at 1 bar, and then at the measured density. The errors of the forces and the pressure are
those on the Kohn-Sham frames in `frames/` that no potential was fitted to. Last, the crystal is run at 1 bar, with a
cell that is free to change its shape. A finished run is skipped, and a stopped one goes on.
"""

import argparse
import math
import warnings
from pathlib import Path
from typing import NamedTuple

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.geometry import cellpar_to_cell
from ase.spacegroup import crystal
from common import Row, print_rows, with_error, write_rows

import parmaze
from parmaze.analysis.analyze import Choices, analyze_run
from parmaze.analysis.results import Results

FRAMES = Path(__file__).with_name("frames")
# The crystal's temperature, over the liquid's.
_COOL = 0.6
# In K. No crystal is hotter, since calcium has another one near its melting point.
_HOTTEST = 300
_CRYSTAL_STEPS = 2000


class Liquid(NamedTuple):
    temperature: float
    density: float
    """As measured, in g/cm³. It is from the CRC Handbook's table of molten elements."""
    crystal: Atoms
    atoms: int = 100


LIQUIDS = {
    "Li": Liquid(460, 0.509, bulk("Li", cubic=True) * 4),
    "Na": Liquid(375, 0.926, bulk("Na", a=4.27, cubic=True) * 4),
    # At 940 K, a hundred atoms begin to crystallise.
    "Mg": Liquid(1000, 1.566, bulk("Mg", orthorhombic=True) * (5, 3, 3), 120),
    "Al": Liquid(950, 2.372, bulk("Al", cubic=True) * 3),
    "K": Liquid(343, 0.827, bulk("K", a=5.3, cubic=True) * 4),
    "Ca": Liquid(1150, 1.370, bulk("Ca", cubic=True) * 3),
    "Ga": Liquid(
        330,
        6.063,
        crystal("Ga", [(0, 0.1549, 0.081)], spacegroup=64, cellpar=[4.52, 7.66, 4.53, 90, 90, 90]) * (3, 2, 3),
    ),
    "In": Liquid(
        450, 7.003, crystal("In", [(0, 0, 0)], spacegroup=139, cellpar=[3.25, 3.25, 4.95, 90, 90, 90]) * (5, 5, 3)
    ),
    "Sn": Liquid(
        523, 6.967, crystal("Sn", [(0, 0, 0)], spacegroup=141, cellpar=[5.83, 5.83, 3.18, 90, 90, 90]) * (3, 3, 5)
    ),
}
# Short names for the cases with published potentials, which are run if no other is given.
PUBLISHED = {
    "Li": "Li,blps,pbe",
    "Na": "Na,topp-hopfield",
    "Mg": "Mg,blps,pbe",
    "Al": "Al,blps,pbe",
    "Al-lda": "Al,blps",
}


def _finished(settings: Row, atoms: Atoms | None = None) -> Row:
    if (summary := parmaze.run(settings, atoms=atoms, resume=True))["status"] != "finished":
        raise SystemExit("stopped; the same command goes on from here")
    return summary


def _melted(element: str, model: Row, last_stages: list[Row], folder: Path) -> tuple[Row, Results]:
    """A run's summary, and the analysis of its last stage."""
    liquid = LIQUIDS[element]
    settings = {
        "system": {"composition": element, "atoms": liquid.atoms, "density": f"{liquid.density} g/cm3"},
        "dynamics": {"ensemble": "csvr", "temperature": liquid.temperature},
        "stages": [{"temperature": 1.5 * liquid.temperature, "steps": 100}, *last_stages],
        "output": {"directory": folder, "stress": True},
    }
    return _finished(model | settings), analyze_run(folder, Choices())[-1]


def _transport(numbers: Row, where: str = "") -> Row:
    return {
        f"phase{where}": numbers.get("phase"),
        f"D{where}": with_error(numbers["diffusion_cm2_per_s"], "einstein"),
        f"infinite D{where}": with_error(numbers["diffusion_cm2_per_s"], "infinite"),
        f"viscosity{where}": with_error(numbers, "viscosity_mPa_s"),
    }


def _at_one_bar(element: str, model: Row, folder: Path) -> Row:
    barostat = {"ensemble": "npt", "pressure": "1 bar"}
    stages = [barostat | {"steps": 200}, barostat | {"duration": "100 ps"}]
    summary, found = _melted(element, model, stages, folder / "free")
    kinetic = summary["input"]["functional"]["kinetic"]
    errors = _errors(element, model, kinetic, folder / "compare")
    # If parmaze's pressure is too high, Kohn-Sham's own liquid is denser.
    denser = math.exp(errors["GPa"] * found.numbers["compressibility_per_GPa"])
    return {
        "kinetic": kinetic,
        **errors,
        "density": with_error(found.numbers, "density_g_per_cm3"),
        "Kohn-Sham's": found.numbers["density_g_per_cm3"] * denser,
        **_transport(found.numbers, " at 1 bar"),
    }


def _at_measured_density(element: str, model: Row, steps: int, folder: Path) -> Row:
    _, found = _melted(element, model, [{"steps": 200}, {"steps": steps}], folder / "fixed")
    r, g, peak = found.tables["rdf"]["r_A"], found.tables["rdf"]["g"], found.numbers["rdf"]
    first_shell = r < 1.3 * peak["first_peak_A"]
    return _transport(found.numbers) | {
        "peak of g": f"{peak['first_peak_height']:.2f} at {peak['first_peak_A']:.2f}",
        "peak of r²g": float(r[np.argmax(r * r * g * first_shell)]),
    }


def _crystal(element: str, model: Row, folder: Path) -> Row:
    """Runs the crystal in a free cell, and measures how far it has moved from the structure that it began with.

    The atoms' distance from their sites is in units of their spacing. The strain and the volume are the mean cell's.
    """
    first, temperature = LIQUIDS[element].crystal, min(_COOL * LIQUIDS[element].temperature, _HOTTEST)
    dynamics = {"ensemble": "npt", "cell": "full", "pressure": "1 bar", "temperature": temperature}
    _finished(model | {"dynamics": dynamics | {"steps": _CRYSTAL_STEPS}, "output": {"directory": folder}}, first)
    last = ase.io.read(folder / "final.xyz", parallel=False)
    shifts = (last.get_scaled_positions() - first.get_scaled_positions() + 0.5) % 1 - 0.5
    distance = np.sqrt(3 * np.var(shifts @ first.cell.array, axis=0).mean())
    mean = analyze_run(folder, Choices())[-1].numbers["cell"]
    cell = cellpar_to_cell([mean[key] for key in ("a_A", "b_A", "c_A", "alpha_deg", "beta_deg", "gamma_deg")])
    stretches = np.linalg.svd(np.linalg.solve(first.cell.array, cell), compute_uv=False)
    return {
        "off its sites": float(distance / (first.get_volume() / len(first)) ** (1 / 3)),
        "strain": float(np.abs(stretches / stretches.prod() ** (1 / 3) - 1).max()),
        "crystal's volume": float(stretches.prod()),
    }


def _errors(element: str, model: Row, kinetic: str, folder: Path) -> Row:
    smooth = model | {"functional": model["functional"] | {"kernel": "smooth"}}
    found = parmaze.compare(smooth, FRAMES / f"{element}-test.xyz", kinetic=kinetic, output=folder)["functionals"]
    keys = {"eV/Å": "force_rmse_eV_per_A", "relative": "relative_force_error", "GPa": "mean_pressure_error_GPa"}
    return {title: found[kinetic][key] for title, key in keys.items()}


def measure(case: str, steps: int, folder: Path) -> Row:
    element, potential, *xc = PUBLISHED.get(case, case).split(",")
    model = {
        "pseudopotentials": {element: potential},
        "functional": {"xc": xc or "lda"},
        "accuracy": {"level": "fast"},
    }
    name = case if case in PUBLISHED else "-".join([element, Path(potential).stem, *xc])
    row = {"element": name} | _at_one_bar(element, model, folder / name / "liquid")
    row |= _at_measured_density(element, model, steps, folder / name / "liquid")
    return row | _crystal(element, model, folder / name / "crystal")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="ELEMENT,POTENTIAL[,XC]", help="such as K,fitted or Al,blps,pbe")
    parser.add_argument("--elements", nargs="+", choices=list(PUBLISHED), default=[], help="with published potentials")
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--output", type=Path, default=Path("runs/liquids"))
    options = parser.parse_args()
    warnings.simplefilter("always", RuntimeWarning)
    cases = [*options.cases, *options.elements] or list(PUBLISHED)
    rows = [measure(case, options.steps, options.output.absolute()) for case in cases]
    print_rows(rows, list(rows[0]))
    write_rows(options.output / "liquids.csv", rows)


if __name__ == "__main__":
    try:
        main()
    except parmaze.ParmazeError as error:
        raise SystemExit(str(error)) from None
