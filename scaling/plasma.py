"""The checks of potentials from the average atom that the manual reports.

    states FILE   pressure and energy against a table with FPEOS's values
    radius        how pressure and energy change with half the softening radius
    cost          the FFTs of a step, with vw_weight = 0.2
    sweep         one run of a few steps for many elements, densities and temperatures
    hugoniot      silicon's, with both of its maxima
    tungsten      the peak of g(r) on an isochore
    transport     diffusion and viscosity, from strong to weak coupling

Results are kept in --output, and not computed again.
"""

import argparse
import csv
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase.data import atomic_masses, chemical_symbols
from ase.formula import Formula
from ase.units import GPa, Hartree
from common import Row, print_rows, with_error, write_rows

import parmaze
from parmaze.io.folder import read_summary

# From FPEOS, in GPa, with the compression at each.
_SILICON = {4114: 3.82, 14566: 4.73, 49452: 5.02, 137982: 4.80, 405046: 4.93, 961978: 4.50}
# In Å³ per atom. Most solids are within a factor of three of it.
_SOLID_VOLUME = 18.0


def plasma_input(folder: Path, state: tuple[str, float, Any], steps: int, atoms: int = 32) -> Row:
    formula, density, temperature = state
    atoms -= atoms % len(Formula(formula))  # So that the composition is exact.
    return {
        "system": {"composition": formula, "atoms": atoms, "density": f"{density} g/cm3"},
        "pseudopotentials": dict.fromkeys(Formula(formula).count(), "average-atom"),
        "dynamics": {"temperature": temperature, "steps": steps},
        "output": {"directory": folder},
    }


def _state(settings: Row) -> tuple[Row, Row]:
    """Its row of `scan.csv`, and its summary."""
    (row,) = parmaze.scan(settings | {"scan": {"dynamics.seed": [1]}}, resume=True)["rows"]
    return row, read_summary(settings["output"]["directory"] / row["folders"][0])


def _cost(summary: Row) -> Row:
    steps = max(summary["step"] - summary["first_step"], 1)
    return {"ffts": summary["counts"].get("ffts", 0) / steps, "seconds": summary["seconds"]}


def states(options: argparse.Namespace) -> Iterator[Row]:
    """The table has the columns that are named below."""
    for known in csv.DictReader(options.file.read_text(encoding="utf-8").splitlines()):
        state = known["formula"], float(known["density_g_cm3"]), float(known["temperature_K"])
        row, summary = _state(plasma_input(options.output / "states", state, 200))
        energy, pressure = float(known["energy_Ha_per_formula"]), float(known["pressure_GPa"])
        yield dict(zip(("formula", "density", "temperature"), state, strict=True)) | {
            "pressure %": 100 * (row["pressure_GPa"] / pressure - 1),
            "error %": 100 * (row["pressure_GPa_error"] or np.nan) / pressure,
            "energy Ha": row["energy_eV_per_atom"] * len(Formula(state[0])) / Hartree - energy,
            "height Ha": energy - float(known.get("cold_solid_Ha_per_formula", "nan")),
            **_cost(summary),
        }


