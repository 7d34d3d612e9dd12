"""Arithmetic on this rank's block of reciprocal fields, in any mix of precisions.

Only half of the coefficients are stored. So a sum over all G counts each of them twice, except on the planes that hold
−G too. The argument `copies`, from `tile_copies`, says which.

The loops run flat over real and imaginary parts, so that they vectorise. For that, each value of a radial field is
first repeated, a batch at a time. Batches are short, so that all fields stream from memory together. From batch to
batch, sums are in double precision.
"""

import numpy as np

from parmaze.numerics.arrays import Array, RadialField, ReciprocalField
from parmaze.numerics.jit import compiled, inlined, without_heap
from parmaze.numerics.lanes import on_stack

# Coefficients at a time.
_BATCH, _LONG_BATCH = 128, 1024
_PARTS, _LONG_PARTS = 2 * _BATCH, 2 * _LONG_BATCH


def tile_copies(multiplicity: Array) -> Array:
    """How often each part of a row counts in a sum, repeated for a batch past the row's end."""
    return np.resize(multiplicity, len(multiplicity) + _LONG_BATCH).repeat(2).astype(np.float32)


@inlined
def parts(field: ReciprocalField) -> Array:
    """Real and imaginary parts in turn."""
    return field.reshape(-1).view(field.real.dtype)


