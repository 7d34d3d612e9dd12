"""Looks up the pieces of a piecewise polynomial for a batch of arguments, such that their evaluation vectorises."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from parmaze.numerics.arrays import Array
from parmaze.numerics.jit import inlined
from parmaze.numerics.machine_code import PIECE_BYTES, rows_to_columns, vector_bytes

BATCH = 128
"""Arguments at a time."""
ROW = BATCH + 16
"""The length of a row of their coefficients, which is no power of two for the cache's sake."""
PIECES = 6 * ROW
# The reals in the widest vector.
_LANES = 16


@intrinsic
def _copy_lanes(_: Any, table: Any, rows: Any, pieces: Any, first: Any) -> Any:
    """`copy_pieces` for `_LANES` i from `first`. LLVM would go value by value."""
    size = table.dtype.bitwidth // 8
    columns, group = 6 if size == 8 else 4, PIECE_BYTES // size

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, picks, target = (
            context.make_array(signature.args[n])(context, builder, arguments[n]).data for n in range(3)
        )
        integer, lanes = ir.IntType(64), vector_bytes() // size

        def vector_at(array: Any, index: Any, offset: int, length: int) -> Any:
            address = builder.gep(array, [builder.add(index, integer(offset))])
            return builder.bitcast(address, ir.VectorType(context.get_value_type(table.dtype), length).as_pointer())

        for lane in range(0, _LANES, lanes):
            places = [builder.add(arguments[3], integer(lane + i)) for i in range(lanes)]
            starts = [builder.mul(builder.load(builder.gep(picks, [at])), integer(columns)) for at in places]
            for power in range(0, columns, group):
                parts = [builder.load(vector_at(source, start, power, group), align=size) for start in starts]
                for k, vector in enumerate(rows_to_columns(builder, parts)):
                    builder.store(vector, vector_at(target, places[0], (power + k) * ROW, lanes), align=size)

    return types.none(table, rows, pieces, types.int64), emit


@inlined
def copy_pieces(table: Array, rows: Array, count: int, pieces: Array) -> None:
    """pieces[power·ROW + i] = table[rows[i], power]. A table has quintics in double precision, and cubics in single.

    `rows` are 64-bit integers, and all `BATCH` of them must lie within the table.
    """
    for i in range(0, count, _LANES):
        _copy_lanes(table, rows, pieces, i)


@inlined
def horner(offsets: Array, pieces: Array, i: int) -> tuple[float, float, float]:
    """The value and two derivatives of the i-th piece, at its offset."""
    d, degree = offsets[i], 5 if pieces.itemsize == 8 else 3
    half_curvature = pieces[degree * ROW + i]
    value = pieces[(degree - 1) * ROW + i] + d * half_curvature
    slope = value + d * half_curvature
    for power in range(degree - 2, 1, -1):
        half_curvature = slope + d * half_curvature
        value = pieces[power * ROW + i] + d * value
        slope = value + d * slope
    value, half_curvature = pieces[ROW + i] + d * value, slope + d * half_curvature
    return pieces[i] + d * value, value + d * slope, half_curvature + half_curvature
