"""What all integrators share. Everything is in atomic units."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from parmaze.integrators.state import Conditions, Configuration, ForceField, InnerForce, Particles, State
from parmaze.numerics.arrays import Array
from parmaze.values.types import Parameter

# In k_B T: twice the kinetic energy up to which the centre of mass counts as at rest. Its thermal mean would be 3.
_AT_REST = 20.0


class Integrator(ABC):
    """One ensemble. It states its properties below and defines `step`, and `new_bath` and `conserved` if it has a bath.

    Fixed coordinates are not counted as degrees of freedom. Nor is the centre of mass, along each axis where momentum
    is conserved.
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
        count, self._mass, *free = particles.total(
            np.array([len(self.masses), self.masses.sum(), *particles.free.sum(axis=0)])
        )
        self._drifts = (np.array(free) == count) & (self.conserves_momentum and not particles.pushed)
        """The axes along which the net momentum is constant."""
        self.degrees_of_freedom = max(int(sum(free) - self._drifts.sum()), 1)

    @property
    def inner_force(self) -> InnerForce | None:
        return self._inner_force if self.conditions.substeps > 1 else None

    def start(self, positions: Array, velocities: Array, cell: Array) -> State:
        """The state at step 0."""
        return self.take_over(self.with_new_forces(State(0, positions, velocities, cell, 0.0, 0 * positions)))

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
            state = self.with_velocities(state, velocities - self.drift(state))
        bath = {name: state.bath.get(name, new) for name, new in self.new_bath(state).items()}
        return self.without_net_force(replace(state, bath=bath))

    def new_bath(self, state: State) -> dict[str, Array]:
        """The first values of the thermostat's and the barostat's variables, by name. A checkpoint stores them."""
        return {}

    def readings(self, state: State) -> dict[str, float]:
        """The values of its `columns`."""
        return {}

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

    def _motion(self, velocities: Array) -> tuple[Array, Array]:
        """The kinetic tensor and the momentum of this rank's atoms."""
        return (self.masses * velocities).T @ velocities, self.particles.masses @ velocities

    def with_velocities(self, state: State, velocities: Array) -> State:
        tensor, momentum = self._totals(*self._motion(velocities))
        return replace(state, velocities=velocities, kinetic_tensor=tensor, momentum=momentum)

    def without_net_force(self, state: State) -> State:
        """Take the net force off, if the conditions ask for that and the system is at rest, where it does no work."""
        if not (self.conditions.removes_net_force and self._drifts.any()):
            return state
        if self.drift(state) @ state.momentum > _AT_REST * self.temperature(state):
            return state
        net = self._drifts * self.particles.total(state.forces.sum(axis=0))
        return replace(state, forces=state.forces - self.masses * (net / self._mass))

    def moved(self, state: State, positions: Array, cell: Array) -> State:
        """The next step's state at these positions, with new forces but the old velocities. `summed` must follow."""
        at = Configuration(positions, cell, self.conditions.time, self.conditions.electron_temperature)
        state = replace(state, step=state.step + 1, **at._asdict(), **self._force_field(at)._asdict())
        return self.without_net_force(state)

    def summed(self, state: State, extra: float = 0.0) -> tuple[State, float]:
        """Complete a state from `moved`, by summing its potential, stress and motion over the ranks in one message.

        `extra` is summed too, and returned. The root's cell and bath go along, so that processors that round
        differently cannot drift apart in them.
        """
        # Zero times a force that is not finite is NaN, which the sum then carries to every rank.
        potential = state.potential + 0 * state.forces.sum()
        scalars = np.array([potential, extra, state.heat, state.power, *state.readings.values()])
        stress = np.zeros(0) if state.stress is None else state.stress
        common = [values * self.particles.leads for values in (state.cell, *state.bath.values())]
        own = scalars, *self._motion(state.velocities), stress, *common
        scalars, tensor, momentum, stress, cell, *bath = self._totals(*own)
        potential, extra, heat, power, *readings = scalars.tolist()
        state = replace(
            state,
            potential=potential,
            heat=heat,
            power=power,
            readings=dict(zip(state.readings, readings, strict=True)),
            kinetic_tensor=tensor,
            momentum=momentum,
            stress=None if state.stress is None else stress,
            cell=cell,
            bath=dict(zip(state.bath, bath, strict=True)),
        )
        return state, extra

    def half_kick(self, state: State) -> Array:
        """The change of the velocities in half a step, (h/2) F/m. With substeps, F is less the inner force."""
        forces = state.forces if self.inner_force is None else state.forces - self.inner_force(state.configuration)
        return self.conditions.timestep / 2 * self.inverse_masses * forces

    def flight(self, positions: Array, velocities: Array, cell: Array) -> tuple[Array, Array]:
        """The positions and velocities after the motion between two kicks.

        It is free, or else is velocity Verlet under the inner force. That is the reversible multiple time stepping of
        Tuckerman, Berne and Martyna, J. Chem. Phys. 97, 1990 (1992).
        """
        if self.inner_force is None:
            return positions + self.conditions.timestep * velocities, velocities
        h = self.conditions.timestep / self.conditions.substeps
        per_force, start = h / 2 * self.inverse_masses, self.conditions.time - self.conditions.timestep
        kick = per_force * self.inner_force(Configuration(positions, cell, start))
        for done in range(1, self.conditions.substeps + 1):
            velocities = velocities + kick
            positions = positions + h * velocities
            kick = per_force * self.inner_force(Configuration(positions, cell, start + done * h))
            velocities = velocities + kick
        return positions, velocities

    def drift(self, state: State) -> Array:
        """The velocity of the centre of mass, where it is constant. It is neither heat nor pressure."""
        return self._drifts * state.momentum / self._mass

    def temperature(self, state: State) -> float:
        return max(2 * state.kinetic - float(self.drift(state) @ state.momentum), 0.0) / self.degrees_of_freedom

    def pressure_tensor(self, state: State) -> Array:
        assert state.stress is not None
        drift = self.drift(state)
        return (state.kinetic_tensor - self._mass * np.outer(drift, drift)) / state.volume - state.stress

    def conserved(self, state: State) -> float:
        """The quantity that the exact dynamics keeps constant."""
        return state.potential + state.kinetic

    @abstractmethod
    def step(self, state: State) -> State:
        """The state one time step later."""
