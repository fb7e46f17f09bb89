"""Text files as editors and spreadsheets save them."""

import codecs
import os
import re
from pathlib import Path

from pyomo_chance.errors import ChanceError, logger

FilePath = str | os.PathLike[str]

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_GUESS = "cp1252"
_FENCE = re.compile(r"\s*```\w*\s*")


def read_bytes(path: FilePath) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ChanceError(f"Expected the path of a file, not a {type(path).__name__}.")
    try:
        return Path(path).expanduser().read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        raise ChanceError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from error


def decode(content: bytes, path: FilePath, encoding: str | None = None) -> str:
    """Without `encoding`: what the file marks, else UTF-8, else Windows-1252 with a warning."""
    chosen = encoding or _evident_encoding(content) or _GUESS
    try:
        text = content.decode(chosen)
    except (LookupError, TypeError) as error:
        raise ChanceError(f"encoding={encoding!r} is no encoding that Python knows.") from error
    except UnicodeDecodeError as error:
        line = len(split_lines(content[: error.start].decode(chosen, "replace")))
        raise ChanceError(
            f"{path}, line {line}: {content[error.start : error.end]!r} is not {chosen} text. "
            "Name the file's code page with encoding=, or save it as UTF-8."
        ) from error
    if "\0" in text:
        raise ChanceError(f"{path} is not {chosen} text. If it is text, pass encoding=.")
    if chosen == _GUESS and not encoding:
        _warn_of_guess(path, text)
    return text


def decode_leniently(content: bytes) -> str:
    """For formats whose words are ASCII, so that a comment's code page does not matter."""
    return content.decode(_evident_encoding(content) or "utf-8", "replace")


def split_lines(text: str) -> list[str]:
    """Lines as an editor numbers them, with the code fence of a pasted text blanked."""
    text = text.lstrip("\ufeff").rstrip("\x1a")
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    return ["" if _FENCE.fullmatch(line) else line for line in lines] if "```" in text else lines


def _evident_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    if content.count(0) > len(content) // 4:
        return "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _warn_of_guess(path: FilePath, text: str) -> None:
    number, line = next(pair for pair in enumerate(split_lines(text), 1) if not pair[1].isascii())
    word = next(word for word in re.split(r"[,;|\t]", line) if not word.isascii())
    logger.warning(
        f"{path} is not UTF-8, and was read as Windows-1252: line {number} has {word[:60]!r}. "
        f"Pass encoding={_GUESS!r} if that is right, or name another code page."
    )
