"""Where a table starts: below any title, with or without a row of names."""

from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_chance.errors import ChanceError, logger
from pyomo_chance.files.tables import spelling
from pyomo_chance.files.tables.grid import SAMPLE, Grid


def split_header(grid: Grid, header: Any) -> Grid:
    """The rows of data, with the columns' names."""
    if not header:
        return grid
    if header == "auto":
        start, is_header = _find_start(grid)
        _report(grid, start, is_header)
        if not is_header:
            return grid.take_rows(slice(start, None)).trimmed(())
    elif header is True:
        start = 0
    elif header in grid.lines:
        start = int(np.searchsorted(grid.lines, header))
    else:
        raise ChanceError(f"{grid.source}: header={header} names an empty line. Count from 1.")
    if start + 1 == len(grid.cells):
        raise ChanceError(
            f"{grid.place(start)}: no rows of numbers follow the header {grid.quote(start)}."
        )
    names = tuple(name.replace("\n", " ") for name in grid.cells[start].tolist())
    body = grid.take_rows(slice(start + 1, None))
    return replace(body, names=names, header_line=int(grid.lines[start])).trimmed(())


def _find_start(grid: Grid) -> tuple[int, bool]:
    """The table's first row, and whether that is a header."""
    head = grid.cells[:SAMPLE].tolist()
    values = np.array([[spelling.is_value(cell) for cell in row] for row in head])
    if not values.any():
        raise ChanceError(
            f"{grid.source} has no rows of numbers: line {grid.lines[len(head) - 1]} holds "
            f"{grid.quote(len(head) - 1)}. If that is a row of data, pass separator=; if the "
            "table starts further down, header=."
        )
    rows = values[values.any(axis=1)]
    counts = rows[len(rows) // 2 :].sum(axis=0)
    numeric = 2 * counts >= counts.max()
    written = grid.cells[:SAMPLE] != ""
    filled = written[:, numeric].sum(axis=1)
    # Half a row of numbers is enough only where the row is full, unlike `Rows: 3`.
    share = 2 * values[:, numeric].sum(axis=1) + (filled == numeric.sum())
    first = int(np.argmax(share > numeric.sum()))
    filled = filled[:first]
    if first and numeric[0] and _counts_up([row[0] for row in head[first:]]):
        filled[-1] += not written[first - 1, 0]  # numbered rows need no name above them
    wide = np.flatnonzero(2 * filled > numeric.sum())
    if len(wide) and not (wide[-1] < first - 1 and _names_are_numbers(grid, first, numeric)):
        return _only_header(grid, wide.tolist(), filled), True
    if _names_are_numbers(grid, first, numeric):
        return first, True
    # A row with a number may be damaged data, and is not passed over as a title.
    return int(np.argmax(values[:, numeric].any(axis=1))), False


def _only_header(grid: Grid, wide: list[int], filled: Any) -> int:
    last = wide[-1]
    if len(wide) > 1:
        rival = wide[-2]
        is_next = grid.lines[rival] + 1 == grid.lines[last]
        if is_next and filled[rival] >= filled[last] and not grid.cells[rival, 0].startswith("# "):
            upper, lower = grid.lines[rival], grid.lines[last]
            raise ChanceError(
                f"{grid.source}: line {upper} ({grid.quote(rival)}) and line {lower} "
                f"({grid.quote(last)}) may each be the header. Pass header={lower}, or "
                f"header={upper} with skip=[{lower}] if line {lower} holds units or a note."
            )
    return last


def _names_are_numbers(grid: Grid, row: int, numeric: Any) -> bool:
    """Whether a row such as `week,1,2,3` is the header."""
    cells, below = grid.cells[row].tolist(), grid.cells[row + 1 : row + SAMPLE]
    if not len(below):
        return False
    corner, labels = cells[0], below[:, 0].tolist()
    stands_out = not spelling.has_digit(corner) and all(map(spelling.has_digit, labels))
    if len(cells) > 1 and (spelling.heads_labels(corner) or not corner or stands_out):
        names = [cell for cell in cells[1:] if spelling.is_number(cell)]
        are_names = all(map(spelling.is_integer, names)) and len(set(names)) == len(names)
        are_labels = not numeric[0] or _counts_up(labels) or spelling.heads_labels(corner)
        if are_names and are_labels:
            return True
    names = grid.cells[row, numeric].tolist()
    if all(map(spelling.is_integer, names)):
        fractions = [not spelling.is_integer(cell) for cell in below[:, numeric].flat]
        if (len(names) > 2 and _counts_up(names)) or (len(fractions) > 3 and all(fractions)):
            raise ChanceError(
                f"{grid.place(row)}: {grid.quote(row)} may be the columns' names or a scenario. "
                f"Pass header={grid.lines[row]} or header=False."
            )
    return False


def _counts_up(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(map(spelling.is_integer, cells)):
        return False
    return bool((np.diff(list(map(int, cells))) == 1).all())


def _report(grid: Grid, start: int, is_header: bool) -> None:
    line = grid.lines[start]
    if start:
        remedy = f"header={line}" if is_header else f"skip={grid.lines[:start].tolist()}"
        logger.warning(
            f"{grid.source}: the table starts on line {line}, and the text above it "
            f"({grid.quote(0)}) is left out. Pass {remedy} to confirm that."
        )
    if not is_header:
        logger.warning(
            f"{grid.place(start)}: {grid.quote(start)} is read as a scenario, so the columns "
            f"are in index order. Pass header=False to confirm that, or header={line}."
        )