def radius(options: argparse.Namespace) -> Iterator[Row]:
    """Both radii get the same frames of one run, at the level `normal`. So most of the run's noise cancels.

    The difference comes from rare close pairs, and so needs many frames.
    """
    for state in (("Mg", 6.89, "22 eV"), ("Mg", 6.89, "350 eV"), ("CH", 3.15, "87 eV"), ("H", 1.0, "100 eV")):
        settings = plasma_input(options.output / "radius", state, 1000, 8)
        row, summary = _state(settings)
        path = settings["output"]["directory"] / row["folders"][0] / "trajectory.h5md"
        frames, means = ase.io.read(path, "2:", parallel=False), []
        for factor in (1, 0.5):
            potentials = {
                element: {"form": "average-atom", "radius": factor * own["radius_A"]}
                for element, own in summary["average_atom"]["elements"].items()
            }
            sections: Row = {"functional": {"temperature": state[2]}, "accuracy": {"level": "normal"}}
            with parmaze.Parmaze(pseudopotentials=potentials, **sections) as calculator:
                found = [
                    (-calculator.get_stress(atoms)[:3].mean() / GPa, calculator.results["internal_energy"] / len(atoms))
                    for atoms in frames[:: max(len(frames) // 64, 1)]
                ]
            means.append(np.mean(found, axis=0))
        pressure, energy = means[1] - means[0]
        yield dict(zip(("formula", "density", "temperature"), state, strict=True)) | {
            "pressure %": 100 * pressure / row["pressure_GPa"],
            "energy Ha": energy / Hartree,
        }


def cost(options: argparse.Namespace) -> Iterator[Row]:
    for state in (("Al", 8.1, "10 eV"), ("Mg", 6.89, "22 eV"), ("Mg", 6.89, "87 eV"), ("Al", 2.7, "100 eV")):
        _, summary = _state(plasma_input(options.output / "cost", state, 200) | {"functional": {"vw_weight": 0.2}})
        yield {"state": " ".join(map(str, state))} | _cost(summary)


def sweep(options: argparse.Namespace) -> Iterator[Row]:
    """Each element gets one state. They cover the densities and temperatures evenly, and the corners come first."""
    corners = [(z, x, y) for z in (1, 26, 92) for x in (0, 1) for y in (0, 1)]
    for z, x, y in [*corners, *((z, z * 0.7549 % 1, z * 0.5698 % 1) for z in range(1, 93))]:
        density, heat = 1.66054 * atomic_masses[z] / _SOLID_VOLUME * 10 ** (3 * x - 1), 10 ** (4 * y)
        settings, start = (
            plasma_input(options.output / "sweep", (chemical_symbols[z], density, f"{heat} eV"), 3, 4),
            time.time(),
        )
        try:
            outcome = f"{parmaze.run(settings, overwrite=True)['last_row']['pressure_GPa']:.3g} GPa"
        except parmaze.ParmazeError as error:
            outcome = str(error)
        yield {"Z": z, "density": density, "eV": float(heat), "seconds": time.time() - start, "outcome": outcome}


def hugoniot(options: argparse.Namespace) -> Iterator[Row]:
    """The compression is interpolated in the logarithm of the pressure."""
    from scipy.interpolate import CubicSpline

    heats = [f"{heat:.4g} eV" for heat in np.geomspace(20, 2700, 13)]
    lists = {"system.density": ["8 g/cm3", "10.3 g/cm3", "12.6 g/cm3"], "dynamics.temperature": heats}
    settings = plasma_input(options.output / "hugoniot", ("Si", 10, heats[0]), 100, 16)
    points = parmaze.scan(settings | {"scan": lists, "hugoniot": {"density": "2.329 g/cm3"}}, resume=True)["hugoniot"]
    curve = CubicSpline(np.log([point["pressure_GPa"] for point in points]), [point["compression"] for point in points])
    for pressure, known in _SILICON.items():
        found = float(curve(np.log(pressure)))
        yield {"GPa": pressure, "compression": found, "FPEOS": known, "%": 100 * (found / known - 1)}


def tungsten(options: argparse.Namespace) -> Iterator[Row]:
    """It takes many atoms, because in a cell of N a plasma's g(r) is too high by the factor N/(N − 1)."""
    for heat in (100, 400, 1200):
        settings = plasma_input(options.output / "tungsten", ("W", 40, f"{heat} eV"), 2000, 128)
        settings["output"]["trajectory_every"] = 2
        row, _ = _state(settings)
        yield {"eV": heat, "peak": row["rdf_peak_height"], "at": row["rdf_peak_A"]}


def transport(options: argparse.Namespace) -> Iterator[Row]:
    """The weaker the coupling, the longer the atoms keep their velocities, and the more steps it takes."""
    lengths = {
        ("Fe", 40, "100 eV"): 2000,
        ("H", 10, "30 eV"): 4000,
        ("CH", 3.15, "87 eV"): 12_000,
        ("H", 1, "100 eV"): 40_000,
    }
    for state, steps in lengths.items():
        row, summary = _state(plasma_input(options.output / "transport", state, steps))
        keys = "diffusion_cm2_per_s", "mutual_diffusion_cm2_per_s", "darken_diffusion_cm2_per_s", "viscosity_mPa_s"
        yield {"state": " ".join(map(str, state))} | {key: with_error(row, key) for key in keys} | _cost(summary)


def main() -> None:
    checks = {check.__name__: check for check in (states, radius, cost, sweep, hugoniot, tungsten, transport)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=list(checks))
    parser.add_argument("file", type=Path, nargs="?")
    parser.add_argument("--output", type=Path, default=Path("runs/plasma"))
    options = parser.parse_args()
    if (options.check == "states") != (options.file is not None):
        parser.error("states needs a file, and the other checks take none")
    options.output, rows = options.output.absolute(), []
    warnings.simplefilter("ignore", RuntimeWarning)
    for row in checks[options.check](options):
        rows.append(row)
        write_rows(options.output / f"{options.check}.csv", rows)
    print_rows(rows, list(rows[0]))


if __name__ == "__main__":
    try:
        main()
    except parmaze.ParmazeError as error:
        raise SystemExit(str(error)) from None
