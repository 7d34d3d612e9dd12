"""Frames in other programs' formats, one at a time. Each writer takes a path and an iterator of `Atoms`.

Extended XYZ and ASE's format keep the run's own axes. The other two demand a lower-triangular cell, and are turned.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.data import chemical_symbols
from ase.geometry import cell_to_cellpar
from ase.io.trajectory import TrajectoryWriter
from scipy.io import netcdf_file

from parmaze.arrays import Array
from parmaze.io.ase_serial import SERIAL
from parmaze.io.h5md import standard_form
from parmaze.io.xyz import write_heading, write_rows
from parmaze.version import VERSION

_ROWS_AT_ONCE = 10_000


def write_xyz(path: Path, frames: Iterable[Atoms]) -> None:
    """`stress` is ASE's, in eV/Å³ and positive in tension. `virial` is minus the volume times that."""
    with path.open("w", encoding="ascii") as file:
        for atoms in frames:
            results = atoms.calc.results
            columns = {"pos:R": atoms.positions, "momenta:R": atoms.get_momenta(), "forces:R": results["forces"]}
            if atoms.has("masses"):
                columns["masses:R"] = atoms.get_masses()[:, None]
            keys = {"energy": results["energy"]} if "energy" in results else {}
            if "stress" in results:
                stress = atoms.get_stress(voigt=False)
                keys |= {"stress": stress, "virial": -atoms.get_volume() * stress}
            widths = {name: values.shape[1] for name, values in columns.items()}
            write_heading(file, len(atoms), atoms.cell.array, widths, keys | atoms.info)
            write_rows(file, widths, np.column_stack([atoms.numbers, *columns.values()]))


def write_traj(path: Path, frames: Iterable[Atoms]) -> None:
    with TrajectoryWriter(str(path), comm=SERIAL) as writer:
        for atoms in frames:
            writer.write(atoms)


def _turned(atoms: Atoms) -> tuple[Array, Array, Array, Array]:
    """The cell's edges, and positions, velocities in Å/ps and forces in eV/Å."""
    edges, rotation = standard_form(atoms.cell.array)
    velocities = atoms.get_velocities() * 1e3 * units.fs
    return edges, atoms.positions @ rotation, velocities @ rotation, atoms.get_forces() @ rotation


def write_lammps_dump(path: Path, frames: Iterable[Atoms]) -> None:
    """In `metal` units, with unwrapped positions. Types count the elements by atomic number."""
    with path.open("w", encoding="ascii") as file:
        for atoms in frames:
            edges, *vectors = _turned(atoms)
            (x, _, _), (xy, y, _), (xz, yz, z) = edges.tolist()
            shifts = 0.0, xy, xz, xy + xz
            bounds = (min(shifts), x + max(shifts), xy), (min(0.0, yz), y + max(0.0, yz), xz), (0.0, z, yz)
            file.write(f"ITEM: TIMESTEP\n{atoms.info['step']}\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n")
            file.write(
                "ITEM: BOX BOUNDS xy xz yz pp pp pp\n" + "".join("{!r} {!r} {!r}\n".format(*row) for row in bounds)
            )
            file.write("ITEM: ATOMS id type element xu yu zu vx vy vz fx fy fz\n")
            types, values = np.unique(atoms.numbers, return_inverse=True)[1] + 1, np.hstack(vectors)
            for start in range(0, len(atoms), _ROWS_AT_ONCE):
                rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(atoms)))
                names = np.array(chemical_symbols, object)[atoms.numbers[rows]]
                block = np.column_stack([rows + 1, types[rows], names, values[rows]])
                file.write(("%d %d %s" + " %.12g" * 9 + "\n") * len(rows) % tuple(block.ravel()))


def _netcdf_record(atoms: Atoms) -> dict[str, tuple[str, tuple[str, ...], str, Array]]:
    """By name: the type, the dimensions after the frame, the unit and the values."""
    edges, positions, velocities, forces = _turned(atoms)
    lengths, angles = np.split(cell_to_cellpar(edges), 2)
    return {
        "time": ("f", (), "picosecond", np.array(atoms.info["time_fs"] / 1e3)),
        "coordinates": ("f", ("atom", "spatial"), "angstrom", positions),
        "velocities": ("f", ("atom", "spatial"), "angstrom/picosecond", velocities),
        "forces": ("f", ("atom", "spatial"), "kilocalorie/mole/angstrom", forces / (units.kcal / units.mol)),
        "cell_lengths": ("d", ("cell_spatial",), "angstrom", lengths),
        "cell_angles": ("d", ("cell_angular",), "degree", angles),
        "atom_types": ("i", ("atom",), "", atoms.numbers),
    }


def _begin_netcdf(path: Path, atoms: Atoms) -> None:
    with netcdf_file(path, "w", version=2) as file:
        file.Conventions, file.ConventionVersion, file.program, file.programVersion = "AMBER", "1.0", "parmaze", VERSION
        sizes = {"frame": None, "atom": len(atoms), "spatial": 3, "cell_spatial": 3, "cell_angular": 3, "label": 5}
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, letters in (("spatial", "xyz"), ("cell_spatial", "abc")):
            file.createVariable(name, "c", (name,))[:] = list(letters)
        angles = file.createVariable("cell_angular", "c", ("cell_angular", "label"))
        angles[:] = [list(word) for word in ("alpha", "beta ", "gamma")]
        for name, (code, dimensions, unit, values) in _netcdf_record(atoms).items():
            variable = file.createVariable(name, code, ("frame", *dimensions))
            variable[0] = values
            if unit:
                variable.units = unit


def write_netcdf(path: Path, frames: Iterable[Atoms]) -> None:
    """AMBER's convention, with atomic numbers as `atom_types`.

    SciPy holds a whole file in memory, so it writes only the first frame. In NetCDF 3 each further one is its
    variables' values in the header's order, big-endian, and bytes 4 to 8 count the frames.
    """
    later = iter(frames)
    _begin_netcdf(path, next(later))
    with netcdf_file(path, mmap=False) as begun:
        order = [name for name, variable in begun.variables.items() if variable.isrec]
    with path.open("r+b") as file:
        file.seek(0, 2)
        count = 1
        for record in map(_netcdf_record, later):
            file.writelines(np.asarray(record[name][3], f">{record[name][0]}").tobytes() for name in order)
            count += 1
        file.seek(4)
        file.write(count.to_bytes(4, "big"))


WRITERS: dict[str, Callable[[Path, Iterable[Atoms]], None]] = {
    ".xyz": write_xyz,
    ".extxyz": write_xyz,
    ".traj": write_traj,
    ".lammpstrj": write_lammps_dump,
    ".nc": write_netcdf,
}
