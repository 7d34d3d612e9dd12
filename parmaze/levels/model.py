"""The model that follows from the user's keys and the measurements."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parmaze.fft.layout import inscribed_wave_number
from parmaze.input.levels import level_named
from parmaze.input.schema import DEFAULT_TOLERANCE
from parmaze.levels.given import Given
from parmaze.levels.measurements import Measurements
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.correction import Correction
from parmaze.solvers.model import Model

# A solve to this tolerance is tight: its forces are smooth near zero, and it does no work that a level would notice.
TIGHT = 1e-6
# A probe cuts a solve's error by this factor. So does the strongest cure.
PROBE = 0.1
# With soft long waves, a residual no longer overstates the error of a slab's slow breathing. This factor on the
# tolerance keeps the solves' work as low as without them, for half the FFTs.
_BESIDE_VACUUM = 0.2
# Far below any level's force error, and it spares four fifths of the Ewald sum's pairs.
_EWALD_ACCURACY = 1e-7
# A gradient in single precision leaves noise in the potential. This, times the grid's q², is a generous bound on it.
_SINGLE_ROUND_OFF = 3e-6


def tolerance_of(given: Given, measured: Measurements) -> float:
    """The user's tolerance for dynamics, or else the level's."""
    solver = given.settings.solver
    if solver.tolerance != "auto":
        return float(solver.tolerance)
    factor = level_named(measured.level).tolerance if solver.norm == "rms-potential" else 0.0
    if given.model.vacuum and given.model.options.soft_long_waves:
        factor *= _BESIDE_VACUUM
    return max(float(f"{factor * measured.force * measured.radius / max(given.valences):.1e}"), DEFAULT_TOLERANCE)


def solves_loosely(given: Given, measured: Measurements) -> bool:
    """Whether the dynamics has loose solves from the predictor `mean`."""
    solver, method = given.settings.solver, SOLVERS[given.settings.solver.method]
    automatic = solver.tolerance == "auto" and not solver.predictor and tolerance_of(given, measured) > TIGHT
    return bool(level_named(measured.level).force) and method.by_newton and (automatic or solver.predictor == "mean")


def chosen_model(given: Given, measured: Measurements, moving: bool = True, tightening: float = 1.0) -> Model:
    """`tightening` multiplies an automatic tolerance."""
    grid, volume, electrons = measured.grid, measured.volume, measured.temperatures.electrons
    model = given.potentials.applied(given.model, measured.cores, volume, electrons).on_grid(grid.shape, grid.edge)
    options, tolerance = model.options, tolerance_of(given, measured)
    if given.settings.solver.tolerance == "auto":
        tolerance = max(tightening * tolerance if moving else 0.0, min(tolerance, TIGHT))
    if moving and solves_loosely(given, measured):
        round_off = _SINGLE_ROUND_OFF * inscribed_wave_number(np.array(measured.cell), grid.shape) ** 2
        # Between a plasma's cores the density is too thin for single precision.
        precision = np.float32 if tolerance > round_off and not options.extremes else np.float64
        options = replace(options.loosened(), predictor="mean", precision=precision)
        if options.filled < 1:  # A surface has very soft modes.
            options = replace(options, aims=options.aims._replace(first=PROBE))
    model = replace(model, options=replace(options, tolerance=tolerance))
    if not level_named(measured.level).force:
        return model
    energy, entropy = given.atoms * grid.missing_energy, given.atoms * grid.missing_entropy
    missing = Correction("finite_basis", volume, energy, grid.missing_pressure, electrons, entropy)
    return replace(model, corrections=(*model.corrections, missing), ewald_accuracy=_EWALD_ACCURACY)


def broken_promise(given: Given, measured: Measurements) -> Iterator[str]:
    """The warning for a grid that does not keep the level's promise."""
    error, promise = f"{measured.grid.force / measured.force:.1%}", f'beyond what "{measured.level}" promises'
    if measured.grid.keeps_promise:
        return
    if given.settings.level_chooses_grid:
        yield f"the forces do not converge with the grid, and may be off by {error}, {promise}"
    else:
        advice = "remove grid.cutoff and grid.shape, so that the level can choose"
        yield f"the given grid has a force error of {error}, or a pressure error, {promise}; {advice}"
