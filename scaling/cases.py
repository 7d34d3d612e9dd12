"""The benchmark's cases, and the thermal states that they start from."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
from ase import Atoms
from ase.build import bulk, fcc100

import parmaze
from parmaze.potentials.published import fetch, look_up


class Case(NamedTuple):
    start: str
    functional: dict[str, Any]
    shape: list[int]
    dynamics: dict[str, Any]
    stride: int
    """The steps of one turn."""
    peer_steps: int = 2
    tolerances: tuple[float, float] = 1e-8, 1e-10
    """parmaze's, and DFTpy's `econv`."""


class Start(NamedTuple):
    atoms: Atoms
    kinetic: str
    heat: float
    """For the first half of the preparation, in K."""
    temperature: float
    timestep: float


HYDROGEN = {
    "form": "heine-abarenkov",
    "valence": 1,
    "radius": "0.5 bohr",
    "depth": "3.1557 Ha",
    "smoothing": "15.0095 1/bohr",
}
PLASMA = {"kinetic": "lkt", "xc": "lda_xc_corrksdt", "temperature": "ions"}
_STARTS = {
    "liquid-al": Start(bulk("Al", a=4.23, cubic=True).repeat(3), "wt", 2000, 1000, 5),
    "solid-al": Start(bulk("Al", a=4.02, cubic=True).repeat(3), "wt", 600, 600, 5),
    "slab": Start(fcc100("Al", (3, 3, 6), a=4.05, vacuum=7, periodic=True), "tfvw", 600, 600, 5),
    "liquid-na": Start(bulk("Na", a=4.35, cubic=True).repeat(4), "perrot", 120, 434, 10),
    "liquid-li": Start(bulk("Li", a=3.58, cubic=True).repeat(4), "wt", 1200, 600, 4),
    "hydrogen": Start(bulk("H", "bcc", a=1.5047, cubic=True).repeat(3), "lkt", 125000, 125000, 0.04),
    "hot-na": Start(bulk("Na", a=4.35, cubic=True).repeat(10), "perrot", 434, 434, 10),
    "silicon": Start(bulk("Si", a=5.43, cubic=True).repeat(2), "lkt", 100, 100, 0.1),
}
_THERMOSTAT = {"ensemble": "nose-hoover", "timestep": 3, "temperature": 1000}
_BAROSTAT = _THERMOSTAT | {"ensemble": "npt", "pressure": "1 bar"}
_WT, _PERROT, _CUBE = {"kinetic": "wt"}, {"kinetic": "perrot"}, [54] * 3
CASES = {
    "al-wt": Case("liquid-al", _WT, _CUBE, _THERMOSTAT, 6),
    "al-wt-npt": Case("liquid-al", _WT, _CUBE, _BAROSTAT, 6),
    "al-wgc-npt": Case("solid-al", {"kinetic": "wgc"}, _CUBE, _BAROSTAT | {"cell": "full", "temperature": 600}, 2),
    "al-wt-pbe": Case("liquid-al", _WT | {"xc": "pbe"}, _CUBE, _THERMOSTAT, 2),
    "al-lkt-pbe": Case("liquid-al", {"kinetic": "lkt", "xc": "pbe"}, _CUBE, _THERMOSTAT, 2),
    "al-slab": Case("slab", {"kinetic": "lkt"}, [36, 36, 108], {"timestep": 3}, 2),
    "na-nve": Case("liquid-na", _PERROT, [48] * 3, {"timestep": 1}, 40, 4),
    "na-langevin": Case(
        "liquid-na", _PERROT, [48] * 3, {"ensemble": "langevin", "timestep": 5, "temperature": 434}, 20, 4
    ),
    "na2000": Case("hot-na", _PERROT, [120] * 3, {"timestep": 1}, 3, 1),
    "si-hc": Case(
        "silicon", {"kinetic": "hc", "hc_gradient": "sqrt-density"}, [48] * 3, {"timestep": 1}, 1, 1, (1e-4, 1e-6)
    ),
}


def potentials_of(case: Case) -> dict[str, Any]:
    """Files and forms, which every revision can read."""
    element = _STARTS[case.start].atoms.symbols[0]
    if element in ("Na", "H"):
        return {element: "topp-hopfield" if element == "Na" else HYDROGEN}
    return {element: str(fetch(look_up("blps", element, case.functional.get("xc", "lda"))))}


def prepared(case: Case, folder: Path) -> Path:
    """A structure file with velocities, from a short run on a coarse grid. Silicon only gets rattled and warm."""
    start, path = _STARTS[case.start], folder / f"{case.start}.xyz"
    if not path.exists():
        atoms, steps = start.atoms.copy(), 150 if 100 < len(start.atoms) < 1000 else 40
        atoms.rattle(0.04)
        settings = {
            "pseudopotentials": potentials_of(case._replace(functional={})),
            "functional": {"kinetic": start.kinetic},
            "grid": {"shape": [points * 2 // 3 for points in case.shape]},
            "solver": {"tolerance": 1e-4},
            "dynamics": {
                "ensemble": "csvr",
                "timestep": start.timestep,
                "thermostat_time": 5 * start.timestep,
                "steps": steps,
            },
            "stages": [{"temperature": start.heat}, {"temperature": start.temperature}],
            "output": {"directory": folder / case.start},
        }
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # The grid is coarse on purpose.
            parmaze.run(settings, atoms=atoms, overwrite=True)
        ase.io.write(path, ase.io.read(folder / case.start / "final.xyz", parallel=False), parallel=False)
    return path
