"""The same force F on each atom of a group.

    E = −Σ F · (r − r₀)

r₀ is where an atom was when the stage began, so −E is the work that the force has done.
"""

import numpy as np

from parmaze.forces.term import ForceTerm, Host, Values
from parmaze.integrators.state import Configuration, Forces, Particles
from parmaze.units import EV
from parmaze.values.quantities import SIGNED_FORCE
from parmaze.values.tables import EVERY_ATOM, GroupName, Vector
from parmaze.values.types import Parameter


class ConstantForce(ForceTerm):
    """The kind `constant`."""

    parameters = (
        Parameter("group", GroupName(), "whose atoms it pushes", EVERY_ATOM),
        Parameter("force", Vector(SIGNED_FORCE), "on each of them"),
    )
    columns = ("constant_eV",)
    in_substeps = True

    def __init__(self, values: Values, atoms: Particles, start: Configuration, host: Host) -> None:
        super().__init__(values, atoms, start, host)
        self._forces = np.outer(atoms.in_group(values["group"]), values["force"])
        self.per_atom = {"start": start.positions}

    @classmethod
    def fixed_axes(cls, values: Values) -> str:
        return "".join(axis for axis, part in zip("xyz", values["force"], strict=True) if part)

    def __call__(self, at: Configuration) -> Forces:
        energy = float(np.vdot(self._forces, self.per_atom["start"] - at.positions))
        return Forces(energy, self._forces, readings={"constant_eV": energy / EV})
