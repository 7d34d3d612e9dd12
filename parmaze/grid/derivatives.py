"""Gradients and divergences, by three transforms each."""

from collections.abc import Sequence

from parmaze.arrays import Array, RealField, ReciprocalField, compiled
from parmaze.grid.grid import Grid


def differentiate(grid: Grid, field: ReciprocalField, spare: ReciprocalField, out: Sequence[RealField]) -> None:
    """out = ∇field, in real space."""
    for axis, component in enumerate(out):
        _times_wave(field, *(part.astype(component.dtype) for part in grid.wave_parts(axis)), False, spare)
        grid.backward(spare, component)


def negative_divergence(grid: Grid, flux: Sequence[RealField], spare: ReciprocalField, out: ReciprocalField) -> None:
    """out = the coefficients of −∇·flux."""
    for axis, component in enumerate(flux):
        grid.forward(component, spare)
        parts = ((part / -grid.points).astype(component.dtype) for part in grid.wave_parts(axis))
        _times_wave(spare, *parts, axis > 0, out)


@compiled
def _times_wave(field: ReciprocalField, x: Array, y: Array, z: Array, add: bool, out: ReciprocalField) -> None:
    """out is, or gains, i(x + y + z)·field."""
    a, b = field.view(z.dtype), out.view(z.dtype)
    for i in range(len(x)):
        for j in range(len(y)):
            base = x[i] + y[j]
            if add:
                for k in range(len(z)):
                    b[i, j, 2 * k] -= (base + z[k]) * a[i, j, 2 * k + 1]
                    b[i, j, 2 * k + 1] += (base + z[k]) * a[i, j, 2 * k]
            else:
                for k in range(len(z)):
                    b[i, j, 2 * k] = -(base + z[k]) * a[i, j, 2 * k + 1]
                    b[i, j, 2 * k + 1] = (base + z[k]) * a[i, j, 2 * k]
