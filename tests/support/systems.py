"""Small systems, and surfaces on them."""

import json
from contextlib import closing, nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from parmaze.input.load import load_settings
from parmaze.input.schema import SystemSettings
from parmaze.io.structures.read import read_structure
from parmaze.levels.force_error import ForceErrorEstimate
from parmaze.parallel.communicator import Communicator
from parmaze.setup.plan import make_plan
from parmaze.solvers.surface import BornOppenheimerSurface
from parmaze.units import ANGSTROM

ROOT = Path(__file__).resolve().parents[2]
_SHEAR = np.array([[1.02, 0.05, -0.03], [0.08, 0.97, 0.04], [-0.02, 0.06, 1.03]])


def _disturbed(atoms, size):
    atoms.set_cell(atoms.cell @ _SHEAR, scale_atoms=True)
    atoms.positions += np.random.default_rng(1).normal(0, size, (len(atoms), 3))
    return atoms


def sodium(repeat=(2, 1, 1)):
    """Triclinic, and off its lattice."""
    return _disturbed(bulk("Na", a=4.3, cubic=True).repeat(repeat), 0.15)


def alloy():
    """Triclinic Al₃Mg."""
    atoms = bulk("Al", a=4.15, cubic=True)
    atoms.symbols[2] = "Mg"
    return _disturbed(atoms, 0.08)


def long_alloy():
    """Twelve cells of it in a row, which no longer repeat."""
    atoms = alloy().repeat((1, 1, 12))
    atoms.rattle(0.1)
    return atoms


def aluminium():
    return _disturbed(bulk("Al", a=4.05, cubic=True), 0.15)


def dimer():
    return Atoms("Al2", [[3, 3, 3], [5.2, 3.8, 3.4]], cell=[9.5, 8, 8], pbc=True)


def surface_of(atoms, potentials, comm=None, **sections):
    """A context manager, with the ions in place."""
    comm, settings = Communicator(comm), load_settings({"pseudopotentials": potentials} | sections)
    # The force error of a given grid serves only a warning, which nobody reads here, and takes most of a test's time.
    given = settings.grid.shape is not None or isinstance(settings.grid.cutoff, float)
    with patch.object(ForceErrorEstimate, "on", return_value=0.0) if given else nullcontext():
        plan = make_plan(comm, settings, atoms)
    surface = BornOppenheimerSurface(comm, plan.model, plan.cell)
    surface.place(atoms.positions * ANGSTROM, plan.cell)
    return closing(surface)


def solve(surface, atoms):
    return surface.solve(atoms.positions * ANGSTROM, atoms.cell.array * ANGSTROM)


def random_field(grid, seed):
    """The coefficients of white noise, which is the same on any number of ranks."""
    return grid.to_reciprocal(np.random.default_rng(seed).normal(size=grid.shape)[grid.real_block])


def read_atoms(path):
    return read_structure(SystemSettings(structure=Path(path)), ())


# Reference data and published potentials may not be redistributed. Their tests run where this folder exists.
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="no reference data beside the checkout")
REFERENCE_CASES = {
    name: case
    for file in ("cases", "functionals", "hot")
    if (path := SHARED / "reference" / f"{file}.json").exists()
    for name, case in json.loads(path.read_text()).items()
}
