"""Fits a potential for one metal from nothing but its valence, its melting point and its liquid's density.

    python fit_metal.py K --valence 1 --melting 336.65 --density 0.828

parmaze makes frames with Ashcroft's empty core, GPAW labels them, and `parmaze.fit` fits them. The fitted potential
then makes frames of the liquid near its melting point, and all are fitted again. It needs `gpaw` on PATH. What is
finished is kept in --output, and the same command goes on from there. With --check, nothing is fitted: a potential that
exists makes the three frames to test on.
"""

import argparse
import math
import subprocess
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import ase.io
import numpy as np
from ase import Atoms, units

import parmaze

# No crystal fits this many atoms into the cell.
ATOMS = 14
# The primitive cell of the fcc lattice keeps an atom furthest from its own images.
SHAPE = 1 - np.eye(3)
# Each frame's temperature over the melting point, and its density over the liquid's.
FIRST = [(2.0, 0.9), (2.0, 1.0), (2.0, 1.1)]
SECOND = [(1.1, 0.96), (1.1, 1.0), (1.1, 1.04), (1.5, 0.96), (1.1, 1.0)]
HELD_BACK = [(1.1, 1.0)] * 3
# Methfessel and Paxton's width, over the Fermi energy.
SMEARING = 0.06


class Metal(NamedTuple):
    element: str
    valence: int
    melting: float
    """In K."""
    density: float
    """The liquid's at that point, in g/cm³."""

    @property
    def volume(self) -> float:
        """An atom's, in Å³."""
        return float(Atoms(self.element).get_masses()[0]) * units._amu * 1e27 / self.density

    @property
    def r_s(self) -> float:
        return (3 * self.volume / (4 * math.pi * self.valence)) ** (1 / 3) / units.Bohr


class Basis(NamedTuple):
    """How finely the Kohn-Sham code resolves a frame."""

    cutoff: int
    """In eV."""
    k_points: int
    """Along each axis."""


def empty_core(metal: Metal) -> dict[str, Any]:
    """The model whose radius makes the pressure vanish, to first order in the potential."""
    r_s, attraction = metal.r_s, 0.458 + 0.9 * metal.valence ** (2 / 3)
    radius = math.sqrt((attraction * r_s**2 + 0.0155 * r_s**3 - 2.21 * r_s) / 4.5)
    core = {"valence": metal.valence, "radius": f"{radius} bohr", "depth": "0 Ha", "smoothing": "3.5 1/bohr"}
    return {
        "pseudopotentials": {metal.element: {"form": "heine-abarenkov", **core}},
        "functional": {"kinetic": "wt"},
    }


def make_frame(metal: Metal, model: dict[str, Any], state: tuple[float, float], seed: int, path: Path) -> None:
    temperature, volume = state[0] * metal.melting, ATOMS * metal.volume / state[1]
    sites = np.random.default_rng(seed).permutation(list(np.ndindex(3, 3, 3)))[:ATOMS] / 3
    atoms = Atoms([metal.element] * ATOMS, scaled_positions=sites, cell=SHAPE * (volume / 2) ** (1 / 3), pbc=True)
    settings = {
        "accuracy": {"level": "fast"},
        "dynamics": {"ensemble": "csvr", "temperature": temperature, "seed": seed},
        "stages": [{"temperature": 4 * metal.melting, "steps": 200}, {"steps": 400}],
        "output": {"directory": path.parent / "liquid"},
    }
    parmaze.run(model | settings, atoms=atoms, overwrite=True)
    last = ase.io.read(path.parent / "liquid" / "final.xyz", parallel=False)
    frame = Atoms(last.numbers, last.positions, cell=last.cell, pbc=True, info={"temperature": temperature})
    ase.io.write(path, frame, parallel=False)


def label(metal: Metal, frame: Path, basis: Basis) -> Atoms:
    labelled = frame.with_stem(f"{frame.stem}-{basis.cutoff}eV-k{basis.k_points}")
    if not labelled.exists():
        print(f"labelling {frame}", flush=True)
        fermi_energy = (9 * math.pi / 4) ** (2 / 3) / (2 * metal.r_s**2) * units.Ha
        arguments = [Path(__file__).with_name("gpaw_labels.py"), frame, labelled, *basis, SMEARING * fermi_energy]
        subprocess.run(["gpaw", "python", *map(str, arguments)], check=True)
    return ase.io.read(labelled, parallel=False)


def labelled_frames(
    metal: Metal, model: dict[str, Any], states: list[tuple[float, float]], first: int, basis: Basis, folder: Path
) -> list[Atoms]:
    """One frame for each state. Their numbers begin at `first`."""
    frames = []
    for number, state in enumerate(states, first):
        if not (path := folder / f"frame-{number}.xyz").exists():
            make_frame(metal, model, state, number, path)
        frames.append(label(metal, path, basis))
    return frames


def fit_metal(metal: Metal, kinetic: str | None, basis: Basis, folder: Path) -> dict[str, Any]:
    """What the second `parmaze.fit` returns."""
    frames = labelled_frames(metal, empty_core(metal), FIRST, 1, basis, folder)
    ase.io.write(folder / "first.xyz", frames, parallel=False)
    settings: dict[str, Any] = {"functional": {"kinetic": kinetic}, "fit": {"valence": {metal.element: metal.valence}}}
    first = parmaze.fit(settings, folder / "first.xyz", output=folder / "first", overwrite=True)

    model = parmaze.read_input(first["input"])
    frames += labelled_frames(metal, model, SECOND + HELD_BACK, len(FIRST) + 1, basis, folder)
    ase.io.write(folder / "train.xyz", frames[: -len(HELD_BACK)], parallel=False)
    ase.io.write(test := folder / "test.xyz", frames[-len(HELD_BACK) :], parallel=False)
    return parmaze.fit(settings, folder / "train.xyz", test=test, output=folder / "fit", overwrite=True)


def check(metal: Metal, potential: str, basis: Basis, folder: Path) -> dict[str, Any]:
    """What `parmaze.compare` returns for frames of this potential's own liquid."""
    model = {"pseudopotentials": {metal.element: potential}, "functional": {"kinetic": "xwm", "kernel": "smooth"}}
    ase.io.write(folder / "test.xyz", labelled_frames(metal, model, HELD_BACK, 1, basis, folder), parallel=False)
    return parmaze.compare(model, folder / "test.xyz", kinetic="xwm", output=folder / "compare")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("element")
    parser.add_argument("--valence", type=int, required=True)
    parser.add_argument("--melting", type=float, required=True, help="in K")
    parser.add_argument("--density", type=float, required=True, help="the liquid's, in g/cm³")
    parser.add_argument("--kinetic", help="by default the fit chooses")
    parser.add_argument("--check", metavar="POTENTIAL", help="such as blps, or a file")
    parser.add_argument("--cutoff", type=int, default=400, help="in eV")
    parser.add_argument("--k-points", type=int, default=4, help="along each axis")
    parser.add_argument("--output", type=Path, default=Path("runs/metals"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", RuntimeWarning)
    metal = Metal(options.element, options.valence, options.melting, options.density)
    basis = Basis(options.cutoff, options.k_points)
    folder = options.output.absolute() / "-".join(filter(None, [metal.element, Path(options.check or "").stem]))
    folder.mkdir(parents=True, exist_ok=True)
    if options.check:
        found = check(metal, options.check, basis, folder)
    else:
        found = fit_metal(metal, options.kinetic, basis, folder)
    print(*found["warnings"], f"see {found['report']}", sep="\n")


if __name__ == "__main__":
    main()
