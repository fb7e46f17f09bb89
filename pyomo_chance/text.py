"""Text files as editors and spreadsheets save them."""

import codecs
import os
from pathlib import Path

from pyomo_chance.errors import ChanceError

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def read_text(path: str | os.PathLike[str], encoding: str | None = None) -> str:
    """The file's text. Without `encoding`: what it marks, else UTF-8, else Windows-1252."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise ChanceError(f"Cannot read {path}: {error.strerror}.") from error
    encoding = encoding or _encoding_of(content)
    try:
        return content.decode(encoding).lstrip("\ufeff")
    except (UnicodeError, LookupError) as error:
        raise ChanceError(f"{path} is not {encoding} text ({error}). Save it as UTF-8.") from error


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if content.count(0) > len(content) // 4:
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
