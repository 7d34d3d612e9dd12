"""Chooses the valences and the kinetic functional, by fitting each choice to a few of the frames."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parmaze.errors import RunError
from parmaze.fitting.form import Forms
from parmaze.fitting.frames import by_elements, evenly, in_file_order
from parmaze.fitting.least_squares import Fitted, error_of, minimise
from parmaze.fitting.misfit import Misfit
from parmaze.fitting.problem import Problem
from parmaze.fitting.solves import FrameSolver
from parmaze.functionals.advice import candidates
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.input.settings import Settings
from parmaze.levels.force_error import TOLERATED, ForceErrorEstimate, probe_radius
from parmaze.numerics.arrays import Array
from parmaze.parallel.communicator import Communicator
from parmaze.setup.choose_functional import has_kernel
from parmaze.setup.choose_model import choose_terms
from parmaze.tasks.compare import with_kinetic
from parmaze.units import ANGSTROM, EV

# The functionals to try, those first that are quick and seldom collapse. None of them bears vacuum.
_USUAL = ("wt", "sm", "xwm", "perrot")
_BESIDE_VACUUM = "ext-wt"
# It bears vacuum too, but is slow, so it is kept for when no other serves.
_LAST_RESORT = "lkt"
# An error that is smaller by less than this fraction does not outweigh that order.
_TIE = 0.03
# The atoms, over all frames, by which the choices are judged.
_ATOMS = 120
# The wave number of a fit's grid, over the potentials' q_c. It leaves the pressure of silicon right to 0.02 GPa.
_GRID = 1.6
# Frames from a code with the singular kernel are fitted with it, if it leaves less than this part of the error.
_SINGULAR_KERNEL = 0.75


class Candidate(NamedTuple):
    """One choice of the functional and the valences, with its coefficients so far."""

    settings: Settings
    forms: Forms
    coefficients: Array
    error: float = math.inf
    failure: str | None = None

    @property
    def kinetic(self) -> str:
        return " + ".join(self.settings.kinetic)

    @property
    def valences(self) -> dict[str, float]:
        return {form.element: form.valence for form in self.forms.free}

    def __str__(self) -> str:
        return f"{self.kinetic}, with " + ", ".join(f"{name} of valence {z:g}" for name, z in self.valences.items())


def _fixed_wave_number(problem: Problem) -> float:
    """The wave number that a grid must reach for the potentials that are not fitted."""
    if not problem.fixed:
        return 0.0
    system = replace(problem.targets[0].geometry.system, counts=dict.fromkeys(problem.fixed, 1))
    settings = with_kinetic(problem.settings, "tfvw")
    terms = choose_terms(settings, system, problem.fixed)(settings.electron_temperatures[0])
    return ForceErrorEstimate(problem.fixed, terms, probe_radius(problem.radius), "exact").sufficient(2 * TOLERATED)


def _few_targets(problem: Problem) -> Misfit:
    groups = by_elements(problem.fitted)
    few = [evenly(group, math.ceil(_ATOMS / len(groups) / len(group[0].atoms))) for group in groups]
    numbers = {frame.number for frame in in_file_order(few)}
    return Misfit(
        [target for frame, target in zip(problem.fitted, problem.targets, strict=True) if frame.number in numbers]
    )


def _best_first(found: Sequence[Candidate]) -> Iterator[Candidate]:
    left = [candidate for candidate in found if candidate.failure is None]
    while left:
        least = min(candidate.error for candidate in left)
        yield left.pop(next(index for index, own in enumerate(left) if own.error <= (1 + _TIE) * least))


class Search:
    """Fits candidates to the problem's frames. Every method is collective. `tell` is given lines of progress."""

    def __init__(self, comm: Communicator, problem: Problem, asked: Sequence[str], tell: Callable[[str], None]) -> None:
        """`asked` are the functionals to choose from, if the user names some."""
        self._comm, self._problem, self._tell = comm, problem, tell
        self._few, self._fixed_wave_number = _few_targets(problem), comm.from_root(lambda: _fixed_wave_number(problem))
        settings, hot = problem.settings, problem.settings.electron_temperatures[0] > 0
        suited = candidates(problem.valences, problem.vacuum, hot, FunctionalInput(vars(settings.functional)))
        own = [name for name in (*_USUAL * (not problem.vacuum), _BESIDE_VACUUM) if name in suited]
        named = list(asked) or [" + ".join(settings.functional.kinetic or ())]
        self._names, self._spare = (named, []) if any(named) else (own, [_LAST_RESORT])
        self.tried: list[Candidate] = []
        """Every candidate so far, with its error on the few frames that the choice is made by."""

    def solver(self, candidate: Candidate) -> FrameSolver:
        wave_number = max(self._fixed_wave_number, *(_GRID * form.cutoff for form in candidate.forms.free))
        return FrameSolver(self._comm, candidate.settings, wave_number)

    def fitted(self, candidate: Candidate, misfit: Misfit, label: str | None = None) -> Candidate:
        """The candidate with its best coefficients, or with the reason why it has none. Steps with a label are told."""

        def on_step(error: float) -> None:
            if label:
                self._tell(f"{label}: weighted error {error / (EV / ANGSTROM):.3g} eV/Å")

        try:
            found: Fitted = minimise(self.solver(candidate), candidate.forms, misfit, candidate.coefficients, on_step)
        except RunError as error:
            return candidate._replace(failure=str(error).split(". ")[0])
        return candidate._replace(coefficients=found.coefficients, error=found.error)

    def _try(self, name: str, valences: Mapping[str, float]) -> Candidate:
        forms = self._problem.forms(valences)
        found = self.fitted(
            Candidate(with_kinetic(self._problem.settings, name), forms, np.zeros(forms.count)), self._few
        )
        self._tell(f"trying {found}: {found.failure or f'weighted error {found.error / (EV / ANGSTROM):.3g} eV/Å'}")
        self.tried.append(found)
        return found

    def _with_best_valences(self, name: str) -> Candidate:
        """The best candidate with this functional. The valences are chosen for one element at a time."""
        best = self._try(name, {element: choices[0] for element, choices in self._problem.valences.items()})
        for element, choices in self._problem.valences.items():
            others = [self._try(name, best.valences | {element: valence}) for valence in choices[1:]]
            best = next(_best_first([best, *others]), best)
        return best

    def ranked(self) -> Iterator[Candidate]:
        """The best comes first. The last resort is tried only if it is asked for."""
        found: list[Candidate] = []
        for name in self._names:
            sound = next(_best_first(found), None)
            found.append(self._try(name, sound.valences) if sound else self._with_best_valences(name))
        yield from _best_first(found)
        for name in self._spare:
            yield from _best_first([self._with_best_valences(name)])

    def with_best_kernel(self, candidate: Candidate, misfit: Misfit) -> Candidate:
        """Frames that an orbital-free code has labelled may hold the singular kernel's own marks."""
        if "functional.kernel" in candidate.settings.given or not has_kernel(candidate.settings):
            return candidate
        functional = replace(candidate.settings.functional, kernel="published")
        other = candidate._replace(settings=replace(candidate.settings, functional=functional))
        try:
            error = error_of(self.solver(other), other.forms, misfit, other.coefficients)
        except RunError:
            return candidate
        if error < _SINGULAR_KERNEL * candidate.error:
            other = self.fitted(other, misfit, "with the published kernel")
        return other if other.error < candidate.error else candidate
