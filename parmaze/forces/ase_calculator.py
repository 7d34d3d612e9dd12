"""An ASE calculator as a term of the force: the `extra` of `parmaze.run`.

Every rank gives its own calculator all the atoms, as in any ASE script under MPI. So a calculator may itself be
parallel.
"""

import math

import numpy as np
from ase import Atoms

from parmaze.errors import InputError
from parmaze.forces.term import ForceTerm, Host, TermFailed, Values
from parmaze.integrators.state import Configuration, Forces, Particles
from parmaze.numerics.arrays import Array
from parmaze.units import ANGSTROM, EV


class AseCalculator(ForceTerm):
    """Its values are the `calculator`, and the whole system's `atoms`, which keep their tags and other arrays."""

    columns = ("extra_eV",)
    from_outside = False

    def __init__(self, values: Values, atoms: Particles, start: Configuration, host: Host) -> None:
        super().__init__(values, atoms, start, host)
        self._whole: Atoms = values["atoms"].copy()
        self._whole.pbc, self._whole.calc = True, values["calculator"]

    def _results(self) -> tuple[float, Array, Array | None]:
        """In eV and Å. The energy is the one whose derivatives the forces are."""
        whole, offers = self._whole, getattr(self._whole.calc, "implemented_properties", ())
        try:
            stress = whole.get_stress(voigt=False) if self.host.wants_stress and "stress" in offers else None
            forces = np.array(whole.get_forces(), float).reshape(len(whole), 3)
            energy = getattr(whole.calc, "results", {}).get("free_energy")
            energy = float(whole.get_potential_energy() if energy is None else energy)
        except Exception as error:  # The user's calculator may fail in any way, and on one rank alone.
            raise TermFailed(f"the extra calculator failed: {type(error).__name__}: {error}") from error
        if not (math.isfinite(energy) and np.isfinite(forces).all()):
            raise TermFailed("the extra calculator gave an energy or a force that is not finite")
        return energy, forces, stress

    def __call__(self, at: Configuration) -> Forces:
        partition, leads = self.host.partition, self.atoms.leads
        self._whole.cell, self._whole.positions = at.cell / ANGSTROM, partition.whole(at.positions) / ANGSTROM
        self._energy, forces, stress = partition.comm.on_each(self._results)
        return Forces(
            leads * self._energy * EV,
            forces[partition.rows] * (EV / ANGSTROM),
            None if stress is None else leads * stress * (EV / ANGSTROM**3),
            readings={"extra_eV": leads * self._energy},
        )

    def accept(self, at: Configuration) -> None:
        self.memory = {"energy": np.array(self._energy)}

    def recall(self, memory: dict[str, Array], per_atom: dict[str, Array], at: Configuration) -> None:
        """A checkpoint cannot hold a calculator, so it is known again by its energy."""
        self.memory, before = memory, float(memory["energy"])
        now = self.host.partition.comm.sum(self(at).potential)[0] / EV
        if not math.isclose(now, before, rel_tol=1e-5, abs_tol=1e-5):  # A calculator may have single precision.
            raise InputError(
                f"cannot resume {self.host.folder}: the extra calculator gives {now:.8g} eV where the run's gave "
                f"{before:.8g} eV. Use that one, or start a new run from its final.xyz"
            )
