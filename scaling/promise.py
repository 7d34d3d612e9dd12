"""Whether the levels keep their promises, on states to which none of their rules was fitted.

Each state is one run, whose last stage is measured. Its errors are shown as fractions of what the level promises:

    force, pressure   those of frames from all of the stage, against `tight`
    drift             the slope of the conserved quantity, with the error that its wandering gives it

A run that turns motion into heat may instead lose or gain 1% of that energy. A finished run is not made again.
"""

import argparse
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms, units
from ase.build import bulk, fcc100, fcc111, hcp0001
from cases import HYDROGEN, PLASMA
from common import Row, print_rows, write_rows

import parmaze
from parmaze.analysis.segments import Segment, read_segments
from parmaze.analysis.statistics import mean_and_error
from parmaze.input.levels import LEVELS
from parmaze.io.folder import TRAJECTORY
from parmaze.io.frames import Frames
from parmaze.setup.geometry import filled_fraction
from parmaze.units import GPA

_POTENTIALS = {"Al": "blps", "Mg": "blps", "Li": "blps", "Na": "topp-hopfield", "Si": "appelbaum-hamann", "H": HYDROGEN}
_SETTLING, _BLOCKS, _COMPARED_ATOMS = 150, 12, 128


class State(NamedTuple):
    system: Atoms | dict[str, Any]
    functional: dict[str, Any]
    stages: list[dict[str, Any]]
    level: str = "fast"
    potentials: dict[str, Any] = {}  # noqa: RUF012


def _crystal(element: str, crystal: str, density: float, repeat: Any = 2) -> dict[str, Any]:
    return {"crystal": crystal, "element": element, "density": f"{density} g/cm3", "repeat": repeat}


def _mixture(composition: str, atoms: int, density: float) -> dict[str, Any]:
    return {"composition": composition, "atoms": atoms, "density": f"{density} g/cm3"}


def _steady(temperature: Any, ensemble: str, steps: int = 6000, **keys: Any) -> list[dict[str, Any]]:
    keys |= {"temperature": temperature} | ({"pressure": keys.get("pressure", "1 bar")} if "np" in ensemble else {})
    settle = keys | {"ensemble": "npt" if "np" in ensemble else "csvr", "steps": _SETTLING}
    if ensemble in ("nve", "nph"):
        del keys["temperature"]
    return [settle, keys | {"ensemble": ensemble, "steps": steps}]


def _ramp(first: float, last: float, ensemble: str, steps: int = 4000) -> list[dict[str, Any]]:
    settle, ramp = _steady(first, ensemble, steps)
    return [settle, ramp | {"temperature": [first, last]}]


def _two_phases(temperature: float, steps: int) -> list[dict[str, Any]]:
    melt = {"ensemble": "csvr", "temperature": 2.5 * temperature, "fixed": {"z": [0.0, 0.49]}, "steps": _SETTLING}
    return [melt, *_steady(temperature, "nve", steps)]


def _plates(plate: Atoms, speed: float) -> Atoms:
    """Two of them, 5 Å apart, which fly at each other at `speed` in km/s each."""
    other, height = plate.copy(), np.ptp(plate.positions[:, 2])
    other.translate([0.7, 0.4, height + 5])
    atoms = plate + other
    atoms.center(vacuum=7, axis=2)
    atoms.rattle(0.03, seed=1)
    atoms.set_velocities(np.repeat([[0, 0, 1], [0, 0, -1]], len(plate), axis=0) * speed * 0.01 / units.fs)
    atoms.pbc = True
    return atoms


def _kinetic(name: str, **keys: Any) -> dict[str, Any]:
    return {"kinetic": name} | keys


