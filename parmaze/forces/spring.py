"""Springs that tie a group's atoms, or its centre of mass, to where they were when the stage began.

    E = (k/2) Σ |r − s|²

k is the stiffness, and s a site. The sites may move at a constant velocity, and they follow the cell as it is strained.
"""

import numpy as np

from parmaze.forces.term import ForceTerm, Host, Values
from parmaze.integrators.state import Configuration, Forces, Particles
from parmaze.units import ANGSTROM, EV
from parmaze.values.quantities import STIFFNESS, VELOCITY
from parmaze.values.tables import EVERY_ATOM, GroupName, Vector
from parmaze.values.types import Choice, Parameter

_FORCE_COLUMNS = tuple(f"spring_f{axis}_eV_per_A" for axis in "xyz")


class Spring(ForceTerm):
    """The kind `spring`. Its columns are its energy, and its net force on the group."""

    parameters = (
        Parameter("group", GroupName(), "whose atoms it holds", EVERY_ATOM),
        Parameter("stiffness", STIFFNESS, "k"),
        Parameter("holds", Choice(("atoms", "centre")), "each atom, or their centre of mass", "atoms"),
        Parameter("velocity", Vector(VELOCITY), "that of the sites", (0.0, 0.0, 0.0)),
    )
    columns = ("spring_eV", *_FORCE_COLUMNS)
    in_substeps = True

    def __init__(self, values: Values, atoms: Particles, start: Configuration, host: Host) -> None:
        super().__init__(values, atoms, start, host)
        self._members = np.flatnonzero(atoms.in_group(values["group"]))
        self._shares = atoms.masses[self._members] / atoms.total(np.array([atoms.masses[self._members].sum()]))
        inverse = np.linalg.inv(start.first_edges)
        self.memory = {"start": np.array(start.time), "speed": values["velocity"] @ inverse}
        self.per_atom = {"sites": start.positions @ inverse}
        """The sites and their speed are in fractions of the cell's first edges."""

    @classmethod
    def stiffness(cls, values: Values) -> float:
        return float(values["stiffness"]) if values["holds"] == "atoms" else 0.0

    def __call__(self, at: Configuration) -> Forces:
        edges, stiffness, speed = at.first_edges, self.values["stiffness"], self.memory["speed"]
        sites = self.per_atom["sites"][self._members] + speed * (at.time - self.memory["start"])
        stretches, forces = at.positions[self._members] - sites @ edges, np.zeros_like(at.positions)
        if self.values["holds"] == "centre":
            stretches = np.broadcast_to(self.atoms.total(self._shares @ stretches), stretches.shape)
            pulls = -stiffness * self._shares[:, None] * stretches
        else:
            pulls = -stiffness * stretches
        forces[self._members], virial, net = pulls, -pulls.T @ stretches, pulls.sum(axis=0)
        energy = float(np.trace(virial)) / 2
        readings = {"spring_eV": energy / EV} | dict(zip(_FORCE_COLUMNS, (net * ANGSTROM / EV).tolist(), strict=True))
        stress = virial / abs(np.linalg.det(edges))
        return Forces(energy, forces, stress, power=float(net @ (speed @ edges)), readings=readings)
