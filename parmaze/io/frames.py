"""Reads parts of a trajectory of any format, which may be larger than memory and may still be growing.

All comes back in the run's own axes. It needs no MPI, so that ASE can use it.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import h5py
import numpy as np
from ase import Atoms, units
from ase.data import atomic_masses, chemical_symbols
from ase.stress import full_3x3_to_voigt_6_stress

from parmaze.errors import InputError
from parmaze.io import h5md
from parmaze.io.ase_results import attach_results
from parmaze.io.hdf5 import UNREADABLE, reading
from parmaze.numerics.arrays import Array

_Result = TypeVar("_Result")


class Frames:
    """The frames from time `start` to `end`, as far as they were complete when it was made."""

    def __init__(self, path: Path, start: float = 0.0, end: float = np.inf) -> None:
        self._path = path
        self.numbers, self.masses = self._read(
            lambda file: [file[h5md.GROUP][name][()] for name in ("species", "mass")]
        )
        if (version := self._read(lambda file: int(file["parameters"].attrs["parmaze_format"]))) > h5md.FORMAT:
            raise InputError(
                f"{path} has format {version}, and this parmaze reads up to {h5md.FORMAT}; upgrade parmaze"
            )
        facts, rotations = self._read(h5md.read_facts)
        self._first, last = np.searchsorted(
            [f.time for f in facts], [start * (1 - 1e-12), end * (1 + 1e-12) + 1e-300]
        ).tolist()
        self.facts, self._rotations = facts[self._first : last], rotations[self._first : last]
        self.times, self.cells = np.array([f.time for f in self.facts]), np.array([f.cell for f in self.facts])
        elements, self.kinds = np.unique(self.numbers, return_inverse=True)
        self.elements = [chemical_symbols[number] for number in elements]
        self.atoms = len(self.numbers)

    def __len__(self) -> int:
        return len(self.facts)

    def _read(self, action: Callable[[h5py.File], _Result]) -> _Result:
        for pause in (0.05, 0.3, 0):  # A writer may be between two parts of HDF5's tables.
            try:
                with reading(self._path) as file:
                    return action(file)
            except UNREADABLE:
                time.sleep(pause)
        raise InputError(f"cannot read {self._path}; if its run was killed, 'parmaze run --resume' repairs it")

    def read(self, quantity: str, frames: slice, atoms: slice = slice(None)) -> Array:
        """values[frame, atom, axis] of "position", "velocity" or "force", in the file's units."""
        start, stop, stride = frames.indices(len(self))
        stored = slice(self._first + start, self._first + stop, stride)
        values = self._read(lambda file: file[h5md.GROUP][quantity]["value"][stored, atoms])
        return values @ self._rotations[frames].swapaxes(1, 2)

    def groups(self) -> dict[str, Array]:
        """Which atoms each of the run's groups has."""
        return self._read(h5md.read_groups)

    def sample(self, most: int) -> range:
        """At most this many frames, evenly spread, and ending with the last."""
        stride = -(-len(self) // max(most, 1))
        return range((len(self) - 1) % stride, len(self), stride)

    def as_atoms(self, index: int) -> Atoms:
        """With momenta and forces, and the energy and the stress where the file has them."""
        facts, (positions, velocities, forces) = (
            self.facts[index],
            (self.read(q, slice(index, index + 1))[0] for q in h5md.PER_ATOM),
        )
        masses = None if np.array_equal(self.masses, atomic_masses[self.numbers]) else self.masses
        atoms = Atoms(numbers=self.numbers, positions=positions, cell=facts.cell, pbc=True, masses=masses)
        atoms.set_velocities(velocities / units.fs)
        atoms.info.update(step=facts.step, time_fs=facts.time, stage=facts.stage)
        results = {"forces": forces * (units.kJ / units.mol)}
        if np.isfinite(facts.energy):
            results["energy"] = facts.energy
        if np.isfinite(facts.stress).all():
            results["stress"] = full_3x3_to_voigt_6_stress(facts.stress)
        attach_results(atoms, results)
        return atoms
