"""What a fit is given, read and checked: the frames, the elements to fit, and the potentials that they start from."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase.data import atomic_numbers

from parmaze.errors import InputError
from parmaze.fitting.form import Forms, PotentialForm, atom_size
from parmaze.fitting.frames import Frames, check_forces, split, unlike, useful
from parmaze.fitting.misfit import Target, target_of
from parmaze.fitting.solves import geometry_of
from parmaze.input.schema import PseudopotentialEntry
from parmaze.input.settings import Settings
from parmaze.io.labels import Keys
from parmaze.io.reference_frames import Reference, read_reference
from parmaze.potentials.pseudopotential import Pseudopotential
from parmaze.potentials.read import read_pseudopotential
from parmaze.setup.choose_functional import uses_gga
from parmaze.tasks.compare import converged
from parmaze.units import AMU, KG_PER_M3

# The numbers of electrons that make a closed core.
_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
_FULL_D_SHELLS = (28, 46, 78)
# An open d or f shell has no clear border to the valence electrons.
_UNCLEAR_VALENCES = (1.0, 2.0, 3.0)
# A known density may lie beyond those of the frames by this factor.
_FARTHEST = 1.4


class Request(NamedTuple):
    """The command's options."""

    frames: Sequence[Path]
    test: Path | None = None
    kinetic: Sequence[str] = ()
    format: str | None = None
    every: int = 1
    output: Path | None = None
    keys: Keys = Keys()
    overwrite: bool = False


@dataclass(frozen=True)
class Problem:
    """`settings` have an entry for every element, and a tight solver."""

    settings: Settings
    reference: Reference
    fitted: Frames
    held_back: Frames
    targets: list[Target]
    """One for each fitted frame."""
    valences: dict[str, tuple[float, ...]]
    """The valences to choose from, for each element to be fitted."""
    starts: dict[str, Pseudopotential]
    fixed: dict[str, Pseudopotential]
    warnings: list[str]

    @property
    def radius(self) -> float:
        """The least Wigner-Seitz radius."""
        return min(target.geometry.system.radius for target in self.targets)

    @property
    def vacuum(self) -> bool:
        return any(target.geometry.system.vacuum for target in self.targets)

    def forms(self, valences: Mapping[str, float]) -> Forms:
        free = [
            PotentialForm(name, valence, atom_size(name, self.radius), self.starts.get(name))
            for name, valence in valences.items()
        ]
        return Forms(free, self.fixed)


def usual_valences(element: str) -> tuple[float, ...]:
    """The number of s and p electrons in the outermost shell, or several numbers if a d or f shell is open."""
    number = atomic_numbers[element]
    core = max(closed for closed in (*_NOBLE_GASES, *_FULL_D_SHELLS) if closed < number)
    is_open = core >= 18 and (number - core > 2 if core in _NOBLE_GASES else number - core == 1)
    return _UNCLEAR_VALENCES if is_open else (float(number - core),)


def _elements_to_fit(settings: Settings, present: set[str]) -> list[str]:
    named = {"fit.elements": settings.fit.elements or (), "fit.valence": dict(settings.fit.valence or ())}
    elements = sorted(present - set(settings.pseudopotentials) | set(named["fit.elements"]))
    for key, names in named.items():
        for name in sorted(set(names) - present):
            raise InputError(f"{key} names {name}, and no frame has that element")
    for name in sorted(set(named["fit.valence"]) & set(settings.pseudopotentials)):
        raise InputError(f"fit.valence names {name}, which has the valence of its potential; remove one of the two")
    if not elements:
        raise InputError(
            f"the input gives a potential for every element of the frames, so there is nothing to fit. Remove one from "
            f'[pseudopotentials], or start from it with fit.elements = "{min(present)}"'
        )
    return elements


def _check_settings(settings: Settings) -> None:
    if settings.average_atoms:
        raise InputError(f"pseudopotentials.{settings.average_atoms[0]}: a fit cannot use average atoms")
    for key in ("fit.temperature", "fit.pressure"):
        if key in settings.given and settings.fit.density is None:
            raise InputError(f"{key} is that at which the density is known, so it needs fit.density")


