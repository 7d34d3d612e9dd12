"""Frames in other programs' formats, one at a time. Each writer takes a path and a `Selection`.

Extended XYZ, ASE's and VASP's formats keep the run's own axes. LAMMPS's dump and NetCDF demand a lower-triangular
cell, so their frames are turned.
"""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.data import chemical_symbols
from ase.geometry import cell_to_cellpar
from ase.io.trajectory import TrajectoryWriter
from scipy.io import netcdf_file

from parmaze.grid.cell import standard_form
from parmaze.io.ase_results import HOT_KEYS
from parmaze.io.ase_serial import SERIAL
from parmaze.io.xyz import write_heading, write_rows
from parmaze.numerics.arrays import Array
from parmaze.version import VERSION

_ROWS_AT_ONCE = 10_000
# A tilt below this many Å is the round-off of a turned or barostatted orthogonal cell.
_NO_TILT = 1e-10


class Selection(NamedTuple):
    """The frames to write, and what a format must know of all of them before it writes the first."""

    frames: Iterable[Atoms]
    cells: Array
    hot: bool
    """Whether any frame has hot electrons."""
    elements: list[int]
    """The atomic numbers, in the order in which VASP's formats list them."""


def _labels(atoms: Atoms) -> dict[str, Array]:
    """The columns that tell atoms apart in a viewer: their order and their groups."""
    return {name: own for name, own in atoms.arrays.items() if name.startswith(("bond_order", "crystalline", "group"))}


def write_xyz(path: Path, selection: Selection) -> None:
    """`stress` is ASE's, in eV/Å³ and positive in tension. `virial` is minus the volume times that."""
    with path.open("w", encoding="ascii") as file:
        for atoms in selection.frames:
            results = atoms.calc.results
            columns = {"pos:R": atoms.positions, "momenta:R": atoms.get_momenta(), "forces:R": results["forces"]}
            if atoms.has("masses"):
                columns["masses:R"] = atoms.get_masses()[:, None]
            for name, values in _labels(atoms).items():
                columns[f"{name}:{'I' if values.dtype.kind == 'i' else 'R'}"] = values[:, None]
            keys = {name: results[name] for name in ("energy", "free_energy") if name in results}
            if "stress" in results:
                stress = atoms.get_stress(voigt=False)
                keys |= {"stress": stress, "virial": -atoms.get_volume() * stress}
            widths = {name: values.shape[1] for name, values in columns.items()}
            write_heading(file, len(atoms), atoms.cell.array, widths, keys | atoms.info)
            write_rows(file, widths, np.column_stack([atoms.numbers, *columns.values()]))


def write_traj(path: Path, selection: Selection) -> None:
    with TrajectoryWriter(str(path), comm=SERIAL) as writer:
        for atoms in selection.frames:
            writer.write(atoms)


def _turned(atoms: Atoms) -> tuple[Array, Array, Array, Array]:
    """The cell's edges, and positions, velocities in Å/ps and forces in eV/Å."""
    edges, rotation = standard_form(atoms.cell.array)
    velocities = atoms.get_velocities() * 1e3 * units.fs
    return edges, atoms.positions @ rotation, velocities @ rotation, atoms.get_forces() @ rotation


def write_lammps_dump(path: Path, selection: Selection) -> None:
    """In `metal` units, with unwrapped positions. Types count the elements by atomic number.

    LAMMPS refuses tilt factors for an orthogonal box, and their absence for a triclinic one, so all frames agree.
    """
    tilted = any(np.abs(np.tril(standard_form(cell)[0], -1)).max() > _NO_TILT for cell in selection.cells)
    with path.open("w", encoding="ascii") as file:
        for atoms in selection.frames:
            edges, *vectors = _turned(atoms)
            more = ({"mass": atoms.get_masses()} if atoms.has("masses") else {}) | _labels(atoms)
            file.write(f"ITEM: TIMESTEP\n{atoms.info['step']}\nITEM: NUMBER OF ATOMS\n{len(atoms)}\n")
            file.write(_lammps_box(edges, tilted))
            file.write(
                f"ITEM: ATOMS id type element xu yu zu vx vy vz fx fy fz{''.join(f' {name}' for name in more)}\n"
            )
            types, values = (
                np.unique(atoms.numbers, return_inverse=True)[1] + 1,
                np.column_stack([*vectors, *more.values()]),
            )
            for start in range(0, len(atoms), _ROWS_AT_ONCE):
                rows = np.arange(start, min(start + _ROWS_AT_ONCE, len(atoms)))
                names = np.array(chemical_symbols, object)[atoms.numbers[rows]]
                block = np.column_stack([rows + 1, types[rows], names, values[rows]])
                file.write(("%d %d %s" + " %.12g" * values.shape[1] + "\n") * len(rows) % tuple(block.ravel()))


