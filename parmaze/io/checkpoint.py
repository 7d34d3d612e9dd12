"""`checkpoint.h5`: the whole state of a run, in a form that does not depend on the ranks. The
manual gives the format.
"""

import json
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parmaze.errors import InputError, RunError
from parmaze.grid.grid import Grid
from parmaze.io.blocks import RootWriter, checksum, write_hdf5, write_rows
from parmaze.io.hdf5 import UNREADABLE, reading
from parmaze.io.upgrade import upgraded
from parmaze.numerics.arrays import Array, ReciprocalField
from parmaze.parallel.partition import PIECE, Partition

FORMAT = 4
CURRENT, PREVIOUS = "checkpoint.h5", "checkpoint.previous.h5"


class Damaged(RunError):
    """A checkpoint that cannot be trusted."""


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint's header, and its arrays that have no row for each atom."""

    path: Path
    version: int
    header: dict[str, Any]
    common: dict[str, Array]


def write_checkpoint(
    folder: Path,
    grid: Grid,
    partition: Partition,
    header: dict[str, Any],
    common: dict[str, Array],
    per_atom: dict[str, Array],
    fields: list[ReciprocalField],
    keep: bool,
) -> None:
    """`fields` are the density and the predictor's history. With `keep`, the last checkpoint becomes the previous."""
    shape, block = grid.whole_reciprocal_shape, grid.reciprocal_block
    sums = [checksum(grid.comm, field, shape, block) for field in fields]

    def write_header(file: h5py.File, crcs: dict[str, int]) -> None:
        for name, values in common.items():
            file[name], crcs[name] = values, zlib.crc32(np.ascontiguousarray(values).data)
        text = json.dumps(header | {"crc32": crcs, "field_checksums": sums}).encode()
        file.attrs.update(format_version=FORMAT, step=header["step"], header_crc32=zlib.crc32(text))
        file["header"] = np.frombuffer(text, np.uint8)

    def write_small(writer: RootWriter, file: h5py.File) -> None:
        writer.do(
            write_header, file, {name: write_rows(writer, file, partition, name, own) for name, own in per_atom.items()}
        )

    named = {f"electrons/{index}": field for index, field in enumerate(fields)}
    small_bytes = partition.count * sum(own.itemsize * math.prod(own.shape[1:]) for own in per_atom.values())
    write_hdf5(
        grid.comm, folder / CURRENT, write_small, named, shape, block, small_bytes, folder / PREVIOUS if keep else None
    )


def _is_common(name: str) -> bool:
    return name.startswith("bath/") or name in ("ions/cell", "ions/stress")


def read_checkpoint(path: Path) -> Checkpoint:
    """Checks all but the fields, a piece at a time."""
    try:
        with reading(path) as file:
            if (version := int(file.attrs["format_version"])) > FORMAT:
                raise InputError(f"{path} has format {version}, and this parmaze reads up to {FORMAT}; upgrade parmaze")
            text = file["header"][()].tobytes()
            if zlib.crc32(text) != file.attrs["header_crc32"]:
                raise Damaged(f"{path} is damaged: its header fails its checksum")
            header = upgraded(json.loads(text), version)
            for name, expected in header["crc32"].items():
                crc, dataset = 0, file[name]
                for start in range(0, len(dataset), PIECE):
                    crc = zlib.crc32(dataset[start : start + PIECE].data, crc)
                if crc != expected:
                    raise Damaged(f"{path} is damaged: {name} fails its checksum")
            return Checkpoint(
                path, version, header, {name: file[name][()] for name in header["crc32"] if _is_common(name)}
            )
    except UNREADABLE:
        raise Damaged(f"{path} is damaged: HDF5 cannot read it") from None


def read_atoms(checkpoint: Checkpoint, rows: slice) -> dict[str, Array]:
    """These rows of each array that has one an atom."""
    try:
        with reading(checkpoint.path) as file:
            return {name: file[name][rows] for name in checkpoint.header["crc32"] if not _is_common(name)}
    except UNREADABLE:
        raise Damaged(f"{checkpoint.path} is damaged: HDF5 cannot read its atoms") from None


def read_fields(checkpoint: Checkpoint, grid: Grid, fields: list[ReciprocalField]) -> None:
    """Fill each rank's block of the first fields. Collective."""

    def read() -> None:
        try:
            with reading(checkpoint.path) as file:
                for index, field in enumerate(fields):
                    file[f"electrons/{index}"].read_direct(field, grid.reciprocal_block)
        except UNREADABLE:
            raise Damaged(f"{checkpoint.path} is damaged: HDF5 cannot read its densities") from None

    grid.comm.on_each(read)
    for field, expected in zip(fields, checkpoint.header["field_checksums"], strict=False):
        if checksum(grid.comm, field, grid.whole_reciprocal_shape, grid.reciprocal_block) != expected:
            raise Damaged(f"{checkpoint.path} is damaged: a density fails its checksum")
