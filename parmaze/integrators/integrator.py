"""What all integrators share. Everything is in atomic units."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import expm

from parmaze.errors import RunError
from parmaze.integrators.flow import Flow
from parmaze.integrators.state import Conditions, Configuration, ForceField, InnerForce, Particles, State
from parmaze.numerics.arrays import Array
from parmaze.values.tables import EVERY_ATOM
from parmaze.values.types import Parameter

# In k_B T: twice the kinetic energy up to which the centre of mass counts as at rest. Its thermal mean would be 3.
_AT_REST = 20.0


class Integrator(ABC):
    """One ensemble. It states its properties below and defines `step`, and `new_bath` and `conserved` if it has a bath.

    Fixed coordinates are not counted as degrees of freedom. Nor is the centre of mass, along each axis where momentum
    is conserved. A thermostat changes only the thermal motion, through `thermal_motion` and `rescaled`. A step that is
    made of `verlet` follows a strain rate.
    """

    keys: tuple[str, ...] = ()
    """The keys of [dynamics] that it reads, beyond those that all integrators do."""
    parameters: tuple[Parameter, ...] = ()
    """Those of its `keys` that it brings itself."""
    columns: tuple[str, ...] = ()
    """Those that it adds to `thermo.csv`. `readings` gives their values."""
    needs: tuple[str, ...] = ()
    """The keys that it cannot do without."""
    times: tuple[str, ...] = ()
    """The keys of the time constants that a step must resolve."""
    steps_per_time = 4
    """An automatic step divides each of them into at least so many."""
    needs_stress = False
    conserves_momentum = True
    stops_drift = False
    """Whether it would take a net momentum for heat or pressure, so that it must start without one."""

    def __init__(
        self,
        particles: Particles,
        conditions: Conditions,
        force_field: ForceField,
        inner_force: InnerForce | None = None,
    ) -> None:
        self.particles, self.conditions, self._force_field = particles, conditions, force_field
        self._inner_force = inner_force
        self.masses = particles.masses[:, None]
        self.inverse_masses = particles.free / self.masses
        self.thermostatted = particles.free & particles.in_group(conditions.thermostat_group)[:, None]
        count, self.total_mass, in_bath, *free = particles.total(
            np.array([len(self.masses), self.masses.sum(), self.thermostatted.sum(), *particles.free.sum(axis=0)])
        )
        self._drifts = (np.array(free) == count) & (self.conserves_momentum and not particles.pushed)
        """The axes along which the net momentum is constant."""
        self.degrees_of_freedom = max(int(sum(free) - self._drifts.sum()), 1)
        self._coordinates = sum(free)
        self.thermostat_degrees = max(int(in_bath), 1) if particles.parcels else self.degrees_of_freedom
        """Those of the thermostat's atoms. Their flow takes some of them, and not always the same number."""

    @property
    def inner_force(self) -> InnerForce | None:
        return self._inner_force if self.conditions.substeps > 1 else None

    def start(self, positions: Array, velocities: Array, cell: Array, electrons: float = 0.0) -> State:
        """The state at step 0. `electrons` is their k_B T, if the conditions leave that open."""
        state = State(0, positions, velocities, cell, 0.0, 0 * positions, electron_temperature=electrons)
        return self.take_over(self.with_new_forces(state))

    def with_new_forces(self, state: State) -> State:
        """The same step's complete state, after a change of its cell, of the conditions or of the force field."""
        return self.summed(replace(self.moved(state, state.positions, state.cell), step=state.step))[0]

    def take_over(self, state: State, drifting: bool = True) -> State:
        """Adapt a complete state to this integrator, at the start of a stage.

        The variables of the bath that this integrator has too are kept. `drifting` is False if the net momentum is
        known to be zero.
        """
        velocities = self.particles.free * state.velocities
        state = self.with_velocities(state, velocities)
        if self.stops_drift and drifting:
            state = self.with_velocities(state, velocities - self._braked_axes() * self.drift(state))
        bath = {name: state.bath.get(name, new) for name, new in self.new_bath(state).items()}
        return self.without_net_force(replace(state, bath=bath))

    def _braked_axes(self) -> Array:
        """Matter that streams keeps its momentum, except where the cell would take that for pressure."""
        return np.diag(self.allowed_strain(np.eye(3))) != 0 if self.particles.streaming else np.ones(3, bool)

    def new_bath(self, state: State) -> dict[str, Array]:
        """The first values of the thermostat's and the barostat's variables, by name. A checkpoint stores them."""
        return {}

    def readings(self, state: State) -> dict[str, float]:
        """The values of its `columns`."""
        return {}

    def heat_to_come(self, state: State, time: float) -> float:
        """About how much the atoms will be given within this time, beyond what a thermostat's target says."""
        return 0.0

    def warning_at_end(self, state: State) -> str | None:
        """Why a stage that ends in this state has not done what it was for."""
        return None

    def allowed_strain(self, strain: Array) -> Array:
        """The part of a strain that it can make. Without a barostat there is none."""
        return np.zeros((3, 3))

    def _totals(self, *own: Array) -> list[Array]:
        """Each of these arrays summed over the ranks, all in one message."""
        sums, totals, start = self.particles.total(np.concatenate([array.ravel() for array in own])), [], 0
        for array in own:
            totals.append(sums[start : start + array.size].reshape(array.shape))
            start += array.size
        return totals

    def _motion(self, state: State, velocities: Array, *others: Array) -> tuple[dict[str, Any], list[Array]]:
        """The members of a state with these velocities, and the sums of the `others`, which share their message."""
        particles, of_atoms, of_parcels = self.particles, None, np.zeros(0)
        if particles.parcels:
            given = state.positions, state.cell, velocities, particles.masses, particles.free
            of_atoms, of_parcels = particles.parcels.sums(*given)
        own = (self.masses * velocities).T @ velocities, particles.masses @ velocities, of_parcels, *others
        tensor, momentum, of_parcels, *sums = self._totals(*own)
        flow = None if of_atoms is None else Flow.of(of_atoms, of_parcels)
        return {"velocities": velocities, "kinetic_tensor": tensor, "momentum": momentum, "flow": flow}, sums

    def with_velocities(self, state: State, velocities: Array) -> State:
        return replace(state, **self._motion(state, velocities)[0])

    def without_net_force(self, state: State) -> State:
        """Take the net force off, if the conditions ask for that and the system is at rest, where it does no work."""
        if not (self.conditions.removes_net_force and self._drifts.any()):
            return state
        if 2 * self._drift_energy(state) > _AT_REST * self.temperature_with_flow(state):
            return state
        net = self._drifts * self.particles.total(state.forces.sum(axis=0))
        return replace(state, forces=state.forces - self.masses * (net / self.total_mass))

    def moved(self, state: State, positions: Array, cell: Array) -> State:
        """The next step's state at these positions, with new forces but the old velocities. `summed` must follow."""
        electrons = self.conditions.electron_temperature
        electrons = state.electron_temperature if electrons is None else electrons
        at = Configuration(positions, cell, self.conditions.time, electrons, state.basis)
        state = replace(state, step=state.step + 1, **at._asdict(), **self._force_field(at)._asdict())
        return self.without_net_force(state)

    def summed(self, state: State, extra: float = 0.0) -> tuple[State, float]:
        """Complete a state from `moved`, by summing its potential, stress and motion over the ranks in one message.

        `extra` is summed too, and returned. The root's cell and bath go along, so that processors that round
        differently cannot drift apart in them.
        """
        # Zero times a force that is not finite is NaN, which the sum then carries to every rank.
        potential = state.potential + 0 * state.forces.sum()
        scalars = np.array([potential, extra, state.heat, state.power, state.work, *state.readings.values()])
        stress = np.zeros(0) if state.stress is None else state.stress
        common = [values * self.particles.leads for values in (state.cell, *state.bath.values())]
        motion, (scalars, stress, cell, *bath) = self._motion(state, state.velocities, scalars, stress, *common)
        potential, extra, heat, power, work, *readings = scalars.tolist()
        state = replace(
            state,
            **motion,
            potential=potential,
            heat=heat,
            power=power,
            readings=dict(zip(state.readings, readings, strict=True)),
            work=work,
            stress=None if state.stress is None else stress,
            cell=cell,
            bath=dict(zip(state.bath, bath, strict=True)),
        )
        return state, extra

    def half_kick(self, state: State) -> Array:
        """The change of the velocities in half a step, (h/2) F/m. With substeps, F is less the inner force."""
        forces = state.forces if self.inner_force is None else state.forces - self.inner_force(state.configuration)
        return self.conditions.timestep / 2 * self.inverse_masses * forces

    def flight(self, positions: Array, velocities: Array, cell: Array, basis: Array) -> tuple[Array, Array]:
        """The positions and velocities after the motion between two kicks.

        It is free, or else is velocity Verlet under the inner force. That is the reversible multiple time stepping of
        Tuckerman, Berne and Martyna, J. Chem. Phys. 97, 1990 (1992).
        """
        if self.inner_force is None:
            return positions + self.conditions.timestep * velocities, velocities
        h = self.conditions.timestep / self.conditions.substeps
        per_force, start = h / 2 * self.inverse_masses, self.conditions.time - self.conditions.timestep
        kick = per_force * self.inner_force(Configuration(positions, cell, start, basis=basis))
        for done in range(1, self.conditions.substeps + 1):
            velocities = velocities + kick
            positions = positions + h * velocities
            kick = per_force * self.inner_force(Configuration(positions, cell, start + done * h, basis=basis))
            velocities = velocities + kick
        return positions, velocities

    def verlet(self, state: State, rate: Array | None = None, drag: float = 0.0) -> State:
        """A step of velocity Verlet in a cell that follows a velocity gradient G. `summed` must follow.

            ṙ = v + r G,   ḣ = h G,   v̇ = F/m − v (G + drag)

        G is this `rate` plus that of the conditions. v is the velocity relative to the cell's flow, as in the SLLOD
        equations of Evans and Morriss, Phys. Rev. A 30, 1528 (1984).
        """
        h, rates = (
            self.conditions.timestep,
            [own for own in (rate, self.conditions.velocity_gradient) if own is not None],
        )
        if not rates:
            velocities = state.velocities + self.half_kick(state)
            positions, velocities = self.flight(state.positions, velocities, state.cell, state.basis)
            state = self.moved(state, positions, state.cell)
            return replace(state, velocities=velocities + self.half_kick(state))
        stretch, free = expm(h / 2 * sum(rates)), self.particles.free
        slowing = np.linalg.inv(stretch) * math.exp(-h / 2 * drag)
        velocities = free * (state.velocities @ slowing) + self.half_kick(state)
        positions, velocities = self.flight(state.positions @ stretch, velocities, state.cell @ stretch, state.basis)
        state = self.moved(state, positions @ stretch, state.cell @ stretch @ stretch)
        return replace(state, velocities=free * ((velocities + self.half_kick(state)) @ slowing))

    def drift(self, state: State) -> Array:
        """The velocity of the centre of mass, where it is constant. It is neither heat nor pressure."""
        return self._drifts * state.momentum / self.total_mass

    def _drift_energy(self, state: State) -> float:
        return float(self.drift(state) @ state.momentum) / 2

    def thermal_motion(self, state: State, group: str = EVERY_ATOM) -> tuple[float, float]:
        """A group's kinetic energy without any flow, and the degrees of freedom that share it."""
        if state.flow is None or self.particles.parcels is None:
            return state.kinetic - (0.0 if self.stops_drift else self._drift_energy(state)), self.degrees_of_freedom
        parcels = self.particles.parcels.in_group[group]
        return float(state.flow.heat @ parcels), float(state.flow.degrees @ parcels)

    def temperature(self, state: State, group: str = EVERY_ATOM) -> float:
        kinetic, degrees = self.thermal_motion(state, group)
        if state.flow is None:
            kinetic = state.kinetic - self._drift_energy(state)
        return max(2 * kinetic, 0.0) / max(degrees, 1)

    def temperature_with_flow(self, state: State) -> float:
        """The k_B T that would give the atoms the speeds that they have."""
        return self.temperature(state) if state.flow is None else 2 * state.kinetic / self.degrees_of_freedom

    def thermal_velocities(self, state: State) -> Array:
        """Those of this rank's atoms, without any flow."""
        flow = self.drift(state) if state.flow is None else state.flow.at_atoms()
        return self.particles.free * (state.velocities - flow)

    def rescaled(self, state: State, factor: float, group: str = EVERY_ATOM) -> State:
        """With a group's thermal velocities multiplied."""
        if state.flow is None and self.stops_drift:
            return state.scaled(factor)
        change = (factor - 1) * self.particles.in_group(group)[:, None] * self.thermal_velocities(state)
        return self.with_velocities(state, state.velocities + change)

    def heated(self, state: State, heat: float) -> State:
        """With this energy added to the thermal motion of all atoms."""
        kinetic, _ = self.thermal_motion(state)
        if heat and not kinetic > 0:
            raise RunError("the ions cannot take up heat, since they have no thermal motion; start above 0 K")
        return self.rescaled(state, math.sqrt(max(1 + heat / kinetic, 0.0))) if heat else state

    def pressure_tensor(self, state: State) -> Array:
        """Without the flow. The degrees of freedom that it takes count with the heat of the others."""
        assert state.stress is not None
        if state.flow is None:
            thermal = state.kinetic_tensor - self.total_mass * np.outer(self.drift(state), self.drift(state))
        else:
            share = max(state.flow.degrees.sum(), 1) / max(self._coordinates - self._drifts.sum(), 1)
            thermal = (state.kinetic_tensor - state.flow.tensor) / share
        return thermal / state.volume - state.stress

    def power(self, state: State) -> float:
        """The rate of work from outside: that of the force terms, and that which strains the cell."""
        if (gradient := self.conditions.velocity_gradient) is None:
            return state.power
        assert state.stress is not None
        return state.power + float(np.vdot(state.volume * state.stress - state.kinetic_tensor, gradient))

    def work_of_warming(self, before: State, after: State) -> float:
        """What a given change of the electrons' temperature adds to their free energy, by dF = −S dT."""
        return -(before.entropy + after.entropy) / 2 * (after.electron_temperature - before.electron_temperature)

    def imbalance(self, before: State, after: State) -> float:
        """The change of the conserved quantity in a step, less the work from outside. It is the step's error."""
        work = (self.power(before) + self.power(after)) / 2 * self.conditions.timestep + after.work - before.work
        return self.conserved(after) - self.conserved(before) - work - self.work_of_warming(before, after)

    def conserved(self, state: State) -> float:
        """The quantity that the exact dynamics keeps constant, but for work from outside."""
        return state.potential + state.kinetic

    @abstractmethod
    def step(self, state: State) -> State:
        """The state one time step later."""
