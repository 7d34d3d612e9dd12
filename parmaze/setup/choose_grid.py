"""The grid of a calculation, from the input and the estimate of its error, and what to say about it."""

import math
from typing import NamedTuple, cast

import numpy as np

from parmaze.errors import InputError
from parmaze.fft.layout import fastest_shape, largest_wave_number, shape_for_cutoff
from parmaze.input.levels import level_named
from parmaze.input.schema import LONGEST_AXIS
from parmaze.input.settings import Settings
from parmaze.levels.force_error import DISORDER, PROMISED, TOLERATED, WRONG, ForceErrorEstimate, probe_radius
from parmaze.levels.grid_search import USUAL_GRID
from parmaze.numerics.arrays import Array, Shape
from parmaze.potentials.pseudopotential import Potentials
from parmaze.setup.choose_model import choose_sums, choose_terms
from parmaze.setup.system import System, thinness_hint
from parmaze.units import ANGSTROM, EV

# In Hartree, the paper's.
_DEFAULT_CUTOFF = 10.0
# How many estimates are remembered.
_KEPT = 32


class GridChoice(NamedTuple):
    """A grid, its estimated force error in atomic units, and the warnings about it."""

    shape: Shape
    cutoff: float | str | None
    """The input's, with the default filled in."""
    error: float
    warnings: list[str]


_estimates: dict[object, ForceErrorEstimate] = {}


def _estimate(settings: Settings, system: System, potentials: Potentials) -> ForceErrorEstimate:
    """The estimate for this system. The last few are kept, since scans and calculators ask again and again."""
    radius, method, temperature = (
        probe_radius(system.radius),
        choose_sums(settings, system),
        settings.electron_temperatures[0],
    )
    prints = tuple((name, p.largest_q, *p.fingerprint()) for name, p in potentials.items())
    key = prints, settings.functional, temperature, radius, method
    if key not in _estimates:
        if len(_estimates) == _KEPT:
            del _estimates[next(iter(_estimates))]
        terms = choose_terms(settings, system, potentials)(temperature)
        _estimates[key] = ForceErrorEstimate(potentials, terms, radius, method)
    return _estimates[key]


def axis_wave_number(cell: Array, shape: Shape) -> float:
    """The |G| of the grid's cutoff. Its corners reach further."""
    return float(np.max(math.pi * np.array(shape) / np.linalg.norm(cell, axis=1)))


def _check_length(system: System, q: float, what: str) -> None:
    """Refuse a grid, named `what`, that would need too many points to reach the wave number q."""
    longest = np.linalg.norm(system.cell, axis=1).max()
    if q * longest > math.pi * LONGEST_AXIS:
        raise InputError(
            f"{what} needs over {LONGEST_AXIS} points along an axis of {longest / ANGSTROM:.4g} Å, "
            f"the limit{thinness_hint(system)}"
        )


def _shape_at(system: System, cutoff: float) -> Shape:
    _check_length(system, math.sqrt(2 * cutoff), f"grid.cutoff = {cutoff:g} Ha")
    return shape_for_cutoff(system.cell, cutoff)


def _automatic(system: System, estimate: ForceErrorEstimate, potentials: Potentials) -> Shape:
    q = estimate.sufficient()
    _check_length(system, q, 'grid.cutoff = "auto"')
    return fastest_shape(system.cell, q, min(potential.largest_q for potential in potentials.values()))


def _off_by(error: float) -> str:
    return f"off by about {error / (EV / ANGSTROM):.2g} eV/Å" if error < math.inf else "meaningless"


def _gets_no_warning(system: System, estimate: ForceErrorEstimate, potentials: Potentials, cutoff: float) -> bool:
    try:
        shape = _shape_at(system, cutoff)
        return not _table_warnings(system.cell, shape, potentials) and estimate.on(system.cell, shape) <= TOLERATED
    except InputError:
        return False


def is_sound_cutoff(settings: Settings, system: System, potentials: Potentials, cutoff: float) -> bool:
    """Whether this cutoff, which is below the input's own, is known to get no warning.

    Under a level or with average atoms only a trial run could tell. There, the grid is usually the coarsest that keeps
    the promise already.
    """
    if settings.needs_measurements(moving=False):
        return False
    return _gets_no_warning(system, _estimate(settings, system, potentials), potentials, cutoff)


