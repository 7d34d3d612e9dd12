"""Finds faults in the frames' labels, from the errors that a fit leaves in them."""

from collections.abc import Iterator

import numpy as np

from parmaze.analysis.comparison import energy_errors, suspect_labels
from parmaze.fitting.misfit import ENERGY_LENGTH
from parmaze.fitting.scores import Scores
from parmaze.units import ANGSTROM

# A frame stands out if its force error is this many times the median,
_OUTLYING = 4.0
# and this fraction of the RMS force in all frames.
_LARGE = 0.5
# In eV per atom. A smaller error of the energies may be that of the k-points.
_LEAST_ENERGY = 0.015
_NAMED = 5
# Forces whose correlation with the start's is below this point the wrong way.
_REVERSED = -0.5


def _frames(numbers: list[int]) -> str:
    return f"frame{'s' * (len(numbers) > 1)} {', '.join(map(str, sorted(numbers[:_NAMED])))}"


def _are_reversed(scores: Scores) -> bool:
    """A fit can bend a potential until it follows forces of the wrong sign, so they are set beside the start's."""
    if isinstance(scores.before, str):
        return False
    theirs, ours = (np.concatenate([own.forces for own in side]) for side in (scores.frames, scores.before))
    return bool(np.vdot(theirs, ours) < _REVERSED * np.linalg.norm(theirs) * np.linalg.norm(ours))


def label_faults(scores: Scores, radius: float) -> Iterator[str]:
    """Warnings of labels that cannot all be right. `radius` is the Wigner-Seitz radius.

    Forces that are off by f make energies that are off by a part of f times that radius at most, also if the errors of
    all atoms add up.
    """
    frames, results = scores.frames, scores.after
    yield from suspect_labels(frames, scores.before if _are_reversed(scores) else results)
    errors = np.array([np.sqrt(np.mean((r.forces - f.forces) ** 2)) for f, r in zip(frames, results, strict=True)])
    force = np.sqrt(np.mean(np.concatenate([result.forces for result in results]) ** 2))
    limit = max(_OUTLYING * float(np.median(errors)), _LARGE * force)
    if odd := [frame.number for frame, error in zip(frames, errors, strict=True) if error > limit]:
        yield (
            f"the forces of {_frames(odd)} are off by {errors.max():.2g} eV/Å, and most by {np.median(errors):.2g}, "
            "which spoils the fit; check that calculation and the order of its atoms, or leave it out"
        )
    by_frame = energy_errors(frames, results)
    error = float(np.sqrt(np.mean(np.square(list(by_frame.values()) or [0.0]))))
    if error > max(_LEAST_ENERGY, ENERGY_LENGTH * radius / ANGSTROM * float(np.sqrt(np.mean(errors**2)))):
        worst = [number for number, own in by_frame.items() if abs(own) > error]
        yield (
            f"the frames' energies do not follow their forces: they are off by {1e3 * error:.0f} meV per atom, most "
            f"in {_frames(worst or list(by_frame))}. Check their unit, and that all come from the same settings. "
            "If they are right, the functional cannot describe all these frames together"
        )


def likely_causes(scores: Scores) -> Iterator[str]:
    """The likely causes of a poor fit, which may have bent the potential so far that `label_faults` finds none."""
    yield from suspect_labels(scores.frames, scores.before)
    if still := sum(int(np.sum(~frame.forces.any(axis=1))) for frame in scores.frames if frame.forces.any()):
        yield f"{still} atoms have a force of exactly zero. If they were fixed, the frames lack their true forces"
