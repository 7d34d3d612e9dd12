"""The Born-Oppenheimer surface: positions and a cell go in, and the energy and the forces at the density's minimum come
out.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parmaze.energy.evaluator import TermEvaluator
from parmaze.energy.functional import Functional
from parmaze.energy.variable import VARIABLES
from parmaze.errors import RunError
from parmaze.functionals import thomas_fermi, von_weizsacker
from parmaze.functionals.hartree import HARTREE
from parmaze.functionals.ramp import terms_on_ramp
from parmaze.functionals.term_types import NONLOCAL, Term, is_nonlocal
from parmaze.grid.cell import largest_strain
from parmaze.grid.grid import Grid
from parmaze.ions.ions import Ions
from parmaze.numerics.arrays import Array, RealField
from parmaze.parallel.communicator import Communicator
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.iterate import Collapsed, Diverged, NotConverged
from parmaze.solvers.model import Model
from parmaze.solvers.newton import correct
from parmaze.solvers.options import IterationLog

# Hartree per electron. Only a solve that lowers the energy by more can have been a collapse.
_LONG_FALL = 0.02
_KINETIC, _ALWAYS_COLD = (thomas_fermi.NAME, NONLOCAL, von_weizsacker.NAME), (HARTREE.name, von_weizsacker.NAME)
# The relative change of the electrons' temperature from which their entropy is taken.
_WARMER = 1e-4
# The preconditioner and the predictor are made anew after this relative change of that temperature, or this strain.
_STALE_TEMPERATURE, _STALE_STRAIN = 0.3, 0.05


class EnergyAndForces(NamedTuple):
    """The result of one solve, with the residual that it reached and the iterations that it took."""

    energy: float
    forces: Array
    residual: float
    iterations: int
    inner_iterations: int


def check_finite(*values: float | Array) -> None:
    if not all(np.isfinite(value).all() for value in values):
        raise RunError("a force is not finite; two atoms may have met, if dynamics.timestep is too long")


class BornOppenheimerSurface:
    """The grid, the ions, the functional and the solver of one calculation. Every method is collective.

    A method with "local" in its name takes only this rank's atoms, and returns this rank's part of each sum, so that
    the caller can put several sums in one message.
    """

    def __init__(self, comm: Communicator, model: Model, cell: Array) -> None:
        self.comm, self.model, self.temperature = comm, model, model.temperature
        self.grid = Grid(
            comm,
            cell,
            model.shape,
            model.decomposition,
            model.transpose,
            model.planning,
            model.low_memory,
            model.options.precision,
        )
        self.ions = Ions(
            self.grid, model.counts, model.numbers, model.pseudopotentials, model.structure_factor, model.ewald_accuracy
        )
        self.log: IterationLog | None = None
        self.wants_stress = False
        """Whether to compute it during each solve, where it needs no transforms of its own."""
        self._ewald_energy, self._on_ramp = 0.0, False
        self._on_core = self.grid.new_reciprocal() if self.ions.has_core else None
        self._external = None if model.external is None else self.grid.to_reciprocal(model.external.on(self.grid))
        self._neighbouring: list[list[TermEvaluator]] = []
        self.use(model.variable)

    def use(self, variable: str) -> None:
        """Move this variable, "density" or "sqrt-density", from now on. The next solve starts cold."""
        for name in ("solver", "functional"):  # Their memory goes first.
            vars(self).pop(name, None)
        self.variable, model = variable, self.model
        moved = VARIABLES[variable](self.grid, self.ions.electrons)
        self.functional = Functional(
            self.grid,
            self._terms_at(self.temperature),
            self.ions,
            moved,
            model.vacuum,
            model.options.rough_hessian,
            self._external,
            model.free_nyquist,
        )
        self.solver = SOLVERS[model.method](self.functional, model.options)
        self._tuned_for = self.temperature

    def _terms_at(self, temperature: float) -> Sequence[Term]:
        return terms_on_ramp(self.model.terms_at, temperature) if self._on_ramp else self.model.terms_at(temperature)

    def set_temperature(self, temperature: float, on_ramp: bool = False) -> None:
        """Set the electrons' k_B T. With `on_ramp` it is about to change again, and so gets no tables of its own."""
        if (temperature, on_ramp) != (self.temperature, self._on_ramp):
            self.temperature, self._on_ramp, self._neighbouring = temperature, on_ramp, []
            self.functional.set_terms(self._terms_at(temperature))
            if abs(temperature - self._tuned_for) > _STALE_TEMPERATURE * self._tuned_for:
                self._retune()

    def _retune(self) -> None:
        self._tuned_for = self.temperature
        self.solver.retune()

    def memory(self) -> dict[str, Any]:
        """What a restart needs beside x and the predictor's fields."""
        return self.solver.memory() | {"temperature": self._tuned_for}

    def recall(self, memory: dict[str, Any]) -> None:
        """Take up a stored `memory`. The preconditioner and the predictor are made for the temperature they had."""
        self._tuned_for = memory.get("temperature", self.temperature)
        self.functional.set_terms(self._terms_at(self._tuned_for))
        self.solver.recall(memory)
        self.functional.set_terms(self._terms_at(self.temperature))

    def forget_density(self, positions: Array, cell: Array) -> None:
        """Go back to these ions after a solve that failed. The next solve starts cold."""
        self.place_local(positions, cell)
        self.functional.variable.set_uniform(self.functional.x)
        self.solver.predictor.count = self.solver.solved = 0

    def place_local(self, positions: Array, cell: Array) -> None:
        """Move the ions and the cell, and leave the density as it is."""
        if not np.isfinite(cell).all():
            raise RunError("the cell is not finite; dynamics.timestep may be too long")
        if not np.array_equal(cell, self.grid.cell):
            self.grid.set_cell(cell)
            with self.comm.clock.part("ions"):
                self.ions.follow_cell()
            self.functional.follow_cell()
            if abs(largest_strain(self.solver.cell, cell)) > _STALE_STRAIN:
                self._retune()
        with self.comm.clock.part("ions"):
            self.ions.move(positions)
            self.functional.follow_ions()

    def place(self, positions: Array, cell: Array) -> None:
        self.place_local(positions[self.ions.partition.rows], cell)

    def _minimise(self) -> None:
        iterate = self.solver.iterate
        iterate.log, iterate.wants_strain = self.log, self.wants_stress
        self.solver.solve()
        if iterate.descent > _LONG_FALL * self.ions.electrons and is_nonlocal(self.functional.terms):
            # Nonlocal functionals are unbounded below. The grid can stop a collapse, which then looks converged.
            # No true density has less kinetic free energy than the uniform one, and this floor is well below that.
            energies, mean = self.energies(), self.functional.variable.mean_density
            floor = 2 * self.grid.volume * thomas_fermi.warming(mean, self.temperature)
            if sum(energies.get(name, 0.0) for name in _KINETIC) < floor:
                raise Diverged("the density collapsed, to a negative kinetic energy")

    def _minimise_with_either_hartree_term(self) -> None:
        """Soft long waves rest on a model of how vacuum screens. If a solve stalls, go on with the plain term."""
        try:
            self._minimise()
        except NotConverged:
            if not (self.model.vacuum and self.functional.long_waves.any and self._far_off):
                raise
            self.model = replace(self.model, options=replace(self.solver.options, soft_long_waves=False))
            self.use(self.variable)
            self.functional.follow_ions()
            self._minimise()

    def _minimise_in_either_variable(self) -> None:
        """Solve, and go on in √n if a solve in n stalls, as it does where the density nearly vanishes."""
        try:
            self._minimise_with_either_hartree_term()
        except NotConverged:
            by_newton = self.solver.by_newton or not self.solver.solved
            if not (self.model.may_take_root and self.variable == "density" and by_newton and self._far_off):
                raise
            self.use("sqrt-density")
            self.functional.follow_ions()
            self._minimise()

    @property
    def _far_off(self) -> bool:
        return not self.solver.iterate.rms_potential < 1e-6

    def solve_local(self, positions: Array, cell: Array) -> EnergyAndForces:
        self.place_local(positions, cell)
        try:
            self._minimise_in_either_variable()
        except NotConverged as error:
            blame = self.model.advice and (isinstance(error, Diverged) or (self._far_off and error.by_itself))
            if not blame:
                raise NotConverged(str(error)) from None
            kind = Collapsed if is_nonlocal(self.functional.terms) else NotConverged
            raise kind(f"{error.without_tolerance}. {self.model.advice}") from None
        forces = self._forces()
        iterate = self.solver.iterate
        energy = iterate.energy * self.comm.is_root + self._ewald_energy + sum(self._corrections().values())
        return EnergyAndForces(energy, forces, iterate.residual, iterate.iterations, iterate.inner_iterations)

    def refined_forces(self, reduction: float) -> Array:
        """This rank's forces after one more Newton step, which cuts the last solve's residual by this factor.

        That moves x, so the predictor must be one that does not start from x.
        """
        iterate = self.solver.iterate
        iterate.log, iterate.wants_strain = None, False
        iterate.begin()
        iterate.truncated = True
        correct(iterate, reduction)
        return self._forces()

    def _forces(self) -> Array:
        with self.comm.clock.part("ions"):
            if self._on_core is not None:
                self.functional.core_potential(self._on_core)
            with self.functional.long_waves.for_forces(self.functional.density):
                self._ewald_energy, forces = self.ions.energy_and_forces(self.functional.density, self._on_core)
        return forces

    def evaluate_at(self, positions: Array, field: RealField) -> float:
        """Evaluate at this rank's atoms and this block of the solver's variable, with no minimisation.

        Returns the factor that gave the field the right number of electrons.
        """
        self.place_local(positions, self.grid.cell)
        scale = self.functional.variable.normalise(self.grid.to_reciprocal(field, self.functional.x))
        if self.functional.long_waves.any:
            self.functional.update_density()
            self.functional.long_waves.match(self.functional.density)
        self.solver.iterate.evaluate_unconstrained()
        self._forces()
        return scale

    def _corrections(self) -> dict[str, float]:
        """This rank's part of each one's energy."""
        volume, ranks = self.grid.volume, self.comm.size
        return {term.name: term.energy_at(volume, self.temperature) / ranks for term in self.model.corrections}

    def solve(self, positions: Array, cell: Array) -> EnergyAndForces:
        """As `solve_local`, but with all atoms and the whole energy on every rank."""
        return self.gathered(self.solve_local(positions[self.ions.partition.rows], cell))

    def gathered(self, point: EnergyAndForces) -> EnergyAndForces:
        point = point._replace(energy=self.comm.sum(point.energy)[0], forces=self.ions.partition.whole(point.forces))
        check_finite(point.energy, point.forces)
        return point

    def energies(self) -> dict[str, float]:
        """The energy of each term at the last solve, by name."""
        energies = self.functional.energies(self.functional.evaluators)[0] | {"ewald": self._ewald_energy}
        energies |= self._corrections()
        return dict(zip(energies, self.comm.sum(*energies.values()), strict=True))

    def local_stress(self) -> Array:
        """This rank's part of the stress (1/Ω) dE/dε at the last solve."""
        iterate = self.solver.iterate
        strain = iterate.strain
        if strain is None:
            with self.functional.evaluation(iterate.gradient, iterate.hessian) as found:
                strain = found.strain()
        with self.comm.clock.part("ions"):
            strain = strain + self.ions.strain_derivative(self._on_core)
        pressure = sum(term.pressure_at(self.grid.volume) for term in self.model.corrections) / self.comm.size
        return (strain + strain.T) / (2 * self.grid.volume) - pressure * np.eye(3)

    def stress(self) -> Array:
        return self.comm.sum_in_place(self.local_stress())

    def local_heat(self) -> float:
        """This rank's part of the electrons' TS = −T ∂F/∂T at fixed density.

        libxc has no derivative in T, so it is a central difference.
        """
        if not self.temperature:
            return 0.0
        if not self._neighbouring:
            sides = (self._terms_at(self.temperature * (1 + sign * _WARMER)) for sign in (-1, 1))
            self._neighbouring = [
                self.functional.make_evaluators([t for t in side if t.name not in _ALWAYS_COLD]) for side in sides
            ]
        colder, warmer = (sum(energies.values()) for energies in self.functional.energies(*self._neighbouring))
        entropy = sum(term.entropy for term in self.model.corrections) / self.comm.size
        return (colder - warmer) / (2 * _WARMER) + self.temperature * entropy

    def close(self) -> None:
        self.grid.close()
