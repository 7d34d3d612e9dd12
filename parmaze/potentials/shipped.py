"""The family `fitted`: potentials that come with parmaze, and that `scaling/fit_metal.py` has made.

A stored run needs the very potential that it began with, so a file in that folder never changes.
"""

from pathlib import Path

from ase.data import atomic_numbers

from parmaze.errors import InputError

FITTED = "fitted"
_FOLDER = Path(__file__).with_name(FITTED)


def shipped_elements() -> list[str]:
    return sorted((path.stem for path in _FOLDER.glob("*.upf")), key=atomic_numbers.__getitem__)


def advice_for(element: str) -> str:
    """Which potential to take for an element, as the end of a message."""
    if element in shipped_elements():
        return f'use {element} = "{FITTED}"'
    return f"the manual's page Elements says which potential to take for {element}, or how to fit one"


def shipped_file(element: str) -> Path:
    if element not in shipped_elements():
        raise InputError(
            f'pseudopotentials.{element}: "{FITTED}" has potentials only for {", ".join(shipped_elements())}; '
            f"{advice_for(element)}"
        )
    return _FOLDER / f"{element}.upf"
