"""The states that a single shock reaches, from a scan's table.

With the volume V and the energy E per atom, and the index 0 before the shock, they obey

    E − E₀ = (P + P₀)(V₀ − V)/2

That is solved along each isotherm and isochore that it crosses. Errors come from solving it again for many tables that
are drawn from the rows' own errors. An isotherm of two states shows nothing of its curvature, so its errors also have
the change that a guess at a third state makes.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from ase import units

from parmaze.numerics.arrays import Array
from parmaze.scans.state import Row
from parmaze.scans.table import grouped, lines

COLUMNS = ("density_g_cm3", "temperature_K", "pressure_GPa", "energy_eV_per_atom")
_DRAWS = 100
# Above this many K, ionisation bends an isochore. It is then followed only between temperatures within this ratio.
_IONISING = 3e4
_CLOSE = 1.6


class Start(NamedTuple):
    """The matter before the shock, in the table's units."""

    density: float
    energy: float
    pressure: float = 0.0
    energy_error: float = 0.0


def _excess(state: Array, mass: float, start: Start) -> float:
    """The energy that a state with these `COLUMNS` has beyond what a shock gives. `mass` is in g/cm³ times Å³."""
    density, _, pressure, energy = state
    lost_volume = mass / start.density - mass / density
    return float(energy - start.energy - (pressure + start.pressure) * units.GPa * lost_volume / 2)


def _crossings(table: Array, along: int, mass: float, start: Start) -> Iterator[Array]:
    """The shocked states on one line, whose `COLUMNS` are in `table`. An isochore may have several."""
    from scipy.interpolate import make_interp_spline
    from scipy.optimize import brentq

    # Along an isotherm, a plasma's pressure is nearly a power of its density.
    logarithmic = np.array([True, False, table[:, 2].min() > 0 and table[:, 1].min() > _IONISING, False]) & (along == 0)
    values = np.where(logarithmic, np.log(np.where(logarithmic, table, 1)), table)
    spline = make_interp_spline(values[:, along], values, min(len(table) - 1, 2))

    def state(place: float) -> Array:
        return np.where(logarithmic, np.exp(spline(place) * logarithmic), spline(place))

    def excess(place: float) -> float:
        return _excess(state(place), mass, start)

    for (low, high), (cooler, hotter) in zip(pairwise(values[:, along]), pairwise(table[:, 1]), strict=True):
        if (excess(low) > 0) != (excess(high) > 0) and (hotter < _IONISING or hotter <= _CLOSE * cooler):
            found = state(brentq(excess, low, high))
            if found[0] > start.density and found[2] > start.pressure:  # The equation also has expansions as roots.
                yield found


def _derived(state: Array, start: Start) -> Array:
    """The state, its compression, and the speeds of the shock and of the matter behind it in km/s."""
    compression = state[0] / start.density
    shock = math.sqrt((state[2] - start.pressure) / start.density / (1 - 1 / compression))
    return np.append(state, [compression, shock, shock * (1 - 1 / compression)])


def _table(line: list[Row]) -> Array:
    return np.array([[row[name] for name in COLUMNS] for row in line])


def _mass(row: Row) -> float:
    return float(row["density_g_cm3"] * row["volume_A3_per_atom"])


def _with_middle_state(table: Array, mass: float) -> Array:
    """An isotherm's two states, and a guess at one between them.

    A plasma is nearly an ideal gas, and so linear in the density. In other matter the pressure is nearer to a power of
    the density, and the energy has the curvature ∂²E/∂V² = −∂P/∂V.
    """
    middle, volumes, pressures = table.mean(axis=0), mass / table[:, 0], table[:, 2]
    if middle[1] < _IONISING:
        middle[0] = mass / volumes.mean()
        if pressures.min() > 0:
            middle[2] = np.exp(np.interp(np.log(middle[0]), np.log(table[:, 0]), np.log(pressures)))
        middle[3] += (pressures[1] - pressures[0]) * units.GPa * (volumes[1] - volumes[0]) / 8
    return np.array([table[0], middle, table[1]])


