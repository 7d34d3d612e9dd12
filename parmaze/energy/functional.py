"""The energy of the electrons and its gradient, with all terms sharing their transforms.

Gradients and Hessians are per volume: `gradient` holds the coefficients of δE/δx. For x = n the
paper's constraint is σ_G = Ω·gradient_G, and its matrix Σ is Ω times the Hessian.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from parmaze.arrays import RealField, ReciprocalField
from parmaze.energy.convolution import ConvolutionSum, Fields
from parmaze.energy.local import LocalSum
from parmaze.energy.semilocal import SemilocalSum, subtract_divergence
from parmaze.energy.table import chain_rule, raise_to
from parmaze.energy.variable import Variable
from parmaze.functionals import von_weizsacker
from parmaze.functionals.shapes import Convolution, Pointwise, Term
from parmaze.grid.grid import Grid
from parmaze.grid.vectors import add_products
from parmaze.grid.workspace import Workspace
from parmaze.ions.ions import Ions

if TYPE_CHECKING:
    from parmaze.energy.hessian import Hessian


class Functional:
    def __init__(self, grid: Grid, terms: Sequence[Term], ions: Ions, variable: Variable, vacuum: bool) -> None:
        self.grid, self.terms, self.ions, self.variable, self.vacuum = grid, terms, ions, variable, vacuum
        pointwise = [term for term in terms if isinstance(term, Pointwise)]
        with_gradient = [term for term in pointwise if term.uses_gradient]
        self._local = LocalSum([t for t in pointwise if not t.uses_gradient], variable.root, ions.has_core)
        self.semilocal = SemilocalSum(grid, with_gradient, variable.root) if with_gradient else None
        self.convolutions = ConvolutionSum(grid, [t for t in terms if isinstance(t, Convolution)], variable.power)
        # A gradient cannot see the Nyquist planes, so without vW's kernel nothing would hold them.
        self.empty_nyquist = all(term.name != von_weizsacker.NAME for term in terms)
        self.x = grid.new_reciprocal()
        """The coefficients that the solver moves."""
        self.density = grid.new_reciprocal() if variable.root else self.x
        """n_G at the last evaluation."""
        self.core: RealField | None = None
        self.follow_cell()

    def follow_cell(self) -> None:
        self.convolutions.set_mean_density(self.variable.mean_density)

    def follow_ions(self) -> None:
        if self.ions.has_core:
            self.core = self.ions.core_density()
            if self.vacuum:  # Its ringing would turn the total negative where there is no valence density.
                np.maximum(self.core, 0, out=self.core)
            if self.semilocal is not None:
                self.semilocal.set_core(self.core)

    def constrain(self) -> float:
        """Make x a real field with the right number of electrons. Returns the factor that scaled it."""
        self.grid.symmetrise(self.x)
        if self.empty_nyquist:
            self.grid.clear_nyquist(self.x)
        return self.variable.normalise(self.x)

    def transform_powers(self, x_real: RealField, spare: RealField, work: Workspace) -> Fields:
        fields = {self.variable.power: self.x}
        if not self.variable.root and self.density is not self.x:
            self.density[...] = self.x
        for f in self.convolutions.transformed:
            raise_to(f.exponent, f.table, x_real, 1 / self.grid.points, spare)
            fields[f.power] = self.density if f.power == 1 else work.reciprocal()
            self.grid.forward(spare, fields[f.power])
        return fields

    def _add_potential(self, power: float, fields: Fields, out: ReciprocalField, keep: float) -> float:
        """out = keep·out + δE/δ(n^power). Returns that power's share of this block's energy per volume."""
        quadratic = self.convolutions.products(power, fields)
        linear = [(1.0, v, s) for v, s in self.ions.potential()] if power == 1 else []
        overlaps = add_products(out, keep, quadratic + linear, fields[power], self.grid.copies)
        return sum(overlaps[: len(quadratic)]) / 2 + sum(overlaps[len(quadratic) :])

    def evaluate(self, gradient: ReciprocalField, hessian: "Hessian") -> float:
        """The energy at x, without the Ewald sum. It is infinite where x is no density.

        Fills in the gradient, projected to keep the number of electrons, and the Hessian's fields.
        """
        grid = self.grid
        with grid.workspace as work:
            x_real, real_sum = work.real(), work.real()
            gradient[...] = self.x  # It serves as the spare reciprocal field until the last transform.
            grid.backward(gradient, x_real)
            forbidden = not self.variable.is_allowed(x_real)
            fields = self.transform_powers(x_real, real_sum, work)
            energy = 0.0

            transformed = self.convolutions.transformed
            further = work.real() if len(transformed) > 1 else real_sum
            if not transformed:
                real_sum.fill(0)
                hessian.pointwise.fill(0)
            for index, f in enumerate(transformed):
                potential = further if index else real_sum
                energy += self._add_potential(f.power, fields, gradient, 0.0)
                grid.backward(gradient, potential)
                chain_rule(
                    f.exponent, f.table, x_real, potential, hessian.slopes[f.power], hessian.pointwise, index > 0
                )
                if index:
                    real_sum += potential

            energy += self._local.add(x_real, self.core, real_sum, hessian.pointwise) / grid.points
            flux = None
            if self.semilocal is not None and hessian.curvatures is not None:
                total, flux = self.semilocal.add(self.x, x_real, real_sum, hessian.pointwise, hessian.curvatures)
                energy += total / grid.points
            grid.forward(real_sum, gradient)
            energy += self._add_potential(self.variable.power, fields, gradient, 1 / grid.points)
        if flux is not None:
            subtract_divergence(grid, flux, gradient)
        if self.empty_nyquist:
            grid.clear_nyquist(gradient)
        hessian.shift = self.variable.project(gradient, self.x)
        energy, forbidden_blocks = grid.team.sum(energy, forbidden)
        return math.inf if forbidden_blocks or not math.isfinite(energy) else grid.volume * energy

    def real_density(self) -> RealField:
        x_real = self.grid.to_real(self.x)
        return np.square(x_real, out=x_real) if self.variable.root else x_real

    def core_potential(self) -> ReciprocalField | None:
        """δE/δn_core, through which the core densities push their ions."""
        if self.core is None:
            return None
        x_real, potential = self.grid.to_real(self.x), self.grid.new_real()
        self._local.add_core_potential(x_real**2 if self.variable.root else x_real, self.core, potential)
        if self.semilocal is not None:
            self.semilocal.add_core_potential(self.x, x_real, potential)
        if self.vacuum:
            potential[self.core == 0] = 0
        return self.grid.to_reciprocal(potential)
