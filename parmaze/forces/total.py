"""The sum of a run's force terms, and the part of it that acts in the substeps."""

from collections import Counter
from collections.abc import Iterable, Sequence

from parmaze.forces.term import ForceTerm
from parmaze.integrators.state import Configuration, Forces
from parmaze.ions.pair_force import PairForce
from parmaze.numerics.arrays import Array


def total(parts: Sequence[Forces]) -> Forces:
    """The sum has a stress if the first part has one."""
    (potential, forces, stress, heat, power, first), readings = parts[0], Counter[str]()
    readings.update(first)
    for part in parts[1:]:
        potential, forces = potential + part.potential, forces + part.forces
        heat, power = heat + part.heat, power + part.power
        stress = stress if stress is None or part.stress is None else stress + part.stress
        readings.update(part.readings)
    return Forces(potential, forces, stress, heat, power, readings)


def in_substeps(pair: PairForce, terms: Iterable[ForceTerm], at: Configuration) -> Array:
    """The pair force stands in for the Born-Oppenheimer one. The kicks take it off again, so it needs no energy."""
    return sum((term(at).forces for term in terms if term.in_substeps), pair(at.positions, at.cell))
