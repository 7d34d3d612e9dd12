"""A periodic function of position that a user gives by its values on a grid, and its values on any other grid."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from ase import Atoms

from parmaze.errors import InputError
from parmaze.numerics.arrays import Array, Shape
from parmaze.units import ANGSTROM

# Of a cell's edge. Cube files often give their steps with only five or six digits.
_CELL_TOLERANCE = 3e-4


@dataclass(frozen=True)
class SampledField:
    """`values[i, j, k]` lies at origin + (i/n₁, j/n₂, k/n₃)·cell, in bohr. Messages call the field by its `name`."""

    name: str
    values: Array
    cell: Array | None = None
    """None if it is whichever cell the atoms have."""
    origin: Array = field(default_factory=lambda: np.zeros(3))
    atoms: Atoms | None = None
    """Those that its file lists."""
    comment: str = ""
    """The first two lines of a cube file."""

    def __post_init__(self) -> None:
        if self.values.ndim != 3 or not self.values.size:
            raise InputError(f"{self.name} must have three axes, and its shape is {self.values.shape}")
        if not np.isfinite(self.values).all():
            raise InputError(f"{self.name} has a value that is not finite")

    @property
    def shape(self) -> Shape:
        nx, ny, nz = self.values.shape
        return nx, ny, nz

    def in_cell(self, cell: Array) -> "SampledField":
        """The same field over this cell, with its first value at the corner.

        The cell may repeat the field's own. A last plane that only repeats the first is dropped.
        """
        if self.cell is None:
            return replace(self, cell=cell)
        steps = self.cell / np.c_[list(self.shape)]
        lengths, values = np.linalg.norm(cell, axis=1), self.values
        counts = np.maximum(np.round(lengths / np.linalg.norm(steps, axis=1)), 1).astype(int)
        fits = np.linalg.norm(counts[:, None] * steps - cell, axis=1) <= _CELL_TOLERANCE * lengths
        for axis, (count, own) in enumerate(zip(counts, self.shape, strict=True)):
            if not fits[axis] or (count % own and count != own - 1):
                raise InputError(self._mismatch(cell))
            values = values.take(np.arange(count) % own, axis)
        return replace(self, values=_shifted(values, self.origin @ np.linalg.inv(cell)), cell=cell, origin=np.zeros(3))

    def _mismatch(self, cell: Array) -> str:
        own, wanted = (np.round(np.array(rows) / ANGSTROM, 4).tolist() for rows in (self.cell, cell))
        return f"{self.name} has the cell {own} Å, and the atoms have {wanted} Å; they must be the same"


def from_array(name: str, values: Any) -> SampledField:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        return SampledField(name, np.array(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers with three axes") from None


def _shifted(values: Array, fractions: Array) -> Array:
    """The values of f(s − fractions). A shift by whole points is exact."""
    points = fractions * values.shape
    if np.allclose(points, points.round(), rtol=0, atol=1e-3):
        return np.roll(values, points.round().astype(int), (0, 1, 2))
    from scipy.ndimage import fourier_shift

    return np.fft.ifftn(fourier_shift(np.fft.fftn(values), points)).real


def resampled(values: Array, shape: tuple[int, ...]) -> Array:
    """By Fourier interpolation. It keeps the mean, and every wave that both grids hold."""
    for axis, count in enumerate(shape):
        if values.shape[axis] != count:
            from scipy.signal import resample  # Slow to import, and seldom needed.

            values = resample(values, count, axis=axis)
    return values
