"""The part of the density that follows the ions at once: x ≈ −Σ_species u(|G|) S(G).

u starts as the uniform gas's linear response, M·(dn/dx)·v/Ω, where M is the inverse stiffness. An ion's core is far
from uniform, so u is then fitted to a solved density, by least squares in shells of |G|. Only diffuse scattering
tells how the density follows a displacement. So a Bragg peak counts no more than any other G, and a shell with
hardly any keeps its u.

A better fit is possible once the ions have moved: to how x and S differ from their means over some steps. Those
differences have no Bragg peaks, so they can be trusted even in a shell of a few wave vectors. The longest waves are in
such shells, and an error in them costs the most, since Hartree's term makes them stiff.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from parmaze.energy.functional import Functional
from parmaze.fft.layout import largest_wave_number
from parmaze.numerics.arrays import Array, ReciprocalField
from parmaze.numerics.radial import Kernel
from parmaze.solvers.preconditioner import inverse_stiffness

_SHELLS, _BATCH = 64, 2**15
# A shell's u moves half way to its fit where |S|²/N is _FAINT, or where it has only _FEW wave vectors.
_FAINT, _FEW = 0.005, 5.0
# The mean of |S|²/(|S|² + N) is 0.4 in a liquid, and near zero in a perfect crystal.
_DIFFUSE = 0.1
# In a fit to differences, a shell keeps its u if |δS|²/N is below this, so that the ions have hardly moved.
_AT_REST = 1e-8


class Response:
    """The function u(|G|) of each species. If it is not `used`, it is zero."""

    def __init__(self, functional: Functional, used: bool, from_gas: bool) -> None:
        """Without `from_gas`, u starts from zero."""
        self._functional, self._used, self._from_gas = functional, used, from_gas
        self._cell, self._density = functional.grid.cell, functional.variable.mean_density
        self.factors: list[Array] = []
        """u for each species. One that is not used is a single field of zeros."""
        self._unfitted: list[Array] = []
        """The uniform gas's u, without the correction. It stays empty unless `keep_unfitted` is called."""
        self.correction = np.zeros((len(functional.ions.species), _SHELLS))
        """What the fits have added to u, at the centre of each shell."""
        self.informed = not used
        """Whether a fit has seen the ions in disorder."""

    def connect(self, cell: Array, density: float) -> None:
        """Make u for this cell and density. It stays as it is while the cell breathes."""
        self._cell, self._density, self.factors, self._unfitted = cell, density, [], []
        self.factors = self._of_uniform_gas()
        self._add(self.correction)

    def keep_unfitted(self) -> None:
        """After `connect`: prepare for `fit_to_motion`, while the terms are still those that u was made for."""
        self._unfitted = self._of_uniform_gas()

    def _of_uniform_gas(self) -> list[Array]:
        functional, volume = self._functional, abs(np.linalg.det(self._cell))
        inverse = inverse_stiffness(functional, self._density)
        scale = functional.variable.slope_at(self._density) / volume * (self._used and self._from_gas)

        def response(potential: Kernel, q: Array) -> Array:
            return scale * inverse(q) * potential(q)

        return [
            functional.grid.radial(partial(response, species.pseudopotential.kernel), np.float32, self._cell)
            for species in functional.ions.species[: None if self._used else 1]
        ]

    def _places(self) -> Iterator[tuple[slice, Array]]:
        """A few planes at a time, and their |G| in units of a shell's width."""
        grid = self._functional.grid
        count = max(1, _BATCH * grid.shape[0] // self.factors[0].size)
        for start in range(0, grid.shape[0], count):
            planes = slice(start, start + count)
            yield planes, _SHELLS / largest_wave_number(self._cell, grid.shape) * grid.wave_numbers(planes, self._cell)

    def _add(self, correction: Array) -> None:
        for planes, places in self._places() if correction.any() else ():
            for u, values in zip(self.factors, correction, strict=True):
                u[planes] += np.interp(places, np.arange(_SHELLS) + 0.5, values)
        for u in self.factors:
            self._functional.grid.set_origin(u, 0)

    def _normal_equations(self, means: Sequence[ReciprocalField] = ()) -> tuple[Array, ...]:
        """For each shell: the matrix and the right side for the change of u, the misfit, and the number of waves.

        If `means` are given, as in `fit_to_motion`, they are subtracted from x and S first. Collective.
        """
        functional, kinds = self._functional, len(self.factors)
        fields = [functional.x, *(species.structure_factor for species in functional.ions.species)]
        sums = np.zeros((kinds, kinds + 3, _SHELLS))
        for planes, places in self._places():
            shells = np.minimum(places.astype(int), _SHELLS - 1).ravel()
            parts = [field[planes] for field in fields]
            if means:
                parts = [part - mean[planes] for part, mean in zip(parts, means, strict=True)]
            x, *factors = parts
            rest = x + sum(u[planes] * s for u, s in zip(self.factors, factors, strict=True))
            weights = (places > 0) / (functional.ions.partition.count + sum(s.real**2 + s.imag**2 for s in factors))
            for row, s in zip(sums, factors, strict=True):
                for total, other in zip(row, [*factors, -rest], strict=False):
                    total += np.bincount(
                        shells, (weights * (s.real * other.real + s.imag * other.imag)).ravel(), _SHELLS
                    )
            sums[0, -2] += np.bincount(shells, (weights * (rest.real**2 + rest.imag**2)).ravel(), _SHELLS)
            sums[0, -1] += np.bincount(shells, minlength=_SHELLS)
        by_shell = functional.grid.comm.sum_in_place(sums).transpose(2, 0, 1)
        return by_shell[..., :kinds], by_shell[..., kinds:-2], by_shell[:, :1, -2:-1], by_shell[:, :1, -1:]

    def _change(self, matrix: Array, right: Array, damping: Array) -> Array:
        """Solve the normal equations. `damping` is the weight with which each shell holds on to its present u."""
        return np.linalg.solve(matrix + damping * np.eye(len(self.factors)), right)[..., 0].T

    def fit(self) -> None:
        """Fit u to the present x. Collective."""
        if not self._used:
            return
        matrix, right, _, sizes = self._normal_equations()
        self.informed = bool(np.trace(matrix, axis1=1, axis2=2).sum() > _DIFFUSE * sizes.sum())
        change = self._change(matrix, right, (_FAINT * sizes + _FEW) / len(self.factors))
        self.correction += change
        self._add(change)

    def fit_to_motion(self, means: Sequence[ReciprocalField]) -> None:
        """Fit u so that x − x̄ ≈ −Σ u (S − S̄). `means` holds x̄, and then the S̄ of each species. Collective.

        The fit is damped: in a shell of m wave vectors, u moves about m/(m + 1) of the way to its best value. If
        m is 1, S may be at its mean by chance, and the best value is then huge. So the misfit adds to the damping.
        That limits one fit's change to half of `screening`, the u at which an ion is screened completely.
        """
        matrix, right, misfit, sizes = self._normal_equations(means)
        functional = self._functional
        valence = max(species.pseudopotential.valence for species in functional.ions.species)
        screening = valence / (functional.grid.volume * functional.variable.slope_at(self._density))
        damping = matrix / (sizes + 1) + _AT_REST * (sizes + 1) + misfit / screening**2
        self.correction += self._change(matrix, right, damping)
        # A resumed run adds the whole correction at once. So does this, or the two would round u differently.
        for u, unfitted in zip(self.factors, self._unfitted, strict=True):
            u[...] = unfitted
        self._add(self.correction)
