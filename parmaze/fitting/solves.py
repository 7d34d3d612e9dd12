"""The forces, stresses and energies of frames, and their derivatives in the potentials' coefficients.

A derivative is a finite difference over a change so small that one step of Newton's method, from the frame's own
density, finds the new one. So it costs one linear solve with the Hessian. The ranks share the frames.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress
from mpi4py import MPI

from parmaze.errors import InputError
from parmaze.fft.layout import fastest_shape, shape_for_cutoff
from parmaze.input.settings import Settings
from parmaze.numerics.arrays import Array, Shape
from parmaze.parallel.communicator import Communicator
from parmaze.potentials.pseudopotential import Potentials
from parmaze.setup.choose_model import choose_model, choose_terms
from parmaze.setup.start import fresh_start
from parmaze.setup.system import System
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.units import ANGSTROM

# In Hartree: the RMS change of the potential for a derivative.
CHANGE = 1e-3
# The residual of a frame's own solve, and of the solve after that change, which is 1% of the change.
_TOLERANCE = 1e-7
_AFTER_CHANGE = 1e-5
# In bohr: the displacement from which the energy's curvature is taken.
_NUDGE = 0.02


class Values(NamedTuple):
    """One frame's results, in atomic units. Derivatives have one more axis, the last, for the coefficients."""

    forces: Array
    """All components, in one row."""
    stress: Array
    """In Voigt's order."""
    energy: Array


class Geometry(NamedTuple):
    """The checked atoms of a frame."""

    numbers: Array
    positions: Array
    system: System


def geometry_of(settings: Settings, atoms: Atoms, label: str) -> Geometry:
    """A message begins with the `label`."""
    try:
        start = fresh_start(settings, atoms)
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    checked = start.supercell.atoms
    return Geometry(checked.numbers, checked.positions * ANGSTROM, start.supercell.system(start.filled))


def _values(surface: BornOppenheimerSurface, positions: Array, potentials: Potentials, tolerance: float) -> Values:
    """Solves with these potentials, starting from the density that the surface has."""
    surface.ions.set_potentials(potentials)
    surface.solver.set_tolerance(tolerance)
    surface.solver.expect_jump()
    point = surface.solve(positions, surface.grid.cell)
    return Values(point.forces.ravel(), full_3x3_to_voigt_6_stress(surface.stress()), np.array(point.energy))


class FrameSolver:
    """Solves frames with the functional of `settings`. Every method is collective, and gives all ranks the same."""

    def __init__(self, comm: Communicator, settings: Settings, wave_number: float) -> None:
        """Unless the settings give a grid, it reaches the `wave_number`."""
        self._comm, self._settings, self._wave_number = comm, settings, wave_number

    def _shape(self, cell: Array) -> Shape:
        grid = self._settings.grid
        if isinstance(grid.cutoff, float):
            return shape_for_cutoff(cell, grid.cutoff)
        return grid.shape or fastest_shape(cell, self._wave_number)

    def _surface(self, frame: Geometry, potentials: Potentials) -> BornOppenheimerSurface:
        system = frame.system
        own: Mapping = {name: potentials[name] for name in system.counts}
        terms_at = choose_terms(self._settings, system, own)
        model = choose_model(self._settings, system, frame.numbers, own, terms_at, self._shape(system.cell))
        options = replace(model.options, predictor=1, soft_long_waves=False)
        model = replace(model, options=options, variable="sqrt-density")
        surface = BornOppenheimerSurface(Communicator(MPI.COMM_SELF), model, system.cell)
        surface.wants_stress = True
        return surface

    def _on_each(self, frames: Sequence[Geometry], potentials: Potentials, task: Callable[..., object]) -> list:
        """The results of `task(surface, positions, values)`, once each frame is solved."""

        def solved(frame: Geometry) -> object:
            with closing(self._surface(frame, potentials)) as surface:
                return task(surface, frame.positions, _values(surface, frame.positions, potentials, _TOLERANCE))

        comm = self._comm
        shares = comm.gather(comm.on_each(lambda: [solved(frame) for frame in frames[comm.rank :: comm.size]]))
        return [shares[index % comm.size][index // comm.size] for index in range(len(frames))]

    def values(self, frames: Sequence[Geometry], potentials: Potentials) -> list[Values]:
        return self._on_each(frames, potentials, lambda surface, positions, values: values)

    def differences(
        self, frames: Sequence[Geometry], potentials: Potentials, changed: Sequence[Potentials]
    ) -> list[Values]:
        """What each of the `changed` potentials adds to the values."""

        def task(surface: BornOppenheimerSurface, positions: Array, values: Values) -> Values:
            density, others = surface.functional.x.copy(), []
            for other in changed:
                others.append(_values(surface, positions, other, _AFTER_CHANGE))
                surface.functional.x[...] = density
            parts = zip(values, zip(*others, strict=True), strict=True)
            return Values(*(np.stack(after, axis=-1) - before[..., None] for before, after in parts))

        return self._on_each(frames, potentials, task)

    def temperatures(self, frames: Sequence[Geometry], potentials: Potentials) -> list[float]:
        """Each frame's configurational k_B T, which is |F|²/∇²E (Rugh, Phys. Rev. Lett. 78, 772 (1997)).

        The Laplacian is the curvature along a direction whose components have random signs.
        """

        def task(surface: BornOppenheimerSurface, positions: Array, values: Values) -> float:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], positions.shape)
            back, forth = (
                _values(surface, positions + step * signs, potentials, _AFTER_CHANGE) for step in (-_NUDGE, _NUDGE)
            )
            laplacian = signs.ravel() @ (back.forces - forth.forces) / (2 * _NUDGE)
            return float(values.forces @ values.forces / laplacian) if laplacian > 0 else 0.0

        return self._on_each(frames, potentials, task)
