"""Which of a file's frames are fitted, which are held back, and whether they are enough."""

from collections.abc import Collection, Sequence

import numpy as np

from parmaze.errors import InputError
from parmaze.io.reference_frames import ReferenceFrame

Frames = list[ReferenceFrame]

# More frames than this do not improve a dozen numbers.
_MOST_FRAMES = 40
# One frame in so many is held back.
_HELD_BACK = 4
# Two frames whose forces have this correlation are as good as one.
_ALIKE = 0.9
# In eV/Å. A smaller force is that of a perfect crystal, and says nothing of the potential.
_LEAST_FORCE = 0.005
# The atoms of one element that a fit needs. That is 15 components of forces for each coefficient, and leaves other
# frames a 7% larger error.
_LEAST_ATOMS = 54


def _are_alike(first: ReferenceFrame, second: ReferenceFrame) -> bool:
    if not np.array_equal(first.atoms.numbers, second.atoms.numbers):
        return False
    sizes = np.linalg.norm(first.forces) * np.linalg.norm(second.forces)
    same_cell = np.allclose(first.atoms.cell.array, second.atoms.cell.array, atol=0.01)
    return bool(same_cell and np.vdot(first.forces, second.forces) > _ALIKE * sizes)


def unlike(frames: Frames, others: Frames) -> Frames:
    return [frame for frame in frames if not any(_are_alike(frame, other) for other in others)]


def evenly(frames: Frames, count: int) -> Frames:
    """So many of the frames, from the middles of equal parts, or all of them if there are no more."""
    count = min(count, len(frames))
    return [frames[(2 * index + 1) * len(frames) // (2 * count)] for index in range(count)]


def by_elements(frames: Frames) -> list[Frames]:
    """The frames in groups that have the same elements. Each group is sampled, so that no rare element is lost."""
    groups: dict[frozenset[str], Frames] = {}
    for frame in frames:
        groups.setdefault(frozenset(frame.atoms.symbols), []).append(frame)
    return list(groups.values())


def in_file_order(groups: Sequence[Frames]) -> Frames:
    return sorted((frame for group in groups for frame in group), key=lambda frame: frame.number)


def useful(frames: Frames, elements: Collection[str]) -> Frames:
    """Of the frames that have any of these elements, a few dozen that differ."""
    groups = by_elements([frame for frame in frames if set(elements) & set(frame.atoms.symbols)])
    distinct: list[Frames] = [[] for _ in groups]
    for group, kept in zip(groups, distinct, strict=True):
        for frame in evenly(group, max(_MOST_FRAMES // len(groups), _HELD_BACK)):
            kept += unlike([frame], kept)
    return in_file_order(distinct)


def split(frames: Frames) -> tuple[Frames, Frames]:
    """The frames to fit, and those to hold back. Those with the weakest and the strongest forces are fitted."""
    groups = [sorted(group, key=lambda frame: float(np.mean(frame.forces**2))) for group in by_elements(frames)]
    held_back = in_file_order([evenly(group[1:-1] or group[:-1], (len(group) + 2) // _HELD_BACK) for group in groups])
    numbers = {frame.number for frame in held_back}
    return [frame for frame in frames if frame.number not in numbers], held_back


def _atoms_with_forces(frames: Frames, element: str) -> int:
    forces = np.concatenate([frame.forces[frame.atoms.symbols == element] for frame in frames])
    return int(np.sum(np.abs(forces).max(axis=1) > _LEAST_FORCE))


def check_forces(frames: Frames, elements: Collection[str]) -> None:
    for element in (element for element in elements if not _atoms_with_forces(frames, element)):
        raise InputError(
            f"no atom of {element} in the frames feels a force, so there is nothing to fit; "
            "use frames of a liquid, or of a warm crystal"
        )


def shortage(fitted: Frames, held_back: Frames, element: str) -> str | None:
    """Why the frames are too few for this element, if they are."""
    if (atoms := _atoms_with_forces(fitted, element)) < _LEAST_ATOMS:
        return f"there are too few frames: the fit has forces on {atoms} of its atoms, and needs {_LEAST_ATOMS}"
    if not any(element in frame.atoms.symbols for frame in held_back):
        return "there are too few frames to hold one back, so its true error is not known"
    return None
