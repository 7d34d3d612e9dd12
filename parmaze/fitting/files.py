"""The files that a fit writes: a UPF file for each element, and the sections of an input that uses them."""

from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from parmaze.errors import InputError
from parmaze.fitting.form import PotentialForm
from parmaze.fitting.search import Candidate
from parmaze.input.parse import show_section
from parmaze.io.files import replacing, writing
from parmaze.io.folder import check_writable
from parmaze.numerics.arrays import Array
from parmaze.potentials.espresso_names import espresso_name
from parmaze.potentials.fit_record import FitRecord
from parmaze.potentials.pseudopotential import Pseudopotential, from_real_space
from parmaze.potentials.write_upf import LARGEST_RADIUS, upf_text
from parmaze.values.text import toml_value

MODEL = "model.toml"
# The mesh's points within an atom's radius. A wave at q_c then has 60 to its length.
_POINTS_IN_ATOM = 100


def potential_file(folder: Path, element: str) -> Path:
    return folder.absolute() / f"{element}.upf"


def check_folder(folder: Path, elements: Collection[str], overwrite: bool) -> None:
    """Runs that have used a potential need it to resume, and the input may have been added to. So neither is
    replaced unasked.
    """
    check_writable(folder, "the fit's folder")
    for path in (*(potential_file(folder, element) for element in elements), folder / MODEL):
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; use --overwrite to replace it, or --output with another folder")


def _mesh(form: PotentialForm) -> Array:
    """It is even, with an odd number of points for Simpson's rule, and no more than pw.x takes."""
    end = 1.1 * LARGEST_RADIUS
    return np.linspace(0, end, 1 + 2 * min(round(end / form.size * _POINTS_IN_ATOM / 2), 1700))


def as_written(candidate: Candidate) -> dict[str, Pseudopotential]:
    """All potentials, as they will be read from their files."""
    written = {
        form.element: from_real_space(
            "the fit", form.element, form.valence, r := _mesh(form), form.in_real_space(own, r), None
        )
        for form, own in candidate.forms.parts(candidate.coefficients)
    }
    return {**candidate.forms.fixed, **written}


def write_potentials(folder: Path, candidate: Candidate, records: Mapping[str, FitRecord]) -> list[str]:
    """Returns the warnings about what Quantum ESPRESSO will make of the files."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    functional, warnings = espresso_name(candidate.settings.functional.xc)
    for form, own in candidate.forms.parts(candidate.coefficients):
        element = form.element
        description = f"A local potential for {element}, from `parmaze fit`.\n{records[element].as_text()}"
        text = upf_text(element, form.valence, _mesh(form), partial(form.in_real_space, own), description, functional)
        with replacing(potential_file(folder, element)) as draft:
            draft.write_text(text, "utf-8")
    return warnings


def write_model(folder: Path, candidate: Candidate, functional: Mapping[str, Any]) -> Path:
    """`functional` has the keys of that section."""
    entries = {name: show_section(candidate.settings.pseudopotentials[name]) for name in candidate.forms.fixed}
    potentials = entries | {name: str(potential_file(folder, name)) for name in candidate.valences}
    lines = ["# The fitted potentials and their functional. Add [system] and [dynamics], or copy this into an input."]
    for name, keys in {"pseudopotentials": potentials, "functional": functional, "accuracy": {"level": "fast"}}.items():
        lines += ["", f"[{name}]", *(f"{key} = {toml_value(value)}" for key, value in keys.items())]
    with replacing(folder / MODEL) as draft:
        draft.write_text("\n".join([*lines, ""]), "utf-8")
    return folder.absolute() / MODEL
