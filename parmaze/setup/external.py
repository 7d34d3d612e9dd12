"""`system.external_potential`: from a cube file, an array or a function of position to its values on a grid."""

import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parmaze.errors import InputError
from parmaze.grid.grid import Grid
from parmaze.input.settings import Settings
from parmaze.io.blocks import block_from_root
from parmaze.io.cube_units import potential_unit
from parmaze.io.field import from_array, resampled
from parmaze.io.read_field import read_field
from parmaze.numerics.arrays import Array, RealField, Shape
from parmaze.parallel.communicator import Communicator
from parmaze.setup.system import fingerprint_weights
from parmaze.units import ANGSTROM

KEY = "system.external_potential"
# The grid on which a function is recognised at a resume.
_PROBE = 15, 16, 17
# The fraction of a potential's RMS variation that a grid may leave out. A sharp step loses about half of this.
_MOST_LOST = 0.3


def _function_values(function: Callable[..., Any], cell: Array, shape: Shape, block: tuple[slice, ...]) -> Array:
    """It is given a row for each point, in Å; or x, y and z, if it has three arguments."""
    axes = [np.arange(count)[own] / count for count, own in zip(shape, block, strict=True)]
    fractions = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    positions = fractions.reshape(-1, 3) @ cell / ANGSTROM
    try:
        required = [p for p in inspect.signature(function).parameters.values() if p.default is p.empty]
        values = np.broadcast_to(function(*positions.T) if len(required) == 3 else function(positions), len(positions))
    except Exception as error:  # The user's function may fail in any way, and on one rank alone.
        raise InputError(
            f"{KEY} must give one value for each row of an array of positions, but: {type(error).__name__}: {error}"
        ) from error
    return from_array(KEY, values.reshape(fractions.shape[:3])).values


def _fingerprint(values: Array) -> list[float]:
    flat = values.ravel()
    return [*(fingerprint_weights(0, len(flat)) @ flat / len(flat) ** 0.5).tolist(), float(flat.std())]


def _file_values(path: Path, cell: Array, stored: list[float] | None) -> tuple[Array, list[str]]:
    """A cube file's values in Hartree, and warnings. `stored` is the fingerprint of a run that is resumed.

    Earlier versions took every file in Hartree. A run that began so goes on so, or else its energy would jump.
    """
    field = read_field(path, KEY, hdf5=False)
    values, (unit, doubts) = field.in_cell(cell).values, potential_unit(field)
    if stored and not math.isclose(unit, 1) and values.any() and np.allclose(stored, _fingerprint(values), 1e-8, 1e-14):
        return values, [
            f"this run began with {field.name} taken in Hartree, which makes it {1 / unit:.3g} times too strong. "
            "It goes on so; a new run gets the file's own unit"
        ]
    return unit * values, doubts


class ExternalPotential:
    """The potential in one cell. Only the root holds the values of a file or an array. Making it is collective."""

    def __init__(self, comm: Communicator, source: Any, cell: Array, stored: list[float] | None) -> None:
        self._function = source if callable(source) else None
        self._values, self._doubts = np.zeros(0), list[str]()

        def load() -> list[float]:
            if self._function:
                self._values = _function_values(self._function, cell, _PROBE, (slice(None),) * 3)
            elif isinstance(source, Path):
                self._values, self._doubts = _file_values(source, cell, stored)
            else:
                self._values = from_array(KEY, source).values
            return _fingerprint(self._values)

        self.fingerprint = comm.from_root(load)
        """Numbers that tell it from any other potential."""

    def on(self, grid: Grid) -> RealField:
        """This rank's block. The grid's root must be the rank that holds the values. Collective."""
        if function := self._function:
            return grid.comm.on_each(lambda: _function_values(function, grid.cell, grid.shape, grid.real_block))
        whole = resampled(self._values, grid.shape) if grid.comm.is_root else None
        return block_from_root(grid.comm, whole, grid.real_block)

    def warnings(self, shape: Shape) -> Iterator[str]:
        """On the root alone."""
        yield from self._doubts
        if self._function or not (variation := self._values.std()) > 1e-9:
            return
        lost = np.std(self._values - resampled(resampled(self._values, shape), self._values.shape)) / variation
        if lost > _MOST_LOST:
            yield f"the grid is too coarse for {KEY}, and leaves out {lost:.0%} of it; give a higher grid.cutoff"


def external_potential(
    comm: Communicator, settings: Settings, cell: Array, purpose: str, stored: Mapping[str, Any]
) -> ExternalPotential | None:
    """That of the input, if it has one. `stored` is the header of the checkpoint, or is empty. Collective."""
    if (source := settings.system.external_potential) is None:
        return None
    cause = f'relax.cell = "{settings.relax.cell}"' if purpose == "relax" and settings.relax.cell != "fixed" else None
    for label, stage in zip(settings.labels, settings.schedule, strict=True):
        if purpose == "run" and stage.moves_cell:
            cause = f"{label}.strain_rate" if stage.strains else f'{label}.ensemble = "{stage.ensemble}"'
    if cause:
        raise InputError(f"{KEY} belongs to one cell, and {cause} changes the cell; remove one of them")
    fingerprint = stored.get("fingerprints", {}).get(KEY)
    return ExternalPotential(comm, source if isinstance(source, Path) else source.value, cell, fingerprint)