_VACANCY = bulk("Al", a=4.03, cubic=True).repeat(2)[1:]
_CLUSTER = bulk("Na", a=4.2, cubic=True).repeat(2)
_CLUSTER.center(vacuum=6)
_IMPACT = [{"ensemble": "nve", "duration": "1 ps"}]
_ALL_ELECTRON = dict.fromkeys(("H", "He", "Be", "C", "Al"), "average-atom")
STATES = {
    # Liquids
    "Al, 1500 K, xwm": State(_mixture("Al", 48, 2.22), {}, _steady(1500, "nve")),
    "Al, 4000 K, 60 GPa, wt": State(_mixture("Al", 48, 3.6), _kinetic("wt"), _steady(4000, "nose-hoover")),
    "Al, 1100 K, ext-wt, npt": State(_mixture("Al", 40, 2.33), _kinetic("ext-wt"), _steady(1100, "npt")),
    "Al, 1300 K, lkt, PBE": State(_mixture("Al", 32, 2.3), _kinetic("lkt", xc="pbe"), _steady(1300, "langevin")),
    "Al, Goodwin's, 1200 K": State(
        _mixture("Al", 48, 2.3), _kinetic("sm"), _steady(1200, "csvr"), potentials={"Al": "goodwin"}
    ),
    "Mg, 1400 K, mgp": State(_mixture("Mg", 48, 1.47), _kinetic("mgp"), _steady(1400, "nve")),
    "Mg, 2500 K, 20 GPa, nph": State(_mixture("Mg", 48, 2.2), {}, _steady(2500, "nph", pressure="20 GPa")),
    "Li, 470 K, PBE": State(_mixture("Li", 48, 0.515), {"xc": "pbe"}, _steady(470, "nve")),
    "Li, 1500 K, wt-exp": State(_mixture("Li", 48, 0.42), _kinetic("wt-exp"), _steady(1500, "csvr")),
    "Na, 900 K, tfvw": State(_mixture("Na", 64, 0.8), _kinetic("tfvw"), _steady(900, "langevin")),
    "Na, OEPP, 500 K": State(_mixture("Na", 48, 0.9), {}, _steady(500, "nve", 2000), potentials={"Na": "oepp"}),
    "Si, 2000 K": State(_mixture("Si", 48, 2.55), {}, _steady(2000, "nve")),
    "AlMg, 1200 K": State(_mixture("AlMg", 48, 1.9), {}, _steady(1200, "nve")),
    "LiMg3, 1000 K, npt": State(_mixture("LiMg3", 48, 1.3), _kinetic("wt"), _steady(1000, "npt")),
    "LiNa, 700 K": State(_mixture("LiNa", 48, 0.72), _kinetic("wt"), _steady(700, "csvr")),
    # Crystals
    "fcc Al, 80 K": State(_crystal("Al", "fcc", 2.75), {}, _steady(80, "nve")),
    "fcc Al, 800 K, full cell": State(_crystal("Al", "fcc", 2.7), _kinetic("wt"), _steady(800, "npt", cell="full")),
    "fcc Al with a vacancy, 600 K": State(_VACANCY, _kinetic("wgc"), _steady(600, "nose-hoover")),
    "hcp Mg, 500 K, npt": State(_crystal("Mg", "hcp", 1.78, [3, 2, 2]), {}, _steady(500, "npt", cell="xyz")),
    "hcp Mg, 750 K, full cell": State(_crystal("Mg", "hcp", 1.72, [3, 2, 2]), {}, _steady(750, "npt", cell="full")),
    "bcc Li, 300 K": State(_crystal("Li", "bcc", 0.54, 3), _kinetic("sm"), _steady(300, "nve")),
    "bcc Na, 250 K, 10 GPa": State(_crystal("Na", "bcc", 1.6, 3), {}, _steady(250, "npt", pressure="10 GPa")),
    # Hot electrons
    "Al, 2 eV": State(_mixture("Al", 32, 2.7), {"temperature": "ions"}, _steady("2 eV", "csvr")),
    "fcc Al, electrons at 1 eV": State(_crystal("Al", "fcc", 2.7), {"temperature": "1 eV"}, _steady(500, "nve")),
    "H, 2 g/cm³, 30 eV": State(_mixture("H", 32, 2.0), PLASMA, _steady("30 eV", "csvr")),
    "Be, 100 eV": State(_mixture("Be", 16, 7.0), {}, _steady("100 eV", "csvr"), potentials=_ALL_ELECTRON),
    "CH, 300 eV": State(_mixture("CH", 16, 4.0), {}, _steady("300 eV", "nose-hoover"), potentials=_ALL_ELECTRON),
    "He, 50 eV, npt": State(
        _mixture("He", 16, 2.0), {}, _steady("50 eV", "npt", pressure="6 TPa"), potentials=_ALL_ELECTRON
    ),
    # Surfaces
    "Al(111) slab, 700 K": State(fcc111("Al", (2, 2, 6), 4.03, 6, periodic=True), {}, _steady(700, "nve")),
    "Mg(0001) slab, 400 K, lkt": State(
        hcp0001("Mg", (2, 2, 6), vacuum=6, periodic=True), _kinetic("lkt"), _steady(400, "csvr")
    ),
    "Na16 cluster, 300 K": State(_CLUSTER, _kinetic("tfvw"), _steady(300, "nve")),
    # Far from equilibrium
    "Mg, quenched from 2000 to 300 K": State(_mixture("Mg", 48, 1.6), {}, _ramp(2000, 300, "csvr")),
    "AlLi, quenched in npt": State(_mixture("Al3Li", 48, 1.8), _kinetic("wt"), _ramp(1600, 400, "npt")),
    "Na, melted in npt": State(_crystal("Na", "bcc", 0.97, 3), {}, _ramp(200, 800, "npt")),
    "Mg plates, 1.5 km/s": State(_plates(hcp0001("Mg", (2, 2, 5)), 1.5), {}, _IMPACT),
    "Al plates, 2.5 km/s, lkt": State(_plates(fcc100("Al", (2, 2, 6), 4.0), 2.5), _kinetic("lkt"), _IMPACT),
    # Over 160 atoms, so that a smaller sample is measured
    "250 Na, 600 K": State(_mixture("Na", 250, 0.87), {}, _steady(600, "nve", 2000)),
    "256 Al, fcc, 500 K": State(_crystal("Al", "fcc", 2.7, 4), _kinetic("wt"), _steady(500, "npt", 1500)),
    "200 AlMg3, 1100 K": State(_mixture("AlMg3", 200, 1.7), _kinetic("wt"), _steady(1100, "csvr", 2000)),
    "216 Na, two phases": State(_crystal("Na", "bcc", 0.95, [3, 3, 12]), {}, _two_phases(350, 2000)),
    "192 Al, two phases": State(_crystal("Al", "fcc", 2.55, [2, 2, 12]), _kinetic("wt"), _two_phases(950, 1500)),
    # The level `normal`
    "normal: Al, 1500 K": State(_mixture("Al", 32, 2.22), _kinetic("wt"), _steady(1500, "nve"), "normal"),
    "normal: Na, 700 K, npt": State(_mixture("Na", 48, 0.85), {}, _steady(700, "npt"), "normal"),
    "normal: hcp Mg, 600 K": State(_crystal("Mg", "hcp", 1.74), {}, _steady(600, "nose-hoover"), "normal"),
    "normal: LiMg, 900 K": State(_mixture("LiMg", 32, 1.05), _kinetic("wt"), _steady(900, "langevin"), "normal"),
    "normal: H, 15 eV": State(_mixture("H", 16, 1.5), PLASMA, _steady("15 eV", "csvr"), "normal"),
    "normal: Al(100) slab, 500 K": State(
        fcc100("Al", (2, 2, 4), 4.03, 6, periodic=True), {}, _steady(500, "nve", 12000), "normal"
    ),
}


