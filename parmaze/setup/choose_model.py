"""From the input and the atoms to a `Model`: the terms, the solver's variable and the structure factor's method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from parmaze.errors import InputError
from parmaze.functionals import von_weizsacker
from parmaze.functionals.advice import recommendation
from parmaze.functionals.catalogue import KINETIC, XC, make_terms
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.functionals.term_types import Term, fermi_wave_number, is_nonlocal
from parmaze.input.schema import DEFAULT_TOLERANCE
from parmaze.input.settings import Settings
from parmaze.io.density import MOST_CUBE_POINTS
from parmaze.numerics.arrays import Array, Shape
from parmaze.potentials.pseudopotential import Potentials, Pseudopotential
from parmaze.potentials.read import read_pseudopotential
from parmaze.setup.choose_functional import strain_warnings, uses_gga
from parmaze.setup.system import System
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.model import Model
from parmaze.solvers.options import Options

# Above this, the particle-mesh sums are the faster ones.
_MOST_EXACT_ATOMS = 300
# In a longer cell the Hartree term's stiffness at small G slows √n down, unless the solver can soften it. The length
# is in units of 1/k_F, and is 100 Å in sodium and 52 Å in aluminium.
_LONGEST_ROOT_CELL = 90.0
# From this many points, fields no longer fit the processor's cache.
_LARGE_GRID = 2**20
TermsAt = Callable[[float], Sequence[Term]]


def read_pseudopotentials(settings: Settings, system: System, known: Potentials) -> dict[str, Pseudopotential]:
    return {
        name: known.get(name) or read_pseudopotential(name, settings.pseudopotentials[name], uses_gga(settings))
        for name in sorted(system.counts)
    }


def given_of(settings: Settings, system: System, potentials: Potentials) -> FunctionalInput:
    electrons = sum(potentials[name].valence * count for name, count in system.counts.items())
    return FunctionalInput(vars(settings.functional), electrons, system.vacuum)


def choose_terms(settings: Settings, system: System, potentials: Potentials) -> TermsAt:
    given, kinetic = given_of(settings, system, potentials), settings.kinetic

    @lru_cache(maxsize=24)
    def terms_at(temperature: float) -> Sequence[Term]:
        return make_terms(kinetic, settings.functional.xc, replace(given, temperature=temperature))

    terms_at(max(settings.electron_temperatures))  # It refuses a functional that cannot get so hot.
    if system.vacuum and kinetic[0] in KINETIC and not KINETIC[kinetic[0]].survives_vacuum(given):
        advice = recommendation(system.counts, True, False, kinetic[0])
        if KINETIC[kinetic[0]].survives_vacuum(replace(given, values={"reference_density": 1.0})):
            advice += ", or set functional.reference_density to the bulk's"
        raise InputError(f"the cell has vacuum, where {kinetic[0]} has no minimum; {advice}")
    return terms_at


def choose_sums(settings: Settings, system: System) -> str:
    if settings.grid.structure_factor != "auto":
        return settings.grid.structure_factor
    return "exact" if system.count <= _MOST_EXACT_ATOMS else "mesh"


def _is_short(system: System, electrons: float) -> bool:
    longest = float(np.linalg.norm(system.cell, axis=1).max())
    return longest * fermi_wave_number(electrons / system.volume) < _LONGEST_ROOT_CELL


def _softens_long_waves(settings: Settings, system: System, electrons: float) -> bool:
    """Whether a solve in √n does. The paper's norm would not see the softer term's error. With vacuum it costs more,
    and pays only in a long cell.
    """
    solver, method = settings.solver, SOLVERS[settings.solver.method]
    plain = solver.norm == "rms-potential" and method.choose_predictor(solver.predictor) != "symmetric"
    return method.by_newton and plain and not (system.vacuum and _is_short(system, electrons / system.filled))


def _choose_variable(settings: Settings, terms: Sequence[Term], system: System, electrons: float) -> str:
    solver = settings.solver
    if solver.variable != "auto":
        return solver.variable
    helps = SOLVERS[solver.method].prefers_root and any(term.name == von_weizsacker.NAME for term in terms)
    quick = _is_short(system, electrons) or _softens_long_waves(settings, system, electrons)
    return "sqrt-density" if system.vacuum or settings.average_atoms or (helps and quick) else "density"


def choose_planning(settings: Settings, shape: Shape) -> str:
    """How hard FFTW looks for fast plans. A tiny grid would not earn back any effort."""
    if settings.grid.planning != "auto":
        return settings.grid.planning
    return "measure" if math.prod(shape) >= 20**3 else "estimate"


def _check_method(settings: Settings, model: Model) -> None:
    solver = settings.solver
    SOLVERS[solver.method].check(model, " + ".join(settings.kinetic))
    if model.vacuum and solver.norm == "max-sigma":
        raise InputError('max-sigma is round-off where a cell has vacuum; use solver.norm = "rms-potential"')
    if settings.output.density == "cube" and math.prod(model.shape) > MOST_CUBE_POINTS:
        raise InputError(f'a cube file of {math.prod(model.shape):,} points is too large; use output.density = "hdf5"')


def _advice(settings: Settings, system: System, terms: Sequence[Term], variable: str) -> str:
    """What to tell the user if the density does not converge."""
    kinetic = " + ".join(settings.kinetic)
    if variable == "density" == settings.solver.variable and (system.vacuum or not is_nonlocal(terms)):
        return 'The density nearly vanishes somewhere, which needs solver.variable = "sqrt-density"'
    if settings.average_atoms:
        return (
            "Thin, cold matter falls apart into atoms, which the average atom cannot describe; make it hotter or denser"
        )
    if not is_nonlocal(terms):
        odd = [name for name in (*settings.kinetic, *settings.functional.xc) if name not in KINETIC and name not in XC]
        return f"{' + '.join(odd)} may have no minimum in this system" if odd else ""
    place, hot = "in this vacuum" if system.vacuum else "near this density", any(settings.electron_temperatures)
    advice = f"{kinetic} has no minimum {place}; {recommendation(system.counts, system.vacuum, hot, kinetic)}"
    if strain_warnings(settings) and not hot:
        advice += '. If the cause is a wave vector at 2k_F, functional.kernel = "smooth" is enough'
    return advice


def choose_model(
    settings: Settings, system: System, numbers: Array, potentials: Potentials, terms_at: TermsAt, shape: Shape
) -> Model:
    grid, solver, temperature = settings.grid, settings.solver, settings.electron_temperatures[0]
    predictor = SOLVERS[solver.method].choose_predictor(solver.predictor)
    history = solver.history or (8 if math.prod(shape) < _LARGE_GRID else 6)
    electrons = given_of(settings, system, potentials).electrons
    variable = _choose_variable(settings, terms_at(temperature), system, electrons)
    options = Options(
        norm=solver.norm,
        tolerance=DEFAULT_TOLERANCE if solver.tolerance == "auto" else solver.tolerance,
        predictor=predictor,
        history=history,
        max_iterations=solver.max_iterations,
        omega=solver.omega,
        diagonal=solver.diagonal,
        filled=system.filled,
        like_uniform_gas=not system.vacuum,
        soft_long_waves=_softens_long_waves(settings, system, electrons),
        nonconvex=any(KINETIC[name].nonconvex for name in settings.kinetic if name in KINETIC),
    )
    model = Model(
        counts=system.counts,
        numbers=numbers,
        pseudopotentials=potentials,
        terms_at=terms_at,
        shape=shape,
        temperature=temperature,
        method=solver.method,
        options=options,
        variable=variable,
        may_take_root=solver.variable == "auto" and SOLVERS[solver.method].supports_root,
        vacuum=system.vacuum,
        structure_factor=choose_sums(settings, system),
        decomposition=grid.decomposition,
        transpose=grid.exchange,
        advice=_advice(settings, system, terms_at(temperature), variable),
    )
    _check_method(settings, model)
    return model
