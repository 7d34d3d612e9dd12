"""An equation of state over densities and temperatures, and the shock Hugoniot through it, by `parmaze.scan`.

    parmaze init hydrogen    # and set kinetic = "xwm", which binds better than lkt at the cooler point
    python hugoniot.py in.toml --densities 0.33 0.39 --temperatures 160428 514057 --start 0.0855 --start-energy -15.886

It may run under mpirun, and goes on where it was cut short. With --task N only the N-th state is run, for a job array.
Give the same command without it afterwards, to collect them. Each state gets a time step of its own.
"""

import argparse
import csv
import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import parmaze

# This script's columns, and those of the scan that they come from.
STATE = {"density_g_per_cm3": "density_g_cm3", "temperature_K": "temperature_K"}
EOS = STATE | {
    "volume_A3": "volume_A3_per_atom",
    "pressure_GPa": "pressure_GPa",
    "pressure_GPa_error": "pressure_GPa_error",
}
EOS |= {"energy_eV": "energy_eV_per_atom", "energy_eV_error": "energy_eV_per_atom_error"}
HUGONIOT = STATE | {"pressure_GPa": "pressure_GPa", "energy_eV": "energy_eV_per_atom"}
HUGONIOT |= {name: name for name in ("compression", "shock_km_per_s", "particle_km_per_s")}
UNITS = {"temperature_K": "K", "density_g_cm3": "g/cm³"}


def write(path: Path, rows: list[dict[str, Any]], columns: dict[str, str]) -> None:
    cells = [[f"{np.nan if row[name] is None else row[name]:.7g}" for name in columns.values()] for row in rows]
    with path.open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([list(columns), *cells])
    print(path.read_text())


def plot_beside_line(path: Path, points: list[dict[str, Any]], density: float, line: list[float]) -> None:
    axes = (figure := Figure(figsize=(5, 3.8), layout="constrained")).add_subplot()
    axes.plot(*([point[key] for point in points] for key in ("compression", "pressure_GPa")), "o", label="parmaze")
    particle = np.linspace(0, 1.03 * max(point["particle_km_per_s"] for point in points))
    shock = line[0] + line[1] * particle
    axes.plot(shock / (shock - particle), density * shock * particle, label="experiment")
    axes.set(xlabel="compression", ylabel="pressure (GPa)")
    axes.legend()
    figure.savefig(path, dpi=100)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("input", type=Path)
    parser.add_argument("--densities", type=float, nargs="+", required=True, help="in g/cm³")
    parser.add_argument("--temperatures", type=float, nargs="+", required=True, help="in K")
    parser.add_argument("--start", type=float, required=True, help="the density before the shock")
    parser.add_argument("--start-energy", type=float, help="in eV per atom; without it, parmaze finds it")
    parser.add_argument("--line", type=float, nargs=2, metavar=("C", "S"), help="also plot U_s = C + S u_p, in km/s")
    parser.add_argument("--task", type=int, help="counted from 0; one past the last does nothing")
    parser.add_argument("--output", type=Path, default=Path("runs/hugoniot"))
    return parser.parse_args()


def main() -> None:
    options = parse()
    settings, output = parmaze.read_input(options.input), options.output.absolute()
    densities, temperatures = sorted(set(options.densities)), sorted(set(options.temperatures))
    settings["scan"] = {
        "system.density": [f"{value} g/cm3" for value in densities],
        "dynamics.temperature": temperatures,
    }
    settings["hugoniot"] = {"density": f"{options.start} g/cm3"}
    if options.start_energy is not None:
        settings["hugoniot"]["energy"] = f"{options.start_energy} eV"
    settings["dynamics"] = settings.get("dynamics", {}) | {"timestep": "auto", "thermostat_time": "auto"}
    settings["output"]["directory"] = output
    try:
        result = parmaze.scan(settings, resume=True, index=options.task)
    except parmaze.InputError as error:
        if "--index" in str(error):
            return
        raise
    if result["status"] != "finished":
        sys.exit(3 if result["status"] == "stopped" else result.get("missing", [result])[0]["reason"])
    if options.task is not None or MPI.COMM_WORLD.rank:
        return
    write(output / "eos.csv", list(filter(None, [*result["rows"], result["cold_row"]])), EOS)
    for entry in result["hugoniot_missing"]:
        place = "".join(f" at {entry[name]:g} {unit}" for name, unit in UNITS.items() if name in entry)
        print(f"no point{place}: {entry['reason']}", file=sys.stderr)
    if not result["hugoniot"]:
        sys.exit("the Hugoniot does not pass between these states")
    write(output / "hugoniot.csv", result["hugoniot"], HUGONIOT)
    if options.line:
        plot_beside_line(output / "hugoniot.png", result["hugoniot"], options.start, options.line)


if __name__ == "__main__":
    try:
        main()
    except (parmaze.ParmazeError, OSError) as error:
        sys.exit(str(error))
