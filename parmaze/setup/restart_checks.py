"""Whether a run can be resumed with this input, and which atoms it goes on with.

Whatever would alter the physics of the steps already made may not change between the jobs of one run. The atoms are the
input's if those are still the same, and otherwise the checkpoint's.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import astuple, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import atomic_masses

from parmaze.errors import InputError
from parmaze.input.parse import LENGTHS, parse_settings
from parmaze.input.schema import Dynamics, Group, SystemSettings
from parmaze.input.settings import Settings
from parmaze.io.checkpoint import CURRENT, PREVIOUS, Checkpoint, Damaged, read_atoms, read_checkpoint
from parmaze.io.folder import FINAL, TRAJECTORY
from parmaze.io.frames import Frames
from parmaze.io.structures.read import load_atoms
from parmaze.numerics.arrays import Array
from parmaze.setup.external import KEY as EXTERNAL
from parmaze.setup.geometry import filled_fraction
from parmaze.setup.system import Supercell, fingerprint_weights
from parmaze.solvers.catalogue import SOLVERS
from parmaze.solvers.model import Model
from parmaze.units import ANGSTROM
from parmaze.version import VERSION


def same(old: Any, new: Any) -> bool:
    """Whether two values are equal, up to the round-off of saving numbers as text."""
    if isinstance(old, list | np.ndarray):
        return np.shape(old) == np.shape(new) and np.allclose(old, new, rtol=1e-10, atol=1e-7)
    if isinstance(old, Path) and isinstance(new, Path):  # A run's folders may have moved.
        return old.name == new.name
    if isinstance(old, tuple) and isinstance(new, tuple):
        return len(old) == len(new) and all(map(same, old, new))
    return bool(
        np.isclose(old, new, rtol=1e-12, atol=0) if isinstance(old, float) and isinstance(new, float) else old == new
    )


def stored_settings(checkpoint: Checkpoint) -> Settings:
    return parse_settings(checkpoint.header["input"], Path())


def refusal(checkpoint: Checkpoint, change: str) -> InputError:
    return InputError(
        f"cannot resume {checkpoint.path.parent}: {change}. Undo that, or start a new run from its final.xyz"
    )


def described(label: str, key: str, old: Any, new: Any) -> str:
    """How one key differs between the old and the new section, in words."""
    kind = next(f.metadata["kind"] for f in fields(new) if f.name == key)
    before, now = ("not set" if value is None else kind.show(value) for value in (getattr(old, key), getattr(new, key)))
    return f"{label}.{key} was {before}, and is now {now}"


def potential_fingerprints(model: Model) -> dict[str, list[float]]:
    prints = {
        f"pseudopotentials.{name}": list(map(float, p.fingerprint())) for name, p in model.pseudopotentials.items()
    }
    return prints | ({EXTERNAL: model.external.fingerprint} if model.external else {})


def _of_stages(old: Settings, new: Settings, header: dict[str, Any]) -> Iterator[str]:
    """The changes to stages that have begun. The last of them may get another length, unless it has a ramp.

    A key that was "auto" may be given, and holds from now on.
    """
    start, step = 0, header["step"]
    made = [stage["steps"] for stage in (header["course"]["timetable"] or {}).get("stages", ())]
    for number, before in enumerate(old.schedule):
        if number and start >= step:
            return
        if number >= len(new.schedule):
            yield f"{old.labels[number]} has run, and is now missing"
            return
        now, label, end = new.schedule[number], new.labels[number], start + (made[number] if made else before.steps)
        for key in (f.name for f in fields(Dynamics) if f.name not in LENGTHS):
            if getattr(before, key) != "auto" and not same(getattr(before, key), getattr(now, key)):
                yield described(label, key, before, now)
        ramps = old.has_ramp(number)
        key = "duration" if before.duration or now.duration else "steps"
        if not same(getattr(before, key), getattr(now, key)) and (end < step or ramps):
            yield described(label, key, before, now) + (", which would bend its ramp" if ramps else "")
        done = min(step, end) - start
        if not now.duration and now.steps < done:
            yield f"{label}.steps is {now.steps}, and the run has reached step {done}{' of it' if start else ''}"
        start = end


def _changes(new: Settings, model: Model, checkpoint: Checkpoint) -> Iterator[str]:
    old, header = stored_settings(checkpoint), checkpoint.header
    for name, values in potential_fingerprints(model).items():
        if not same(header["fingerprints"].get(name, []), values):
            yield f"{name} is not the potential that it was"
    if EXTERNAL in header["fingerprints"] and not model.external:
        yield f"{EXTERNAL} was given, and is now missing"
    for element in new.average_atoms:
        if element in old.pseudopotentials and not same(
            old.pseudopotentials[element].radius, new.pseudopotentials[element].radius
        ):
            yield described(
                f"pseudopotentials.{element}", "radius", old.pseudopotentials[element], new.pseudopotentials[element]
            )
    if old.accuracy != new.accuracy:
        yield described("accuracy", "level", old.accuracy, new.accuracy)
    for name, group in old.groups.items():
        if not same(astuple(group), astuple(new.groups.get(name, Group()))):
            yield f"groups.{name} is not what it was"
    if old.level_chooses_grid != new.level_chooses_grid or not (
        new.level_chooses_grid or list(model.shape) == header.get("first_shape", header["shape"])
    ):
        yield described("grid", "cutoff" if new.grid.shape is None else "shape", old.grid, new.grid)
    if old.kinetic != new.kinetic:
        yield described("functional", "kinetic", old.functional, new.functional)
    fixed = [("functional", f.name) for f in fields(new.functional) if f.name != "kinetic"]
    if model.structure_factor != header["structure_factor"]:
        fixed.append(("grid", "structure_factor"))
    if SOLVERS[old.solver.method].shadow_energy or SOLVERS[new.solver.method].shadow_energy:
        fixed.append(("solver", "method"))
    for section, key in fixed:
        if not same(getattr(getattr(old, section), key), getattr(getattr(new, section), key)):
            yield described(section, key, getattr(old, section), getattr(new, section))
    yield from _of_stages(old, new, header)


def check_resumable(settings: Settings, model: Model, checkpoint: Checkpoint) -> None:
    for change in _changes(settings, model, checkpoint):
        raise refusal(checkpoint, change)


class Start(NamedTuple):
    """The atoms that a run began with, the fraction of the cell that they fill, and the warnings about them."""

    supercell: Supercell
    filled: float
    fingerprint: list[float]
    warnings: list[str]


def newest_checkpoint(folder: Path) -> Checkpoint | None:
    for name in (CURRENT, PREVIOUS):
        with suppress(Damaged):
            return read_checkpoint(folder / name)
    return None


def _recovered(checkpoint: Checkpoint, arrays: dict[str, Array], fresh: Start | None) -> tuple[Array, Array]:
    """The masses and the free coordinates of a run of format 1, whose checkpoint holds neither.

    They are looked for in the input and the folder's other files. The stored fingerprint tells the right ones.
    """
    folder, numbers = checkpoint.path.parent, arrays["ions/numbers"]
    masses, frees = [atomic_masses[numbers]], [np.ones((len(numbers), 3), bool), arrays["ions/velocities"] != 0]
    others = [fresh.supercell.whole()] if fresh else []
    with suppress(InputError):
        others.append(load_atoms(SystemSettings(structure=folder / FINAL), ()))
    with suppress(InputError):
        masses.append(Frames(folder / TRAJECTORY).masses)
    masses, frees = (
        masses + [atoms.get_masses() for atoms in others],
        frees + [atoms.arrays["free"] for atoms in others],
    )
    weights, sums = (
        fingerprint_weights(0, len(numbers)),
        np.reshape(checkpoint.header["fingerprints"]["system"][10:], (3, 11)),
    )
    found = [
        next((values for values in candidates if len(values) == len(numbers) and same(weights @ values, wanted)), None)
        for candidates, wanted in ((masses, sums[:, 7]), (frees, sums[:, 8:]))
    ]
    if found[0] is None or found[1] is None:
        raise refusal(checkpoint, "its masses or fixed atoms are in no file here, so it needs its own system.structure")
    return found[0], found[1]


def _from_checkpoint(settings: Settings, checkpoint: Checkpoint, fresh: Start | None, warnings: list[str]) -> Start:
    header, arrays = checkpoint.header, read_atoms(checkpoint, slice(None))
    fingerprint = header["fingerprints"]["system"]
    masses, free = (
        (arrays["ions/masses"], arrays["ions/free"] > 0)
        if checkpoint.version > 1
        else _recovered(checkpoint, arrays, fresh)
    )
    cell = checkpoint.common["ions/cell"] / ANGSTROM
    atoms = Atoms(
        numbers=arrays["ions/numbers"],
        positions=arrays["ions/positions"] / ANGSTROM,
        cell=cell,
        pbc=True,
        masses=masses,
    )
    atoms.set_cell(np.reshape(fingerprint[1:10], (3, 3)), scale_atoms=True)
    atoms.arrays["free"] = free
    for element in sorted(atoms.symbols.species() - set(settings.pseudopotentials)):
        raise refusal(checkpoint, f"it has {element}, but [pseudopotentials] has no entry for it")
    for name in sorted(settings.groups.keys() - stored_settings(checkpoint).groups.keys()):
        warnings = [
            *warnings,
            f"groups.{name} is taken from the atoms of step {header['step']}, since the first are gone",
        ]
    return Start(Supercell(atoms), header.get("filled") or filled_fraction(atoms), fingerprint, warnings)


def _as_in_the_file(supercell: Supercell) -> list[float]:
    """The fingerprint without the move to the cell's corner, which runs of parmaze 0.1 did not make."""
    atoms = supercell.atoms.copy()
    atoms.positions += atoms.info["parmaze_origin"]
    return Supercell(atoms, supercell.repeat).fingerprint()


