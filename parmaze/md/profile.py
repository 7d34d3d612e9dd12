"""The rows of `profiles.csv`: the matter in slices of the cell at one step. Each rank sums over its own atoms.

A stress has no unique local form with nonlocal functionals. But beside vacuum, the normal stress on a plane is the
momentum that crosses it: that of the thermal motion, and the net force that the matter below exerts on that above.
"""

import numpy as np

from parmaze.grid.cell import cell_heights, gaps_between
from parmaze.integrators.flow import Flow, Parcels, Slices
from parmaze.integrators.state import State
from parmaze.ions.bond_order import REACH, bond_order
from parmaze.ions.ions import Ions
from parmaze.ions.neighbours import ghost_fractions
from parmaze.md.engine import Engine
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.setup.plan import Plan
from parmaze.units import AMU, ANGSTROM, FS, GPA, KELVIN, KG_PER_M3, KM_PER_S


class Profiler:
    """Gives the `PROFILE_COLUMNS`.

    The number of slices stays that of the first cell, so they stretch with it. Every method is collective.
    """

    def __init__(self, plan: Plan, comm: Communicator) -> None:
        keys = dict(plan.settings.output.profile or ())
        self.every, axis = keys["every"], "xyz".index(keys["axis"])
        self._slices = Slices(axis, max(round(cell_heights(plan.cell)[axis] / keys["bin"]), 1))
        self._system, self._masses = plan.system, plan.own.masses * AMU
        # The flow is taken from slices that are thick enough to hold several atoms.
        coarse = min(self._slices, Slices.across(axis, plan.cell, plan.system.count, plan.system.filled))
        self._parcels = Parcels(len(self._masses), {}, coarse, comm.gather)

    def _per_slice(self, slices: Array, *columns: Array) -> Array:
        return np.array([np.bincount(slices, column, self._slices.number) for column in columns])

    def _shared(self, state: State, *columns: Array) -> Array:
        """Each atom is shared between the two nearest slices, so that a crystal's layers do not beat with them."""
        axis, number = self._slices
        below, share = np.divmod(number * (state.positions @ np.linalg.inv(state.cell)[:, axis]) - 0.5, 1)
        sides = ((below, 1 - share), (below + 1, share))
        return np.sum([self._per_slice(own.astype(int) % number, *(part * columns)) for own, part in sides], axis=0)

    def _crystalline(self, ions: Ions, state: State, spacing: float) -> Array:
        """This rank's part of each slice's crystalline atoms. It needs the neighbours of their neighbours."""
        import freud

        reach = 2 * REACH * spacing / cell_heights(state.cell)
        ghosts = ions.send_atoms(ions.new_atom_exchange(), state.positions, np.linalg.inv(state.cell), reach)
        box, at_home = ghosts.extent[:, None] * state.cell / ANGSTROM, ghosts.homes > 0
        with freud.parallel.NumThreads(1):
            order = bond_order(
                ghost_fractions(ghosts.fractions, ghosts.corner, ghosts.extent) @ box, box, spacing / ANGSTROM
            )
        return self._per_slice(self._slices.of(ghosts.fractions[at_home], np.eye(3)), 1.0 * order.crystalline[at_home])

    def _force_across(self, ions: Ions, state: State, pushes: Array, spacing: float) -> Array:
        """The mean normal force on each slice's planes, from these on the atoms. NaN unless vacuum cuts the cell."""
        (axis, number), total = self._slices, ions.partition.comm.sum_in_place
        places = state.positions @ np.linalg.inv(state.cell)[:, axis] % 1
        fine = int(2 * cell_heights(state.cell)[axis] / spacing) + 1
        gaps = gaps_between(total(np.bincount((places * fine).astype(int) % fine, minlength=fine) * 1.0) > 0, 3)
        if not gaps:
            return np.full(number, np.nan)
        pushes = pushes - total(np.array([pushes.sum()])) / self._system.count  # The grid leaves a small net force.
        slices = np.minimum((places * number).astype(int), number - 1)
        own = self._per_slice(
            slices, pushes, pushes * (slices + 1 - places * number), pushes * (places < gaps[0] / fine)
        )
        whole, in_part, below_gap = total(own)
        return below_gap.sum() - (np.cumsum(whole) - whole + in_part)

    def _thermal_velocities(self, state: State, free: Array, comm: Communicator) -> tuple[Array, Array]:
        """Those about the flow, and each atom's degrees of freedom, of which the flow takes a share."""
        parcels, sums = self._parcels.sums(state.positions, state.cell, state.velocities, self._masses, free)
        flow, counts = Flow.of(parcels, comm.sum_in_place(sums)), sums[parcels, 0]
        return free * (state.velocities - flow.at_atoms()), np.sum(free * (1 - 1 / np.maximum(counts, 1)), axis=1)

    def rows(self, engine: Engine, state: State) -> list[list[float]]:
        """`state` is that of the engine's last forces."""
        ions, free, comm = engine.surface.ions, engine.integrator.particles.free, engine.surface.comm
        (axis, number), system, masses = self._slices, self._system, self._masses
        spacing, height = np.cbrt(state.volume * system.filled / system.count), cell_heights(state.cell)[axis]
        normal, volume = np.linalg.inv(state.cell)[:, axis] * height, state.volume / number
        thermal, degrees = self._thermal_velocities(state, free, comm)
        # An atom that is alone in its slice has no degree of freedom, and only round-off for a thermal velocity.
        across = np.divide((thermal @ normal) ** 2 * free.sum(axis=1), degrees, out=0 * degrees, where=degrees > 0)
        heat = masses * np.array([(thermal**2).sum(axis=1), across])
        own = (
            self._per_slice(self._slices.of(state.positions, state.cell), np.ones(len(masses)), degrees, *heat),
            self._crystalline(ions, state, spacing),
            self._shared(state, masses, *(masses * state.velocities.T)),
        )
        atoms, degrees, twice_heat, twice_across, crystalline, mass, *momenta = comm.sum_in_place(np.concatenate(own))
        pressure = np.full(number, np.nan)
        if system.vacuum:
            pushes = engine.terms.between_atoms @ normal
            pressure = twice_across / volume + self._force_across(ions, state, pushes, spacing) * height / state.volume
        with np.errstate(divide="ignore", invalid="ignore"):  # An empty slice has NaN for what only atoms have.
            columns = (
                np.full(number, state.time / FS),
                (np.arange(number) + 0.5) * height / number / ANGSTROM,
                atoms,
                mass / volume / (1e3 * KG_PER_M3),
                *(np.array(momenta) / mass / KM_PER_S),
                np.where(degrees > 0, twice_heat / degrees / KELVIN, np.nan),
                crystalline / atoms,
                pressure / GPA,
            )
        return [[state.step, *row] for row in np.round(columns, 6).T.tolist()]
