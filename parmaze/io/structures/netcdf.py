"""Trajectories in AMBER's NetCDF convention, as parmaze and LAMMPS write them.

A variable's values are its numbers times its `scale_factor`, in its `units`. ASE's reader takes all for its own units,
whatever the file says, so it is left only its own files.
"""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase.data import chemical_symbols
from ase.geometry import cellpar_to_cell

from parmaze.io.structures.common import Frame, Hints, check_count, new_atoms, note
from parmaze.io.structures.lammps import UNITS, Units, choose_units, element_of_each_type
from parmaze.io.unit_names import ANGLE, LENGTH, MASS, VELOCITY, declared_size, size_of
from parmaze.numerics.arrays import Array

# NetCDF 3 in its two classic forms, which SciPy reads. The later forms need the package netCDF4.
CLASSIC = (b"CDF\x01", b"CDF\x02")
_LENGTHS = ("coordinates", "unwrapped_coordinates", "cell_lengths", "cell_origin")


def _text(owner: Any, attribute: str) -> str:
    value = getattr(owner, attribute, "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def _numbers(file: Any, frame: int) -> dict[str, Array]:
    """Copies of the numerical variables in one frame, scaled."""
    values = {}
    for name, variable in file.variables.items():
        if name in ("spatial", "cell_spatial", "cell_angular") or not variable.dimensions:
            continue
        entry = np.array(variable[frame] if variable.dimensions[0] == "frame" else variable[:])
        if entry.dtype.kind in "iuf":
            values[name] = entry.astype(float) * getattr(variable, "scale_factor", 1.0) + getattr(
                variable, "add_offset", 0.0
            )
    return values


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        classic = file.read(4) in CLASSIC
    if classic:
        from scipy.io import netcdf_file

        return netcdf_file(path)
    try:
        from netCDF4 import Dataset
    except ImportError:
        raise ValueError("this form of NetCDF needs the package netCDF4") from None
    dataset = Dataset(path)
    dataset.set_auto_maskandscale(False)
    return dataset


def _first_of(values: Mapping[str, Array], *names: str) -> Array:
    for name in names:
        if name in values:
            return values[name]
    raise ValueError(f"it has no variable {names[0]}")


def _lammps_style(declared: Mapping[str, str], hints: Hints) -> Units | None:
    """LAMMPS's unit style, for what it does not declare, such as masses. It is None for those with Å and u."""
    unit = next((declared[name] for name in _LENGTHS if name in declared), None)
    if unit is None:
        return choose_units(None, hints) if hints.units else None
    length = declared_size(unit, LENGTH, "its lengths")
    return next((style for style in UNITS.values() if length != 1 and math.isclose(style.length, length)), None)


def _frame(values: dict[str, Array], declared: Mapping[str, str], from_lammps: bool, hints: Hints) -> Frame:
    """`declared` has the unit of each variable that names one. A length without one has that of the other lengths."""
    style = _lammps_style(declared, hints) if from_lammps else None
    lengths = {name: declared_size(declared[name], LENGTH, name) for name in _LENGTHS if name in declared}
    common = next(iter(lengths.values()), style.length if style else 1.0)
    values |= {name: values[name] * lengths.get(name, common) for name in _LENGTHS if name in values}
    degrees = math.degrees(declared_size(declared.get("cell_angles", "degree"), ANGLE, "cell_angles"))
    cell = cellpar_to_cell([*_first_of(values, "cell_lengths"), *_first_of(values, "cell_angles") * degrees])
    origin, types = values.get("cell_origin", np.zeros(3)), _first_of(values, "atom_types", "type", "Z").astype(int)
    check_count(len(types))
    if "scaled_coordinates" in values:
        values.setdefault("coordinates", origin + values["scaled_coordinates"] @ cell)
    positions, masses = _first_of(values, "coordinates", "unwrapped_coordinates"), values.get("mass")
    if masses is not None:
        masses = masses * (style.mass if style else declared_size(declared.get("mass", "u"), MASS, "mass"))
    # In other programs' files the types are atomic numbers.
    labels = element_of_each_type(types, hints, masses) if from_lammps else np.array(chemical_symbols)[types]
    atoms = new_atoms(labels, positions, cell)
    atoms.set_celldisp(origin)
    if masses is not None:
        atoms.set_masses(masses)
    if "velocities" in values:
        if velocity_unit := size_of(declared.get("velocities", ""), VELOCITY) or (style and style.velocity):
            atoms.set_velocities(values["velocities"] * velocity_unit)
        else:
            note(atoms, "its velocities are ignored, since it gives them no known unit, such as angstrom/picosecond")
    order = np.argsort(values["id"]) if "id" in values else np.arange(len(atoms))
    others: dict[str, object] = {
        name: entry[order] if entry.shape == positions.shape else entry for name, entry in values.items()
    }
    if style and "forces" in values and "forces" not in declared:
        others["forces"] = values["forces"][order] * style.force
    return Frame(atoms[order], others | {f"{name}-unit": unit for name, unit in declared.items()})


def is_from_ase(path: Path) -> bool:
    """Whether the file is as ASE writes it, which is always in Å."""
    with _open(path) as file:
        lengths = [_text(file.variables[name], "units") for name in _LENGTHS if name in file.variables]
        return _text(file, "program") == "ase" and all(size_of(unit, LENGTH) == 1 for unit in lengths if unit)


def read_netcdf(hints: Hints) -> Iterator[Frame]:
    with _open(hints.path) as file:
        declared = {name: unit for name in file.variables if (unit := _text(file.variables[name], "units"))}
        counts = [entry.shape[0] for entry in file.variables.values() if entry.dimensions[:1] == ("frame",)]
        if 0 in counts:
            raise ValueError("it has no frames")
        for index in range(min(counts, default=1))[hints.wanted]:  # A restart file has no dimension of frames.
            yield _frame(_numbers(file, index), declared, _text(file, "program") == "lammps", hints)
