"""A script's callback: the step that it is given, its answer, and the refusal of its changes to the atoms."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ase import Atoms
from ase.stress import full_3x3_to_voigt_6_stress

from parmaze.integrators.state import State
from parmaze.io.ase_results import attach_results, hot_info
from parmaze.job.observer import Step
from parmaze.numerics.arrays import Array
from parmaze.parallel.partition import Partition
from parmaze.setup.plan import Plan
from parmaze.units import ANGSTROM, ASE_VELOCITY, EV

Callback = Callable[[Step], object]

_CHANGEABLE = ("number", "elements", "masses", "cell", "positions", "velocities", "constraints", "forces")
# A change below this fraction of the largest value is the round-off of a conversion there and back.
_ROUND_OFF = 1e-10


def _differ(new: Array, old: Array) -> bool:
    return np.shape(new) != old.shape or not np.allclose(new, old, rtol=0, atol=_ROUND_OFF * np.abs(old).max())


def _changes(new: Atoms, old: Atoms) -> set[str]:
    """Which of `_CHANGEABLE` differ. An atom that has moved by a lattice vector, as in wrapping, is where it was."""
    if len(new) != len(old):
        return {"number"}
    lattice_shifts = np.round(old.cell.scaled_positions(new.positions - old.positions)) @ old.cell.array
    differs = {
        "elements": _differ(new.numbers, old.numbers),
        "masses": _differ(new.get_masses(), old.get_masses()),
        "cell": _differ(new.cell.array, old.cell.array),
        "positions": _differ(new.positions - lattice_shifts, old.positions),
        "velocities": _differ(new.get_momenta(), old.get_momenta()),
        "constraints": len(new.constraints) != len(old.constraints),
    }
    return {name for name, changed in differs.items() if changed}


class CallbackRunner:
    """Calls a script's function after each step, on every rank. The plan must have the whole atoms.

    The function gets a copy of the atoms, which it may change for its own use. Such a change cannot be told from one
    that is meant to steer the run. So the run goes on without it, and says so once for each thing that is changed.
    """

    def __init__(self, function: Callback, plan: Plan, partition: Partition, warn: Callable[[str], None]) -> None:
        assert plan.whole is not None
        self._function, self._whole, self._partition, self._warn = function, plan.whole, partition, warn
        self._refused: set[str] = set()

    def asks_to_stop(self, state: State, row: dict[str, Any]) -> bool:
        """Call the function, and return whether it has answered True on this rank. Collective."""
        atoms = self._atoms(state, row)
        original, results = atoms.copy(), atoms.calc.results
        forces = results["forces"].copy()
        answer = self._function(Step(state.step, dict(row), atoms))
        changed = _changes(atoms, original) | (_changes(answer, original) if isinstance(answer, Atoms) else set())
        if _differ(results.get("forces", forces), forces):
            changed.add("forces")
        self._refuse(changed, state.step)
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _atoms(self, state: State, row: dict[str, Any]) -> Atoms:
        """All the atoms of this step, on every rank. Collective."""
        together = self._partition.whole(np.concatenate([state.positions, state.velocities, state.forces], axis=1))
        positions, velocities, forces = together[:, :3], together[:, 3:6], together[:, 6:]
        atoms = self._whole.copy()
        del atoms.arrays["free"]
        atoms.set_cell(state.cell / ANGSTROM)
        atoms.set_positions(positions / ANGSTROM)
        atoms.set_velocities(velocities / ASE_VELOCITY)
        results = {"energy": state.potential / EV, "forces": forces / (EV / ANGSTROM)}
        if state.stress is not None:
            results["stress"] = full_3x3_to_voigt_6_stress(state.stress) / (EV / ANGSTROM**3)
        atoms.info |= hot_info(row)
        attach_results(atoms, results)
        return atoms

    def _refuse(self, changed: set[str], step: int) -> None:
        """Warn of what any rank has changed for the first time. Collective."""
        ranks = self._partition.comm.sum(*(name in changed for name in _CHANGEABLE))
        new = [name for name, count in zip(_CHANGEABLE, ranks, strict=True) if count and name not in self._refused]
        if new:
            self._refused.update(new)
            self._warn(
                f"at step {step} the callback changed the atoms' {' and '.join(new)}. A callback cannot steer a run, "
                "so this run goes on without any such change. To apply it, return True and give the changed atoms to "
                "a new parmaze.run(atoms=...). If it is for the callback's own use, make it on step.atoms.copy()"
            )
