"""Takes a candidate through all the frames, a known density and a trial run, until one of them is stable."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms

from parmaze.errors import RunError
from parmaze.fitting.misfit import Misfit, Target
from parmaze.fitting.problem import Problem
from parmaze.fitting.search import Candidate, Search
from parmaze.fitting.solves import geometry_of
from parmaze.fitting.trial import Trial, is_crystal, start_like, trial_run
from parmaze.io.structures.mixture import scale_to_density
from parmaze.parallel.communicator import Communicator
from parmaze.units import EV, GPA, KELVIN

# No trial run is colder.
_COLDEST = 100 * KELVIN
# A known density is usually met by the second run.
_MOST_RUNS = 4
# In k_B T per atom. Freezing releases about 1.2, so matter that loses more has found a state that no frame has.
_DEEPEST_FALL = 2.5


class Outcome(NamedTuple):
    """A finished candidate."""

    candidate: Candidate
    temperatures: list[float]
    """The k_B T of each fitted frame."""
    trial: Trial
    at_density: Trial | None
    """The last run at the known density, if one is given."""
    changed_phase: bool = False
    """Whether the matter froze or melted at that density."""


class _Finisher:
    """Fits one candidate to all frames, and tries it in runs. Every method is collective."""

    def __init__(self, comm: Communicator, problem: Problem, search: Search, tell: Callable[[str], None]) -> None:
        self._comm, self._problem, self._search, self._tell = comm, problem, search, tell

    def _atoms(self, temperatures: Sequence[float], near: float) -> Atoms:
        """The atoms of the frame that is nearest to this temperature, among the dense ones with the most elements."""
        systems = [target.geometry.system for target in self._problem.targets]
        order = [(s.vacuum, -len(s.counts), abs(t - near)) for s, t in zip(systems, temperatures, strict=True)]
        return self._problem.fitted[order.index(min(order))].atoms.copy()

    def _run(self, candidate: Candidate, atoms: Atoms, temperature: float, from_frame: bool) -> Trial:
        potentials, temperature = candidate.forms.potentials(candidate.coefficients), max(temperature, _COLDEST)
        trial = self._comm.from_root(lambda: trial_run(candidate.settings, potentials, atoms, temperature))
        if from_frame and trial.fall > _DEEPEST_FALL * temperature:
            fall = f"the energy fell by {trial.fall / EV:.2g} eV per atom, to a state that no frame has"
            trial = trial._replace(failure=fall)
        outcome = trial.failure or f"stable for {trial.picoseconds:.2g} ps, at {trial.pressure / GPA:.3g} GPa"
        self._tell(f"a run at {temperature / KELVIN:.0f} K: {outcome}")
        return trial

    def _at_known_density(self, candidate: Candidate, temperatures: Sequence[float]) -> tuple[Candidate, Trial, bool]:
        """A run's last frame stands for all of it. Its pressure is made to change by as much as the run's mean must.

        Returns the candidate, its last run, and whether the matter has changed its phase.
        """
        problem, known = self._problem, self._problem.settings.fit
        temperature = known.temperature or float(np.mean(temperatures))
        scale_to_density(atoms := self._atoms(temperatures, temperature), known.density or 0.0)
        first = atoms = start_like(atoms)
        for runs in range(1, _MOST_RUNS + 1):
            trial = self._run(candidate, atoms, temperature, from_frame=False)
            excess = trial.pressure - known.pressure
            if trial.atoms is None or trial.failure or trial.miss(known.pressure) < 1 or runs == _MOST_RUNS:
                break
            last = geometry_of(problem.settings, atoms := trial.atoms, "at fit.density")
            (values,) = self._search.solver(candidate).values(
                [last], candidate.forms.potentials(candidate.coefficients)
            )
            target = Target(last, pressure=-float(values.stress[:3].mean()) - excess)
            candidate = self._search.fitted(candidate, Misfit([*problem.targets, target]), "with the known density")
        return candidate, trial, trial.atoms is not None and is_crystal(trial.atoms) != is_crystal(first)

    def outcome(self, candidate: Candidate) -> Outcome:
        """It raises a RunError if the functional has no minimum in some frame."""
        problem, search, misfit = self._problem, self._search, Misfit(self._problem.targets)
        candidate = search.fitted(candidate, misfit, f"fitting {candidate.kinetic} to all frames")
        if candidate.failure:
            raise RunError(candidate.failure)
        candidate, at_density, changed_phase = search.with_best_kernel(candidate, misfit), None, False
        potentials = candidate.forms.potentials(candidate.coefficients)
        temperatures = search.solver(candidate).temperatures(misfit.frames, potentials)
        if problem.settings.fit.density:
            candidate, at_density, changed_phase = self._at_known_density(candidate, temperatures)
        if at_density and at_density.failure:
            return Outcome(candidate, temperatures, at_density, at_density)
        trial = self._run(candidate, self._atoms(temperatures, max(temperatures)), max(temperatures), from_frame=True)
        return Outcome(candidate, temperatures, trial, at_density, changed_phase)


def best_stable(
    comm: Communicator, problem: Problem, search: Search, tell: Callable[[str], None]
) -> tuple[Outcome, dict[str, str]]:
    """The best candidate that is stable, or else the best. Also why each better one was passed over. Collective."""
    finisher, unstable, reasons = _Finisher(comm, problem, search, tell), list[Outcome](), dict[str, str]()
    for candidate in search.ranked():
        try:
            outcome = finisher.outcome(candidate)
        except RunError as error:
            reasons[candidate.kinetic] = str(error).split(". ")[0]
            continue
        if outcome.trial.failure is None:
            return outcome, reasons
        reasons[candidate.kinetic] = f"in a run at {outcome.trial.temperature / KELVIN:.0f} K, {outcome.trial.failure}"
        unstable.append(outcome)
    if unstable:
        return unstable[0], reasons
    failures = {candidate.kinetic: candidate.failure for candidate in search.tried} | reasons
    raise RunError(
        f"no potential could be fitted, with {', '.join(failures)}: {list(failures.values())[-1]}. "
        'Check the frames for atoms that nearly meet, or use functional.kinetic = "ext-wt", which cannot collapse'
    )
