"""A whole input, and what follows from its sections together: the schedule of stages, and their temperatures."""

from dataclasses import dataclass, field
from functools import cached_property

from parmaze.input.levels import level_named
from parmaze.input.schema import (
    CHOSEN_BY_LEVEL,
    Accuracy,
    Dynamics,
    Fit,
    Functional,
    GridSettings,
    Group,
    Hugoniot,
    Job,
    Output,
    PseudopotentialEntry,
    Relax,
    SolverSettings,
    Stage,
    SystemSettings,
)
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.potentials.pseudopotential import AVERAGE_ATOM
from parmaze.units import KELVIN, KM_PER_S
from parmaze.values.quantities import Ramp

# In Hartree. Electrons colder than this are at 0 K to round-off, and the thermal formulas would overflow.
_ABSOLUTE_ZERO = 1e-12
# Electrons whose temperature moves get at least this warm, so they need a functional with a thermal form.
_WARM = 300 * KELVIN
# Two plates that part more slowly than this strain a metal by only a few percent, which it bears.
_TEARING = 0.2 * KM_PER_S


@dataclass(frozen=True)
class Settings:
    """A whole input, with one member for each section."""

    system: SystemSettings
    pseudopotentials: dict[str, PseudopotentialEntry]
    functional: Functional
    accuracy: Accuracy
    grid: GridSettings
    solver: SolverSettings
    dynamics: Dynamics
    relax: Relax
    output: Output
    job: Job
    hugoniot: Hugoniot
    fit: Fit
    groups: dict[str, Group] = field(default_factory=dict)
    stages: tuple[Stage, ...] = ()
    given: tuple[str, ...] = field(default=(), compare=False)
    """The keys that the input names, such as `grid.cutoff`, and `stages.2.pressure` by the stage's number."""

    @cached_property
    def schedule(self) -> tuple[Stage, ...]:
        """The stages, or `[dynamics]` as the only one."""
        return self.stages or (Stage(**vars(self.dynamics)),)

    @property
    def labels(self) -> list[str]:
        """How messages name each entry of the schedule."""
        return [f"stages.{stage.name or number}" for number, stage in enumerate(self.stages, 1)] or ["dynamics"]

    def ion_ramps(self, first: float | None = None) -> list[Ramp]:
        """The ions' k_B T in each entry of the schedule. A stage without a thermostat keeps the last target.

        Before any thermostat it is `first`, which is by default that at which the velocities are drawn.
        """
        ramps, last = [], first or (self.schedule[0].temperature or Ramp(0.0, 0.0)).first
        for stage in self.schedule:
            ramps.append(stage.thermostat or Ramp(last, last))
            last = ramps[-1].last
        return ramps

    @property
    def hottest_ions(self) -> float:
        return max(map(max, self.ion_ramps()))

    def sets_electrons(self, index: int) -> bool:
        """Whether this entry of the schedule gives the electrons a temperature that the one before did not."""
        wanted = self.schedule[index].electron_temperature
        return index == 0 or wanted not in (None, self.schedule[index - 1].electron_temperature)

    def electrons_move(self, index: int) -> bool:
        """Whether their temperature follows from their energy. Once it does, only a new temperature ends that."""
        stage = self.schedule[index]
        if stage.electron_coupling is not None or stage.absorbed_energy is not None:
            return True
        return not self.sets_electrons(index) and self.electrons_move(index - 1)

    @cached_property
    def electron_ramps(self) -> list[Ramp]:
        """The electrons' k_B T in each entry of the schedule. Where it moves, this is the last one that was set."""
        ramps: list[Ramp] = []
        for index, (stage, of_ions) in enumerate(zip(self.schedule, self.ion_ramps(), strict=True)):
            wanted = stage.electron_temperature or self.functional.temperature or 0.0
            if self.electrons_move(index) and not self.sets_electrons(index):
                ramps.append(Ramp(ramps[-1].last, ramps[-1].last))
            elif wanted == "ions":
                ramps.append(of_ions)
            else:
                ramps.append(wanted if isinstance(wanted, Ramp) else Ramp(float(wanted), float(wanted)))
        return [Ramp(*(end if end > _ABSOLUTE_ZERO else 0.0 for end in ramp)) for ramp in ramps]

    def has_ramp(self, index: int) -> bool:
        """Whether something is spread over this entry of the schedule: a target's change, or a pulse."""
        stage = self.schedule[index]
        barostat = stage.pressure if "pressure" in ENSEMBLES[stage.ensemble].needs else None
        ramps = stage.thermostat, barostat, self.electron_ramps[index]
        return bool(stage.absorbed_energy) or any(ramp and ramp.changes for ramp in ramps)

    @property
    def two_temperatures(self) -> bool:
        """Whether the electrons' temperature moves in any stage."""
        return any(map(self.electrons_move, range(len(self.schedule))))

    @property
    def hot_electrons(self) -> bool:
        """Whether the input gives the electrons a temperature anywhere, even 0 K."""
        given = self.functional.temperature is not None or any(stage.electron_temperature for stage in self.schedule)
        return given or self.two_temperatures

    @property
    def electron_temperatures(self) -> list[float]:
        """Those that the run is known to meet, beginning with its first."""
        return [end for ramp in self.electron_ramps for end in ramp] + [_WARM] * self.two_temperatures

    @property
    def average_atoms(self) -> list[str]:
        """The elements whose potentials come from the average atom."""
        return [element for element, entry in self.pseudopotentials.items() if entry.form == AVERAGE_ATOM]

    @property
    def level_chooses_grid(self) -> bool:
        """Whether a trial run does. It must for average atoms, whose potentials are made for that run."""
        if self.average_atoms and self.grid.cutoff == "auto":
            return True
        return self.accuracy.level is not None and self.grid.cutoff is None and self.grid.shape is None

    @property
    def deforms(self) -> bool:
        """Whether any stage takes the cell far from its shape, by a strain rate or a shock."""
        return any(stage.strains or stage.shocks for stage in self.schedule)

    @property
    def is_driven(self) -> bool:
        """Whether it has groups, forces, kicks, a deformation or two temperatures, which all depend on how it began."""
        pushed = any(stage.forces or stage.kick for stage in self.schedule)
        return bool(self.groups) or pushed or self.deforms or self.two_temperatures

    @property
    def may_tear(self) -> bool:
        """Whether a piston, or the kick of a plate, can tear the matter from its periodic image."""
        kicks = [(self.groups.get(name), velocity) for stage in self.schedule for name, velocity in stage.kick or ()]
        parts = any(
            getattr(group, axis, None) and abs(speed) > _TEARING
            for group, velocity in kicks
            for axis, speed in zip("xyz", velocity, strict=True)
        )
        return (parts and not self.average_atoms) or any(stage.pistons for stage in self.schedule)

    @property
    def grid_follows(self) -> bool:
        """Whether the grid gets other numbers of points as the cell changes. A `cutoff` is kept so in a deformation."""
        return self.level_chooses_grid or (self.deforms and self.grid.shape is None)

    @property
    def needs_stress(self) -> bool:
        return self.output.pressure or self.output.stress or any(stage.moves_cell for stage in self.schedule)

    def needs_measurements(self, moving: bool) -> bool:
        """Whether anything is left to a trial run. `moving` is False for a single point or a relaxation."""
        if self.average_atoms or level_named(self.accuracy.level).force:
            return True
        keys = CHOSEN_BY_LEVEL["dynamics"]
        automatic = any(
            stage.substeps != 1 or "auto" in (getattr(stage, key) for key in keys) for stage in self.schedule
        )
        return moving and (automatic or self.grid_follows)

    @property
    def kinetic(self) -> tuple[str, ...]:
        return self.functional.kinetic or ("perrot",)