def _lammps_box(edges: Array, tilted: bool) -> str:
    (x, _, _), (xy, y, _), (xz, yz, z) = edges.tolist()
    if not tilted:
        return "ITEM: BOX BOUNDS pp pp pp\n" + "".join(f"0.0 {length!r}\n" for length in (x, y, z))
    shifts = 0.0, xy, xz, xy + xz
    bounds = (min(shifts), x + max(shifts), xy), (min(0.0, yz), y + max(0.0, yz), xz), (0.0, z, yz)
    return "ITEM: BOX BOUNDS xy xz yz pp pp pp\n" + "".join("{!r} {!r} {!r}\n".format(*row) for row in bounds)


def _netcdf_record(atoms: Atoms, hot: bool) -> dict[str, tuple[str, tuple[str, ...], str, Array]]:
    """By name: the type, the dimensions after the frame, the unit and the values."""
    edges, positions, velocities, forces = _turned(atoms)
    lengths, angles = np.split(cell_to_cellpar(edges), 2)
    record = {
        "time": ("f", (), "picosecond", np.array(atoms.info["time_fs"] / 1e3)),
        "coordinates": ("f", ("atom", "spatial"), "angstrom", positions),
        "velocities": ("f", ("atom", "spatial"), "angstrom/picosecond", velocities),
        "forces": ("f", ("atom", "spatial"), "kilocalorie/mole/angstrom", forces / (units.kcal / units.mol)),
        "cell_lengths": ("d", ("cell_spatial",), "angstrom", lengths),
        "cell_angles": ("d", ("cell_angular",), "degree", angles),
        "atom_types": ("i", ("atom",), "", atoms.numbers),
        "mass": ("d", ("atom",), "gram/mole", atoms.get_masses()),
        "free_energy": ("d", (), "eV", np.array(atoms.calc.results.get("free_energy", np.nan))),
    }
    for name, values in _labels(atoms).items():
        record[name] = "i" if values.dtype.kind == "i" else "f", ("atom",), "", values
    for key in HOT_KEYS.values() if hot else ():
        record[key] = "d", (), "kelvin" if key.endswith("_K") else "eV", np.array(atoms.info.get(key, np.nan))
    return record


def _begin_netcdf(path: Path, atoms: Atoms, hot: bool) -> None:
    with netcdf_file(path, "w", version=2) as file:
        file.Conventions, file.ConventionVersion, file.program, file.programVersion = "AMBER", "1.0", "parmaze", VERSION
        sizes = {"frame": None, "atom": len(atoms), "spatial": 3, "cell_spatial": 3, "cell_angular": 3, "label": 5}
        for name, size in sizes.items():
            file.createDimension(name, size)
        for name, letters in (("spatial", "xyz"), ("cell_spatial", "abc")):
            file.createVariable(name, "c", (name,))[:] = list(letters)
        angles = file.createVariable("cell_angular", "c", ("cell_angular", "label"))
        angles[:] = [list(word) for word in ("alpha", "beta ", "gamma")]
        for name, (code, dimensions, unit, values) in _netcdf_record(atoms, hot).items():
            variable = file.createVariable(name, code, ("frame", *dimensions))
            variable[0] = values
            if unit:
                variable.units = unit


