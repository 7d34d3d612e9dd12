"""Writes the trajectory so that a kill loses no frame from before the checkpoint.

A kill can leave HDF5's own tables half written, but never moves a frame that is already in the file.
So at each checkpoint a small index beside the file records where the frames lie, with checksums. A
restart after a kill copies them out by that index, without asking HDF5. So does one in a file of format 1.
"""

import io
import time
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from parmaze.errors import RunError
from parmaze.io import h5md
from parmaze.io.files import need_room, replacing, sync, writing
from parmaze.io.h5md import FrameInfo
from parmaze.io.hdf5 import UNREADABLE, GuardedFile, reading
from parmaze.numerics.arrays import Array

_FACTS = [("step", "<i8"), ("time", "<f8"), ("cell", "<f8", (3, 3)), ("energy", "<f8"), ("stress", "<f8", (3, 3))]
_MOST_GATHERED_ATOMS, _GATHERING_SECONDS = 2000, 1.0
_RECORD = np.dtype([*_FACTS, ("stage", "<i8"), ("spacing", "<f8"), ("offsets", "<i8", 3), ("crc", "<u4")])
_ATOMS_AT_ONCE = 2**16
# Of a frame: three vectors in double precision.
BYTES_PER_ATOM = 72
Pieces = Iterable[tuple[int, int, Array]]
"""In the order of the file: the number of a quantity, a first atom, and the rows from there."""


def index_of(path: Path) -> Path:
    return path.with_name(f".{path.stem}.index")