def _run(state: State, folder: Path) -> Row:
    given = isinstance(state.system, Atoms)
    settings = {
        "pseudopotentials": _POTENTIALS | state.potentials,
        "functional": state.functional,
        "accuracy": {"level": state.level},
        "stages": state.stages,
        "output": {"directory": folder, "stress": True},
    } | ({} if given else {"system": state.system})
    summary = parmaze.run(settings, atoms=state.system if given else None, resume=True)
    if summary["status"] != "finished":
        raise SystemExit("stopped; the same command goes on from here")
    return summary


def _static_errors(state: State, segment: Segment, frames: Frames) -> Row:
    """A frame's stress has no kinetic part, and the promise is for the whole pressure."""
    level, functional = LEVELS[state.level], dict(segment.summary["input"]["functional"])
    if "electron_temperature_K" in segment.table:
        functional["temperature"] = float(segment.table["electron_temperature_K"][-1])
    errors, forces, pressures = [], [], []
    count = len(frames) // 8 if state.stages is _IMPACT else max(2, _COMPARED_ATOMS // frames.atoms)
    for atoms in map(frames.as_atoms, np.linspace(0, len(frames) - 1, count + 1, dtype=int)[1:].tolist()):
        potentials = {name: (_POTENTIALS | state.potentials)[name] for name in frames.elements}
        with parmaze.Parmaze(pseudopotentials=potentials, functional=functional, accuracy={"level": "tight"}) as tight:
            pressures.append(abs(np.mean(atoms.get_stress()[:3] - tight.get_stress(atoms)[:3])) / units.GPa)
            forces.append(tight.get_forces(atoms))
        errors.append(atoms.get_forces() - forces[-1])
    allowed = max(level.pressure / GPA, level.relative_pressure * abs(segment.table["pressure_GPa"].mean()))
    return {
        "force": float(np.linalg.norm(errors) / np.linalg.norm(forces)) / level.force,
        "pressure": float(np.sqrt(np.mean(np.square(pressures)))) / allowed,
    }