def write_netcdf(path: Path, selection: Selection) -> None:
    """AMBER's convention, with atomic numbers as `atom_types`.

    SciPy holds a whole file in memory, so it writes only the first frame. In NetCDF 3 each further one is its
    variables' values in the header's order, big-endian, and bytes 4 to 8 count the frames.
    """
    later = iter(selection.frames)
    _begin_netcdf(path, next(later), selection.hot)
    with netcdf_file(path, mmap=False) as begun:
        order = [name for name, variable in begun.variables.items() if variable.isrec]
    with path.open("r+b") as file:
        file.seek(0, 2)
        count = 1
        for record in (_netcdf_record(atoms, selection.hot) for atoms in later):
            file.writelines(np.asarray(record[name][3], f">{record[name][0]}").tobytes() for name in order)
            count += 1
        file.seek(4)
        file.write(count.to_bytes(4, "big"))


def _vasp_header(atoms: Atoms, elements: list[int]) -> tuple[str, Array, Array]:
    """The lines down to the atoms' counts; the atoms in VASP's order, by element; and the cell, right-handed."""
    members = [np.flatnonzero(atoms.numbers == number) for number in elements]
    cell = atoms.cell.array * np.c_[[1, 1, atoms.cell.handedness]]
    names = " ".join(chemical_symbols[number] for number in elements)
    lines = [names, "1.0", *(" ".join(f"{value:21.16f}" for value in edge) for edge in cell), names]
    return "\n".join([*lines, " ".join(str(len(group)) for group in members), ""]), np.concatenate(members), cell


def write_poscar(path: Path, selection: Selection) -> None:
    """One frame, with its velocities in Å/fs. `arrays["free"]`, if there is one, gives the selective dynamics."""
    (atoms,) = selection.frames
    header, order, cell = _vasp_header(atoms, selection.elements)
    columns, formats = [(atoms.positions @ np.linalg.inv(cell)).astype(object)], ["%20.16f"] * 3
    if atoms.has("free"):  # VASP's flags are those of the edges: one is free if no fixed axis has a part in it.
        along_free_axes = ~atoms.arrays["free"] @ np.abs(cell).T < _NO_TILT
        header += "Selective dynamics\n"
        columns, formats = [*columns, np.where(along_free_axes, "T", "F")], formats + ["%s"] * 3
    with path.open("w", encoding="ascii") as file:
        np.savetxt(file, np.hstack(columns)[order], formats, header=header + "Direct", comments="")
        file.write("\n")
        np.savetxt(file, atoms.get_velocities()[order] * units.fs, "% .12e")


def write_xdatcar(path: Path, selection: Selection) -> None:
    """As in VASP, the header is repeated only if the cell changes."""
    changes = np.ptp(selection.cells, axis=0).any()
    with path.open("w", encoding="ascii") as file:
        for number, atoms in enumerate(selection.frames, 1):
            header, order, cell = _vasp_header(atoms, selection.elements)
            file.write(header if changes or number == 1 else "")
            file.write(f"Direct configuration={number:6d}\n")
            np.savetxt(file, atoms.positions[order] @ np.linalg.inv(cell), "%16.12f")


Writer = Callable[[Path, Selection], None]
WRITERS: dict[str, Writer] = {
    ".xyz": write_xyz,
    ".extxyz": write_xyz,
    ".traj": write_traj,
    ".lammpstrj": write_lammps_dump,
    ".nc": write_netcdf,
    ".vasp": write_poscar,
    ".poscar": write_poscar,
    ".xdatcar": write_xdatcar,
}
_VASP_NAMES: dict[str, Writer] = {"XDATCAR": write_xdatcar, "POSCAR": write_poscar, "CONTCAR": write_poscar}


def writer_for(path: Path) -> Writer | None:
    """By the file's ending, or else by one of VASP's names within its own."""
    by_name = (writer for name, writer in _VASP_NAMES.items() if name in path.name.upper())
    return WRITERS.get(path.suffix.lower()) or next(by_name, None)