def _points(line: list[Row], along: int, start: Start) -> Iterator[Row]:
    table, mass, random = _table(line), _mass(line[0]), np.random.default_rng(0)
    if not (found := list(_crossings(table, along, mass, start))):
        return
    errors = np.array([[0, 0, *(row[f"{name}_error"] for name in COLUMNS[2:])] for row in line], float)
    draws = []
    for _ in range(_DRAWS if np.isfinite(errors).all() else 0):
        drawn = start._replace(energy=random.normal(start.energy, start.energy_error))
        if len(states := list(_crossings(random.normal(table, errors), along, mass, drawn))) == len(found):
            draws.append([_derived(state, start) for state in states])
    names = (*COLUMNS, "compression", "shock_km_per_s", "particle_km_per_s")
    bent = list(_crossings(_with_middle_state(table, mass), 0, mass, start)) if (len(line), along) == (2, 0) else []
    between = _derived(bent[0], start) - _derived(found[0], start) if bent else 0.0
    spreads = np.hypot(np.std(np.subtract(draws, draws[0]), axis=0), between).round(7).tolist() if draws[1:] else None
    for index, state in enumerate(found):
        point: Row = {}
        for column, (name, value) in enumerate(zip(names, _derived(state, start).tolist(), strict=True)):
            point |= {name: value, f"{name}_error": spreads and spreads[index][column]}
        yield point


def _complete(rows: list[Row]) -> list[Row]:
    return [row for row in rows if None not in (row[name] for name in COLUMNS)]


def hugoniot(rows: list[Row], start: Start) -> list[Row]:
    """The points of one variant's Hugoniot, by rising pressure."""
    points = [
        point
        for along in (0, 1)
        for line in lines(_complete(rows), COLUMNS[1 - along], COLUMNS[along])
        for point in _points(line, along, start)
    ]
    return sorted(points, key=lambda point: point["pressure_GPa"])


def _why_not_on_isotherm(line: list[Row], start: Start) -> str:
    densities, excesses = _table(line)[:, 0], [_excess(state, _mass(line[0]), start) for state in _table(line)]
    if min(excesses) > 0:
        return f"a shock to this temperature goes beyond {densities.max():.4g} g/cm³; scan a higher density"
    if max(excesses) <= 0 and densities.min() > start.density:
        return f"a shock to this temperature stays below {densities.min():.4g} g/cm³; scan a lower density"
    return (
        "the matter at this temperature has no more energy than before the shock; scan a higher temperature, or check "
        "the state before the shock"
    )


def _why_not_on_isochore(line: list[Row], start: Start) -> str:
    hot_enough = [_excess(state, _mass(line[0]), start) > 0 for state in _table(line)]
    if line[0]["density_g_cm3"] <= start.density:
        return "this density is not above that before the shock"
    for index in np.flatnonzero(np.diff(hot_enough)):
        cooler, hotter = (row["temperature_K"] for row in line[index : index + 2])
        return (
            f"it lies between {cooler:.6g} and {hotter:.6g} K ({cooler * units.kB:.4g} and {hotter * units.kB:.4g}"
            " eV), which are too far apart; scan temperatures between them"
        )
    if hot_enough[0]:
        return "at each of these temperatures a shock goes beyond this density; scan a higher density"
    return "at each of these temperatures a shock stays below this density; scan a lower one, or higher temperatures"


class Gap(NamedTuple):
    """A line of the table on which the Hugoniot has no point."""

    column: str
    """The column that is constant along it."""
    line: list[Row]
    reason: str


def gaps(rows: list[Row], start: Start, points: list[Row]) -> Iterator[Gap]:
    """The isotherms of one variant that have none of its `points`; or its isochores, if it has no isotherms."""
    rows = _complete(rows)
    isotherms, isochores = lines(rows, COLUMNS[1], COLUMNS[0]), lines(rows, COLUMNS[0], COLUMNS[1])
    column, explain = (
        (COLUMNS[0], _why_not_on_isochore) if isochores and not isotherms else (COLUMNS[1], _why_not_on_isotherm)
    )
    for line in grouped(rows, lambda row: f"{row[column]:.9g}"):
        if not any(math.isclose(point[column], line[0][column], rel_tol=1e-8) for point in points):
            line.sort(key=lambda row: (row["density_g_cm3"], row["temperature_K"]))
            alone = "" if line[1:] else "only one state has a result, and a point needs one on either side: "
            yield Gap(column, line, alone + explain(line, start))
