"""Published families of potentials by name: downloaded once, from a pinned commit, and checked against `index.csv`."""

import csv
import hashlib
import logging
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from parmaze.cache import cache_folder
from parmaze.errors import InputError

MIRROR = "PARMAZE_POTENTIALS"
_SECONDS = 4
_CARTER = "https://raw.githubusercontent.com/EACcodes/local-pseudopotentials/7a0dc7a1236a1d0a86f8a71c89999079bd14edec"
_OFPP = "https://raw.githubusercontent.com/Quantum-MultiScale/OFPP/06dd37856e189c0eadee177b7abc6ed5e0d317e5"


class Family(NamedTuple):
    address: str
    citation: str


FAMILIES = {
    "blps": Family(
        _CARTER, "the Carter group's BLPS library, github.com/EACcodes/local-pseudopotentials (CC BY-ND 4.0)"
    ),
    "oepp": Family(_OFPP, "W. Mi, S. Zhang, Y. Wang, Y. Ma and M. Miao, J. Chem. Phys. 144, 134108 (2016)"),
    "hqlpp": Family(_OFPP, "Y. Chi and C. Huang, J. Chem. Theory Comput. 20, 3231 (2024)"),
}


class Published(NamedTuple):
    family: str
    element: str
    xc: str
    path: str
    sha256: str

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def address(self) -> str:
        return f"{FAMILIES[self.family].address}/{self.path}"

    @property
    def cached(self) -> Path:
        return cache_folder() / "potentials" / self.family / self.name


@cache
def index() -> list[Published]:
    with Path(__file__).with_name("index.csv").open(encoding="ascii", newline="") as file:
        return [Published(**row) for row in csv.DictReader(file)]


def look_up(family: str, element: str, xc: str) -> Published:
    """`xc` is "lda" or "pbe"."""
    for entry in index():
        if entry[:3] == (family, element, xc):
            return entry
    others = [f'"{entry.family}" with xc = "{entry.xc}"' for entry in index() if entry.element == element]
    raise InputError(
        f"pseudopotentials.{element}: {family} has no {xc.upper()} potential for {element}; "
        + (f"use {', or '.join(others)}" if others else "nor has any other family, so give a file")
    )


def _is_sound(path: Path, entry: Published) -> bool:
    with suppress(OSError):
        return hashlib.sha256(path.read_bytes()).hexdigest() == entry.sha256
    return False


def at_hand(entry: Published) -> Path | None:
    """In the cache, or in the folder that the variable names: a copy of the cache, a clone, or just the files."""
    places, mirror = [entry.cached], os.environ.get(MIRROR, "")
    if mirror and "://" not in mirror:
        places += [
            Path(mirror).expanduser() / name for name in (f"{entry.family}/{entry.name}", entry.path, entry.name)
        ]
    return next((path for path in places if _is_sound(path, entry)), None)


def fetch(entry: Published) -> Path:
    """A file appears in the cache whole and right, or not at all, however many jobs fetch it at once."""
    if (path := at_hand(entry)) is not None:
        return path
    mirror = os.environ.get(MIRROR, "")
    remedy = (
        f"Where there is a network, as on a login node, run: parmaze potentials fetch {entry.family} {entry.element}"
    )
    if mirror and "://" not in mirror:
        raise InputError(
            f"{MIRROR} names {mirror}, which has no {entry.name} with the right checksum. Unset it. {remedy}"
        )
    import pooch  # Slow to import, and seldom needed.

    address = f"{mirror.rstrip('/')}/{entry.family}/{entry.name}" if mirror else entry.address
    pooch.get_logger().setLevel(logging.ERROR)
    try:
        downloader = pooch.HTTPDownloader(timeout=_SECONDS)
        entry.cached.parent.mkdir(parents=True, exist_ok=True)
        return Path(pooch.retrieve(address, entry.sha256, entry.name, entry.cached.parent, downloader=downloader))
    except ValueError as error:
        reason = "what came has the wrong checksum" if "hash" in str(error) else "that is no address"
    except OSError as error:  # Those of `requests` are such too.
        status = getattr(getattr(error, "response", None), "status_code", None)
        local = f"cannot write to {entry.cached.parent}; set PARMAZE_CACHE" if error.filename else None
        reason = local or (f"the server answers {status}" if status else "there is no connection, or it broke")
    raise InputError(f"cannot download {address}: {reason}. {remedy}")
