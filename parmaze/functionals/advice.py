"""Which kinetic functional suits which matter. It follows the manual's tables of their errors against Kohn-Sham DFT."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

from ase.data import atomic_numbers, chemical_symbols, covalent_radii

from parmaze.functionals.catalogue import KINETIC
from parmaze.functionals.kinetic import FunctionalInput
from parmaze.units import KELVIN


class _Failure(NamedTuple):
    """How a metal fails, below which temperature in K, and whether only in a cell that can change its shape."""

    text: str
    below: float = math.inf
    needs_shear: bool = False


# The elements that the manual sets beside Kohn-Sham DFT or path integrals: silicon as a crystal, and hydrogen when hot.
_CHECKED = {"H", "Li", "Na", "Mg", "Al", "Si"}
# The pure metals that fail in the manual's table of elements.
_FAILURES = {
    "Ga": _Failure("its liquid freezes above the melting point, and its crystal falls apart"),
    "Sn": _Failure("its crystal turns into another structure", below=505.0),
    "In": _Failure("its crystal loses its tetragonal shape, and turns into fcc", below=430.0, needs_shear=True),
}
_ALKALI = {"Li", "Na", "K", "Rb", "Cs"}
_SEMICONDUCTORS = {"C", "Si", "Ge", "P", "As", "Sb", "S", "Se", "Te"}
_NONMETALS = _SEMICONDUCTORS | {"H", "He", "B", "N", "O", "F", "Ne", "Cl", "Ar", "Br", "Kr", "I", "Xe"}
# From scandium to copper, from yttrium to silver, from lanthanum to gold, and the actinides.
_OPEN_D_OR_F = {chemical_symbols[z] for z in (*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 104))}
_FOR_SEMICONDUCTORS = ("hc", "revhc")
# `xwm` expands its kernel about the mean density. It collapses around an atom whose own is this many times that, as
# aluminium's is in sodium.
_DENSE_SOLUTE = 4.0
_COMPARE = "`parmaze compare` measures the error on frames with Kohn-Sham forces"


def _suitable(elements: Collection[str], vacuum: bool, hot: bool) -> list[str]:
    if hot:
        return ["lkt", "tfvw"]
    if is_covalent(elements):
        return ["hc", "lkt" if vacuum else "xwm", "tfvw"]
    return ["wgc", "ext-wt", "lkt"] if vacuum else ["xwm", "wt", "lkt"]


def recommendation(elements: Collection[str], vacuum: bool, hot: bool, besides: str = "") -> str:
    names = [name for name in _suitable(elements, vacuum, hot) if name != besides][:2]
    needs = {"wgc": " with the bulk's functional.reference_density,"}
    return "use functional.kinetic = " + " or ".join(f'"{name}"{needs.get(name, "")}' for name in names)


def has_dense_solute(counts: Mapping[str, int], valences: Mapping[str, float]) -> bool:
    """Whether one element's valence electrons are far denser than the mixture's, going by the covalent radii."""
    volumes = {name: covalent_radii[atomic_numbers[name]] ** 3 for name in counts}
    electrons, volume = (sum(count * own[name] for name, count in counts.items()) for own in (valences, volumes))
    return any(valences[name] / volumes[name] > _DENSE_SOLUTE * electrons / volume for name in counts)


def best_stable(vacuum: bool, hot: bool, tetrahedral: bool, dense_solute: bool) -> dict[str, Any]:
    """The keys of [functional] for an input that has an accuracy level, and names no kinetic functional."""
    if hot:
        return {"kinetic": ("lkt",)}
    if tetrahedral and not vacuum:
        return {"kinetic": ("hc",), "hc_gradient": "sqrt-density"}
    return {"kinetic": ("ext-wt",) if vacuum or dense_solute else ("xwm",)}


def after_collapse(collapsed: str, hot: bool) -> str:
    """A functional whose energy has a lower bound, so that it cannot collapse. `ext-wt`'s is proven only when cold."""
    return "lkt" if hot or collapsed == "ext-wt" else "ext-wt"


