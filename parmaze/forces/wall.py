"""A flat wall, which is a piston if it moves.

    E = (k/2) Σ d²

d is how far an atom has gone beyond the wall, and k is its stiffness. The cell is periodic, so the wall has images.
Each atom stays between the two that it starts between, and both of them push it back.
"""

import numpy as np

from parmaze.forces.term import ForceTerm, Host, Values
from parmaze.integrators.state import Configuration, Forces, Particles
from parmaze.numerics.arrays import Array
from parmaze.units import ANGSTROM, EV, GPA
from parmaze.values.quantities import SIGNED_LENGTH, STIFFNESS, VELOCITY
from parmaze.values.types import Choice, Parameter

# In bohr. It keeps an atom that starts on the wall on the side that the wall moves to.
_NUDGE = 1e-9
# No atom is pressed further than this into a wall, and no two layers of matter are further apart.
_DEEPEST = 3 * ANGSTROM


def _edge_across(axis: int, cell: Array) -> int:
    """The only edge of the cell that has a part along this Cartesian axis."""
    (edges,) = np.nonzero(np.abs(cell[:, axis]) > 1e-8 * np.abs(cell).max())
    if len(edges) > 1:
        raise ValueError(f"two of the cell's edges must lie in its plane, and so have no part along {'xyz'[axis]}")
    return int(edges[0])


class Wall(ForceTerm):
    """The kind `wall`. Its column `wall_GPa` is the force with which it pushes, over its area."""

    parameters = (
        Parameter("axis", Choice(("x", "y", "z")), "its normal"),
        Parameter("position", SIGNED_LENGTH, "where it starts"),
        Parameter("velocity", VELOCITY, "along the axis", 0.0),
        # An atom of a simple metal is held about this stiffly by its neighbours.
        Parameter("stiffness", STIFFNESS, "k", STIFFNESS.parse("2 eV/Å2")),
    )
    columns = ("wall_eV", "wall_GPa")
    in_substeps = True

    def __init__(self, values: Values, atoms: Particles, start: Configuration, host: Host) -> None:
        super().__init__(values, atoms, start, host)
        self._axis = "xyz".index(values["axis"])
        period = abs(start.cell[_edge_across(self._axis, start.cell), self._axis])
        above = start.positions[:, self._axis] - values["position"] + np.copysign(_NUDGE, values["velocity"])
        # Atoms that are just beyond a wall at their matter's surface belong with the rest of that matter.
        deeper = [np.abs((above - side * 1.5 * _DEEPEST + period / 2) % period - period / 2) for side in (-1, 1)]
        has_below, has_above = atoms.total(np.sum(np.less(deeper, _DEEPEST / 2), axis=1) * 1.0) > 0
        above += _DEEPEST * (int(has_above) - int(has_below))
        self.memory = {"start": np.array(start.time), "period": np.array(period)}
        self.per_atom = {"image_below": values["position"] + period * np.floor(above / period)}

    @classmethod
    def stiffness(cls, values: Values) -> float:
        return float(values["stiffness"])

    @classmethod
    def fixed_axes(cls, values: Values) -> str:
        return str(values["axis"])

    @classmethod
    def piston(cls, values: Values) -> tuple[int, float] | None:
        return ("xyz".index(values["axis"]), values["velocity"]) if values["velocity"] else None

    @classmethod
    def check(cls, values: Values, cell: Array, atoms: int) -> None:
        _edge_across("xyz".index(values["axis"]), cell)

    def __call__(self, at: Configuration) -> Forces:
        velocity, period, stiffness = self.values["velocity"], self.memory["period"], self.values["stiffness"]
        heights = (
            at.positions[:, self._axis] - self.per_atom["image_below"] - velocity * (at.time - self.memory["start"])
        )
        pushes, forces = stiffness * (np.clip(heights, 0, period) - heights), np.zeros_like(at.positions)
        forces[:, self._axis] = pushes
        energy, area = float(pushes @ pushes) / (2 * stiffness), abs(np.linalg.det(at.cell)) / period
        readings = {"wall_eV": energy / EV, "wall_GPa": float(np.abs(pushes).sum() / area) / GPA}
        return Forces(energy, forces, power=velocity * float(pushes.sum()), readings=readings)
