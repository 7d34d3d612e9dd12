"""The terms that a run adds to the Born-Oppenheimer force, and their sum."""

import pickle
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from parmaze.errors import RunError
from parmaze.forces.ase_calculator import AseCalculator
from parmaze.forces.catalogue import FORCES, ForceEntry, column_of, named
from parmaze.forces.term import ForceTerm, Host
from parmaze.integrators.state import Configuration, Forces, Particles
from parmaze.numerics.arrays import Array

EXTRA = "extra"
"""The name of a script's ASE calculator."""


def added(first: Forces, other: Forces) -> Forces:
    """The sum has a stress if the first has one."""
    return Forces(
        first.potential + other.potential,
        first.forces + other.forces,
        first.stress if first.stress is None or other.stress is None else first.stress + other.stress,
        first.heat + other.heat,
        first.power + other.power,
        {**first.readings, **other.readings},
        first.work + other.work,
    )


class AddedTerms:
    """Those of the present stage, by their names. Every method but `close` is collective."""

    def __init__(self, extra: Mapping[str, Any] | None) -> None:
        """`extra` has the values of an `AseCalculator`, which acts in every stage."""
        self._extra, self._entries = extra, dict[str, ForceEntry]()
        self.by_name: dict[str, ForceTerm] = {}
        self.between_atoms = np.zeros((0, 3))
        """The part of the last sum's forces that does not come from outside the matter."""

    def begin_stage(self, entries: Iterable[ForceEntry], atoms: Particles, start: Configuration, host: Host) -> bool:
        """A term that the last stage had too goes on as it is. Returns whether the terms are no longer the same."""
        before, entries_before, self._entries = dict(self.by_name), self._entries, dict(named(entries))
        spare, kept = [(entry, before[name]) for name, entry in entries_before.items()], {}
        for name, entry in self._entries.items():
            if found := next((pair for pair in spare if pair[0] == entry), None):
                spare.remove(found)
                kept[name] = found[1]
        for _, term in spare:
            term.close()
        self.by_name = {
            name: kept.get(name) or FORCES[entry.kind](dict(entry.values), atoms, start, host)
            for name, entry in self._entries.items()
        }
        if self._extra:
            self.by_name[EXTRA] = before.get(EXTRA) or AseCalculator(self._extra, atoms, start, host)
        for name in self._entries:
            if name not in kept and len(set(host.partition.comm.gather(pickle.dumps(self.by_name[name].memory)))) > 1:
                raise RunError(f"the memory of {name} differs between ranks; keep rows of atoms in its per_atom")
        return self.by_name != before

    def added_to(self, total: Forces, at: Configuration) -> Forces:
        self.between_atoms = total.forces
        for name, term in self.by_name.items():
            own = term(at)
            readings = {column_of(name, column): value for column, value in own.readings.items()}
            total = added(total, own._replace(readings=readings))
            self.between_atoms = self.between_atoms if term.from_outside else self.between_atoms + own.forces
        return total

    def in_substeps(self, pair_forces: Array, at: Configuration) -> Array:
        """The pair force stands in for the Born-Oppenheimer one. The kicks take it off again, so it needs no energy."""
        return sum((term(at).forces for term in self.by_name.values() if term.in_substeps), pair_forces)

    def accept(self, at: Configuration) -> None:
        for term in self.by_name.values():
            term.accept(at)

    def memory(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """For a checkpoint: an entry of its header, and arrays with a row for each atom."""
        terms = self.by_name.items()
        facts = {name: {key: np.array(kept).tolist() for key, kept in term.memory.items()} for name, term in terms}
        return facts, {f"terms/{name}/{key}": own for name, term in terms for key, own in term.per_atom.items()}

    def recall(self, facts: Mapping[str, Any], arrays: Mapping[str, Array], at: Configuration) -> None:
        for name, term in self.by_name.items():
            prefix, memory = f"terms/{name}/", {key: np.array(kept) for key, kept in facts[name].items()}
            term.recall(
                memory, {key.removeprefix(prefix): own for key, own in arrays.items() if key.startswith(prefix)}, at
            )

    def close(self) -> None:
        for term in self.by_name.values():
            term.close()
