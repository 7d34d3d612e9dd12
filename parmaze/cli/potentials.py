"""`parmaze potentials`: what is known, what is here, and downloads before a job."""

from typing import Any

from parmaze.errors import InputError
from parmaze.potentials.built_in import BUILT_IN
from parmaze.potentials.published import FAMILIES, Published, at_hand, fetch, index
from parmaze.potentials.shipped import FITTED, shipped_elements
from parmaze.values.suggestions import nearest


def _members(family: str | None) -> list[Published]:
    if family is None or family.lower() not in FAMILIES:
        raise InputError(
            f"there is no family '{family}'; {nearest(family, FAMILIES)}"
            if family
            else f"name a family: {', '.join(FAMILIES)}"
        )
    return [entry for entry in index() if entry.family == family.lower()]


def _record(entry: Published) -> dict[str, Any]:
    path = at_hand(entry)
    return {
        "family": entry.family,
        "element": entry.element,
        "xc": entry.xc,
        "address": entry.address,
        "file": path and str(path),
    }


def list_potentials(family: str | None) -> tuple[dict[str, Any], str]:
    entries = [] if str(family).lower() == FITTED else _members(family) if family else index()
    records = [_record(entry) for entry in entries]
    lines = ["built in: " + ", ".join(f"{name} ({potential.element})" for name, potential in BUILT_IN.items())]
    lines.append(f"{FITTED}, built in too: {' '.join(shipped_elements())}")
    for name, xc in dict.fromkeys((record["family"], record["xc"]) for record in records):
        members = (r["element"] + ("*" if r["file"] else "") for r in records if (r["family"], r["xc"]) == (name, xc))
        lines.append(f"{name}, {xc}: {' '.join(members)}")
    lines.append("* is on this machine; 'parmaze potentials fetch FAMILY [ELEMENT...]' downloads others")
    return {
        "built_in": {name: potential.element for name, potential in BUILT_IN.items()},
        FITTED: shipped_elements(),
        "published": records,
    }, "\n".join(lines)


def fetch_family(family: str | None, elements: list[str]) -> tuple[dict[str, Any], str]:
    """For every kind of exchange and correlation."""
    if str(family).lower() == FITTED:
        return {"published": []}, f"the family {FITTED} is built in, and needs no download"
    members, wanted = _members(family), {element.capitalize() for element in elements}
    known = list(dict.fromkeys(entry.element for entry in members))
    for element in sorted(wanted - set(known)):
        raise InputError(f"{family} has no potential for {element}; it has {' '.join(known)}")
    chosen = [entry for entry in members if entry.element in (wanted or known)]
    lines = [f"{entry.element} {entry.xc} {fetch(entry)}" for entry in chosen]
    return {"published": [_record(entry) for entry in chosen]}, "\n".join(
        [*lines, f"cite {FAMILIES[chosen[0].family].citation}"]
    )
