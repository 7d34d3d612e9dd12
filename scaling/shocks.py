"""Aluminium's shock by three routes: python scaling/shocks.py [piston] [msst] [scan].

`piston` drives 10,192 atoms at three speeds. `msst` holds 448 atoms on the shocks that the pistons made, and on three
that melt the metal. `scan` finds the Hugoniot from equilibrium states, on the isochores that `msst` reached. These last
two are at the level `normal`, since `fast` may miss the pressure by more than their statistical errors. Runs are kept
in --output, and go on from where they stopped. On one core the pistons take two hours, and the rest 20 minutes.
"""

import argparse
from itertools import product
from pathlib import Path
from typing import Any

from ase import units
from ase.data import atomic_masses
from common import Row, parmaze, print_rows, with_error

from parmaze import run, scan

LATTICE_CONSTANT = 4.0
DENSITY = 4 * atomic_masses[13] / LATTICE_CONSTANT**3 * 1e27 / units.kg
PISTONS, MELTING_SHOCKS = (2.0, 3.0, 4.0), (13.0, 14.0, 15.0)
# U = c + s u in km/s: the measured line of aluminium, whose source the manual's literature gives.
MEASURED = 5.39, 1.34
# The manual's advice for `xwm` in a piston's cell: its kernel's density, over that behind the shock.
_KERNEL = 0.85


def crystal(repeat: list[int], kinetic: str, level: str, folder: Path) -> dict[str, Any]:
    return {
        "system": {"crystal": "fcc", "element": "Al", "lattice_constant": LATTICE_CONSTANT, "repeat": repeat},
        "pseudopotentials": {"Al": "blps"},
        "functional": {"kinetic": kinetic},
        "accuracy": {"level": level},
        "dynamics": {"temperature": "300 K"},
        "output": {"directory": str(folder), "trajectory_every": 0, "checkpoint_every": 20},
    }


def shock_of(settings: dict[str, Any], warming: str, stage: dict[str, Any]) -> Row:
    run(settings | {"stages": [{"ensemble": "csvr", "duration": warming}, stage]}, resume=True)
    found = parmaze(["analyze", settings["output"]["directory"], "--stage", "2"])
    return dict(found["shock"])


def piston(speed: float, kinetic: str, output: Path) -> Row:
    """It runs until the shock has nearly crossed the crystal."""
    settings = crystal([7, 7, 52], kinetic, "fast", output / f"piston-{kinetic}-{speed:g}")
    expected = MEASURED[0] + MEASURED[1] * speed
    if kinetic == "xwm":
        shocked = 12 / LATTICE_CONSTANT**3 * expected / (expected - speed)
        settings["functional"]["reference_density"] = f"{_KERNEL * shocked:.3f} 1/Å3"
    settings["system"]["vacuum"], settings["output"]["profile"] = 12, {"bin": 1, "every": 4}
    wall = {"kind": "wall", "axis": "z", "position": 5, "velocity": f"{speed} km/s"}
    crossing = 52 * LATTICE_CONSTANT / 10 / expected
    return shock_of(settings, "0.3 ps", {"duration": f"{0.9 * crossing:.2f} ps", "forces": [wall]})


def steady(speed: float, kinetic: str, level: str, output: Path) -> Row:
    """The strongest shocks leave this cell nearly a cube, as the scan's is. A weak one takes long to form."""
    settings = crystal([4, 4, 7], kinetic, level, output / f"msst-{kinetic}-{speed:.3f}")
    settings["output"]["checkpoint_every"] = 1000
    return shock_of(
        settings,
        "1.5 ps",
        {"ensemble": "msst", "cell": "z", "shock_speed": f"{speed} km/s", "duration": f"{8 if speed > 9 else 24} ps"},
    )


def on_isochore(shock: Row, output: Path) -> Row:
    """The scan's Hugoniot at this shock's density. Each state is melted first."""
    settings = crystal([4, 4, 4], "xwm", "normal", output / f"scan-{shock['speed_km_per_s']:g}")
    del settings["system"]["lattice_constant"], settings["output"]["checkpoint_every"]
    settings["system"]["density"] = f"{shock['density_g_per_cm3']:.4f} g/cm3"
    settings["dynamics"]["ensemble"] = "csvr"
    settings["stages"] = [{"temperature": "20000 K", "duration": "0.5 ps"}, {"duration": "4 ps"}]
    settings["scan"] = {"dynamics.temperature": [round(shock["temperature_K"] * ratio) for ratio in (0.9, 1.1)]}
    (point,) = scan(settings | {"hugoniot": {"density": f"{DENSITY} g/cm3"}}, resume=True)["hugoniot"]
    return dict(point) | {
        "speed_km_per_s": point["shock_km_per_s"],
        "speed_km_per_s_error": point["shock_km_per_s_error"],
    }


def shown(route: str, shock: Row) -> Row:
    keys = (
        "speed_km_per_s",
        "particle_km_per_s",
        "pressure_GPa",
        "temperature_K",
        "mass_jump",
        "momentum_jump",
        "energy_jump",
    )
    row = {key: with_error(shock, key).removesuffix(" ± nan") for key in keys}
    return {"route": route, "measured_km_per_s": f"{MEASURED[0] + MEASURED[1] * shock['particle_km_per_s']:.2f}"} | row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("routes", nargs="*", default=["piston", "msst", "scan"])
    parser.add_argument("--kinetic", nargs="+", default=["xwm", "ext-wt"], help="the pistons' functionals")
    parser.add_argument("--output", type=Path, default=Path("runs/shocks"))
    options, rows = parser.parse_args(), []
    for speed, kinetic in product(PISTONS if "piston" in options.routes else (), options.kinetic):
        rows.append(shown(f"piston, {kinetic}", shock := piston(speed, kinetic, options.output)))
        if "msst" in options.routes:
            rows.append(
                shown(f"msst, {kinetic}", steady(round(shock["speed_km_per_s"], 2), kinetic, "fast", options.output))
            )
    for speed in MELTING_SHOCKS if "msst" in options.routes else ():
        rows.append(shown("msst, xwm", shock := steady(speed, "xwm", "normal", options.output)))
        if "scan" in options.routes:
            rows.append(shown("scan, xwm", on_isochore(shock, options.output)))
    print_rows(rows, list(rows[0]))


if __name__ == "__main__":
    main()
