"""Random numbers that neither the division of the atoms nor a restart can change.

A thermostat's are a function of the run's key, the step and the atom: Philox 4×64 (Salmon et al., 2011) with those
as key and counter. The key holds the seed and a digest of the starting state, so a run that starts where another
ended does not replay its noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parmaze.arrays import Array, compiled, inlined

_BLOCK = 2**16


class Noise(NamedTuple):
    seed: int
    digest: int | None
    """None in a run of checkpoint format 1, which goes on with the noise that it began with."""
    atoms: int
    """How many there are in all."""

    def of_atoms(self, step: int, indices: Array) -> Array:
        """Two normal vectors for each of these atoms: values[0 or 1, atom, axis]."""
        if self.digest is None:
            return np.array([_from_stream(self.seed, step, indices + half * self.atoms) for half in (0, 1)])
        return _normals(np.uint64(self.seed), np.uint64(self.digest), np.uint64(step), indices)

    def common(self, step: int) -> np.random.Generator:
        """For numbers that belong to no atom."""
        key, counter = np.array([self.seed, self.digest or 0], np.uint64), np.array([0, 0, step, 1], np.uint64)
        return np.random.Generator(np.random.Philox(key=key, counter=counter))


def _from_stream(seed: int, step: int, rows: Array) -> Array:
    """These rising rows of one stream of normal vectors, which is run through a block at a time."""
    generator = np.random.Generator(np.random.Philox(key=seed, counter=np.array([0, 0, step, 0], np.uint64)))
    out = np.empty((len(rows), 3))
    for start in range(0, rows[-1] + 1 if len(rows) else 0, _BLOCK):
        first, last = np.searchsorted(rows, [start, start + _BLOCK])
        out[first:last] = generator.standard_normal((min(_BLOCK, rows[-1] + 1 - start), 3))[rows[first:last] - start]
    return out


def thermal_velocities(
    masses: Array,
    free: Array,
    indices: Array,
    total: Callable[[Array], Array],
    temperature: float,
    seed: int,
    drifts: bool = False,
) -> Array:
    """Maxwell-Boltzmann velocities with no net momentum, scaled to exactly this k_B T.

    An atom that moves alone along an axis keeps its momentum, if others are fixed there or it `drifts`.
    """
    weights = masses[:, None] * free
    velocities = free * _from_stream(seed, 0, indices) / np.sqrt(masses[:, None])
    sums = [(weights * velocities).sum(axis=0), weights.sum(axis=0), free.sum(axis=0), [len(free)] * 3]
    momentum, mass, movers, count = total(np.array(sums, float))
    stopped = (movers > 1) | ((movers == count) & (not drifts))
    velocities = free * (velocities - stopped * momentum / np.maximum(mass, 1e-300))
    degrees, twice_kinetic = (
        movers.sum() - np.sum(stopped & (movers == count)),
        total(np.array([np.sum(weights * velocities**2)]))[0],
    )
    return velocities * (math.sqrt(degrees * temperature / twice_kinetic) if degrees else 0.0)


def digest_of(indices: Array, *columns: Array) -> int:
    """A sum over atoms, which no division of them changes. Values count to 10⁻⁶, so round-off hardly does."""
    rounded = np.floor(np.column_stack(columns) * 1e6 + 1 / math.pi).astype(np.int64)
    return int(_digest(indices, rounded.view(np.uint64)))


@inlined
def _product(a: np.uint64, b: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Its high and its low word."""
    mask, shift = np.uint64(0xFFFFFFFF), np.uint64(32)
    carry = (a >> shift) * (b & mask) + (((a & mask) * (b & mask)) >> shift)
    middle = (a & mask) * (b >> shift) + (carry & mask)
    return (a >> shift) * (b >> shift) + (carry >> shift) + (middle >> shift), a * b


@compiled
def philox(
    k0: np.uint64, k1: np.uint64, a: np.uint64, b: np.uint64, c: np.uint64, d: np.uint64
) -> tuple[np.uint64, ...]:
    """numpy's generator has the same bits, but cannot be given an array of counters."""
    for _ in range(10):
        high_a, low_a = _product(np.uint64(0xD2E7470EE14C6C93), a)
        high_c, low_c = _product(np.uint64(0xCA5A826395121157), c)
        a, b, c, d = high_c ^ b ^ k0, low_c, high_a ^ d ^ k1, low_a
        k0, k1 = k0 + np.uint64(0x9E3779B97F4A7C15), k1 + np.uint64(0xBB67AE8584CAA73B)
    return a, b, c, d


@compiled
def _normals(seed: np.uint64, digest: np.uint64, step: np.uint64, indices: Array) -> Array:
    """By Box and Muller's transform."""
    out = np.empty((2, len(indices), 3))
    for row, atom in enumerate(indices):
        for axis in range(3):
            bits = philox(seed, digest, np.uint64(atom), np.uint64(axis), step, np.uint64(0))
            radius = math.sqrt(-2 * math.log(((bits[0] >> np.uint64(11)) + 0.5) / 2.0**53))
            angle = 2 * math.pi * (bits[1] >> np.uint64(11)) / 2.0**53
            out[0, row, axis], out[1, row, axis] = radius * math.cos(angle), radius * math.sin(angle)
    return out


@compiled
def _digest(indices: Array, words: Array) -> np.uint64:
    total = np.uint64(0)
    for atom, w in zip(indices, words):  # noqa: B905  # numba's zip has no `strict`.
        total += philox(np.uint64(atom) ^ (w[0] << np.uint64(26)), w[1], w[2], w[3], w[4], w[5])[0]
    return total
