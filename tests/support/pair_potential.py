"""Morse's potential as the only force, for the integrators alone and for LAMMPS. It is in Å and eV."""

from pathlib import Path

import numpy as np
from ase.build import bulk
from scipy.spatial import cKDTree

from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.state import Conditions, Forces, Particles
from parmaze.units import AMU, ANGSTROM, EV, FS, KELVIN
from support.programs import run

DEPTH, STIFFNESS, DISTANCE, CUTOFF, MASS = 0.27, 1.6, 2.9, 4.4, 27.0
_IMAGES = np.array(list(np.ndindex(3, 3, 3))) - 1


def _morse(r):
    decay = np.exp(-STIFFNESS * (r - DISTANCE))
    return DEPTH * decay * (decay - 2), 2 * DEPTH * STIFFNESS * decay * (1 - decay)


def morse(at):
    """Shifted so that the energy and the force end at zero, as LAMMPS's morse/smooth/linear is."""
    cell = at.cell / ANGSTROM
    positions = at.positions @ np.linalg.inv(at.cell) % 1 @ cell
    images = (positions + (_IMAGES @ cell)[:, None]).reshape(-1, 3)
    pairs = cKDTree(positions).sparse_distance_matrix(cKDTree(images), CUTOFF, output_type="ndarray")
    pairs = pairs[pairs["v"] > 1e-9]
    r, bonds = pairs["v"], images[pairs["j"]] - positions[pairs["i"]]
    (energies, slopes), (last, last_slope) = _morse(r), _morse(CUTOFF)
    pulls, forces = ((slopes - last_slope) / r)[:, None] * bonds, np.zeros_like(positions)
    np.add.at(forces, pairs["i"], pulls)
    energy = np.sum(energies - last - (r - CUTOFF) * last_slope) / 2
    return Forces(energy * EV, forces * EV / ANGSTROM, pulls.T @ bonds / 2 * EV / abs(np.linalg.det(at.cell)))


def crystal(temperature=300.0, repeat=(3, 3, 4)):
    """The atoms, and their velocities in Å/ps."""
    atoms = bulk("Al", a=4.05, cubic=True).repeat(repeat)
    atoms.rattle(0.04, seed=1)
    atoms.wrap()
    velocities = np.random.default_rng(2).normal(size=(len(atoms), 3)) * np.sqrt(temperature * KELVIN / (MASS * AMU))
    return atoms, (velocities - velocities.mean(axis=0)) * 1e3 * FS / ANGSTROM


def started(ensemble, atoms, velocities, timestep, **conditions):
    """An integrator and its first state. The time step is in fs."""
    particles = Particles(np.full(len(atoms), MASS * AMU), np.ones((len(atoms), 3), bool), np.arange(len(atoms)))
    integrator = ENSEMBLES[ensemble](particles, Conditions(timestep * FS, **conditions), morse)
    positions, cell = atoms.positions * ANGSTROM, atoms.cell.array * ANGSTROM
    return integrator, integrator.start(positions, velocities * ANGSTROM / (1e3 * FS), cell)


def lammps(folder, atoms, velocities, timestep, commands, steps, every):
    """Rows of the volume in Å³, the potential and kinetic energies in eV, and pzz, pxx and pxy in GPa."""
    rows = [f"{n} 1 {' '.join(map(repr, row))}" for n, row in enumerate(atoms.positions.tolist(), 1)]
    speeds = [f"{n} {' '.join(map(repr, row))}" for n, row in enumerate(velocities.tolist(), 1)]
    box = [f"0 {length!r} {axis}lo {axis}hi" for axis, length in zip("xyz", atoms.cell.lengths().tolist(), strict=True)]
    parts = ["Al", f"{len(atoms)} atoms\n1 atom types", "\n".join([*box, "0 0 0 xy xz yz"])]
    Path(folder, "atoms.data").write_text(
        "\n\n".join([*parts, "Atoms", "\n".join(rows), "Velocities", "\n".join(speeds)]) + "\n"
    )
    job = f"""
        units metal
        read_data atoms.data
        mass 1 {MASS}
        pair_style morse/smooth/linear {CUTOFF}
        pair_coeff 1 1 {DEPTH} {STIFFNESS} {DISTANCE}
        neigh_modify every 1 delay 0 check no
        timestep {timestep / 1e3}
        {commands}
        thermo {every}
        thermo_style custom vol pe ke pzz pxx pxy
        thermo_modify format float %.12g
        run {steps}
    """
    lines = run("lmp", "-log", "none", typed=job, folder=folder).partition("Volume")[2].splitlines()
    return np.loadtxt(lines[1 : 2 + steps // every]) * [1, 1, 1, 1e-4, 1e-4, 1e-4]
