"""Functions that are written directly in LLVM's language, compiled by the LLVM that numba brings, and kept on disk.

numba turns loops into vector instructions where it can prove that safe. Code that must keep many vectors in registers,
and shuffle them, has to name its vectors. LLVM then picks the instructions of whichever processor it runs on.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

from llvmlite import binding, ir
from numba.core.registry import cpu_target

from parmaze.numerics.kernel_cache import KernelCache

PIECE_BYTES = 16
"""Every processor moves so many bytes between memory and any part of a vector, and shuffles fast within them."""


@cache
def _processor() -> tuple[str, str, str]:
    """Its kind, name and features, as numba sees them. So NUMBA_CPU_NAME and NUMBA_CPU_FEATURES apply here too."""
    kind, name, features = cpu_target.target_context.codegen().magic_tuple()
    return kind, name, features


@cache
def vector_bytes() -> int:
    """The width of this processor's vectors: 64 with AVX-512, 32 with AVX, and 16 with Arm's Neon or any other."""
    features = _processor()[2].split(",")
    return 64 if "+avx512f" in features else 32 if "+avx" in features else 16


def shuffled(builder: ir.IRBuilder, a: Any, b: Any, order: Sequence[int]) -> Any:
    """The vector of these lanes of a and b, which are numbered one after the other."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order)))


def _transposed(builder: ir.IRBuilder, rows: list[Any]) -> list[Any]:
    """Transpose each of the squares that lie side by side in these vectors, by interleaving halves."""
    n, lanes = len(rows), rows[0].type.count
    low = [lane // n * n + lane % n // 2 + lane % 2 * lanes for lane in range(lanes)]
    halves = low, [lane + n // 2 for lane in low]
    for _ in range(n.bit_length() - 1):
        rows = [shuffled(builder, rows[i], rows[i + n // 2], half) for i in range(n // 2) for half in halves]
    return rows


def rows_to_columns(builder: ir.IRBuilder, pieces: Sequence[Any]) -> list[Any]:
    """From one piece of `PIECE_BYTES` for each lane, a vector for each place in the pieces."""

    def joined(parts: Sequence[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        a, b = joined(parts[: len(parts) // 2]), joined(parts[len(parts) // 2 :])
        return shuffled(builder, a, b, range(2 * a.type.count))

    n = pieces[0].type.count
    return _transposed(builder, [joined(pieces[i::n]) for i in range(n)])


def columns_to_rows(builder: ir.IRBuilder, columns: list[Any]) -> list[Any]:
    """The inverse of `rows_to_columns`."""
    n, rows = len(columns), _transposed(builder, columns)
    return [shuffled(builder, row, row, range(at, at + n)) for at in range(0, rows[0].type.count, n) for row in rows]


def _machine(kind: str, name: str, features: str) -> Any:
    return binding.Target.from_triple(kind).create_target_machine(name, features, opt=2, jit=True)


@cache
def _engine() -> Any:
    """It holds the loaded code for as long as the process lives."""
    return binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(*_processor()))


def object_code(module: ir.Module, processor: tuple[str, str, str]) -> bytes:
    parsed = binding.parse_assembly(str(module))
    parsed.triple = processor[0]
    return _machine(*processor).emit_object(parsed)


@cache
def _files(write: Callable[..., None]) -> Any:
    with suppress(RuntimeError):  # No cache folder is writable.
        return KernelCache(write).files
    return None


@cache
def address_of(write: Callable[..., None], *arguments: int) -> int:
    """The address of the function that `write(module, name, *arguments)` adds to an empty module."""
    name = "_".join([write.__name__, *map(str, arguments)])
    files, key = _files(write), (name, _processor())
    code = files and files.load(key)
    if not code:
        write(module := ir.Module(), name, *arguments)
        code = object_code(module, _processor())
        if files:
            with suppress(OSError):
                files.save(key, code)
    _engine().add_object_file(binding.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return _engine().get_function_address(name)
