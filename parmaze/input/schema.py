"""Every key of the input, with its type, its default and its meaning. Values are held in atomic units.

The manual's input reference is generated from this file, the docstrings of the sections included.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, make_dataclass, replace
from pathlib import Path
from typing import Any

from parmaze.energy.variable import VARIABLES
from parmaze.fft.layout import DECOMPOSITIONS
from parmaze.fft.serial import PLANNING
from parmaze.fft.transposes import TRANSPOSES
from parmaze.forces.catalogue import FORCES, ExtraForces, ForceEntry
from parmaze.functionals.catalogue import KINETIC, XC, declared_parameters
from parmaze.input.levels import LEVELS
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.integrators.nph import CELLS
from parmaze.integrators.strain import StrainRates, velocity_gradient
from parmaze.ions.ions import SUMS
from parmaze.numerics.arrays import Array, Shape
from parmaze.potentials.built_in import BUILT_IN
from parmaze.potentials.pseudopotential import AVERAGE_ATOM
from parmaze.potentials.published import FAMILIES
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.options import NORMS
from parmaze.values import quantities
from parmaze.values.quantities import Ramp, Ramped
from parmaze.values.tables import ByElement, ByGroup, GroupName, Pairs, Table, Vector
from parmaze.values.types import (
    Choice,
    Composition,
    Element,
    ElementOrIsotope,
    FieldSource,
    Flag,
    FractionRange,
    FromPython,
    Location,
    Name,
    Number,
    OneOrMore,
    Parameter,
    Region,
    Summands,
    Text,
    Triple,
    ValueType,
    Whole,
    WordOr,
)

LONGEST_AXIS = 16384
DEFAULT_TOLERANCE = 1e-8
NumberOrAuto = Any
"""A number, or "auto" until `setup/` has chosen one."""
# The keys whose default is "auto" in an input that has a level.
CHOSEN_BY_LEVEL = {
    "solver": ("tolerance",),
    "dynamics": ("timestep", "substeps", "thermostat_time", "barostat_time", "friction"),
    "output": ("trajectory_every",),
}


def _listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def key(kind: ValueType, default: Any, doc: str, sets: str | None = None) -> Any:
    """A key whose default is written as a user would write it.

    A key of the thermodynamic state `sets` the "volume", the "temperature", the "pressure" or the "electron
    temperature". A scan draws its curves along the first three, pools the values of a key that sets a "seed", and makes
    a variant for each value of any other.
    """
    metadata = {"kind": kind, "doc": doc, "sets": sets}
    return field(default=None if default is None else kind.parse(default), metadata=metadata)


@dataclass(frozen=True)
class SystemSettings:
    """The atoms, in one of three ways: a `structure` file; a `crystal` with an `element` or a `composition`, and a
    size; or a disordered mixture, from `composition`, `atoms` and `density`.
    """

    structure: Path | None = key(
        Location(),
        None,
        "A [structure file](structures.md). Of several frames the last is taken. "
        "Its velocities, masses and fixed atoms are used.",
    )
    format: str | None = key(Name(), None, "ASE's name for the file's format, if its content and name do not tell.")
    species: tuple[str, ...] | None = key(
        OneOrMore(Element()),
        None,
        "The elements of atom types 1, 2, … in LAMMPS's files or in a POSCAR without symbols.",
    )
    units: str | None = key(
        Choice(("metal", "real", "si", "cgs", "electron", "micro", "nano")),
        None,
        "The units of a LAMMPS file that does not name them. By default, `metal`.",
    )
    crystal: str | None = key(
        Choice(("sc", "bcc", "fcc", "diamond", "hcp")),
        None,
        "A crystal in its conventional cubic cell. hcp has its orthorhombic cell, with the ideal c/a.",
    )
    element: str | None = key(ElementOrIsotope(), None, "The crystal's element.")
    composition: tuple[tuple[str, float], ...] | None = key(
        Composition(), None, "A mixture, whose atoms `dynamics.seed` places. With `crystal`, a random solid solution."
    )
    atoms: int | None = key(
        Whole(1), None, "The number of atoms of a mixture. For a crystal, it stands in for `repeat`."
    )
    lattice_constant: float | None = key(quantities.LENGTH, None, "The edge a of the crystal's cell.", sets="volume")
    density: float | None = key(
        quantities.MASS_DENSITY, None, "The mass density. A `structure` is scaled to it.", sets="volume"
    )
    repeat: Shape = key(Triple(1), [1, 1, 1], "Copies of the cell along each axis.")
    vacuum: float | None = key(
        quantities.LENGTH, None, "Lengthen the third edge by this much, after `repeat`. Half of it lies below the slab."
    )
    external_potential: Path | FromPython | None = key(
        FieldSource(), None, "A cube file with a [potential](../how-to/densities.md) on the electrons, in Hartree."
    )


@dataclass(frozen=True)
class PseudopotentialEntry:
    """One key per element: `Al = "blps"`, `Al = "goodwin"`, `Al = "al.lda.recpot"`, or a table of these keys."""

    file: Path | None = key(
        Location(),
        None,
        f"A recpot, UPF or ABINIT file; a published family ({_listed(FAMILIES)}); "
        f"a built-in potential ({_listed(BUILT_IN)}); the built-in family `fitted`; or `average-atom`.",
    )
    form: str | None = key(
        Choice(("heine-abarenkov", AVERAGE_ATOM)),
        None,
        "A potential in place of a file. `heine-abarenkov` needs `valence`, `radius`, `depth` and `smoothing`.",
    )
    radius: float | None = key(
        quantities.LENGTH,
        None,
        "The radius R of the form's core. For `average-atom` it follows the state, unless you give it.",
    )
    depth: float | None = key(
        replace(quantities.ENERGY, sign="any", usual=None), None, "The potential is minus this inside R."
    )
    smoothing: float | None = key(quantities.WAVE_NUMBER, None, "The wave number beyond which the form is cut off.")
    valence: float | None = key(
        Number(most=120),
        None,
        "The form's charge. For a recpot file, it replaces the implied valence, and the element is not checked.",
    )
    local_part: bool = key(Flag(), False, "Use the local part of a file that has nonlocal projectors.")
    core: bool = key(Flag(), True, "Apply the file's core density, if it has one.")


@dataclass(frozen=True)
class Group:
    """Named sets of atoms, as in `flyer = { z = [0.0, 0.5] }`. A group has the atoms of the starting structure that
    meet all its keys, and keeps them wherever they go. The group `all` is always there.
    """

    x: tuple[float, float] | None = key(FractionRange(), None, "A range along the cell's first edge.")
    y: tuple[float, float] | None = key(FractionRange(), None, "A range along its second edge.")
    z: tuple[float, float] | None = key(FractionRange(), None, "A range along its third edge.")
    element: tuple[str, ...] | None = key(OneOrMore(Element()), None, "The atoms of these elements.")
    indices: tuple[int, ...] | None = key(OneOrMore(Whole()), None, "These atoms, counted from 0, after `repeat`.")


@dataclass(frozen=True)
class _FunctionalNames:
    """The keys of [functional] that are not parameters of one kinetic functional."""

    kinetic: tuple[str, ...] | None = key(
        Summands(Name()),
        None,
        f"{_listed(KINETIC)}, or libxc names. Without it: that of a fitted potential, or else an accuracy level's "
        "choice, or else `perrot`.",
    )
    xc: tuple[str, ...] = key(
        Summands(Name()),
        "lda",
        f"`lda` (Slater and PZ81), {_listed(list(XC)[1:])}, or libxc names.",
    )
    temperature: float | str | None = key(
        WordOr("ions", quantities.TEMPERATURE),
        None,
        "The electrons' temperature. `ions` follows the thermostat's target.",
        sets="electron temperature",
    )
    shell_correction: bool | None = key(
        Flag(), None, "Correct `average-atom` potentials for the shells of a Kohn-Sham atom, as they are by default."
    )


def _parameter_key(declarations: dict[Parameter, list[str]]) -> Any:
    def meaning(parameter: Parameter, users: list[str]) -> str:
        value = parameter.default
        shown = f"{value:.5g}" if isinstance(value, float) else f"`{str(value).lower()}`"
        default = "" if value is None else f", by default {shown}"
        return f"{_listed(users)}{': ' if users else ''}{parameter.meaning}{default}."

    return key(next(iter(declarations)).kind, None, " ".join(meaning(*item) for item in declarations.items()))


Functional: Any = make_dataclass(
    "Functional",
    [(name, Any, _parameter_key(declarations)) for name, declarations in declared_parameters().items()],
    bases=(_FunctionalNames,),
    namespace={"__doc__": "The density functionals. [Functionals](functionals.md) gives their formulas."},
    frozen=True,
)
Functional.__module__ = __name__


@dataclass(frozen=True)
class Accuracy:
    """One setting that chooses the numerical ones. [Accuracy and speed](../how-to/accuracy.md) has the promises."""

    level: str | None = key(
        Choice(tuple(LEVELS), "accuracy.level"),
        None,
        'It chooses the grid, unless you give one. It also makes "auto" the default of every number that may be so.',
    )


@dataclass(frozen=True)
class GridSettings:
    """The grid: a `cutoff` or a `shape`."""

    cutoff: float | str | None = key(
        WordOr("auto", quantities.ENERGY),
        None,
        "The grid holds every G with G²/2 up to this. `auto` gives forces within 0.001 eV/Å. "
        "Without it: 10 Ha, or `auto` if that is off by over 0.1 eV/Å.",
    )
    shape: Shape | None = key(Triple(3, LONGEST_AXIS), None, "Points along each axis.")
    decomposition: str = key(Choice(DECOMPOSITIONS), "auto", "How ranks divide the grid.")
    exchange: str = key(
        Choice(("auto", *TRANSPOSES, "streamed")),
        "auto",
        "How FFTs transpose. `auto` shares memory within a node, and packs buffers between nodes. "
        "Large slabs are streamed a plane at a time, which saves memory.",
    )
    planning: str = key(
        Choice(("auto", *PLANNING)),
        "auto",
        "How hard FFTW looks for fast plans, which compete with parmaze's own. With `estimate`, nothing is timed.",
    )
    structure_factor: str = key(
        Choice(("auto", *SUMS)), "auto", "Exact sums or particle-mesh Ewald. `auto` is exact up to 300 atoms."
    )


@dataclass(frozen=True)
class SolverSettings:
    """How the density is found. [Choosing settings](../how-to/choosing.md#solver) compares the methods."""

    method: str = key(Choice(tuple(SOLVERS), "solver.method"), "newton", "The solver.")
    norm: str = key(
        Choice(NORMS),
        "rms-potential",
        "The RMS of δE/δn − μ, or the paper's largest constraint, which grows with the volume.",
    )
    tolerance: NumberOrAuto = key(
        WordOr("auto", Number()), DEFAULT_TOLERANCE, "A solve ends when that norm is below this, in atomic units."
    )
    predictor: str | int | None = key(
        Whole(1, 12, ("auto", "symmetric", "mean")),
        None,
        "How many past densities to extrapolate; `symmetric` does not drift, and `mean` hardly does at long steps. "
        "Without it: 2 for the SHAKE methods, 1 for `nlcg`, `symmetric` for `xl-bomd`, and else `auto`.",
    )
    history: int | None = key(
        Whole(1, 12), None, "The most densities that `auto` keeps: 8, or 6 on large grids, or fewer if memory is short."
    )
    variable: str = key(
        Choice(("auto", *VARIABLES)), "auto", "Whose plane-wave coefficients move: those of n or of √n."
    )
    max_iterations: int | None = key(
        Whole(1), None, "Outer iterations that a step may take. Without it, a limit that suits the method."
    )
    omega: float | None = key(
        Number(most=2),
        None,
        "SHAKE's relaxation factor. Without it: 1 for `lcg-shake`; 0.2 for `std-shake`, halved while unstable.",
    )
    diagonal: str = key(Choice(("exact", "analytic")), "exact", "The denominator of `std-shake`.")


_IntegratorKeys: Any = make_dataclass(
    "_IntegratorKeys",
    {
        parameter.name: (parameter.name, Any, _parameter_key({parameter: [name]}))
        for name, integrator in ENSEMBLES.items()
        for parameter in integrator.parameters
    }.values(),
    namespace={"__module__": __name__},
    frozen=True,
)


@dataclass(frozen=True)
class Dynamics(_IntegratorKeys):
    """Molecular dynamics, for `run`. With stages, what they have in common."""

    ensemble: str = key(Choice(tuple(ENSEMBLES), "dynamics.ensemble"), "nve", "The integrator.")
    timestep: NumberOrAuto = key(
        WordOr("auto", quantities.TIME),
        "1 fs",
        "The time between two solves of the density. `auto` follows from the forces and the temperature.",
    )
    substeps: NumberOrAuto = key(
        Whole(1, 1000, ("auto",)), 1, "Into how many parts a cheap, fitted force divides a step. 1 is plain dynamics."
    )
    duration: float | None = key(quantities.TIME, None, "The simulated time, in place of `steps`.")
    steps: int = key(
        Whole(), 1000, "The step to reach, counted from the start of the first run; in a stage, its own steps."
    )
    temperature: Ramp | None = key(
        Ramped(quantities.TEMPERATURE),
        None,
        "The thermostat's target, and the temperature of the first velocities if the structure has none.",
        sets="temperature",
    )
    electron_temperature: Ramp | str | None = key(
        WordOr("ions", Ramped(quantities.TEMPERATURE)),
        None,
        "The electrons' temperature, as in a laser pulse. `ions` follows the thermostat's target. "
        "Without it, `functional.temperature`.",
        sets="electron temperature",
    )
    friction: NumberOrAuto = key(WordOr("auto", quantities.RATE), "1e-5 au", "The friction of `langevin`.")
    seed: int = key(
        Whole(0, 2**63 - 1), 1, "The seed of the first velocities and of the thermostat's noise.", sets="seed"
    )
    thermostat_time: NumberOrAuto = key(
        WordOr("auto", quantities.TIME), "100 fs", "The time constant of `nose-hoover`, `csvr` and `npt`."
    )
    pressure: Ramp | None = key(
        Ramped(quantities.PRESSURE), None, "The target pressure of `npt` and `nph`.", sets="pressure"
    )
    barostat_time: NumberOrAuto = key(
        WordOr("auto", quantities.TIME), "1000 fs", "The time constant of the barostat, or of the cell in `msst`."
    )
    cell: str = key(
        Choice(CELLS, "dynamics.cell"),
        "isotropic",
        "What a barostat may change: the cell's size, its shape too, or its extent along each named Cartesian axis. "
        "For `msst`, the axis of the shock.",
    )
    fixed: tuple[tuple[str, float, float], ...] | None = key(
        Region(),
        None,
        "Atoms that are in this region at the start stay still, in `relax` too. Consecutive stages with the same "
        "region hold the same atoms. A stage that releases atoms gives them their velocities back.",
    )
    forces: tuple[ForceEntry, ...] | None = key(
        ExtraForces(),
        None,
        "[Terms](../how-to/forces.md) that are added to the Born-Oppenheimer forces.",
    )
    kick: Pairs | None = key(
        ByGroup(Vector(quantities.VELOCITY)), None, "Velocities that are added to groups when the stage starts."
    )
    thermostat_group: str | None = key(GroupName(), None, "The thermostat acts on this group alone.")
    strain_rate: Pairs | None = key(
        StrainRates(),
        None,
        "The rate of the true strain along an axis, or of a simple shear: with `xy`, the flow is along x and grows "
        "with y. A barostat then acts on the other axes.",
    )
    electron_coupling: float | str | None = key(
        WordOr("instant", quantities.COUPLING),
        None,
        "The heat that flows from the electrons to the ions, per time, volume and kelvin between them. The electrons' "
        "temperature then moves, from its last value.",
    )
    absorbed_energy: float | None = key(
        replace(quantities.ENERGY_PER_ATOM, sign="non-negative"),
        None,
        "The energy per atom that the electrons absorb, evenly over the stage. Their temperature then moves.",
    )

    @property
    def thermostat(self) -> Ramp | None:
        """The thermostat's target, if the ensemble has one."""
        return self.temperature if "temperature" in ENSEMBLES[self.ensemble].needs else None

    @property
    def velocity_gradient(self) -> Array:
        """That of `strain_rate`."""
        return velocity_gradient(self.strain_rate or ())

    @property
    def strains(self) -> bool:
        return any(rate for _, rate in self.strain_rate or ())

    @property
    def shears(self) -> bool:
        return any(rate and len(axes) == 2 for axes, rate in self.strain_rate or ())

    @property
    def shocks(self) -> bool:
        return "shock_speed" in ENSEMBLES[self.ensemble].needs

    @property
    def moves_cell(self) -> bool:
        return ENSEMBLES[self.ensemble].needs_stress or self.strains

    @property
    def pistons(self) -> list[tuple[int, float]]:
        """The axis and the velocity of each wall that moves."""
        found = (FORCES[kind].piston(dict(values)) for kind, values in self.forces or ())
        return [piston for piston in found if piston]

    @property
    def driving_speed(self) -> float:
        """The highest speed that a kick or a piston gives to atoms."""
        kicks = (math.hypot(*velocity) for _, velocity in self.kick or ())
        return max([0.0, *kicks, *(abs(velocity) for _, velocity in self.pistons)])


@dataclass(frozen=True)
class Stage(Dynamics):
    """Stages run in order. Each takes every key of `[dynamics]`, and this one."""

    name: str | None = key(
        Text(), None, "The stage's name in `--stage`, `--set stages.NAME.KEY` and the report. By default, its number."
    )


@dataclass(frozen=True)
class Relax:
    """Structure optimisation, for `relax`."""

    cell: str = key(
        Choice(("fixed", "isotropic", "full"), "relax.cell"), "fixed", "What may change besides the positions."
    )
    pressure: float = key(quantities.PRESSURE, "0 GPa", "The pressure on a cell that may change.")
    fmax: float = key(quantities.FORCE, "0.005 eV/Å", "The largest force that may remain.")
    steps: int = key(Whole(1), 500, "The limit on the number of steps.")
    optimizer: str = key(Choice(("lbfgs", "bfgs", "fire"), "relax.optimizer"), "lbfgs", "ASE's optimiser.")


_PROFILE = (
    Parameter("axis", Choice(("x", "y", "z")), "`axis` is the edge that is sliced, by default z.", "z"),
    Parameter("bin", quantities.LENGTH, "`bin` is a slice's thickness, by default 2 Å.", quantities.LENGTH.parse(2)),
    Parameter("every", Whole(1), "`every` counts the steps between profiles, by default 10.", 10),
)


@dataclass(frozen=True)
class Output:
    """What is written. [Output files](output.md) gives the formats."""

    directory: Path = key(Location(), "out", "The run's folder.")
    trajectory_every: NumberOrAuto = key(
        Whole(words=("auto",)),
        10,
        "Steps between frames; 0 for none. `auto` resolves the atoms' vibrations, if that takes under 500 MB.",
    )
    checkpoint_every: int = key(Whole(), 1000, "Steps between checkpoints; 0 for none at all, not even at the end.")
    pressure: bool = key(Flag(), False, "Add pressure and volume to `thermo.csv`, as a barostat always does.")
    stress: bool = key(Flag(), False, "Add the pressure tensor too, and give frames and callbacks the stress.")
    iterations: bool = key(Flag(), False, "Log every solver iteration to `iterations.csv`.")
    density: str = key(
        Choice(("none", "cube", "hdf5")), "none", "Write the last density, as `density.cube` or `density.h5`."
    )
    profile: Pairs | None = key(
        Table(_PROFILE, "a profile"),
        None,
        "Write `profiles.csv`: the matter in slices of the cell. " + " ".join(own.meaning for own in _PROFILE),
    )


@dataclass(frozen=True)
class Job:
    """The limits of this job."""

    wall_time: float | None = key(quantities.DURATION, None, "Stop `run` or `relax` before this much time has passed.")
    memory: float | None = key(
        quantities.BYTES,
        None,
        "The memory that the ranks of one node may use together. By default, what is free at the start.",
    )


@dataclass(frozen=True)
class Hugoniot:
    """The matter before a shock. With it, `scan` also gives the Hugoniot through its states. A list has one value for
    each [variant](../how-to/scans.md#variants) of the scan.
    """

    density: tuple[float, ...] | None = key(OneOrMore(quantities.MASS_DENSITY), None, "Its density.")
    energy: tuple[NumberOrAuto, ...] | None = key(
        OneOrMore(WordOr("auto", quantities.ENERGY_PER_ATOM)),
        None,
        "Its energy per atom. By default, that of average atoms or, with other potentials, of a run, at 300 K.",
    )
    pressure: tuple[NumberOrAuto, ...] | None = key(
        OneOrMore(WordOr("auto", quantities.PRESSURE)), None, "Its pressure. By default zero, or that run's."
    )


@dataclass(frozen=True)
class Fit:
    """What [`parmaze fit`](../how-to/fit.md) is told beside its frames. It fits each element that has no potential."""

    elements: tuple[str, ...] | None = key(
        OneOrMore(Element()), None, "These are fitted too. Each starts from the potential that the input gives it."
    )
    valence: Pairs | None = key(
        ByElement(Number(most=20)), None, "As in `{ Ga = 3 }`. By default, an element's outermost s and p electrons."
    )
    density: float | None = key(
        quantities.MASS_DENSITY, None, "A known density, which sets the pressure. It overrules the frames' stresses."
    )
    temperature: float | None = key(
        quantities.TEMPERATURE, None, "The temperature at which that density holds. By default, the frames' mean."
    )
    pressure: float = key(quantities.PRESSURE, "0 GPa", "The pressure at which it holds.")


SECTIONS: dict[str, Any] = {
    "system": SystemSettings,
    "pseudopotentials": PseudopotentialEntry,
    "functional": Functional,
    "accuracy": Accuracy,
    "grid": GridSettings,
    "solver": SolverSettings,
    "groups": Group,
    "dynamics": Dynamics,
    "relax": Relax,
    "output": Output,
    "job": Job,
    "hugoniot": Hugoniot,
    "fit": Fit,
}
NAMED_ENTRIES = ("pseudopotentials", "groups")
"""The sections in which the user names the keys, and gives each a table."""


def state_variable(name: str) -> str | None:
    """What the key with this dotted name `sets`, if anything."""
    keys = name.split(".")
    section = Stage if keys[0] == "stages" else SECTIONS[keys[0]]
    return next((f.metadata["sets"] for f in fields(section) if f.name == keys[-1]), None)
