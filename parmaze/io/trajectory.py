"""Writes the trajectory so that a kill loses no frame from before the checkpoint.

A kill can leave HDF5's own tables half written, but never moves a frame that is already in the file.
So at each checkpoint a small index beside the file records where the frames lie, with checksums. A
restart after a kill copies them out by that index, without asking HDF5.
"""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parmaze.arrays import Array
from parmaze.dynamics.state import State
from parmaze.errors import RunError
from parmaze.io import h5md
from parmaze.io.files import need_room, replacing, sync, writing
from parmaze.io.h5md import Frame
from parmaze.io.hdf5 import GuardedFile
from parmaze.units import ANGSTROM, FS, KJ_PER_MOL

UNREADABLE = (OSError, KeyError, ValueError, RuntimeError, TypeError, IndexError, EOFError)
_RECORD = np.dtype([("step", "<i8"), ("time", "<f8"), ("edges", "<f8", (3, 3)), ("offsets", "<i8", 3), ("crc", "<u4")])


def index_of(path: Path) -> Path:
    return path.with_name(f".{path.stem}.index")


def frame_of(state: State, timestep: float) -> Frame:
    vectors = [state.positions / ANGSTROM, state.velocities * (FS / ANGSTROM), state.forces * (ANGSTROM / KJ_PER_MOL)]
    return Frame(state.step, state.step * (timestep / FS), state.cell / ANGSTROM, np.array(vectors))


class TrajectoryWriter:
    def __init__(self, path: Path, numbers: Array, masses: Array, keep: int = 0) -> None:
        """The first `keep` frames of an existing file stay. `frames` says how many of them could be read."""
        self._path, self._atoms = path, len(numbers)
        self._records: list[tuple[int, float, Array, tuple[int, ...], int]] = []
        index, closed = self._read_index() if keep else (np.zeros(0, _RECORD), False)
        with writing(path), ExitStack() as self._unless_opened:
            if not (closed and self._reopen(index, keep)):
                with replacing(path) as draft:
                    self._attach(h5md.create(draft, numbers, masses))
                    for frame in self._salvage(index, keep):
                        self.append(frame)
                    self._file.flush()
            self.secure()
            self._unless_opened.pop_all()

    @property
    def frames(self) -> int:
        return len(self._records)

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
            with h5py.File(self._path, "r", locking=False) as file:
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

    def _salvage(self, index: Array, keep: int) -> Iterator[Frame]:
        """The old file's frames: by the index as far as it holds, and from there through HDF5."""
        if not keep or not self._path.exists():
            return
        count, size = 0, 24 * self._atoms
        with self._path.open("rb") as raw:
            for step, time, edges, offsets, crc in index[:keep].tolist():
                data = b"".join(raw.read(size) for offset in offsets if raw.seek(offset))
                if zlib.crc32(data) != crc:
                    break
                yield Frame(step, time, edges, np.frombuffer(data).reshape(3, -1, 3))
                count += 1
        if count < keep:
            with suppress(*UNREADABLE), h5py.File(self._path, "r", locking=False) as file:
                *vectors, edges, times, steps = h5md.series(file)
                for i in range(count, keep):
                    yield Frame(int(steps[i]), float(times[i]), edges[i], np.array([v[i] for v in vectors]))

    def append(self, frame: Frame) -> None:
        with writing(self._path):
            need_room(self._path, frame.vectors.nbytes)
            count = self.frames
            # h5py's low-level calls, since its indexing would take a share of a small system's step.
            for dataset, shape in zip(self._series, self._frame_shapes, strict=True):
                dataset.id.set_extent((count + 1, *shape))
            for dataset, values in zip(self._series, frame.vectors, strict=False):
                dataset.id.write_direct_chunk((count, 0, 0), values)
            for dataset, value in zip(self._series[3:], (frame.edges, frame.time, frame.step), strict=True):
                entry, space = np.ascontiguousarray([value]), dataset.id.get_space()
                space.select_hyperslab((count,) + (0,) * (entry.ndim - 1), entry.shape)
                dataset.id.write(h5py.h5s.create_simple(entry.shape), space, entry)
            self._file.flush()
        self._records.append((frame.step, frame.time, frame.edges, (0, 0, 0), zlib.crc32(frame.vectors.data)))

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
        with writing(self._path):
            sync(self._path)
            self._write_index(self._index(), closed=False)

    def close(self) -> None:
        # If this fails, the last index still stands, and the next start repairs the file.
        with suppress(RunError), writing(self._path):
            with self._file:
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
