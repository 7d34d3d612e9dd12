"""Published families of potentials by name: downloaded once, from a pinned commit, and checked against `index.csv`."""

import csv
import hashlib
import os
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from parmaze.cache import cache_folder
from parmaze.errors import InputError
from parmaze.potentials.shipped import FITTED, shipped_elements

MIRROR = "PARMAZE_POTENTIALS"
# Seconds to wait for a connection, which an offline node never gets, and then for each piece of the answer.
_CONNECT_SECONDS, _ANSWER_SECONDS = 10, 60
_CARTER = "https://raw.githubusercontent.com/EACcodes/local-pseudopotentials/7a0dc7a1236a1d0a86f8a71c89999079bd14edec"
_OFPP = "https://raw.githubusercontent.com/Quantum-MultiScale/OFPP/06dd37856e189c0eadee177b7abc6ed5e0d317e5"


class Family(NamedTuple):
    """A published set of potentials: the address of its files, and what to cite."""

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
    """One file of a family: a row of `index.csv`."""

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
    others = [f'"{FITTED}"'] if element in shipped_elements() else others
    raise InputError(
        f"pseudopotentials.{element}: {family} has no {xc.upper()} potential for {element}; "
        + (f"use {', or '.join(others)}" if others else "nor has any other family, so give a file")
    )


def _is_sound(path: Path, entry: Published) -> bool:
    with suppress(OSError):
        return hashlib.sha256(path.read_bytes()).hexdigest() == entry.sha256
    return False


def _mirror_folder() -> str | None:
    mirror = os.environ.get(MIRROR, "")
    return mirror if mirror and "://" not in mirror else None


def _places(entry: Published) -> list[Path]:
    """The cache, and the mirror's folder, which may be a copy of the cache, a clone or just the files."""
    folder = _mirror_folder()
    if folder is None:
        return [entry.cached]
    names = f"{entry.family}/{entry.name}", entry.path, entry.name
    return [entry.cached, *(Path(folder).expanduser() / name for name in names)]


def at_hand(entry: Published) -> Path | None:
    """The file, if a sound copy is on this machine."""
    return next((path for path in _places(entry) if _is_sound(path, entry)), None)


def _refuse_unreadable(entry: Published) -> None:
    """A copy that belongs to a colleague may be sound, and only closed to this user."""
    for path in _places(entry):
        try:
            path.read_bytes()
        except PermissionError:
            raise InputError(
                f"cannot read {path}: permission denied. Its owner can open it with: chmod -R a+rX {path.parent}"
            ) from None
        except OSError:
            continue


def _why_not(error: Exception, entry: Published) -> str:
    """The cause of a failed download, in words."""
    from requests import exceptions

    if isinstance(error, exceptions.SSLError):
        if "CERTIFICATE_VERIFY_FAILED" not in str(error):
            return "no secure connection could be agreed with the server"
        return "the server's certificate is not trusted; set REQUESTS_CA_BUNDLE to your site's file of certificates"
    if isinstance(error, exceptions.ProxyError):
        return "the proxy that https_proxy or http_proxy names does not connect"
    if isinstance(error, exceptions.ReadTimeout) or "Read timed out" in str(error):
        return f"the server was silent for {_ANSWER_SECONDS:g} s"
    if isinstance(error, exceptions.HTTPError) and error.response is not None:
        return f"the server answers {error.response.status_code}"
    if isinstance(error, ValueError):
        return "that is no address"
    if isinstance(error, OSError) and not isinstance(error, exceptions.RequestException):
        return f"cannot write to {entry.cached.parent}: {error.strerror or error}; set PARMAZE_CACHE"
    return "there is no connection, or it broke"


def _download(entry: Published, address: str) -> str | None:
    """Put the file in the cache. Returns the reason if that fails."""
    import pooch  # Slow to import, and seldom needed.

    # A plain file gets the user's usual permissions, where a temporary one would be closed to colleagues.
    draft = entry.cached.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        entry.cached.parent.mkdir(parents=True, exist_ok=True)
        pooch.HTTPDownloader(timeout=(_CONNECT_SECONDS, _ANSWER_SECONDS))(address, str(draft), None)
        if not _is_sound(draft, entry):
            return "what came has the wrong checksum"
        draft.replace(entry.cached)
    except (OSError, ValueError) as error:  # The errors of `requests` are among these.
        return _why_not(error, entry)
    finally:
        with suppress(OSError):
            draft.unlink()
    return None


def fetch(entry: Published) -> Path:
    """A file appears in the cache whole and right, or not at all, however many jobs fetch it at once."""
    if (path := at_hand(entry)) is not None:
        return path
    mirror = os.environ.get(MIRROR, "")
    if _mirror_folder():
        failure = f"{MIRROR} names {mirror}, which has no {entry.name} with the right checksum. Unset it"
    else:
        address = f"{mirror.rstrip('/')}/{entry.family}/{entry.name}" if mirror else entry.address
        if (reason := _download(entry, address)) is None:
            return entry.cached
        failure = f"cannot download {address}: {reason}"
    _refuse_unreadable(entry)
    raise InputError(
        f"{failure}. Where there is a network, as on a login node, run: "
        f"parmaze potentials fetch {entry.family} {entry.element}"
    )
