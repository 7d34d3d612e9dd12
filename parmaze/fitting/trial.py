"""A short run with a fitted potential, at the level `fast`, as its user will make them."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms
from mpi4py import MPI

from parmaze.errors import RunError
from parmaze.grid.cell import cell_heights
from parmaze.input.parse import parse_settings
from parmaze.input.settings import Settings
from parmaze.ions.bond_order import bond_order
from parmaze.ions.disorder import disordered_positions
from parmaze.job.observer import Observer, Step
from parmaze.job.stop import StopRequest
from parmaze.md.simulation import Simulation
from parmaze.parallel.communicator import Communicator
from parmaze.potentials.pseudopotential import Potentials
from parmaze.setup.plan import plan_from
from parmaze.setup.survey import make_survey
from parmaze.units import ANGSTROM, EV, GPA, KELVIN

_LEAST_ATOMS = 48
# No crystal fits this many atoms into a cube, so a liquid at its melting point does not freeze in a short run.
_LIQUID_ATOMS = 100
_SETTLING_STEPS = 100
_MEASURED_STEPS = 400
# The pressure's error is found from the means of so many blocks of steps.
_BLOCKS = 8
# This part of the ideal gas's pressure changes a liquid metal's density by a quarter percent, near its melting point.
_NOTICEABLE = 0.1


class Trial(NamedTuple):
    """What the run found, in atomic units."""

    temperature: float
    failure: str | None = None
    """Why it is not stable."""
    picoseconds: float = 0.0
    shape: tuple[int, ...] = ()
    pressure: float = math.nan
    pressure_error: float = math.nan
    atoms: Atoms | None = None
    """The atoms after the last step."""
    fall: float = 0.0
    """How far the potential energy per atom fell, from the first step to the last ones."""

    def miss(self, pressure: float) -> float:
        """How far its pressure is from this one, in units of what the run can resolve or a user would notice."""
        if self.atoms is None:
            return math.nan
        ideal = len(self.atoms) * self.temperature / (self.atoms.get_volume() * ANGSTROM**3)
        return abs(self.pressure - pressure) / max(2 * self.pressure_error, _NOTICEABLE * ideal)


def _enlarged(atoms: Atoms) -> Atoms:
    while len(atoms) < _LEAST_ATOMS:
        atoms = atoms.repeat(1 + np.eye(3, dtype=int)[np.argmin(cell_heights(atoms.cell.array))])
    return atoms


def is_crystal(atoms: Atoms) -> bool:
    return bool(bond_order(atoms.positions, atoms.cell.array).crystalline.mean() > 0.5)


def start_like(atoms: Atoms) -> Atoms:
    """A crystal as it is, or else a new liquid with the same composition and density."""
    if is_crystal(atoms):
        return atoms
    _, first, counts = np.unique(atoms.numbers, return_index=True, return_counts=True)
    formula = np.repeat(first, counts // np.gcd.reduce(counts))
    liquid = atoms[np.tile(formula, math.ceil(_LIQUID_ATOMS / len(formula)))]
    liquid.set_cell(np.eye(3) * np.cbrt(atoms.get_volume() * len(liquid) / len(atoms)))
    liquid.positions = disordered_positions(len(liquid), liquid.cell.array, np.random.default_rng(0))
    return liquid


def _settings(model: Settings, temperature: float, folder: Path) -> Settings:
    """FFT plans are not timed, so that every fit of the same frames makes the same run."""
    steps = _SETTLING_STEPS + _MEASURED_STEPS
    document = {
        "accuracy": {"level": "fast"},
        "grid": {"planning": "estimate"},
        "dynamics": {"ensemble": "csvr", "temperature": temperature / KELVIN, "steps": steps},
        "output": {"directory": folder, "pressure": True, "trajectory_every": 0, "checkpoint_every": 0},
    }
    settings = parse_settings(document, folder, needs_potentials=False)
    return replace(settings, pseudopotentials=model.pseudopotentials, functional=replace(model.functional, kernel=None))


def trial_run(model: Settings, potentials: Potentials, atoms: Atoms, temperature: float) -> Trial:
    """Runs the atoms with the functional of `model`, on this rank alone."""
    comm, atoms, steps = Communicator(MPI.COMM_SELF), _enlarged(atoms), list[Step]()
    with tempfile.TemporaryDirectory() as folder:
        settings = _settings(model, temperature, Path(folder))
        try:
            plan = plan_from(comm, settings, make_survey(comm, settings, atoms, False, True, potentials), "run")
            Simulation(comm, plan.require_memory(), Observer(deaf=True), StopRequest(), steps.append).run(False, False)
        except RunError as error:
            return Trial(temperature, str(error).split(". ")[0])
    energies, pressures = (np.array([step.thermo[key] for step in steps]) for key in ("potential_eV", "pressure_GPa"))
    blocks = pressures[-_MEASURED_STEPS:].reshape(_BLOCKS, -1).mean(axis=1) * GPA
    last = steps[-1].atoms
    return Trial(
        temperature,
        None,
        steps[-1].thermo["time_fs"] / 1e3,
        plan.model.shape,
        float(blocks.mean()),
        float(blocks.std(ddof=1) / math.sqrt(_BLOCKS)),
        Atoms(last.numbers, last.positions, cell=last.cell, pbc=True),
        float(energies[0] - energies[-_SETTLING_STEPS:].mean()) * EV / len(atoms),
    )