def _remedy(system: System, estimate: ForceErrorEstimate, potentials: Potentials) -> str:
    q = estimate.sufficient()
    name, worst = max(estimate.probes.items(), key=lambda item: item[1].error(q))
    if worst.error(q) <= PROMISED:
        cutoff = math.ceil(q * q / 2 * 1.05)
        number = f', or "{cutoff} Ha"' if _gets_no_warning(system, estimate, potentials, cutoff) else ""
        return f'use grid.cutoff = "auto"{number}{thinness_hint(system)}'
    short = min(potentials.values(), key=lambda potential: potential.largest_q)
    cause = (
        f"the table of {short.source} ends before it converges"
        if short.largest_q <= q
        else f"{name}'s potential is too hard"
    )
    return f'{cause}: at its limit of {q * q / 2:.0f} Ha, which "auto" takes, they are still {_off_by(worst.error(q))}'


def _table_warnings(cell: Array, shape: Shape, potentials: Potentials) -> list[str]:
    warnings = []
    for potential in potentials.values():
        end, corner = potential.largest_q, largest_wave_number(cell, shape)
        if corner <= end:
            continue
        text = (
            f"the table of pseudopotential {potential.source} ends at |G| = {end * ANGSTROM:.1f} /Å, "
            f"below the grid's largest |G|, {corner * ANGSTROM:.1f} /Å"
        )
        if axis_wave_number(cell, shape) > end:
            raise InputError(f"{text}; use a coarser grid")
        last = end * np.linspace(0.9, 1, 20)
        if np.abs(potential.value(last) * last**2).max() > 0.04 * potential.valence:  # 0.3% of the Coulomb potential
            warnings.append(f"{text}; the potential is zero in those corners of the grid")
    return warnings


def choose_grid(settings: Settings, system: System, potentials: Potentials, kept: Shape | None = None) -> GridChoice:
    """The grid that the input asks for, or the automatic one. `kept` is the shape of a run that is being resumed."""
    if settings.level_chooses_grid:  # Until a trial run has chosen, this shape stands for the size of a usual one.
        if kept is None:  # No level takes under half the usual wave number.
            _check_length(system, USUAL_GRID / 2 / system.radius, "any level's grid")
        return GridChoice(kept or fastest_shape(system.cell, USUAL_GRID / system.radius), settings.grid.cutoff, 0.0, [])
    if settings.average_atoms:  # A trial run judges their grid.
        given = settings.grid.cutoff
        shape = _shape_at(system, given) if isinstance(given, float) else None
        return GridChoice(shape or cast(Shape, settings.grid.shape), given, 0.0, [])
    grid, cell, estimate = settings.grid, system.cell, _estimate(settings, system, potentials)
    cutoff, warnings = grid.cutoff, []
    if grid.shape is not None:
        shape = grid.shape
    elif isinstance(cutoff, float):
        shape = _shape_at(system, cutoff)
    elif kept is not None:
        shape = kept
        cutoff = cutoff or (_DEFAULT_CUTOFF if kept == shape_for_cutoff(cell, _DEFAULT_CUTOFF) else "auto")
    elif cutoff == "auto":
        shape = _automatic(system, estimate, potentials)
    else:
        cutoff, shape = _DEFAULT_CUTOFF, _shape_at(system, _DEFAULT_CUTOFF)
        if (error := estimate.on(cell, shape)) > WRONG * DISORDER:  # Only what is surely wrong loses its grid.
            cutoff, shape = "auto", _automatic(system, estimate, potentials)
            warnings.append(
                f'at the default cutoff of 10 Ha forces would be {_off_by(error)}, so grid.cutoff = "auto" is used; '
                "write that in the input to be spared this warning"
            )
    warnings += _table_warnings(cell, shape, potentials)
    error = estimate.on(cell, shape)
    allowed = PROMISED if cutoff == "auto" else TOLERATED
    judged_by_level = level_named(settings.accuracy.level).force and cutoff != "auto"
    if error > (WRONG if kept else allowed) and not judged_by_level:  # A resumed run cannot change its grid.
        warnings.append(
            f"on this grid forces are {_off_by(error)}, for too low a cutoff; {_remedy(system, estimate, potentials)}"
        )
    return GridChoice(shape, cutoff, error, warnings)