@inlined
def _batch(field: ReciprocalField, start: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    """Its first part, its first place in `copies`, and its number of parts."""
    return np.uint64(2 * start), np.uint64(2 * (start % field.shape[2])), np.uint64(2 * min(_BATCH, field.size - start))


@without_heap
def repeat(kernel: Array, start: int, count: int, factors: Array) -> None:
    """Each of `count` values of a flat radial field twice, once for each part."""
    for j in range(count):
        factors[2 * j] = factors[2 * j + 1] = kernel[np.uint64(start + j)]


@compiled
def overlap(a: ReciprocalField, b: ReciprocalField, copies: Array) -> float:
    """Σ_G Re(a* b) over this block."""
    x, y = parts(a), parts(b)
    total = 0.0
    for start in range(0, a.size, _BATCH):
        first, place, size = _batch(a, start)
        part = x.dtype.type(0) * y.dtype.type(0)
        for i in range(size):
            part += copies[place + i] * x[first + i] * y[first + i]
        total += part
    return total


@without_heap
def weighted_overlap(a: ReciprocalField, kernel: RadialField, b: ReciprocalField, copies: Array) -> float:
    """Σ_G K Re(a* b) over this block. It is only as precise as `b`."""
    x, k, y = parts(a), kernel.reshape(-1), parts(b)
    real, factors = y.dtype.type, on_stack(_PARTS, y.dtype)
    total = 0.0
    for start in range(0, a.size, _BATCH):
        first, place, size = _batch(a, start)
        repeat(k, start, min(_BATCH, a.size - start), factors)
        part = real(0)
        for i in range(size):
            part += copies[place + i] * factors[i] * real(x[first + i]) * y[first + i]
        total += part
    return total


@compiled
def combine(out: ReciprocalField, keep: float, weight: float, a: ReciprocalField) -> None:
    """out = keep·out + weight·a. With keep = 0, `out` is not read."""
    y, x = parts(out), parts(a)
    old, new = y.dtype.type(keep), x.dtype.type(weight)
    if keep == 0:
        for i in range(y.size):
            y[i] = new * x[i]
    else:
        for i in range(y.size):
            y[i] = old * y[i] + new * x[i]


@compiled
def multiply(out: ReciprocalField, keep: float, weight: float, kernel: RadialField, a: ReciprocalField) -> None:
    """out = keep·out + weight·K·a. With keep = 0, `out` is not read."""
    y, k, x = out.reshape(-1), kernel.reshape(-1), a.reshape(-1)
    real = y.real.dtype.type
    old, new = real(keep), real(weight)
    if keep == 0:
        for i in range(y.size):
            factor = new * real(k[i])
            y[i] = complex(factor * x[i].real, factor * x[i].imag)
    else:
        for i in range(y.size):
            factor = new * real(k[i])
            y[i] = complex(old * y[i].real + factor * x[i].real, old * y[i].imag + factor * x[i].imag)


@without_heap
def add_two_products(
    out: ReciprocalField,
    keep: float,
    a_weight: float,
    a_kernel: RadialField,
    a: ReciprocalField,
    b_weight: float,
    b_kernel: RadialField,
    b: ReciprocalField,
    partner: ReciprocalField,
    copies: Array,
) -> tuple[float, float]:
    """out = keep·out + w_a K_a a + w_b K_b b, in double precision. Returns the overlap of each
    product with `partner`.
    """
    y, u, v, z, k, m = parts(out), parts(a), parts(b), parts(partner), a_kernel.reshape(-1), b_kernel.reshape(-1)
    a_factors, b_factors = on_stack(_PARTS, np.float64), on_stack(_PARTS, np.float64)
    a_total = b_total = 0.0
    for start in range(0, out.size, _BATCH):
        first, place, size = _batch(out, start)
        for j in range(min(_BATCH, out.size - start)):
            a_factors[2 * j] = a_factors[2 * j + 1] = a_weight * k[np.uint64(start + j)]
            b_factors[2 * j] = b_factors[2 * j + 1] = b_weight * m[np.uint64(start + j)]
        a_part = b_part = 0.0
        for i in range(size):
            p, q, counted = a_factors[i] * u[first + i], b_factors[i] * v[first + i], copies[place + i] * z[first + i]
            a_part, b_part = a_part + p * counted, b_part + q * counted
            y[first + i] = keep * y[first + i] + p + q if keep else p + q
        a_total, b_total = a_total + a_part, b_total + b_part
    return a_total, b_total


@compiled
def subtract_and_overlap(
    a: ReciprocalField, weight: float, b: ReciprocalField, copies: Array
) -> tuple[float, float, float]:
    """a −= weight·b. Returns this block's a·a, a·b and b·b."""
    x, y = parts(a), parts(b)
    aa = ab = bb = 0.0
    for start in range(0, a.size, _BATCH):
        first, place, size = _batch(a, start)
        own = mixed = other = 0.0
        for i in range(size):
            x[first + i] = value = x[first + i] - weight * y[first + i]
            counted = copies[place + i] * y[first + i]
            own, mixed, other = (
                own + copies[place + i] * value * value,
                mixed + counted * value,
                other + counted * y[first + i],
            )
        aa, ab, bb = aa + own, ab + mixed, bb + other
    return aa, ab, bb


@compiled
def krylov_overlaps(
    r: ReciprocalField,
    z: ReciprocalField,
    p: ReciprocalField,
    q: ReciprocalField,
    w: ReciprocalField,
    s: ReciprocalField,
    x: ReciprocalField,
    pending: RadialField,
    copies: Array,
) -> Array:
    """This block's q·(p, z, w, r, q, x), r·(z, r, x), p·(s, p) and x·w, in single precision and one pass.

    z and w are first multiplied by the kernel `pending`, unless that is empty.
    """
    R, Z, P, Q, W, S, X = parts(r), parts(z), parts(p), parts(q), parts(w), parts(s), parts(x)
    totals, factors, kernel = np.zeros(12), on_stack(_LONG_PARTS, np.float32), pending.reshape(-1)
    factors[:] = 1
    for start in range(0, r.size, _LONG_BATCH):
        first, place = np.uint64(2 * start), np.uint64(2 * (start % r.shape[2]))
        size = np.uint64(2 * min(_LONG_BATCH, r.size - start))
        repeat(kernel, start, min(_LONG_BATCH, kernel.size - start), factors)
        qp = qz = qw = qr = qq = qx = rz = rr = rx = ps = pp = xw = np.float32(0)
        for i in range(size):
            at, count = first + i, copies[place + i]
            by_q, by_r, by_p = count * Q[at], count * R[at], count * P[at]
            z_i, w_i = factors[i] * Z[at], factors[i] * W[at]
            qp, qz, qw = qp + by_q * P[at], qz + by_q * z_i, qw + by_q * w_i
            qr, qq, qx = qr + by_q * R[at], qq + by_q * Q[at], qx + by_q * X[at]
            rz, rr, rx = rz + by_r * z_i, rr + by_r * R[at], rx + by_r * X[at]
            ps, pp, xw = ps + by_p * S[at], pp + by_p * P[at], xw + count * X[at] * w_i
        for index, part in enumerate((qp, qz, qw, qr, qq, qx, rz, rr, rx, ps, pp, xw)):
            totals[index] += part
    return totals


@compiled
def add_at(out: ReciprocalField, places: Array, factors: Array, values: Array) -> None:
    """The coefficients at these places of the flattened block gain factors·values."""
    y = out.reshape(-1)
    for i in range(len(places)):
        y[places[i]] += factors[i] * values[i]


@compiled
def largest_square(a: ReciprocalField) -> float:
    """max_G |a|² over this block."""
    largest = 0.0
    for value in a.reshape(-1):
        largest = max(largest, value.real**2 + value.imag**2)
    return largest
