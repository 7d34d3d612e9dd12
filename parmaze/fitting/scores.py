"""A fit's results on converged grids, with the potentials that it began and ended with."""

from typing import Any, NamedTuple

import numpy as np

from parmaze.analysis.comparison import Result, errors_of
from parmaze.errors import RunError
from parmaze.fitting.files import as_written
from parmaze.fitting.finish import Outcome
from parmaze.fitting.frames import Frames
from parmaze.fitting.problem import Problem
from parmaze.input.settings import Settings
from parmaze.parallel.communicator import Communicator
from parmaze.potentials.pseudopotential import Potentials
from parmaze.tasks.compare import Comparison, all_results


class Scores(NamedTuple):
    """Some frames, and their results with the potentials that the fit began and ended with."""

    frames: Frames
    before: list[Result] | str
    after: list[Result]

    def relative_error(self, element: str) -> tuple[float, float] | None:
        """The RMS force error on this element's atoms, in eV/Å and over their RMS force, if they feel any."""
        rows = [frame.atoms.symbols == element for frame in self.frames]
        pairs = [(f.forces[own], r.forces[own]) for f, r, own in zip(self.frames, self.after, rows, strict=True)]
        theirs, ours = np.concatenate(pairs, axis=1) if pairs else np.zeros((2, 0))
        if not theirs.any():
            return None
        error = float(np.sqrt(np.mean((ours - theirs) ** 2)))
        return error, error / float(np.sqrt(np.mean(theirs**2)))

    def as_json(self) -> dict[str, Any] | None:
        if not self.frames:
            return None
        force = float(np.sqrt(np.mean(np.concatenate([frame.forces for frame in self.frames]) ** 2)))
        errors = {name: errors_of(self.frames, getattr(self, name), force) for name in ("before", "after")}
        return {"frames": [frame.number for frame in self.frames], "force_rms_eV_per_A": force, **errors}


def _results(comm: Communicator, settings: Settings, potentials: Potentials, frames: Frames) -> list[Result] | str:
    if not frames:
        return []
    work, name = Comparison(settings, potentials), " + ".join(settings.kinetic)
    _, tasks = comm.from_root(lambda: work.prepare(frames, []))
    return all_results(comm, work, [name], tasks, lambda name: None)[name]


def score(comm: Communicator, problem: Problem, outcome: Outcome, frames: Frames) -> Scores:
    """Collective."""
    candidate = outcome.candidate
    first = {**candidate.forms.potentials(0 * candidate.coefficients), **problem.starts}
    before, after = (_results(comm, candidate.settings, own, frames) for own in (first, as_written(candidate)))
    if isinstance(after, str):
        raise RunError(f'with the fitted potential, {candidate.kinetic} {after}; use functional.kinetic = "ext-wt"')
    return Scores(frames, before, after)