def candidates(elements: Collection[str], vacuum: bool, hot: bool, given: FunctionalInput) -> list[str]:
    """All that may suit this matter."""
    return [
        name
        for name, functional in KINETIC.items()
        if (functional.hot or not hot)
        and (functional.survives_vacuum(given) or not vacuum)
        and (is_covalent(elements) or name not in _FOR_SEMICONDUCTORS)
    ]


def is_metal(elements: Collection[str]) -> bool:
    return not _NONMETALS & set(elements)


def is_covalent(elements: Collection[str]) -> bool:
    return bool(_SEMICONDUCTORS & set(elements))


def _bond_warning(kinetic: str, elements: Collection[str], tetrahedral: bool) -> tuple[str | None, set[str]]:
    """A warning of bonds that no functional describes, or that this one does not, and the elements that it names."""
    if metals := _OPEN_D_OR_F & set(elements):
        names = ", ".join(sorted(metals))
        return f"no orbital-free functional is trustworthy for {names}, since none describes d or f shells", metals
    if tetrahedral and kinetic not in _FOR_SEMICONDUCTORS:
        return f'{kinetic} is not trustworthy in a semiconductor; use functional.kinetic = "hc"', set()
    if not tetrahedral and (nonmetals := _NONMETALS & set(elements)):
        return (
            f"no orbital-free functional is trustworthy for the bonds of {', '.join(sorted(nonmetals))}: in liquid "
            "silicon the forces are off by about half"
        ), nonmetals
    return None, set()


def failure_warnings(counts: Mapping[str, int], temperature: float, sheared: bool = False) -> Iterator[str]:
    """Warns if most atoms are of a metal whose phases are known to come out wrong. `temperature` is the ions' k_B T."""
    for name, failure in _FAILURES.items():
        shows = temperature < failure.below * KELVIN and (sheared or not failure.needs_shear)
        if shows and 2 * counts.get(name, 0) > sum(counts.values()):
            yield (
                f"no potential that was tried gives {name} its true phases, not even a fitted one: {failure.text}; "
                "check the structure in the report of `parmaze analyze`"
            )


def trust_warnings(
    kinetic: str, elements: Collection[str], tetrahedral: bool, bonded: bool, shipped: Collection[str] = ()
) -> Iterator[str]:
    """For elements with pseudopotentials that were not fitted. `tetrahedral` is true of a semiconductor's crystal, and
    `bonded` of matter that is cold enough to have bonds. The `shipped` elements have a fitted potential built in.
    """
    text, named = _bond_warning(kinetic, elements, tetrahedral) if bonded else (None, set())
    if text:
        yield f"{text}; {_COMPARE}"
    if unchecked := sorted(set(elements) - _CHECKED - named):
        better = " and ".join(f'pseudopotentials.{name} = "fitted"' for name in unchecked if name in shipped and bonded)
        cure = f"use {better}. {_COMPARE}" if better else f"{_COMPARE}, and `parmaze fit` makes a potential from them"
        yield (
            f"parmaze has not been checked for {', '.join(unchecked)} with this input's potentials, and an unchecked "
            f"one can give the wrong phase, and a density that is off by half; {cure}"
        )


def element_warning(kinetic: str | None, elements: Collection[str], vacuum: bool, hot: bool) -> str | None:
    """`kinetic` is None if the input names none."""
    if kinetic is None and (unsuited := sorted(set(elements) - _ALKALI)):
        return (
            f"functional.kinetic is left at perrot, which suits the alkali metals, and is inaccurate or collapses in "
            f"{', '.join(unsuited)}; {recommendation(elements, vacuum, hot)}"
        )
    if kinetic in _FOR_SEMICONDUCTORS and set(elements) == {"Al"}:
        return (
            f"{kinetic} is made for semiconductors, and at its default parameters gives aluminium a negative vacancy "
            f"energy; {recommendation(elements, vacuum, hot)}"
        )
    return None
