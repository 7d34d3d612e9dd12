"""Which kinetic functional suits which matter. It follows the table in `docs/functionals.md`."""

from collections.abc import Collection

_ALKALI = {"Na", "K", "Rb", "Cs"}
_SEMICONDUCTORS = {"C", "Si", "Ge", "P", "As", "Sb", "S", "Se", "Te"}


def _suitable(elements: Collection[str], vacuum: bool, hot: bool) -> list[str]:
    if hot:
        return ["lkt", "tfvw"]
    if _SEMICONDUCTORS & set(elements):
        return ["hc", "revhc", "lkt"]
    return ["revhc", "lkt", "tfvw"] if vacuum else ["wt", "wt-exp", "lkt"]


def recommendation(elements: Collection[str], vacuum: bool, hot: bool, besides: str = "") -> str:
    first, *others = (name for name in _suitable(elements, vacuum, hot) if name != besides)
    return f'use functional.kinetic = "{first}"' + "".join(f' or "{name}"' for name in others[:1])


def default_caution(elements: Collection[str], vacuum: bool, hot: bool) -> str | None:
    """For an input that names no kinetic functional."""
    unsuited = sorted(set(elements) - _ALKALI)
    if not unsuited:
        return None
    return (
        f"functional.kinetic is left at perrot, which suits sodium, and is inaccurate or collapses in "
        f"{', '.join(unsuited)}; {recommendation(elements, vacuum, hot)}"
    )
