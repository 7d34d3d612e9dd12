"""How a Fourier transform of length n = r₁r₂… falls apart into stages of short ones, of the lengths r₁, r₂, …

The n values stand in an array of the shape (r₁, r₂, …). Stage s transforms along its axis s, in place. Between two
stages, Cooley and Tukey's split multiplies by phases, the twiddle factors. Good and Thomas's split needs none, but only
serves lengths with no common factor. Either way, the values enter and leave in a scrambled order.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from parmaze.numerics.arrays import Array

RADICES = (*range(2, 18), 19)
"""The lengths of the short transforms. The values of longer ones would not fit a processor's registers."""


class Stages(NamedTuple):
    """A transform in stages. Each array has the shape (r₁, r₂, …)."""

    inputs: Array
    """The index of the value that starts in each place."""
    outputs: Array
    """The index of the coefficient that ends there."""
    twiddles: list[Array | None]
    """What multiplies each place after each stage, if anything does."""


@cache
def stages_of(radices: tuple[int, ...]) -> Stages:
    """The stages of X_k = Σ_j x_j exp(−2πi jk/n), where n is the product of these radices."""
    if len(radices) == 1:
        return Stages(np.arange(radices[0]), np.arange(radices[0]), [None])
    r, m, rest = radices[0], math.prod(radices[1:]), stages_of(radices[1:])
    n, digit = r * m, np.arange(r).reshape(r, *[1] * rest.inputs.ndim)
    later = [None if twiddle is None else np.broadcast_to(twiddle, radices) for twiddle in rest.twiddles]
    if math.gcd(r, m) == 1:
        outputs = digit * m * pow(m, -1, r) + rest.outputs * r * pow(r, -1, m)
        return Stages((digit * m + rest.inputs * r) % n, outputs % n, [None, *later])
    twiddle = np.exp(-2j * math.pi * digit * rest.inputs / n)
    return Stages(digit * m + rest.inputs, digit + r * rest.outputs, [twiddle, *later])


def _products(n: int) -> Iterator[tuple[int, ...]]:
    """Every way to write n as a product of radices, in every order."""
    if n == 1:
        yield ()
    for radix in RADICES:
        if n % radix == 0:
            yield from ((radix, *rest) for rest in _products(n // radix))


def twiddled_stages(radices: Sequence[int]) -> int:
    return sum(math.gcd(radix, math.prod(radices[stage + 1 :])) > 1 for stage, radix in enumerate(radices))


@cache
def radices_of(n: int) -> tuple[int, ...]:
    """The split of n with the fewest stages, and then the fewest twiddles. It is empty if n has a large prime factor.

    It has at least two stages, so that a transform in place reads all of its values before it writes any.
    """
    best = min(_products(n), key=lambda radices: (len(radices), twiddled_stages(radices), sum(radices)), default=())
    return (*best, 1) if len(best) == 1 else best
