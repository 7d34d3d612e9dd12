"""Estimates the force error of a grid, and finds the grid that makes it small enough.

One atom in a periodic cell feels no force, so whatever force a grid gives it is that grid's egg-box error. It is
largest a quarter of a spacing from the grid points. A probe measures it with the run's own potential, core density,
structure factor and semilocal terms, in a cell of about one atom's volume. To that is added the force that the waves
beyond the grid would have exerted on the neighbours, by linear response.

Probes lie on a fixed geometric ladder of wave numbers. The error of a single probe passes through zero as the spacing
changes, so an estimate is the largest of those on the next few rungs.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import count

import numpy as np
from ase.data import atomic_numbers
from mpi4py import MPI

from parmaze.errors import RunError
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.functionals.term_types import NONLOCAL, Semilocal, Term
from parmaze.functionals.thomas_fermi import thomas_fermi
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.solvers.model import Model
from parmaze.solvers.options import Options
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.units import ANGSTROM, EV

# Force errors: that `auto` promises, that gets a warning, and that makes a default grid's result wrong.
PROMISED, TOLERATED, WRONG = (error * EV / ANGSTROM for error in (1e-3, 5e-3, 0.1))
# In disordered cells the largest error is about this many times the probe's, and at worst three times more again.
DISORDER, _MARGIN = 1.6, 0.33
# The ratio of two rungs' wave numbers, how many rungs make an estimate, and how many a search skips at a time.
_RUNG, _LOOK_AHEAD, _STRIDE = 2 ** (1 / 16), 3, 6
# The ladder's ends, in 1/bohr. They are cutoffs of 1.1 and 1800 Ha.
COARSEST, _FINEST = 1.5, 60.0
# Odd, so that there is no Nyquist plane, and quick to transform. Past the last, the cell shrinks around the core.
_POINTS = (5, 7, 9, 11, 13, 15, 21, 25, 27)


class EggBoxProbe:
    """The force error of one element against the grid's wave number q, which is π over its spacing."""

    def __init__(
        self, element: str, potential: Pseudopotential, terms: Sequence[Term], radius: float, method: str
    ) -> None:
        self._element, self._potential, self._method = element, potential, method
        self._terms = [term for term in terms if term.name != NONLOCAL]
        self._side = radius * (4 * math.pi / 3) ** (1 / 3)
        self._errors: dict[int, float] = {}
        self.finest = min(potential.largest_q, _FINEST * max(1, 2 / self._side))

    def _solve(self, q: float) -> tuple[float, float]:
        """The atom's force, and the density at the grid's point beside it."""
        points = min(_POINTS, key=lambda n: abs(math.log(n * math.pi / (self._side * q))))
        cell, numbers = np.eye(3) * points * math.pi / q, np.array([atomic_numbers[self._element]])
        options, potentials = Options(tolerance=1e-6, predictor=1, cold_iterations=40), {self._element: self._potential}
        model = Model(
            {self._element: 1},
            numbers,
            potentials,
            lambda _: self._terms,
            (points,) * 3,
            options=options,
            structure_factor=self._method,
        )
        surface = BornOppenheimerSurface(Communicator(MPI.COMM_SELF), model, cell)
        try:
            force = float(np.abs(surface.solve(np.full((1, 3), math.pi / q / 4), cell).forces).max())
            return force, float(surface.functional.real_density()[0, 0, 0])
        except RunError:
            return math.inf, 0.0
        finally:
            surface.close()

    def _neighbours(self, q: float, density: float) -> float:
        """The amplitude at one cell's distance of the pair force from all waves beyond q, with the response 4n/k²."""
        k = np.linspace(q, 2 * q, 200)
        v, n = self._potential.value(k), max(density, self._potential.valence / self._side**3)
        weights = 4 * n * v * v * np.exp(1j * k * self._side) / (2 * math.pi**2 * self._side)
        return float(np.abs(np.cumsum(weights[::-1])).max() * (k[1] - k[0]))

    def _rung(self, index: int) -> float:
        if index not in self._errors:
            q = _RUNG**index
            force, density = self._solve(q)
            self._errors[index] = DISORDER * (force + self._neighbours(q, density))
        return self._errors[index]

    def _envelope(self, index: int) -> float:
        return max(self._rung(i) for i in range(index, index + _LOOK_AHEAD) if i == index or _RUNG**i <= self.finest)

    def error(self, q: float) -> float:
        place = math.log(min(q, self.finest), _RUNG)
        index = math.floor(place)
        below = self._envelope(index)
        above = self._envelope(index + 1) if _RUNG ** (index + 1) <= self.finest else below
        return below ** (index + 1 - place) * above ** (place - index) if below < math.inf else below

    def sufficient(self, limit: float) -> float:
        """The least q from which the error stays within the limit, or else the finest that there is."""
        first, last = math.floor(math.log(COARSEST, _RUNG)), math.floor(math.log(self.finest, _RUNG))
        # The costly fine probes are reached in strides, and only the last stride is walked.
        index = next(
            i for i in count(first, _STRIDE) if i >= last or (self._rung(i) <= limit and self._envelope(i) <= limit)
        )
        if index >= last and self._rung(index := last) > limit:
            return self.finest
        while index > first and self._rung(index - 1) <= limit:
            index -= 1
        return _RUNG**index


class ForceErrorEstimate:
    """The probes of all elements of a system. It runs on one rank, and remembers its results."""

    def __init__(
        self, potentials: Mapping[str, Pseudopotential], terms: Sequence[Term], radius: float, method: str
    ) -> None:
        self.probes = {
            name: EggBoxProbe(name, potential, terms, radius, method) for name, potential in potentials.items()
        }
        self._potentials, self._terms, self._radius, self._method = potentials, terms, radius, method

    def without_kinks(self) -> "ForceErrorEstimate":
        """With Thomas and Fermi's term in place of a kinetic GGA, whose density may have kinks on any grid."""
        smooth = thomas_fermi(FunctionalInput({}))
        terms = [smooth if isinstance(term, Semilocal) and not term.sees_core else term for term in self._terms]
        return ForceErrorEstimate(self._potentials, terms, self._radius, self._method)

    def on(self, cell: Array, shape: Sequence[int]) -> float:
        """The largest error in a component of a force."""
        # The ions have no part on a Nyquist plane, though the density has.
        points = np.array(shape) - 0.5 * (1 - np.array(shape) % 2)
        q = float(np.min(math.pi * points / np.linalg.norm(cell, axis=1)))
        return max(probe.error(q) for probe in self.probes.values())

    def sufficient(self, promised: float = PROMISED) -> float:
        """The q that keeps this promise, which by default is `auto`'s, as far as every table reaches."""
        wanted = max(probe.sufficient(_MARGIN * promised) for probe in self.probes.values())
        return min(wanted, *(probe.finest for probe in self.probes.values()))


def probe_radius(radius: float) -> float:
    """Rounded to steps of a tenth, so that nearby cells share their probes."""
    return 1.1 ** round(math.log(radius, 1.1))
