"""Serial FFTs on the processor's vector units. A plan is a list of calls to the codelets of `codelets.py`.

Along the first two axes, neighbouring columns fill a vector's lanes as they lie. A strip of columns is read into a
buffer by the first stage, and written back by the last. Along the last axis, rows are first turned into columns, two
real ones to each complex one. The last two axes are done together, on a few planes that stay in the cache. So a
transform passes through main memory twice.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from parmaze.fft import codelets
from parmaze.fft.factors import radices_of, stages_of
from parmaze.fft.workspace import aligned_bytes
from parmaze.numerics.arrays import Array
from parmaze.numerics.jit import compiled
from parmaze.numerics.machine_code import PIECE_BYTES, address_of, vector_bytes

# The bytes of a strip in the buffer, which should stay in a core's first cache, and of the planes for its second.
_STRIP_BYTES, _PLANES_BYTES = 16 * 1024, 128 * 1024
# A row of a strip is at least this long, since main memory is slow to deliver shorter pieces.
_LEAST_ROW_BYTES = 512
# An array of at most this size is found in a cache, so prefetching it would only take time.
_CACHED_BYTES = 2**22
_SOURCE, _TARGET, _BUFFER = range(3)
Place = tuple[int, int]
"""One of those three arrays, and an offset in it."""


def can_vectorise(values: Array, spectrum: Array, axes: tuple[int, ...]) -> bool:
    """Whether each length has only small prime factors, and the block is large enough to fill the vectors."""
    lanes = 2 * vector_bytes() // spectrum.itemsize
    for axis in axes:
        length, beside = values.shape[axis], 2 * math.prod(spectrum.shape[axis + 1 :])
        if axis == 2:
            beside = math.prod(spectrum.shape[:2]) * (length * values.itemsize >= PIECE_BYTES)
        if beside < lanes or not radices_of(length):
            return False
    return True


def _pieces(total: int, most: int, least: int = 1) -> Iterator[tuple[int, int]]:
    """The start and the size of each piece of `total`. They have the size `most`, except that a short last one is
    joined to the one before.
    """
    starts = range(0, max(total - least + 1, 1), most)
    return ((start, most if start != starts[-1] else total - start) for start in starts)


class VectorPlan:
    """An unnormalised FFT along some axes of arrays like `source` and `target`, which are contiguous.

    If the last axis is among them, one of the two is real. A backward transform then overwrites its source.
    """

    def __init__(
        self, source: Array, target: Array, axes: tuple[int, ...], forward: bool, planes: Array | None = None
    ) -> None:
        """Along the first axis alone, the planes on the real-space side may lie at any offsets, the `planes`."""
        self._planes, self._sizes = planes, (source.nbytes, target.nbytes)
        self.input_array, self.output_array, self._forward = source, target, forward
        real, spectrum = (source, target) if forward else (target, source)
        self._real, self._shape, self._width = spectrum.real.dtype, spectrum.shape, vector_bytes()
        self._calls: list[tuple[int, ...]] = []
        self._tables: dict[Any, Any] = {}
        self._buffer_bytes, self._large = 0, spectrum.nbytes > _CACHED_BYTES
        if 2 in axes:
            self._add_real_transform(real.shape[2], axes)
        else:
            (axis,) = axes
            self._add_columns(axis, _SOURCE, _TARGET, range(math.prod(self._shape[:axis])))
        self._program, self._buffer = np.array(self._calls, np.int64), aligned_bytes(self._buffer_bytes)
        del self._calls

    def __call__(self, source: Array | None = None, target: Array | None = None) -> None:
        source, target = self.input_array if source is None else source, self.output_array if target is None else target
        assert (source.nbytes, target.nbytes) == self._sizes and source.flags.c_contiguous and target.flags.c_contiguous
        _run(self._program, source.view(np.uint8), target.view(np.uint8), self._buffer)

    def _add_real_transform(self, length: int, axes: tuple[int, ...]) -> None:
        planes, rows, columns = self._shape
        spectrum, lanes = _TARGET if self._forward else _SOURCE, self._width // self._real.itemsize
        if 0 in axes and not self._forward:
            self._add_columns(0, spectrum, spectrum, range(1))
        least = math.ceil(lanes / rows)
        most = max(_PLANES_BYTES // (2 * self._real.itemsize * rows * columns), least)
        for first, count in _pieces(planes, most, least):
            if self._forward:
                self._add_rows(length, first * rows, count * rows)
            if 1 in axes:
                self._add_columns(
                    1, spectrum, spectrum, range(first, first + count), rows * length * self._real.itemsize
                )
            if not self._forward:
                self._add_rows(length, first * rows, count * rows)
        if 0 in axes and self._forward:
            self._add_columns(0, spectrum, spectrum, range(1))

    def _add(self, write: Callable[..., None], kind: tuple[int, ...], *arguments: Any) -> None:
        """Add a call of the codelet that `write` makes for this `kind`. Its arguments begin with three places."""
        source, target, ahead, table, *integers = arguments
        address = address_of(write, self._real.itemsize, self._width, *kind)
        self._calls.append((address, *source, *target, *ahead, table.ctypes.data, *integers))

    def _buffer_row(self, length: int, strip: int) -> int:
        """The bytes of a row of the buffer, for `length` rows of up to `strip` bytes."""
        row = -(-strip // self._width) * self._width
        self._buffer_bytes = max(self._buffer_bytes, length * row)
        return row

    def _order(self, length: int) -> tuple[Array, Array]:
        """The index of each place's input and output. Backward, the outputs are those of forward at −k."""
        stages = stages_of(radices_of(length))
        return stages.inputs, stages.outputs if self._forward else -stages.outputs % length

    def _stage_tables(self, length: int, row: int, stride: int) -> list[Array]:
        """The table of each stage. With a `stride`, the first reads an array and the last writes one."""
        if (key := (length, row, stride)) not in self._tables:
            (inputs, outputs), radices = self._order(length), radices_of(length)
            even = stride * np.arange(length)
            given = even if self._planes is None else self._planes
            sources, targets = (given, even) if self._forward else (even, given)
            places, self._tables[key] = row * np.arange(length).reshape(radices), []
            for stage, (radix, twiddles) in enumerate(zip(radices, stages_of(radices).twiddles, strict=True)):
                table = np.zeros(length // radix, codelets.butterfly_record(radix, twiddles is not None, self._real))
                columns = {
                    "source": sources[inputs] if stride and stage == 0 else places,
                    "target": targets[outputs] if stride and stage == len(radices) - 1 else places,
                }
                columns["ahead"] = columns["target" if stage else "source"]
                if twiddles is not None:
                    columns["w"] = np.stack([twiddles.real, twiddles.real, -twiddles.imag, twiddles.imag], axis=-1)
                for name, values in columns.items():
                    table[name] = np.moveaxis(values, stage, len(radices) - 1).reshape(table[name].shape)
                self._tables[key].append(table)
        return self._tables[key]

    def _add_stage(self, table: Array, source: Place, target: Place, ahead: Place, *integers: int) -> None:
        kind = table["source"].shape[1], int(table["w"].size > 0), int(ahead[0] != _BUFFER and self._large)
        self._add(codelets.butterflies, kind, source, target, ahead, table, table.nbytes, *integers)

    def _add_columns(self, axis: int, source: int, target: int, blocks: range, real_plane: int = 0) -> None:
        """Along a complex axis, in these blocks of the axes before it.

        The first and the last stage prefetch the next strip or block. But if the last axis is transformed too, whose
        planes have `real_plane` bytes, the last stage prefetches the real plane that is due next.
        """
        length, stride = self._shape[axis], 2 * self._real.itemsize * math.prod(self._shape[axis + 1 :])
        most = max(_STRIP_BYTES // length, _LEAST_ROW_BYTES) // self._width * self._width
        strips = list(_pieces(stride, most, self._width))
        tables = self._stage_tables(length, self._buffer_row(length, max(size for _, size in strips)), stride)
        for block in blocks:
            for start, size in strips:
                offset, padded = block * length * stride + start, size + -size % self._width
                for stage, table in enumerate(tables):
                    first, last = stage == 0, stage == len(tables) - 1
                    places = (source, offset) if first else (_BUFFER, 0), (target, offset) if last else (_BUFFER, 0)
                    ahead = (source if first else target, offset + (length * stride if axis else size))
                    if last and axis and real_plane:
                        ahead = (_SOURCE if self._forward else _TARGET), (block + self._forward) * real_plane + start
                    ahead = ahead if first or last else (_BUFFER, 0)
                    self._add_stage(table, *places, ahead, size if first else padded, size if last else padded)

    def _row_tables(self, length: int, row: int) -> tuple[Array, Array]:
        """The tables for the real rows and for their half spectra."""
        if (key := (length, row)) not in self._tables:
            inputs, outputs = (row * np.argsort(indices.ravel()) for indices in self._order(length))
            values, coefficients = (inputs, outputs) if self._forward else (outputs, inputs)
            k = np.arange(length // 2 + 1)
            real, spectrum = (np.zeros(count, codelets.column_record(self._real)) for count in (length, len(k)))
            real["place"], spectrum["place"], spectrum["mirror"] = values, coefficients[k], coefficients[-k]
            spectrum["signs"] = np.outer(2 * k % length > 0, [-1, 1])
            self._tables[key] = real, spectrum
        return self._tables[key]

    def _add_rows(self, length: int, first: int, count: int) -> None:
        """Along the real axis, in `count` rows from the `first`."""
        size, lanes = self._real.itemsize, self._width // self._real.itemsize
        strips = list(_pieces(count, max(_STRIP_BYTES // (length * self._width), 1) * lanes, lanes))
        row = self._buffer_row(length, size * max(rows for _, rows in strips))
        sides = list(zip((0, 1), self._row_tables(length, row), (length, 2 * self._shape[2]), strict=True))
        (kind_in, table_in, reals_in), (kind_out, table_out, reals_out) = sides if self._forward else sides[::-1]
        for start, rows in strips:
            padded, stride = size * (rows + -rows % lanes), size * reals_in
            places = (_SOURCE, (first + start) * stride), (_BUFFER, 0), (_SOURCE, (first + start + rows) * stride)
            self._add(codelets.gather_rows, (kind_in,), *places, table_in, rows, reals_in, stride)
            for table in self._stage_tables(length, row, 0):
                self._add_stage(table, (_BUFFER, 0), (_BUFFER, 0), (_BUFFER, 0), padded, padded)
            stride = size * reals_out
            places = (_BUFFER, 0), (_TARGET, (first + start) * stride), (_TARGET, (first + start + rows) * stride)
            self._add(codelets.scatter_rows, (kind_out,), *places, table_out, rows, reals_out, stride)


@intrinsic
def _call(_: Any, arguments: Any) -> Any:
    """Call the codelet at the first of these eight integers with the others."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> None:
        address, *values = (builder.extract_value(given[0], index) for index in range(8))
        values[:4] = (builder.inttoptr(value, codelets.SIGNATURE.args[0]) for value in values[:4])
        builder.call(builder.inttoptr(address, codelets.SIGNATURE.as_pointer()), values)

    return types.none(types.UniTuple(types.int64, 8)), emit


@compiled
def _run(program: Array, source: Array, target: Array, buffer: Array) -> None:
    """Each row of the program has a codelet's address, three places, a table's address and three integers."""
    arrays = np.int64(source.ctypes.data), np.int64(target.ctypes.data), np.int64(buffer.ctypes.data)
    for n in range(len(program)):
        c = program[n]
        _call((c[0], arrays[c[1]] + c[2], arrays[c[3]] + c[4], arrays[c[5]] + c[6], c[7], c[8], c[9], c[10]))
