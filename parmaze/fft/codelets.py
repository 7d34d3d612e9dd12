"""The straight-line pieces of which `vector_plan.py` builds an FFT of any length. They are written in LLVM's language.

A vector holds several complex numbers, with real and imaginary parts in turn. Each belongs to another transform, so the
arithmetic is that of one transform, and never mixes the lanes. A codelet finds its values through a table of offsets.
So it knows nothing of the whole length, the strides or the direction, and a few dozen codelets serve every grid.

Every codelet is called as codelet(source, target, ahead, table, a, b, c), with four addresses and three integers. While
it works, it prefetches from `ahead` what a later call will need. Offsets and strides are in bytes.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir

from parmaze.fft.factors import stages_of
from parmaze.numerics.machine_code import PIECE_BYTES, columns_to_rows, rows_to_columns, shuffled

Vector = Any
_BYTE, _INDEX, _LANE = ir.IntType(8), ir.IntType(64), ir.IntType(32)
SIGNATURE = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer()] * 4 + [_INDEX] * 3)
_CACHE_LINE = 64
# The composite radices, as products. The others are transformed by their definition.
_COMPOSITE = {6: (2, 3), 8: (4, 2), 9: (3, 3), 10: (2, 5), 12: (4, 3), 14: (2, 7), 15: (3, 5), 16: (4, 4)}


def butterfly_record(radix: int, twiddled: bool, real: np.dtype) -> np.dtype:
    """One entry of the table of `butterflies`. A twiddle factor w is stored as Re w, Re w, −Im w, Im w."""
    offsets = [(name, np.int64, radix) for name in ("source", "target", "ahead")]
    return np.dtype([*offsets, ("w", real, (radix * twiddled, 4))])


def column_record(real: np.dtype) -> np.dtype:
    """One entry of the table of `gather_rows` and `scatter_rows`.

    `place` is the buffer's place for the value j of a real row, or for the coefficient k. `mirror` is that for −k.
    `signs` is (−1, 1), or zeros where k and −k are the same.
    """
    return np.dtype([("place", np.int64), ("mirror", np.int64), ("signs", real, 2)])


class _Writer:
    """Writes the instructions of one codelet, whose vectors are `width` bytes of reals with `size` bytes each."""

    def __init__(self, module: ir.Module, name: str, size: int, width: int) -> None:
        function = ir.Function(module, SIGNATURE, name)
        function.attributes.add("nounwind")
        self.arguments, self.code = function.args, ir.IRBuilder(function.append_basic_block())
        self.real, self.lanes = np.dtype(f"f{size}"), width // size
        self._scalar = ir.FloatType() if size == 4 else ir.DoubleType()
        self._vector, self.piece = (ir.VectorType(self._scalar, count // size) for count in (width, PIECE_BYTES))
        three = ir.FunctionType(self._vector, [self._vector] * 3)
        self._fma = ir.Function(module, three, f"llvm.fmuladd.v{self.lanes}f{8 * size}")
        hint = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer(), _LANE, _LANE, _LANE])
        self._prefetch = module.declare_intrinsic("llvm.prefetch", [_BYTE.as_pointer()], hint)

    @contextmanager
    def loop(self, stop: Any, step: int) -> Iterator[Any]:
        """for i in range(0, stop, step), which must run at least once."""
        before, body = self.code.block, self.code.append_basic_block()
        self.code.branch(body)
        self.code.position_at_end(body)
        index = self.code.phi(_INDEX)
        index.add_incoming(_INDEX(0), before)
        yield index
        following, after = self.code.add(index, _INDEX(step)), self.code.append_basic_block()
        index.add_incoming(following, self.code.block)
        self.code.cbranch(self.code.icmp_signed("<", following, stop), body, after)
        self.code.position_at_end(after)

    def within(self, index: Any, stop: Any, step: int) -> Any:
        """min(index, stop − step). So a last step that would pass the end overlaps the one before."""
        last = self.code.sub(stop, _INDEX(step))
        return self.code.select(self.code.icmp_signed("<", index, last), index, last)

    def at(self, address: Any, offset: Any, times: int = 1) -> Any:
        offset = _INDEX(offset * times) if isinstance(offset, int) else self.code.mul(offset, _INDEX(times))
        return self.code.gep(address, [offset])

    def load(self, address: Any, kind: Any = None) -> Any:
        return self.code.load(self.code.bitcast(address, (kind or self._vector).as_pointer()), align=self.real.itemsize)

    def offset(self, table: Any, position: int) -> Any:
        return self.load(self.at(table, position), _INDEX)

    def store(self, value: Vector, address: Any) -> None:
        self.code.store(value, self.code.bitcast(address, value.type.as_pointer()), align=self.real.itemsize)

    def prefetch(self, address: Any) -> None:
        """Ask for this address in the core's second cache."""
        self.code.call(self._prefetch, [address, _LANE(0), _LANE(2), _LANE(1)])

    def pair(self, first: float, second: float) -> Vector:
        return ir.Constant(self._vector, [first, second] * (self.lanes // 2))

    def load_pair(self, table: Any, position: int) -> Vector:
        pair = self.load(self.at(table, position), ir.VectorType(self._scalar, 2))
        return shuffled(self.code, pair, pair, [0, 1] * (self.lanes // 2))

    def swapped(self, z: Vector) -> Vector:
        """With real and imaginary parts exchanged. Times the pair (−s, s), that is i·s·z."""
        return shuffled(self.code, z, z, [lane ^ 1 for lane in range(self.lanes)])

    def fma(self, a: Vector, b: Vector, c: Vector | None) -> Vector:
        """a·b + c."""
        return self.code.fmul(a, b) if c is None else self.code.call(self._fma, [a, b, c])

    def times(self, z: Vector, real: Vector, imaginary: Vector) -> Vector:
        """z·w, from the pairs (Re w, Re w) and (−Im w, Im w)."""
        return self.fma(self.swapped(z), imaginary, self.code.fmul(z, real))


def _transform(w: _Writer, x: list[Vector]) -> list[Vector]:
    """X_k = Σ_j x_j exp(−2πi jk/n), for an n of `RADICES`."""
    n, add, subtract = len(x), w.code.fadd, w.code.fsub
    if n in _COMPOSITE:
        return _composite(w, x)
    if n == 2:
        return [add(*x), subtract(*x)]
    if n == 4:
        (a, b), (c, d) = _transform(w, x[::2]), _transform(w, x[1::2])
        d = w.swapped(d)
        return [add(a, c), w.fma(d, w.pair(1, -1), b), subtract(a, c), w.fma(d, w.pair(-1, 1), b)]
    # For an odd n, X_k and X_−k share a sum of cosines and a sum of sines.
    half = range(1, n // 2 + 1)
    sums, differences = [add(x[j], x[-j]) for j in half], [w.swapped(subtract(x[j], x[-j])) for j in half]
    out = [x[0]] * n
    for k in half:
        even, odd = x[0], None
        for j, total, difference in zip(half, sums, differences, strict=True):
            cosine, sine = math.cos(2 * math.pi * (j * k % n) / n), math.sin(2 * math.pi * (j * k % n) / n)
            even, odd = w.fma(total, w.pair(cosine, cosine), even), w.fma(difference, w.pair(sine, -sine), odd)
        out[0], out[k], out[-k] = add(out[0], sums[k - 1]), add(even, odd), subtract(even, odd)
    return out


def _composite(w: _Writer, x: list[Vector]) -> list[Vector]:
    inputs, outputs, (twiddles, _) = stages_of(_COMPOSITE[len(x)])
    columns = [_transform(w, [x[j] for j in column]) for column in inputs.T]
    out = list(x)
    for i, indices in enumerate(outputs):
        row = [column[i] for column in columns]
        if twiddles is not None and i:
            for j, factor in enumerate(twiddles[i].tolist()[1:], 1):
                row[j] = w.times(row[j], w.pair(factor.real, factor.real), w.pair(-factor.imag, factor.imag))
        for k, value in zip(indices, _transform(w, row), strict=True):
            out[k] = value
    return out


def butterflies(
    module: ir.Module, name: str, size: int, width: int, radix: int, twiddled: int, prefetches: int
) -> None:
    """One stage, on a strip of columns: for each entry of the table, a transform of `radix` rows, and its twiddles.

    The integers are the table's bytes, and the strip's bytes in a row of the source and in one of the target.
    """
    w = _Writer(module, name, size, width)
    source, target, ahead, table, table_bytes, source_bytes, target_bytes = w.arguments
    record = butterfly_record(radix, bool(twiddled), w.real)
    with w.loop(table_bytes, record.itemsize) as position, w.loop(source_bytes, width) as column:
        entry = w.at(table, position)
        first = w.at(source, w.within(column, source_bytes, width))
        for j in range(radix * prefetches):
            w.prefetch(w.at(w.at(ahead, column), w.offset(entry, 8 * (2 * radix + j))))
        values = _transform(w, [w.load(w.at(first, w.offset(entry, 8 * j))) for j in range(radix)])
        first = w.at(target, w.within(column, target_bytes, width))
        for k, value in enumerate(values):
            if twiddled and k:
                factor = 24 * radix + 4 * size * k
                value = w.times(value, w.load_pair(entry, factor), w.load_pair(entry, factor + 2 * size))
            w.store(value, w.at(first, w.offset(entry, 8 * (radix + k))))
    w.code.ret_void()


@contextmanager
def _pieces(w: _Writer, rows: Any, buffer: Any, spectrum: int) -> Iterator[tuple[list[Any], Any, list[Any]]]:
    """Loop over the rows, as many at a time as a vector has lanes, and along them a piece at a time.

    It gives each row's piece, the buffer's column of vectors for these rows, and the table's entries for the piece.
    """
    _, _, ahead, table, count, length, stride = w.arguments
    size, record, reals = w.real.itemsize, column_record(w.real).itemsize, w.piece.count
    with w.loop(count, w.lanes) as row, w.loop(length, reals) as step:
        first, column = w.at(rows, w.code.mul(w.within(row, count, w.lanes), stride)), w.within(step, length, reals)
        for line in range(0, w.lanes * PIECE_BYTES, _CACHE_LINE):
            w.prefetch(w.at(w.at(w.at(ahead, w.code.mul(row, stride)), step, w.lanes * size), line))
        addresses = [w.at(w.at(first, column, size), stride, i) for i in range(w.lanes)]
        entries = w.at(table, column, record >> spectrum)
        yield addresses, w.at(buffer, row, size), [w.at(entries, i, record) for i in range(reals >> spectrum)]
    w.code.ret_void()


def gather_rows(module: ir.Module, name: str, size: int, width: int, spectrum: int) -> None:
    """Turn rows into columns of the buffer, such that two real rows a and b make one complex column a + ib.

    With `spectrum`, the rows are the half spectra A and B, and the column is the whole spectrum of a + ib:

        Z_±k = (Re A_k + i Re B_k) ± i (Im A_k + i Im B_k)

    The integers are the number of rows, the reals in each, and their stride.
    """
    w = _Writer(module, name, size, width)
    with _pieces(w, w.arguments[0], w.arguments[1], spectrum) as (rows, buffer, entries):
        columns = rows_to_columns(w.code, [w.load(row, w.piece) for row in rows])
        for k, entry in enumerate(entries):
            if spectrum:
                real, turned = columns[2 * k], w.code.fmul(w.swapped(columns[2 * k + 1]), w.load_pair(entry, 16))
                w.store(w.code.fadd(real, turned), w.at(buffer, w.offset(entry, 0)))
                w.store(w.code.fsub(real, turned), w.at(buffer, w.offset(entry, 8)))
            else:
                w.store(columns[k], w.at(buffer, w.offset(entry, 0)))


def scatter_rows(module: ir.Module, name: str, size: int, width: int, spectrum: int) -> None:
    """The inverse of `gather_rows`."""
    w = _Writer(module, name, size, width)
    with _pieces(w, w.arguments[1], w.arguments[0], spectrum) as (rows, buffer, entries):
        columns = []
        for entry in entries:
            plus = w.load(w.at(buffer, w.offset(entry, 0)))
            if spectrum:
                minus = w.load(w.at(buffer, w.offset(entry, 8)))
                columns.append(w.code.fmul(w.code.fadd(plus, minus), w.pair(0.5, 0.5)))
                columns.append(w.code.fmul(w.swapped(w.code.fsub(plus, minus)), w.pair(0.5, -0.5)))
            else:
                columns.append(plus)
        for value, row in zip(columns_to_rows(w.code, columns), rows, strict=True):
            w.store(value, row)
