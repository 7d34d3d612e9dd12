"""The sample of a calculation's matter.

A small system is its own sample. A large crystal gives fewer copies of its cell. Any other large system gives a
disordered cell of the same composition and density.
"""

import math

import numpy as np
from ase.data import chemical_symbols

from parmaze.errors import InputError
from parmaze.input.levels import level_named
from parmaze.input.settings import Settings
from parmaze.ions.disorder import disordered_positions
from parmaze.levels.force_error import COARSEST
from parmaze.levels.sample import MOST_ATOMS, Sample
from parmaze.setup.system import Supercell, System, thinness_hint
from parmaze.units import AMU, ANGSTROM

# The RMS force of this many disordered atoms is right to about 5%.
_DISORDERED_ATOMS = 64
# On one rank, a trial run on this many points takes over 8 GiB and an hour.
_MOST_POINTS = 2**26


def _disordered(supercell: Supercell, system: System) -> Sample:
    """Every element gets at least one atom, and its lightest mass."""
    atoms = supercell.atoms
    elements = np.unique(atoms.numbers)
    counts = np.array([system.counts[chemical_symbols[element]] for element in elements])
    copies = np.maximum(np.round(_DISORDERED_ATOMS * counts / system.count), 1).astype(int)
    masses = [atoms.get_masses()[atoms.numbers == element].min() * AMU for element in elements]
    inverse_lengths = 1 / np.linalg.norm(system.cell, axis=1)
    edges = inverse_lengths * np.cbrt(system.filled * copies.sum() / system.count / inverse_lengths.prod())
    cell = edges[:, None] * system.cell
    fractions = disordered_positions(int(copies.sum()), cell, np.random.default_rng(0)) @ np.linalg.inv(cell)
    return Sample(np.repeat(elements, copies), np.repeat(masses, copies), fractions, edges, 1.0)


def sample_of(supercell: Supercell, system: System) -> Sample:
    if len(supercell.atoms) > MOST_ATOMS:
        return _disordered(supercell, system)
    repeat, lengths = np.array(supercell.repeat), supercell.atoms.cell.lengths()
    while len(supercell.atoms) * math.prod(repeat.tolist()) > MOST_ATOMS:
        repeat[np.argmax(lengths * repeat * (repeat > 1))] -= 1
    atoms = supercell.atoms.repeat(repeat)
    edges = repeat / supercell.repeat
    fractions = atoms.positions * ANGSTROM @ np.linalg.inv(edges[:, None] * system.cell)
    return Sample(atoms.numbers, atoms.get_masses() * AMU, fractions, edges, system.filled)


def check_not_too_thin(settings: Settings, system: System, sample: Sample) -> None:
    """Refuse matter whose sample is so large that the coarsest reference grid for it could not be measured on."""
    needs_reference = settings.level_chooses_grid or level_named(settings.accuracy.level).force
    points = math.prod(COARSEST * np.linalg.norm(sample.cell(system.cell), axis=1) / math.pi)
    if needs_reference and points > _MOST_POINTS:
        raise InputError(
            f"to measure the grid's error in a cell of {len(sample.numbers)} of these atoms would take over "
            f"{points:.1e} points, and the limit is {_MOST_POINTS:.1e}{thinness_hint(system)}"
        )
