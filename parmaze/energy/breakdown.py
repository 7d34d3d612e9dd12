"""The energy and the stress of each density term, which no solver needs.

A strain ε leaves the grid's fractional coordinates as they are, takes G to (1 − ε)G, and divides n
by 1 + tr ε. What it does to the ions' potential and core density is in `ions.py`.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial

import numpy as np

from parmaze.arrays import Array, RealField
from parmaze.energy.convolution import Fields
from parmaze.energy.functional import Functional
from parmaze.energy.local import summed_table
from parmaze.energy.semilocal import gradient_of
from parmaze.energy.table import add_local
from parmaze.functionals.shapes import Convolution, Kernel, Pointwise
from parmaze.grid.vectors import kernel_overlap

Part = tuple[str, float, Array]
"""A term's name, and a share of its E and dE/dε."""


class Breakdown:
    def __init__(self, functional: Functional) -> None:
        self._functional = functional
        local = [term for term in functional.terms if isinstance(term, Pointwise) and not term.uses_gradient]
        self._tables = {
            key: summed_table([term for term in local if (term.name, term.sees_core) == key])
            for key in dict.fromkeys((term.name, term.sees_core) for term in local)
        }

    def compute(self) -> tuple[dict[str, float], Array]:
        """This rank's part of each term's energy, and of dE/dε of all but the ion-electron term."""
        functional, grid = self._functional, self._functional.grid
        energies: dict[str, float] = defaultdict(float)
        strain = np.zeros((3, 3))
        with grid.workspace as work:
            x_real, spare = grid.to_real(functional.x, work.real()), work.real()
            fields = functional.transform_powers(x_real, spare, work)
            for parts in (self._local(x_real, spare), self._semilocal(x_real), self._convolutions(fields)):
                for name, energy, derivative in parts:
                    energies[name] += energy
                    strain += derivative
        energies["ion_electron"] = grid.volume * sum(
            kernel_overlap(functional.density, v, s, grid.copies) for v, s in functional.ions.potential()
        )
        return dict(energies), strain

    def _local(self, x_real: RealField, gradient: RealField) -> Iterator[Part]:
        functional, grid = self._functional, self._functional.grid
        for (name, sees_core), table in self._tables.items():
            with grid.workspace as work:
                unused = work.real(np.float32)
                unused.fill(0)
                gradient.fill(0)
                core = functional.core if sees_core else None
                total = add_local(table, x_real, functional.variable.root, core, gradient, unused)
            by_scaling = functional.variable.power * float(np.vdot(x_real, gradient))
            element = grid.volume / grid.points
            yield name, element * total, element * (total - by_scaling) * np.eye(3)

    def _semilocal(self, x_real: RealField) -> Iterator[Part]:
        functional, grid = self._functional, self._functional.grid
        if functional.semilocal is None:
            return
        element = grid.volume / grid.points
        for batch in functional.semilocal.batches(x_real, gradient_of(grid, functional.x)):
            total, flux = float(batch.d.e.sum()), batch.flux
            by_scaling = np.vdot(batch.d.v_n, batch.n) + np.vdot(flux, batch.valence_slope)
            by_shape = flux.reshape(3, -1) @ batch.slope.reshape(3, -1).T
            yield batch.term.name, element * total, element * ((total - by_scaling) * np.eye(3) - by_shape)

    def _convolutions(self, fields: Fields) -> Iterator[Part]:
        grid, mean = self._functional.grid, self._functional.variable.mean_density

        def at_mean(kernel: Kernel, q: Array) -> Array:
            return grid.volume / 2 * kernel(q, mean)

        for term in self._functional.terms:
            if isinstance(term, Convolution):
                a, b = (fields[power] for power in term.powers)
                energy = kernel_overlap(a, grid.radial(partial(at_mean, term.kernel)), b, grid.copies)
                by_shape = grid.strain_sum(partial(at_mean, term.slope), a, b)
                by_volume = (1 - sum(term.powers)) * energy
                if term.degree is not None:  # n̄ ∂K/∂n̄ = degree·K − (q/3) dK/dq
                    by_volume -= term.degree * energy + np.trace(by_shape) / 3
                yield term.name, energy, by_shape + by_volume * np.eye(3)