def first_version(header: dict[str, Any]) -> str:
    """The version of parmaze that began the run with this checkpoint's header, which is empty for a new run."""
    return str(header.get("first_version") or header.get("parmaze", VERSION))


def _may_have_been_misread(checkpoint: Checkpoint, fresh: Start) -> bool:
    """Whether an earlier reader can be why the structure file now gives other atoms than the run began with.

    Format 1's readers took some files wrongly in several ways. Those before parmaze 0.3 ignored some declared units,
    which changes the cell, or else the velocities alone.
    """
    if checkpoint.version == 1:
        return True
    old, new = np.array(checkpoint.header["fingerprints"]["system"]), np.array(fresh.fingerprint)
    old_sums, new_sums = old[10:].reshape(3, 11), new[10:].reshape(3, 11)
    same_atoms, same_places = same(old_sums[:, 6:], new_sums[:, 6:]), same(old_sums[:, :3], new_sums[:, :3])
    early = first_version(checkpoint.header).startswith(("0.1.", "0.2."))
    return early and same_atoms and (same_places or not same(old[1:10], new[1:10]))


def start_of(settings: Settings, checkpoint: Checkpoint | None, load: Callable[[], Start]) -> Start:
    """The atoms of a new or a resumed run. `load` reads those of the input. It runs on the root rank alone."""
    if checkpoint is None:
        return load()
    fresh = None
    with suppress(InputError):
        fresh = load()
    stored = checkpoint.header["fingerprints"]["system"]
    if fresh is not None and (same(stored, fresh.fingerprint) or same(stored, _as_in_the_file(fresh.supercell))):
        return fresh._replace(fingerprint=stored, warnings=[])
    old, new = (replace(given.system, external_potential=None) for given in (stored_settings(checkpoint), settings))
    keys = [
        f.name for f in fields(new) if f.name != "structure" and not same(getattr(old, f.name), getattr(new, f.name))
    ]
    if keys and new != SystemSettings():
        raise refusal(checkpoint, described("system", keys[-1], old, new))
    if fresh is None or new.composition:  # Another processor may round a mixture's random positions differently.
        return _from_checkpoint(settings, checkpoint, None, [])
    # A final.xyz changes whenever its run goes on.
    as_before = old.structure is not None and new.structure is not None and old.structure.name == new.structure.name
    if new.structure is not None and new.structure.resolve() == (checkpoint.path.parent / FINAL).resolve():
        return _from_checkpoint(settings, checkpoint, fresh, [])
    is_final = as_before and old.structure.parts[-2:] == (new.structure.parent.name, FINAL)  # type: ignore[union-attr]
    if is_final or (as_before and _may_have_been_misread(checkpoint, fresh)):
        warning = f"{new.structure} does not hold the atoms that this run began with; it goes on with the checkpoint's"
        return _from_checkpoint(settings, checkpoint, fresh, [warning])
    raise refusal(checkpoint, "system.structure does not hold the atoms that it did")
