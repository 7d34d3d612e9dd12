"""Random numbers that neither the division of the atoms among ranks nor a restart can change.

A thermostat's numbers are a function of the run's key, the step and the atom, by `numerics/philox.py`. The key holds
the seed and a digest of the starting state, so a run that starts where another ended does not replay its noise.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parmaze.numerics.arrays import Array
from parmaze.numerics.philox import hash_rows, normal_vectors

_BLOCK = 2**16


class Noise(NamedTuple):
    """The source of a run's random numbers."""

    seed: int
    digest: int | None
    """None in a run of checkpoint format 1, which goes on with the noise that it began with."""
    atoms: int
    """How many there are in all."""

    def of_part(self, part: int) -> "Noise":
        """Independent numbers for each part of a step that is made in several. Part 0 has the whole step's."""
        return self._replace(seed=(self.seed + (part << 56)) % 2**64)

    def of_atoms(self, step: int, indices: Array) -> Array:
        """Two normal vectors for each of these atoms: values[0 or 1, atom, axis]."""
        if self.digest is None:
            return np.array([_from_stream(self.seed, step, indices + half * self.atoms) for half in (0, 1)])
        return normal_vectors(np.uint64(self.seed), np.uint64(self.digest), np.uint64(step), indices)

    def common(self, step: int) -> np.random.Generator:
        """For numbers that belong to no atom."""
        key, counter = np.array([self.seed, self.digest or 0], np.uint64), np.array([0, 0, step, 1], np.uint64)
        return np.random.Generator(np.random.Philox(key=key, counter=counter))


def _from_stream(seed: int, step: int, rows: Array) -> Array:
    """These rows, in rising order, of one long stream of normal vectors. The stream is run through
    a block at a time.
    """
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

    An atom that is the only one to move along an axis would be left at rest by that. So it keeps its momentum if other
    atoms are fixed along that axis, or if the ensemble `drifts`, as Langevin's does.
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
    """A hash of these atoms' rows, which adds up over the ranks. Values are rounded to 10⁻⁶, so round-off hardly
    changes it.
    """
    rounded = np.floor(np.column_stack(columns) * 1e6 + 1 / math.pi).astype(np.int64)
    return int(hash_rows(indices, rounded.view(np.uint64)))