def _elements_of(frames: Frames) -> set[str]:
    return {name for frame in frames for name in frame.atoms.symbols.species()}


def _warnings(reference: Reference, test: Reference | None, starts: Mapping[str, Pseudopotential]) -> Iterator[str]:
    yield from reference.warnings
    yield from test.warnings if test else ()
    for name in (name for name, potential in starts.items() if potential.core):
        yield f"the fitted potential of {name} has no core density, though the one that it starts from has"


def _read_files(settings: Settings, request: Request) -> Reference:
    """The frames are numbered on from file to file."""
    frames: Frames = []
    parts = [read_reference(path, settings, request.format, request.keys, request.every) for path in request.frames]
    for part in parts:
        before = frames[-1].number if frames else 0
        frames += [frame._replace(number=before + frame.number) for frame in part.frames]
    keys = {name: list(dict.fromkeys(key for part in parts for key in part.keys[name])) for name in parts[0].keys}
    left_out = sum((Counter(part.left_out) for part in parts), Counter[str]())
    return Reference(frames, keys, dict(left_out), [text for part in parts for text in part.warnings])


def _check_density(settings: Settings, targets: Sequence[Target]) -> None:
    if settings.fit.density is None:
        return
    systems = [target.geometry.system for target in targets if not target.geometry.system.vacuum]
    if not systems:
        raise InputError("fit.density needs a frame without vacuum")
    densities = np.array([system.mass * AMU / system.volume for system in systems])
    if not densities.min() / _FARTHEST < settings.fit.density < densities.max() * _FARTHEST:
        given, mean = (density / (1e3 * KG_PER_M3) for density in (settings.fit.density, densities.mean()))
        raise InputError(
            f"fit.density is {given:.4g} g/cm³, and the frames have about {mean:.3g}; check its unit, or add frames "
            "near that density"
        )


def read_problem(settings: Settings, request: Request) -> Problem:
    """It reads files, and so runs on one rank."""
    _check_settings(settings)
    reference = _read_files(settings, request)
    test = request.test and read_reference(request.test, settings, request.format, request.keys, 1)
    present, tested = _elements_of(reference.frames), _elements_of(test.frames if test else [])
    given = {
        name: read_pseudopotential(name, entry, uses_gga(settings))
        for name, entry in settings.pseudopotentials.items()
        if name in present | tested
    }
    for name in sorted(tested - present - set(given)):
        raise InputError(f"{request.test} has {name}, which is neither in the other frames nor in [pseudopotentials]")
    elements = _elements_to_fit(settings, present)
    frames = useful(reference.frames, elements)
    fitted, held_back = (unlike(frames, test.frames), test.frames) if test else split(frames)
    if not fitted:
        raise InputError(f"every frame is in {request.test} too, so none is left to fit")
    check_forces(fitted, elements)

    starts = {name: given[name] for name in elements if name in given}
    chosen = dict(settings.fit.valence or ()) | {name: start.valence for name, start in starts.items()}
    entries = settings.pseudopotentials | dict.fromkeys(elements, PseudopotentialEntry())
    smooth = replace(settings.functional, kernel=settings.functional.kernel or "smooth")
    settings = replace(converged(settings), pseudopotentials=entries, functional=smooth)
    for frame in held_back:
        geometry_of(settings, frame.atoms, f"frame {frame.number}{f' of {request.test}' if test else ''}")
    targets = [target_of(frame, geometry_of(settings, frame.atoms, f"frame {frame.number}")) for frame in fitted]
    _check_density(settings, targets)
    return Problem(
        settings,
        reference,
        fitted,
        held_back,
        targets,
        {name: (chosen[name],) if name in chosen else usual_valences(name) for name in elements},
        starts,
        {name: potential for name, potential in given.items() if name not in elements},
        list(_warnings(reference, test or None, starts)),
    )
