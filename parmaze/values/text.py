"""The one place where users' text files are decoded."""

import codecs
import json
import re
from pathlib import Path

from parmaze.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in place of plain characters.
_TYPOGRAPHY = {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\u200b": "", "\x1a": ""}
_FORTRAN_EXPONENT = re.compile(r"(?<![\w.])([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d{1,3})(?![\w.])")


def check_file(path: Path, what: str, limit: int, may_be_empty: bool = False) -> None:
    """Refuse a path that is not a regular file of at most `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError(f"{what} {path} " + ("is not a file" if path.exists() else "does not exist"))
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from None
    if size > limit:
        raise InputError(f"{what} {path} has {size / 2**20:.0f} MiB, and the limit is {limit // 2**20} MiB")
    if size == 0 and not may_be_empty:
        raise InputError(f"{what} {path} is empty")


def read_text(path: Path, what: str, limit: int, may_be_empty: bool = False) -> str:
    """The text of a file in any usual encoding, with plain line ends."""
    check_file(path, what, limit, may_be_empty)
    try:
        text = decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {what} {path}: {error.strerror}") from None
    if "\0" in text:
        raise InputError(f"{what} {path} is not a text file")
    return text


def decode(data: bytes) -> str:
    """Decode by the byte-order mark, then as UTF-8, and failing that as Windows' Latin-1."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 1 and (data[0] == 0) != (data[1] == 0):
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8", errors="replace" if encoding else "strict")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if not text.isascii() or "\x1a" in text:
        for typeset, plain in _TYPOGRAPHY.items():
            text = text.replace(typeset, plain)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def plain_exponents(text: str) -> str:
    """Rewrite Fortran's 1.5D-3 as 1.5e-3."""
    if re.search(r"[\d.][dD][-+]?\d", text) is None:
        return text
    return _FORTRAN_EXPONENT.sub(r"\1e\2", text)


def shortened(text: str) -> str:
    """The text with its temperatures cut to eight digits. One that was given in eV has fifteen in K."""
    return re.sub(r"\b\d+\.\d{4,}(?= K\b)", lambda number: f"{float(number[0]):.8g}", text)


def toml_value(value: object) -> str:
    """JSON writes numbers, flags and strings as TOML does, except that it leaves the character DEL unescaped."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(toml_value, value))}]"
    return json.dumps(value, ensure_ascii=False, default=str).replace("\x7f", "\\u007f")
