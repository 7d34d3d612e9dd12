"""Checks of driven matter: python scaling/driven.py [elastic] [pulse] [surface] [cost].

`elastic` strains cold crystals slowly, and sets the moduli beside differences of the stress at a high cutoff. `pulse`
heats aluminium's electrons. `surface` finds liquid sodium's surface tension. `cost` times each kind of driven step,
with profiles every 10 steps, against an equilibrium step of the same cell, and needs an idle machine. Each part takes a
few minutes.
"""

import argparse
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase import units
from ase.build import bulk
from common import Row, print_rows, with_error

import parmaze
from parmaze.analysis.analyze import analyze_run
from parmaze.io.table import read_table
from parmaze.numerics.arrays import Array

CRYSTALS = {"Al": ("fcc", 4.0, "blps"), "Na": ("bcc", 4.25, "topp-hopfield")}
_SPRING = {"kind": "spring", "group": "half", "stiffness": 0.5}
_PISTON = {"kind": "wall", "axis": "z", "position": 5, "velocity": "1 km/s"}
_BAROSTAT = {"ensemble": "npt", "pressure": "0 GPa"}
_SHOCK = {"ensemble": "msst", "cell": "z", "shock_speed": "8 km/s"}
_PULSE = {"ensemble": "nve", "electron_coupling": "3e17 W/m3/K", "absorbed_energy": "0.2 eV"}
# By name: whether the cell has vacuum, the keys of the equilibrium stage, and those of the driven one.
DRIVES: dict[str, tuple[bool, dict[str, Any], dict[str, Any]]] = {
    "profiles alone": (False, {}, {}),
    "a group's thermostat and springs": (False, {}, {"thermostat_group": "half", "forces": [_SPRING]}),
    "strain rate": (False, {}, {"strain_rate": {"z": "1e10 1/s"}}),
    "strain rate, against npt": (False, _BAROSTAT | {"cell": "xyz"}, _BAROSTAT | {"strain_rate": {"z": "1e10 1/s"}}),
    "msst": (False, {}, _SHOCK),
    "msst, against npt": (False, _BAROSTAT | {"cell": "z"}, _SHOCK),
    "two temperatures": (False, {}, _PULSE),
    "two temperatures, against hot electrons": (False, {"electron_temperature": "5000 K"}, _PULSE),
    "piston": (True, {}, {"ensemble": "nve", "forces": [_PISTON]}),
}


def crystal(element: str, repeat: list[int], level: str, folder: str) -> dict[str, Any]:
    structure, constant, potential = CRYSTALS[element]
    return {
        "system": {"crystal": structure, "element": element, "lattice_constant": constant, "repeat": repeat},
        "pseudopotentials": {element: potential},
        "accuracy": {"level": level},
        "output": {"directory": folder, "trajectory_every": 0, "checkpoint_every": 0},
    }


def static_moduli(element: str) -> dict[str, float]:
    structure, constant, potential = CRYSTALS[element]
    atoms, functional = bulk(element, structure, constant, cubic=True), {"kinetic": "xwm", "kernel": "smooth"}
    calculator = parmaze.Parmaze(pseudopotentials={element: potential}, functional=functional, grid={"cutoff": "80 Ha"})

    def slope(row: int, column: int) -> Array:
        stresses = []
        for strain in (1e-3, -1e-3):
            strained, change = atoms.copy(), np.eye(3)
            change[row, column] += strain
            strained.set_cell(atoms.cell @ change, scale_atoms=True)
            stresses.append(calculator.get_stress(strained))
        return (stresses[0] - stresses[1]) / 2e-3 / units.GPa

    return {"zz": slope(2, 2)[2], "xx": slope(2, 2)[0], "xy": slope(1, 0)[5]}


def elastic(folder: str) -> list[Row]:
    rows = []
    for element in CRYSTALS:
        rows.append({"crystal": element, "method": "static"} | (wanted := static_moduli(element)))
        for level in ("fast", "normal", "tight"):
            rows.append({"crystal": element, "method": level})
            for name, components in (("z", ("zz", "xx")), ("xy", ("xy",))):
                dynamics = {"temperature": "1 K", "strain_rate": {name: "1e10 1/s"}, "duration": "2 ps"}
                parmaze.run(crystal(element, [2, 2, 2], level, folder) | {"dynamics": dynamics}, overwrite=True)
                moduli = analyze_run(Path(folder))[0].numbers["deformation"]["modulus_GPa"]
                rows[-1] |= {own: f"{moduli[own]:.4g} ({moduli[own] / wanted[own] - 1:+.1%})" for own in components}
    return rows


