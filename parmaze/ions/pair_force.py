"""A cheap pair force, and its fit to the true forces. It carries the ions through the substeps between two solves.

Between atoms of the species a and b, at the distance r, the force is

    f(r) = Z_a Z_b s_ab(r)/r²

Z is a valence. The screening function s is a cubic B-spline on even knots, which falls smoothly to zero at the cutoff.
A force that depends only on r has a potential, so the substeps are symplectic, however poor the fit is.

The coefficients come from linear least squares. No data lie inside the atoms' cores. There s(0) = 1, since ions are
point charges, and a penalty on the second differences of the coefficients bridges the gap.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from parmaze.grid.cell import cell_heights
from parmaze.ions.ions import Ions
from parmaze.ions.neighbours import Binning, Bins, ghost_fractions
from parmaze.ions.pair_sums import spline_forces
from parmaze.numerics.arrays import Array

# In Wigner-Seitz radii. It lies beyond a liquid's second shell of neighbours.
CUTOFF_RADII = 3.6
# The free coefficients of one spline. Three more, which are zero, end it.
_COEFFICIENTS = 18
# The weight of the penalty, against the mean weight that the data give one coefficient.
_SMOOTHING = 1e-4
# At most this many atoms of a frame go into a fit, and a fit remembers about as many as the second number.
_FRAME_ATOMS, _REMEMBERED_ATOMS = 2000, 400
# A new fit is taken if it leaves less than this fraction of the misfit.
_BETTER_FIT = 0.9
# From four neighbouring coefficients of a uniform cubic B-spline to the powers of its piece.
_B_SPLINE = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class ForceData(NamedTuple):
    """The normal equations of the fit: with the design matrix A and the true forces F, these are AᵀA, AᵀF and FᵀF."""

    matrix: Array
    vector: Array
    square: float

    def misfit(self, coefficients: Array) -> float:
        """The RMS force that these coefficients leave unexplained, over the RMS force."""
        rest = self.square + coefficients @ (self.matrix @ coefficients - 2 * self.vector)
        return float(np.sqrt(max(rest, 0.0) / self.square)) if self.square > 0 else 1.0

    def joined(self, newer: "ForceData", atoms: int = 0) -> "ForceData":
        """With one more frame. Older frames fade by its number of `atoms`."""
        kept = max(1 - atoms / _REMEMBERED_ATOMS, 0.5)
        return ForceData(
            kept * self.matrix + newer.matrix, kept * self.vector + newer.vector, kept * self.square + newer.square
        )


class PairFit(NamedTuple):
    """A pair force as plain data, with the frames that it is fitted to."""

    cutoff: float
    coefficients: Array
    data: ForceData

    @property
    def misfit(self) -> float:
        return self.data.misfit(self.coefficients)

    def as_lists(self) -> list[Any]:
        matrix, vector, square = self.data
        return [self.cutoff, self.coefficients.tolist(), [matrix.tolist(), vector.tolist(), square]]

    @classmethod
    def from_lists(cls, lists: list[Any]) -> "PairFit":
        cutoff, coefficients, (matrix, vector, square) = lists
        return cls(cutoff, np.array(coefficients), ForceData(np.array(matrix), np.array(vector), square))


class PairForce:
    """The pair force on this rank's atoms, divided among the ranks like the Ewald sum. Every method is collective."""

    def __init__(self, ions: Ions, cutoff: float) -> None:
        self._ions, self._exchange, self.cutoff = ions, ions.new_atom_exchange(), cutoff
        valences = [species.pseudopotential.valence for species in ions.species]
        self._pairs = list(combinations_with_replacement(range(len(valences)), 2))
        self._charges = np.array([valences[a] * valences[b] for a, b in self._pairs])
        self._cell = np.zeros((3, 3))
        self.use(np.zeros(len(self._pairs) * _COEFFICIENTS))

    def use(self, coefficients: Array) -> None:
        """Take these coefficients: those of the first pair of species, then those of the second, and so on."""
        self.coefficients, self._table = coefficients, self._tabulated(coefficients)
        self._last: tuple[Array | None, Array] = None, np.zeros(0)

    def _tabulated(self, coefficients: Array) -> Array:
        kinds = len(self._ions.species)
        table = np.zeros((kinds, kinds, _COEFFICIENTS + 3))
        for (a, b), charge, row in zip(
            self._pairs, self._charges, coefficients.reshape(-1, _COEFFICIENTS), strict=True
        ):
            table[a, b, :-3] = table[b, a, :-3] = charge * row
        return table[..., np.arange(_COEFFICIENTS)[:, None] + np.arange(4)] @ _B_SPLINE

    def _place(self, positions: Array, cell: Array) -> Bins:
        if changed := cell.tolist() != self._cell.tolist():
            self._cell, self._inverse, self._reach = cell, np.linalg.inv(cell), self.cutoff / cell_heights(cell)
        self._ghosts = ghosts = self._ions.send_atoms(self._exchange, positions, self._inverse, self._reach)
        if changed:
            atoms = self._ions.partition.count * ghosts.extent.prod()
            self._binning = Binning(ghosts.extent[:, None] * cell, self.cutoff, atoms)
        return self._binning.sort(ghost_fractions(ghosts.fractions, ghosts.corner, ghosts.extent))

    def _forces(self, bins: Bins, table: Array) -> Array:
        return self._exchange.return_forces(spline_forces(bins, self._ghosts.kinds, self._ghosts.homes, table))

    def __call__(self, positions: Array, cell: Array) -> Array:
        """The forces. A step begins where the last one ended, so those of the last array of positions are kept."""
        if positions is not self._last[0]:
            with self._ions.partition.comm.clock.part("ions"):
                self._last = positions, self._forces(self._place(positions, cell), self._table)
        return self._last[1]

    def data(self, positions: Array, cell: Array, forces: Array) -> ForceData:
        """The normal equations of one frame, whose true forces are given."""
        partition = self._ions.partition
        with partition.comm.clock.part("ions"):
            bins, chosen = self._place(positions, cell), partition.indices % (1 + partition.count // _FRAME_ATOMS) == 0
            columns = [self._forces(bins, self._tabulated(unit))[chosen] for unit in np.eye(len(self.coefficients))]
            rows = np.reshape([*columns, forces[chosen]], (len(columns) + 1, -1))
        sums = partition.comm.sum_in_place(rows @ rows.T)
        return ForceData(sums[:-1, :-1], sums[-1, :-1], float(sums[-1, -1]))

    def refitted(self, fit: PairFit, positions: Array, cell: Array, forces: Array) -> PairFit:
        """The fit with one more frame. Each change shifts the conserved quantity, so only a clear gain is taken."""
        fit = fit._replace(data=fit.data.joined(self.data(positions, cell, forces), self._ions.partition.count))

        def better() -> PairFit | None:
            new = fit._replace(coefficients=self.fitted(fit.data))
            return new if new.misfit < _BETTER_FIT * fit.misfit else None

        return self._ions.partition.comm.from_root(better) or fit

    def fitted(self, data: ForceData) -> Array:
        """The coefficients that fit these data best."""
        second = np.diff(np.eye(_COEFFICIENTS + 3), 2, axis=0)[:, :-3]
        at_zero = np.pad([1 / 6, 4 / 6, 1 / 6], (0, _COEFFICIENTS - 3))
        squares = self._charges**2
        weights = _SMOOTHING * squares * max(np.mean(np.diag(data.matrix) / np.repeat(squares, _COEFFICIENTS)), 1e-30)
        penalty = np.kron(np.diag(weights), second.T @ second + np.outer(at_zero, at_zero))
        return np.linalg.solve(data.matrix + penalty, data.vector + np.kron(weights, at_zero))
