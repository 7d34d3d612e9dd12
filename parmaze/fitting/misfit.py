"""What a fit minimises: the errors of forces, stresses and energies, as one row of numbers with the unit of a force.

In liquid gallium and indium, errors f in the forces on N atoms go with errors of about 2.5 f r √N in the virial, and of
0.3 f r √N in the energy, where r is the Wigner-Seitz radius. Each error is divided by its factor, so that all count
alike. The pressure counts once more, since an error that all frames share would shift the density.

Two codes have different zeros of energy, one for each element. These are projected out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from parmaze.fitting.solves import Geometry, Values
from parmaze.io.reference_frames import ReferenceFrame
from parmaze.numerics.arrays import Array
from parmaze.units import ANGSTROM, EV

_VIRIAL_LENGTH = 2.5
ENERGY_LENGTH = 0.3
# The weight of a frame's pressure, over that of a component of its stress.
_PRESSURE = 5.0
# The same for a pressure that stands for a known density, which must overrule all else.
_KNOWN_PRESSURE = 300.0


class Target(NamedTuple):
    """A frame, and the values that it should have, in atomic units. Any of them may be unknown."""

    geometry: Geometry
    forces: Array | None = None
    stress: Array | None = None
    energy: float | None = None
    pressure: float | None = None
    """One that stands for a known density. It overrules the mean of the other frames' pressures."""


def target_of(frame: ReferenceFrame, geometry: Geometry) -> Target:
    stress = None if frame.stress is None else frame.stress * EV / ANGSTROM**3
    energy = None if frame.energy is None else frame.energy * EV
    return Target(geometry, frame.forces.ravel() * EV / ANGSTROM, stress, energy)


def _rows(target: Target, values: Values) -> Array:
    """The values that the target knows, with their weights. They may be derivatives."""
    system, rows = target.geometry.system, []
    length = system.radius * system.count**0.5
    virial = values.stress * system.volume / (_VIRIAL_LENGTH * length)
    if target.forces is not None:
        rows.append(values.forces)
    if target.stress is not None:
        rows += [virial, _PRESSURE * virial[:3].mean(axis=0, keepdims=True)]
    if target.pressure is not None:
        rows.append(_KNOWN_PRESSURE * virial[:3].mean(axis=0, keepdims=True))
    if target.energy is not None:
        rows.append(values.energy[None] / (ENERGY_LENGTH * length))
    return np.concatenate(rows)


def _given(target: Target, forces: Array | None, stress: Array | float | None, energy: float | None) -> Values:
    """Values with zeros for what is None. A number for the stress is its diagonal."""
    stress = stress if isinstance(stress, np.ndarray) else (stress or 0.0) * np.repeat([1.0, 0.0], 3)
    return Values(np.zeros(target.geometry.positions.size) if forces is None else forces, stress, np.array(energy or 0))


def _energy_zero(target: Target, element: str) -> Values:
    return _given(target, None, None, target.geometry.system.counts.get(element, 0))


def _pressure_offset(target: Target) -> Values:
    """What a change of v(q = 0) adds: an energy in proportion to N²/Ω."""
    system = target.geometry.system
    energy = system.count**2 / system.volume if target.pressure is None else 0.0
    return _given(target, None, -energy / system.volume, energy)


class Misfit:
    """The weighted errors against these targets."""

    def __init__(self, targets: Sequence[Target]) -> None:
        self.targets, self.frames = targets, [target.geometry for target in targets]
        self._wanted = self._joined(
            [_given(t, t.forces, t.stress if t.pressure is None else -t.pressure, t.energy) for t in targets]
        )
        elements = sorted({name for frame in self.frames for name in frame.system.counts})
        free = [[_energy_zero(target, name) for target in targets] for name in elements]
        if any(target.pressure is not None for target in targets):
            free.append([_pressure_offset(target) for target in targets])
        self._free = orth(np.transpose([self._joined(values) for values in free]))
        forces = np.concatenate([target.forces for target in targets if target.forces is not None])
        self.force = float(np.sqrt(np.mean(forces**2)))
        """The RMS of the targets' forces."""

    def _joined(self, values: Sequence[Values]) -> Array:
        return np.concatenate([_rows(target, own) for target, own in zip(self.targets, values, strict=True)])

    def _projected(self, rows: Array) -> Array:
        return rows - self._free @ (self._free.T @ rows)

    def errors(self, values: Sequence[Values]) -> Array:
        return self._projected(self._joined(values) - self._wanted)

    def changes(self, differences: Sequence[Values]) -> Array:
        """How the errors change with these differences of the values. There is a column for each coefficient."""
        return self._projected(self._joined(differences))
