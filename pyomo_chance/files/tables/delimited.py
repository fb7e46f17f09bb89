"""CSV, TSV and their kin, split into cells."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_chance.errors import ChanceError
from pyomo_chance.files.tables.grid import SAMPLE, TEXT, Grid
from pyomo_chance.files.tables.request import Request
from pyomo_chance.files.tables.spelling import is_number
from pyomo_chance.files.text import decode, split_lines

_SEPARATORS = "\t;|,"  # the comma last, since it also stands inside numbers
_ONE_COLUMN = "\x1f"  # a separator that no table holds
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*', re.I)
_CELLS_PER_CHUNK = 200_000


def read_delimited(content: bytes, request: Request) -> Grid:
    source = str(request.path)
    if request.sheet is not None:
        raise ChanceError(f"{source} is a text file and has no sheets. Leave out sheet=.")
    lines = split_lines(decode(content, source, request.encoding))
    separator = request.separator
    if declared := _DECLARATION.fullmatch(lines[0]):
        separator, lines[0] = separator or declared[1], ""
    for line in request.skip:
        if line <= len(lines):
            lines[line - 1] = ""
    if not any(map(str.strip, lines)):
        raise ChanceError(f"{source} is empty: it needs at least one row of numbers.")
    separator = separator or _find_separator(lines, request)
    cells = _split(lines, separator, source)
    numbers = np.arange(1, len(cells) + 1)
    if len(cells) < len(lines):  # quoted cells run over several lines
        numbers[1:] += np.cumsum(np.strings.count(cells, "\n").sum(axis=1))[:-1]
    cells = np.strings.strip(cells)
    positions = np.arange(1, cells.shape[1] + 1)
    return Grid(source, cells, numbers, positions, np.zeros(cells.shape, bool), separator)


def _split(lines: list[str], separator: str, source: str) -> Any:
    # A space after a closing quote is an error to the parser.
    stray = re.compile(rf'" +(?={re.escape(separator)}|$)')
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    else:
        lines = [stray.sub('"', line) if '" ' in line else line for line in lines]
    width = 1 + max(line.count(separator) for line in lines)
    if any(line.count('"') % 2 for line in lines):  # a row may be longer than any line
        rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            width = max(width, *map(len, rows))
        except csv.Error as error:
            raise _bad_quotes(lines, separator, source) from error
    try:
        # Every cell as text: pandas' own guesses at types, gaps and the index are silent.
        # Its C engine can overflow on rows as uneven as a title and a table.
        with pd.read_csv(
            io.BytesIO("\n".join([*lines, ""]).encode()),
            sep=separator,
            engine="python",
            header=None,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=max(10, _CELLS_PER_CHUNK // width),
        ) as chunks:
            return np.concatenate([chunk.to_numpy(na_value="").astype(TEXT) for chunk in chunks])
    except (pd.errors.ParserError, csv.Error) as error:
        raise _bad_quotes(lines, separator, source) from error


def _bad_quotes(lines: list[str], separator: str, source: str) -> ChanceError:
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    complete = 0
    try:
        for _ in rows:
            complete = rows.line_num
    except csv.Error:
        return ChanceError(
            f"{source}, line {complete + 1}: the quotes in {lines[complete][:60]!r} do not enclose "
            f"whole cells. Correct them, or pass separator= or skip=[{complete + 1}]."
        )
    return ChanceError(f"{source} cannot be split into cells. Pass separator=.")


def _find_separator(lines: list[str], request: Request) -> str:
    start = request.header - 1 if type(request.header) is int else 0
    head = [(at, line.strip()) for at, line in enumerate(lines[: start + SAMPLE], 1) if at > start]
    head = [(at, line) for at, line in head if line.strip(_SEPARATORS + " ")]
    body = [line for _, line in head[len(head) // 2 :]]  # below any title
    common = [mark for mark in _SEPARATORS + " " if _separates(mark, body, head)]
    marks = [mark for mark in common if mark != " "] or common
    if not marks:
        return _ONE_COLUMN
    best = max(marks, key=lambda mark: _digits_in_numbers(body, mark))
    if best in ", " and _is_one_column(head, best, request):
        return _ONE_COLUMN
    return best


def _separates(mark: str, body: list[str], head: list[tuple[int, str]]) -> bool:
    count = sum(mark in line for line in body)
    if mark == " ":  # not in "12 kg" or a note
        count = sum(sum(map(is_number, line.split())) > 1 or _is_row(line, head) for line in body)
    return count > 0 and 2 * count >= len(body)


def _is_row(line: str, head: list[tuple[int, str]]) -> bool:
    """A label and one number, like the lines around it."""
    words = line.split()
    return len(words) == 2 and is_number(words[1]) and not any(is_number(t) for _, t in head)


def _digits_in_numbers(lines: list[str], separator: str) -> int:
    cells = (cell.strip().strip('"') for line in lines for cell in line.split(separator))
    return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))


def _is_one_column(head: list[tuple[int, str]], mark: str, request: Request) -> bool:
    """Whether "1,5" or "1 500" is one number or two. Only the header can tell."""
    whole = [is_number(line) for _, line in head]
    if not any(whole):
        return False
    first = whole.index(True)
    above = head[first - 1][1] if first else ""
    rest = [line for (_, line), is_whole in zip(head[first:], whole[first:]) if not is_whole]
    if any(mark in line and all(map(is_number, line.split(mark))) for line in [above, *rest]):
        return False
    if mark == "," and mark in above:
        return False
    if (above and mark not in above) or Path(request.path).suffix.lower() == ".tsv":
        return True
    if mark == "," and request.decimal == ",":
        return True
    at, line = next((at, line) for at, line in head[first:] if mark in line)
    raise ChanceError(
        f"{request.path}, line {at}: {line!r} may be one number or several. Pass "
        f"separator={mark!r} for several columns, or separator=';' for one."
    )
