"""What `accuracy.level` promises, against a converged calculation on the run's own last frame."""

import numpy as np
import pytest
from ase.build import bulk, fcc100
from ase.units import GPa
from support import systems
from support.launch import thermo

import parmaze
from parmaze import Parmaze

PROMISES = {"fast": (0.025, 0.1, 0.005), "normal": (0.003, 0.02, 0.001)}
HYDROGEN = {
    "form": "heine-abarenkov",
    "valence": 1,
    "radius": "0.5 bohr",
    "depth": "3.1557 Ha",
    "smoothing": "8 1/bohr",
}
WT, SLOW = {"kinetic": "wt"}, pytest.mark.slow
MATTER = {
    "crystal": ({"crystal": "bcc", "element": "Na", "lattice_constant": 4.2, "repeat": 2}, WT, 200),
    "alloy": ({"composition": {"Al": 3, "Mg": 1}, "atoms": 16, "density": "2.1 g/cm3"}, WT | {"xc": "pbe"}, 1200),
    "slab": (fcc100("Al", (2, 2, 3), a=4.05, vacuum=4, periodic=True), {"kinetic": "lkt"}, 600),
    "plasma": (
        {"composition": "H", "atoms": 16, "density": "1 g/cm3"},
        {"kinetic": "lkt", "temperature": "10 eV"},
        1.2e5,
    ),
}


@pytest.mark.parametrize(
    ("matter", "level"),
    [
        ("crystal", "fast"),
        ("plasma", "fast"),
        *(
            pytest.param(*case, marks=SLOW)
            for case in [("alloy", "fast"), ("slab", "fast"), ("crystal", "normal"), ("alloy", "normal")]
        ),
    ],
)
def test_a_level_keeps_its_promise(tmp_path, potentials, matter, level):
    system, functional, temperature = MATTER[matter]
    model = {"pseudopotentials": potentials | {"H": HYDROGEN}, "functional": functional}
    settings = {
        "system": system if isinstance(system, dict) else {},
        "accuracy": {"level": level},
        "dynamics": {"ensemble": "csvr", "temperature": temperature, "steps": 40},
        "output": {"directory": tmp_path, "stress": True, "trajectory_every": 10},
    }
    seen = []
    summary = parmaze.run(
        model | settings,
        atoms=None if isinstance(system, dict) else system,
        callback=lambda step: seen.append(step.atoms) if step.step in (20, 30, 40) else None,
    )
    exact = Parmaze(**model, grid={"shape": [2 * points for points in summary["shape"]]}, solver={"tolerance": 1e-6})
    forces, stresses = np.array([[exact.get_forces(a), a.get_forces()] for a in seen]), []
    for atoms in seen:
        stresses.append([exact.get_stress(atoms)[:3].mean() / GPa, atoms.get_stress()[:3].mean() / GPa])
    relative, absolute, of_pressure = PROMISES[level]
    error = np.sqrt(np.mean(np.diff(forces, axis=1) ** 2) / np.mean(forces[:, 0] ** 2))
    assert relative / 50 < error < relative  # It must not waste digits either.
    assert np.abs(np.diff(stresses)).max() < max(absolute, of_pressure * abs(stresses[0][0]))
    assert summary["accuracy"]["relative_force_error"] < relative
    assert thermo(tmp_path)["ffts"][10:].mean() < (260 if matter == "slab" else 130)


def test_tight_is_the_automatic_cutoff_with_the_default_solver(sodium, cli):
    tight = cli.json("energy", "in.toml", "accuracy.level=tight", "grid.cutoff=auto", "functional.kinetic=wt")
    plain = cli.json("energy", "in.toml", "grid.cutoff=auto", "functional.kinetic=wt")
    assert (tight["shape"], tight["energy"]) == (plain["shape"], pytest.approx(plain["energy"], abs=1e-10))


def test_the_header_says_what_was_chosen_and_a_given_key_stays(sodium, cli):
    said = cli("check", "in.toml", "accuracy.level=normal", "grid.shape=[8,4,4]")
    assert 'beyond what "normal" promises' in said
    assert "8×4×4" in cli.out and "12 steps of 2 fs" in cli.out and "normal: forces are off by" in cli.out


def test_the_calculator_takes_a_level(potentials):
    atoms, model = systems.alloy(), {"pseudopotentials": potentials, "functional": WT}
    fast, exact = (Parmaze(**model, **more) for more in ({"accuracy": {"level": "fast"}}, {"grid": {"cutoff": "auto"}}))
    assert fast.get_potential_energy(atoms) == pytest.approx(exact.get_potential_energy(atoms), abs=0.02)
    assert np.std(fast.get_forces(atoms) - exact.get_forces(atoms)) < 0.025 * np.std(exact.get_forces(atoms))
    assert fast.get_density().size < exact.get_density().size


@pytest.mark.parametrize("edge", [4.05, 4.15])
def test_a_small_perfect_crystal_has_the_promised_pressure(edge):
    pressures = []
    for level in ("fast", "tight"):
        with Parmaze(pseudopotentials={"Al": "goodwin"}, accuracy={"level": level}) as calculator:
            pressures.append(calculator.get_stress(bulk("Al", a=edge, cubic=True))[0] / GPa)
    assert pressures[0] == pytest.approx(pressures[1], abs=0.1)
