"""The rows of a scan's table, from its finished runs: what each was made of, and its independent seeds pooled."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase.formula import Formula

from parmaze.input.settings import Settings
from parmaze.integrators.catalogue import ENSEMBLES
from parmaze.io.folder import read_summary
from parmaze.io.structures.mixture import shuffled_symbols
from parmaze.scans.state import Row, ScanState, without_seeds
from parmaze.scans.table import FIRST_COLUMNS, grouped

_COMPOSITION = "system.composition"
# An element's share may be rounded by this fraction of itself with no word, as 0.333 is to a third.
_HARMLESS_ROUNDING = 0.005
# Two runs whose means agree to this fraction differ by round-off alone.
_ROUND_OFF = 1e-9


def _formula(counts: Mapping[str, float]) -> str:
    return "".join(f"{name}{count:g}" if count != 1 else name for name, count in counts.items())


def _as_built(state: ScanState, summary: Mapping[str, Any]) -> Row:
    """Its `formula`, with isotopes; the `labels` of its variant; and a warning if its composition was rounded."""
    system, labels = state.settings and state.settings.system, state.variant
    if not system or not (system.composition or system.element) or "atoms" not in summary:
        return {"formula": summary.get("formula"), "labels": labels, "warnings": []}
    asked, atoms = dict(system.composition or [(str(system.element), 1.0)]), summary["atoms"]
    built = Counter(shuffled_symbols(asked, atoms, np.random.default_rng(0)))
    formula, total, warnings = Formula.from_dict(built).format("hill"), sum(asked.values()), []
    if any(abs(built[name] / atoms * total / ratio - 1) > _HARMLESS_ROUNDING for name, ratio in asked.items()):
        labels[_COMPOSITION] = f"{formula} (rounded from {_formula(asked)})"
        warnings = [
            f"{_COMPOSITION} asks for {_formula(asked)}, and the nearest that {atoms} atoms can make is {formula}; "
            "give a number of atoms that has those ratios"
        ]
    elif _COMPOSITION in labels:
        labels[_COMPOSITION] = formula
    return {"formula": formula, "labels": labels, "warnings": warnings}


def _seeds_in_use(settings: Settings, has_velocities: bool) -> list[int]:
    """The seeds that place the atoms, draw their first velocities or drive a thermostat."""
    first, system = settings.schedule[0], settings.system
    draws = math.prod(system.repeat) > 1 if has_velocities else first.temperature and first.temperature.first
    of_thermostats = [stage.seed for stage in settings.schedule if "seed" in ENSEMBLES[stage.ensemble].keys]
    return [first.seed, *of_thermostats] if draws or system.composition else of_thermostats


def _same_means(one: Row, other: Row) -> bool:
    means = np.array([[row.get("pressure_GPa"), row.get("energy_eV_per_atom")] for row in (one, other)], float)
    return np.allclose(means[0], means[1], rtol=_ROUND_OFF, atol=0)


def _independent(runs: Sequence[tuple[ScanState, Row]], has_velocities: bool) -> list[Row]:
    """One row for each different trajectory.

    Round-off can lead two copies of a trajectory apart, so their seeds are compared as well as their results.
    """
    distinct: list[Row] = []
    for (_, row), *_ in grouped(
        runs, lambda run: tuple(_seeds_in_use(run[0].settings, has_velocities)) if run[0].settings else run[0].folder
    ):
        if not any(_same_means(row, other) for other in distinct):
            distinct.append(row)
    return distinct


def _pooled(rows: Sequence[Row]) -> Row:
    """The mean over the runs that have a number, whose errors are independent."""
    pooled: Row = {}
    for name in dict.fromkeys(name for row in rows for name in row):
        having = [row for row in rows if row.get(name.removesuffix("_error")) is not None]
        values: list[Any] = [row.get(name) for row in having]
        if name in ("warnings", "notes"):
            pooled[name] = list(dict.fromkeys(note for notes in values for note in notes or ()))
        elif not values or None in values:
            pooled[name] = None
        elif name.endswith("_error"):
            pooled[name] = math.hypot(*values) / len(values)
        elif len(set(values)) == 1:
            pooled[name] = values[0]
        else:
            pooled[name] = None if isinstance(values[0], str) else sum(values) / len(values)
    return pooled


def _row(runs: Sequence[tuple[ScanState, Row]]) -> Row:
    state = runs[0][0]
    summary = read_summary(state.folder)
    distinct = _independent(runs, summary.get("velocities_K") is not None)
    row, built = _pooled(distinct), _as_built(state, summary)
    warnings = built["warnings"] + row.get("warnings", [])
    if len(distinct) < len(runs):
        warnings.insert(
            0,
            f"{len(runs)} seeds gave only {len(distinct)} different trajector{'ies' if distinct[1:] else 'y'}, and "
            "copies are not pooled; scan a seed that draws the first velocities, or that of a csvr or langevin stage",
        )
    row |= {"seeds": len(distinct), "values": without_seeds(state.values), "variant": state.variant}
    row |= built | {"warnings": warnings, "folders": [own.folder.name for own, _ in runs]}
    return dict.fromkeys(FIRST_COLUMNS) | row


def pooled_rows(finished: Sequence[tuple[ScanState, Row]]) -> list[Row]:
    """A row for each state, without regard to its seeds.

    Beside its columns it has its `values` of the scanned keys, those of them that make its `variant`, the `labels` by
    which tables and plots name that variant, and its `folders`.
    """
    return [_row(runs) for runs in grouped(finished, lambda run: tuple(without_seeds(run[0].values).items()))]