def _drift(state: State, segment: Segment, frames: Frames) -> Row:
    energy, times, table = segment.table["conserved_eV"], segment.times, segment.table
    if state.stages is _IMPACT:
        lost = float(energy[-len(energy) // 4 :].mean() - energy[0])
        return {"drift": lost / (0.01 * table["kinetic_eV"][0]), "drift_error": ""}
    means, middles = (np.array([part.mean() for part in np.array_split(x, _BLOCKS)]) for x in (energy, times))
    slope, error = mean_and_error(np.diff(means) / np.diff(middles) / frames.atoms)
    targets = segment.target("temperature")
    heat = units.kB * float(table["temperature_K"].mean() if targets is None else targets.max())
    filled = filled_fraction(frames.as_atoms(0)) if segment.summary["vacuum"] else 1.0
    volume = float(table["volume_A3"].mean()) * filled / frames.atoms
    allowed = (
        LEVELS[state.level].drift * heat * math.sqrt(3 * heat / frames.masses.min()) * units.fs / volume ** (1 / 3)
    )
    return {"drift": slope / allowed, "drift_error": error / allowed}


def measure(name: str, output: Path) -> Row:
    state, folder = STATES[name], output / "-".join(name.replace(",", "").replace("/", " ").replace(":", "").split())
    summary = _run(state, folder)
    segment = read_segments(folder)[-1]
    frames = Frames(folder / TRAJECTORY, segment.times[0])
    row = {"state": name, "atoms": frames.atoms, "ensemble": segment.ensemble, "step_fs": np.diff(segment.times).mean()}
    row |= _static_errors(state, segment, frames) | _drift(state, segment, frames)
    return row | {"warnings": "; ".join(summary["warnings"])}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--states", nargs="+", default=[""], metavar="TEXT", help="those whose names have such a text")
    parser.add_argument("--output", type=Path, default=Path("runs/promise"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)  # The table has them.
    rows = []
    for name in (name for name in STATES if any(text in name for text in options.states)):
        rows.append(measure(name, options.output.absolute()))
        write_rows(options.output / "promise.csv", rows)
    print_rows(rows, ["state", "atoms", "ensemble", "step_fs", "force", "pressure", "drift", "drift_error"])


if __name__ == "__main__":
    try:
        main()
    except parmaze.ParmazeError as error:
        raise SystemExit(str(error)) from None
