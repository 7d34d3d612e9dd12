"""A bias from PLUMED (Tribello et al., Comput. Phys. Commun. 185, 604 (2014)). The root rank calls it, with all atoms.

PLUMED counts its steps from the start of the term's first stage. A bias may change with them, as a moving restraint or
the hills of metadynamics do. Whatever its forces do not explain of its change is taken as work from outside.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from parmaze.errors import InputError, ParmazeError
from parmaze.forces.plumed_session import PlumedSession, cut_back, file_marks
from parmaze.forces.term import ForceTerm, Host, Values, unexplained
from parmaze.integrators.state import Configuration, Forces, Particles
from parmaze.numerics.arrays import Array
from parmaze.units import EV
from parmaze.values.types import Location, Parameter

FOLDER = "plumed"


class Plumed(ForceTerm):
    """The kind `plumed`."""

    parameters = (Parameter("file", Location(), "PLUMED's input"),)
    columns = ("plumed_eV",)

    def __init__(self, values: Values, atoms: Particles, start: Configuration, host: Host) -> None:
        super().__init__(values, atoms, start, host)
        self._masses, self._folder = host.partition.whole(atoms.masses), host.folder / FOLDER
        self._session: PlumedSession | None = None
        """It is opened at its first use, since a resumed run must open it in another way."""
        self._accepted: tuple[Configuration, Forces] | None = None
        self._step = 0
        """That of the configuration that was accepted last."""

    @classmethod
    def check(cls, values: Values, cell: Array, atoms: int) -> None:
        """PLUMED reads its input in a folder that is thrown away. A missing file may come from an earlier stage."""
        with TemporaryDirectory() as folder:
            try:
                PlumedSession(values["file"], Path(folder), np.ones(atoms), 1.0, 1.0, False).close()
            except ParmazeError as error:
                if isinstance(error, InputError) or "cannot be found" not in str(error):
                    raise ValueError(str(error)) from None

    def _opened(self, resumes: bool = False) -> PlumedSession:
        if self._session is None:
            given = self.values["file"], self._folder, self._masses, self.host.timestep, self.host.temperature
            self._session = PlumedSession(*given, resumes)
        return self._session

    def _step_of(self, at: Configuration) -> int:
        return self._step + (self._accepted is not None and at.time > self._accepted[0].time)

    def _bias(self, at: Configuration) -> Forces:
        partition, leads, step = self.host.partition, self.atoms.leads, self._step_of(at)
        positions = partition.whole(at.positions)
        energy, forces, virial = partition.comm.from_root(lambda: self._opened().bias(step, positions, at.cell))
        stress = leads * (virial + virial.T) / (2 * abs(np.linalg.det(at.cell)))
        return Forces(leads * energy, forces[partition.rows], stress, readings={"plumed_eV": leads * energy / EV})

    def __call__(self, at: Configuration) -> Forces:
        if (
            self._accepted is not None
            and at.time == self._accepted[0].time
            and at.positions is self._accepted[0].positions
        ):
            return self._accepted[1]  # The hills that it has added since must not act before the next step.
        found = self._bias(at)
        if self._accepted is not None:
            found = found._replace(work=unexplained(*self._accepted, at, found))
        self._last = at, found
        return found

    def accept(self, at: Configuration) -> None:
        if self._accepted is not None and at.time <= self._accepted[0].time:
            return
        self._step, self._accepted = self._step_of(at), self._last
        found, comm = self._accepted[1], self.host.partition.comm

        def update() -> Array:
            self._opened().update()
            return file_marks(self._folder)

        assert found.stress is not None
        sums = comm.sum_in_place(np.append(found.stress, [found.potential, found.work]))
        self.memory = {"step": np.array(self._step), "sums": sums, "files": comm.from_root(update)}
        self.per_atom = {"forces": found.forces}

    def recall(self, memory: dict[str, Array], per_atom: dict[str, Array], at: Configuration) -> None:
        """PLUMED expects the checkpoint's step once more, and what it writes of that step is taken off again."""
        if not memory:  # The checkpoint is from before its first step.
            return
        super().recall(memory, per_atom, at)
        self._step, positions = int(memory["step"]), self.host.partition.whole(at.positions)

        def reopen() -> None:
            cut_back(self._folder, memory["files"])
            self._opened(resumes=True).bias(self._step, positions, at.cell)
            self._opened().update()
            cut_back(self._folder, memory["files"])

        self.host.partition.comm.from_root(reopen)
        stress, (energy, work) = np.split(self.atoms.leads * memory["sums"], [9])
        readings = {"plumed_eV": energy / EV}
        self._accepted = at, Forces(energy, per_atom["forces"], stress.reshape(3, 3), readings=readings, work=work)

    def close(self) -> None:
        if self._session is not None:
            self._session.close()
            self._session = None