class TrajectoryWriter:
    """The open trajectory of a run, on the root rank."""

    def __init__(self, path: Path, count: int, identities: Pieces, keep: int = 0) -> None:
        """`identities` are the atomic numbers and the masses.

        The first `keep` frames of an existing file stay. `frames` says how many of them could be read.
        """
        self._path, self._atoms = path, count
        self._records: list[tuple[Any, ...]] = []
        self._waiting: list[tuple[FrameInfo, Pieces]] = []
        self._gathers, self._written = False, 0.0
        index, closed = self._read_index() if keep else (np.zeros(0, _RECORD), False)
        with writing(path), ExitStack() as self._unless_opened:
            if not (closed and index.dtype == _RECORD and self._reopen(index, keep)):
                with replacing(path) as draft:
                    self._attach(h5md.create(draft, count))
                    for quantity, start, rows in identities:
                        self._file[h5md.GROUP][("species", "mass")[quantity]][start : start + len(rows)] = rows
                    if keep and path.exists():
                        self._salvage(index, keep)
                    self._file.flush()
            self.secure()
            self._unless_opened.pop_all()

    @property
    def frames(self) -> int:
        return len(self._records) + len(self._waiting)

    def _attach(self, file: h5py.File) -> None:
        self._file, self._series = file, h5md.series(file)
        self._frame_shapes = [dataset.shape[1:] for dataset in self._series]
        self._unless_opened.callback(file.close)

    def _read_index(self) -> tuple[Array, bool]:
        with suppress(*UNREADABLE, zipfile.BadZipFile), np.load(index_of(self._path)) as stored:
            return stored["frames"], bool(stored["closed"])
        return np.zeros(0, _RECORD), False

    def _reopen(self, index: Array, keep: int) -> bool:
        """Go on in a file that was closed properly, and is as its index describes it."""
        try:
            with reading(self._path) as file:
                series = h5md.series(file)
                if len(index) != keep or any(len(s) != keep for s in series):
                    return False
                if not np.array_equal(_offsets(series, range(keep)[-1:]), index["offsets"][-1:]):
                    return False
        except UNREADABLE:
            return False
        self._records = index.tolist()
        self._write_index(index, closed=False)
        self._attach(GuardedFile(self._path, "r+"))
        return True

    def _ranges(self) -> list[tuple[int, int, int]]:
        starts = range(0, self._atoms, _ATOMS_AT_ONCE)
        return [
            (quantity, start, min(start + _ATOMS_AT_ONCE, self._atoms)) for quantity in range(3) for start in starts
        ]

    def _raw(self, file: BinaryIO, offsets: Array) -> Iterator[tuple[int, int, Array]]:
        for quantity, start, stop in self._ranges():
            file.seek(offsets[quantity] + 24 * start)
            yield (
                quantity,
                start,
                np.frombuffer(file.read(24 * (stop - start)).ljust(24 * (stop - start))).reshape(-1, 3),
            )

    def _salvage(self, index: Array, keep: int) -> None:
        """Copy the old file's frames: by the index as far as it holds, and from there through HDF5."""
        first_format = index.dtype != _RECORD
        spacings = np.gradient(index["time"]) if len(index) > 1 else [np.nan]
        with self._path.open("rb") as raw:
            for (*facts, offsets, crc), spacing in zip(index[:keep].tolist(), spacings, strict=False):
                running = 0
                for _, _, rows in self._raw(raw, offsets):
                    running = zlib.crc32(rows.data, running)
                if running != crc:
                    break
                found = FrameInfo(*facts, spacing=spacing) if first_format else FrameInfo(*facts)  # type: ignore[misc]
                self.append(found, self._raw(raw, offsets), turned=not first_format)
        if self.frames < keep:
            with suppress(*UNREADABLE), reading(self._path) as file:
                vectors, turned = h5md.series(file), "observables" in file
                for frame, facts in list(enumerate(h5md.read_facts(file)[0]))[self.frames : keep]:
                    self.append(
                        facts, ((q, start, vectors[q][frame, start:stop]) for q, start, stop in self._ranges()), turned
                    )
            self._resize(self.frames)

    def _resize(self, count: int) -> None:
        # h5py's low-level calls, since its indexing would take much of a small system's step.
        for dataset, shape in zip(self._series, self._frame_shapes, strict=True):
            dataset.id.set_extent((count, *shape))

    def append(self, facts: FrameInfo, vectors: Pieces, turned: bool = False) -> None:
        """`vectors` are positions, velocities and forces, in the run's own axes unless `turned`."""
        if not (self._gathers and self._atoms <= _MOST_GATHERED_ATOMS):
            self._write([(facts, vectors)], turned)
            return
        self._waiting.append((facts, list(vectors)))
        if time.monotonic() > self._written + _GATHERING_SECONDS:
            self._write_waiting()

    def _write_waiting(self) -> None:
        waiting, self._waiting, self._written = self._waiting, [], time.monotonic()
        if waiting:
            self._write(waiting, False)

    def _write(self, frames: Sequence[tuple[FrameInfo, Pieces]], turned: bool) -> None:
        first, checksums, entries = len(self._records), [], [h5md.entries(facts) for facts, _ in frames]
        with writing(self._path):
            need_room(self._path, 72 * self._atoms * len(frames))
            self._resize(first + len(frames))
        for frame, ((_, vectors), (_, rotation, *_)) in enumerate(zip(frames, entries, strict=True), first):
            checksums.append(self._write_vectors(frame, vectors, None if turned else rotation))
        with writing(self._path):
            for dataset, values in zip(self._series[3:], zip(*entries, strict=True), strict=True):
                block, space = np.ascontiguousarray(values), dataset.id.get_space()
                space.select_hyperslab((first,) + (0,) * (block.ndim - 1), block.shape)
                dataset.id.write(h5py.h5s.create_simple(block.shape), space, block)
            self._file.flush()
        self._records += [(*facts, (0, 0, 0), crc) for (facts, _), crc in zip(frames, checksums, strict=True)]

    def _write_vectors(self, frame: int, vectors: Pieces, rotation: Array | None) -> int:
        """Returns their checksum."""
        crc = 0
        for quantity, start, rows in vectors:
            rows = np.ascontiguousarray(rows if rotation is None else rows @ rotation)
            crc = zlib.crc32(rows.data, crc)
            with writing(self._path):
                if len(rows) == self._atoms:
                    self._series[quantity].id.write_direct_chunk((frame, 0, 0), rows)
                else:
                    self._series[quantity][frame, start : start + len(rows)] = rows
        return crc

    def mark_groups(self, names: Sequence[str], marks: Pieces) -> None:
        """Record which atoms are in each group. A piece's quantity is the number of its group."""
        with writing(self._path):
            for number, start, rows in marks:
                group = self._file.require_dataset(f"{h5md.GROUPS}/{names[number]}", (self._atoms,), np.uint8)
                if not start:
                    group.attrs["number"] = number + 1
                group[start : start + len(rows)] = rows
            self._file.flush()

    def gather_frames(self) -> None:
        """From now on, write a small system's frames a second's worth at a time, which costs a fifth as much."""
        self._gathers = True

    def _write_index(self, index: Array, closed: bool) -> None:
        archive = io.BytesIO()
        np.savez(archive, frames=index, closed=closed)
        with replacing(index_of(self._path)) as draft:
            draft.write_bytes(archive.getvalue())

    def _index(self) -> Array:
        index = np.array(self._records, _RECORD)
        placed = np.count_nonzero(index["offsets"][:, 0])
        index["offsets"][placed:] = _offsets(self._series, range(placed, len(index)))
        self._records[placed:] = index[placed:].tolist()
        return index

    def secure(self) -> None:
        """Make the frames so far survive anything."""
        self._write_waiting()
        with writing(self._path):
            sync(self._path)
            self._write_index(self._index(), closed=False)

    def close(self) -> None:
        # If this fails, the last index still stands, and the next start repairs the file.
        with suppress(RunError), writing(self._path):
            with self._file:
                self._write_waiting()
                index = self._index()
            sync(self._path)
            self._write_index(index, closed=True)


def _offsets(series: list[h5py.Dataset], frames: range) -> Array:
    """offsets[frame, quantity]: where in the file these frames' positions, velocities and forces start."""
    columns = []
    for dataset in series[:3]:
        if hasattr(dataset.id, "chunk_iter"):
            chunks: list[Any] = []
            dataset.id.chunk_iter(chunks.append)
        else:  # Before HDF5 1.10.10, as on many clusters. Each call walks all chunks.
            chunks = [dataset.id.get_chunk_info_by_coord((frame, 0, 0)) for frame in frames]
        starts = {chunk.chunk_offset[0]: chunk.byte_offset for chunk in chunks}
        columns.append([starts[frame] for frame in frames])
    return np.array(columns, np.int64).T