def pulse(folder: str) -> list[Row]:
    """The rate is the heat that the electrons lose, T dS, over Ω ∫ (T_e − T_i) dt."""
    rows = []
    for level in ("fast", "normal"):
        stages = [{"absorbed_energy": "0.5 eV", "duration": "0.1 ps"}, {"duration": "3 ps"}]
        dynamics = {"temperature": "300 K", "electron_coupling": "3e17 W/m3/K"}
        summary = parmaze.run(
            crystal("Al", [3, 3, 3], level, folder) | {"dynamics": dynamics, "stages": stages}, overwrite=True
        )
        table = read_table(Path(folder, "thermo.csv"))
        energy, electrons, late = (
            table["internal_eV"] + table["kinetic_eV"],
            table["electron_temperature_K"],
            table["stage"] == 2,
        )
        lost = (
            -np.trapezoid(electrons[late], ((table["internal_eV"] - table["potential_eV"]) / electrons)[late]) / units.J
        )
        gap = np.trapezoid((electrons - table["temperature_K"])[late], 1e-15 * table["time_fs"][late])
        missed = np.abs(energy - energy[0] - table["absorbed_eV"]).max() / table["absorbed_eV"][-1]
        rate = lost / (gap * summary["volume_A3"] * 1e-30) / 3e17
        rows.append(
            {"level": level, "largest error of the energy": f"{missed:.2%}", "rate over the given one": f"{rate:.4f}"}
        )
    return rows


def surface(folder: str) -> list[Row]:
    """The kernels that need a reference density get that of the liquid at 0.9 g/cm³."""
    rows, bulk_liquid = [], {"reference_density": "0.02358 1/Å3"}
    for kinetic, keys in (("ext-wt", {}), ("lkt", {}), ("wt", bulk_liquid), ("xwm", bulk_liquid)):
        settings = crystal("Na", [4, 4, 7], "fast", folder)
        settings["functional"] = {"kinetic": kinetic} | keys
        settings["system"] |= {"lattice_constant": 4.394, "vacuum": 18}
        settings["output"] |= {"stress": True}
        settings["dynamics"] = {"ensemble": "csvr", "temperature": "420 K"}
        settings["stages"] = [{"temperature": "800 K", "duration": "3 ps"}, {"duration": "50 ps"}]
        parmaze.run(settings, overwrite=True)
        numbers = analyze_run(Path(folder))[-1].numbers
        rows.append({"kinetic": kinetic, "surface tension, mN/m": with_error(numbers, "surface_tension_mN_per_m")})
    return rows


def cost(folder: str, repeat: list[int], steps: int) -> list[Row]:
    """The mean counts the trial runs that a changed cell needs, and the tables of new temperatures."""
    rows = []
    for name, (vacuum, at_rest, driven) in DRIVES.items():
        seconds, ffts = [], []
        for keys, is_driven in ((at_rest, False), (driven, True)):
            settings = crystal("Al", repeat, "fast", folder) | {
                "dynamics": {"ensemble": "csvr", "temperature": "300 K"}
            }
            settings["functional"] = {"kinetic": "ext-wt" if vacuum else "xwm"}
            settings["stages"] = [{"steps": 40}, keys | {"steps": steps}]
            settings["system"] |= {"vacuum": 12} if vacuum else {}
            settings["output"] |= {"profile": {"every": 10}} if is_driven else {}
            parmaze.run(settings | ({"groups": {"half": {"z": [0, 0.5]}}} if is_driven else {}), overwrite=True)
            table = read_table(Path(folder, "thermo.csv"))
            seconds.append(table["seconds"][41:])
            ffts.append(table["ffts"][41:].mean())
        blocks = [np.median(own.reshape(-1, 10).mean(axis=1)) for own in seconds]
        ratios = {"usual ratio": blocks[1] / blocks[0], "ratio of means": seconds[1].mean() / seconds[0].mean()}
        rows.append(
            {"drive": name, "equilibrium step, ms": 1e3 * blocks[0], "ratio of FFTs": ffts[1] / ffts[0]} | ratios
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["elastic", "pulse", "surface", "cost"])
    parser.add_argument("--repeat", type=int, nargs=3, default=[5, 5, 20], help="the cell of `cost`")
    parser.add_argument("--steps", type=int, default=100, help="of each timed stage; a multiple of 10")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        timed = partial(cost, repeat=options.repeat, steps=options.steps)
        parts: dict[str, Any] = {"elastic": elastic, "pulse": pulse, "surface": surface, "cost": timed}
        for rows in (parts[name](folder) for name in options.parts):
            print_rows(rows, list(rows[0]))


if __name__ == "__main__":
    main()
