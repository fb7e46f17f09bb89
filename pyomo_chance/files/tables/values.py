"""Cells as numbers, under one decimal mark for the whole table."""

import re
from contextlib import suppress
from itertools import compress, filterfalse

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.errors import ChanceError, logger
from pyomo_chance.files.tables import spelling
from pyomo_chance.files.tables.grid import SAMPLE, Grid

# Python's float reads more than these (nan, 1_000), so only these go straight to it.
_PLAIN = {mark: re.compile(rf"[0-9eE+\-{mark}]*") for mark in ".,"}
_UNTELLING = re.compile(r"-?(\d+|[1-9]\d{0,2}[.,]\d{3})")


def read_values(grid: Grid, columns: list[int], decimal: str | None) -> Floats:
    mark = decimal or _find_decimal(grid, columns)
    values = np.column_stack([_read_column(grid, column, mark) for column in columns])
    if not np.isfinite(values).all():
        row, at = np.argwhere(~np.isfinite(values))[0].tolist()
        raise ChanceError(f"{grid.place(row, columns[at])}: {_fault(grid, row, columns[at], mark)}")
    return values


def _read_column(grid: Grid, column: int, decimal: str) -> Floats:
    """NaN where a cell is no number."""
    cells, stored = grid.cells[:, column].tolist(), grid.stored[:, column]
    text = "".join(cells)
    if _PLAIN["." if stored.all() else decimal].fullmatch(text):
        plain = [cell.replace(",", ".") for cell in cells] if "," in text else cells
        with suppress(ValueError):
            return np.fromiter(map(float, plain), float, len(cells))
    found = [spelling.number(cell, "." if own else decimal) for cell, own in zip(cells, stored)]
    values = np.array(found, dtype=float)
    if "%" in text and np.isfinite(values).all():
        _require_one_unit(grid, column, values)
    return values


def _require_one_unit(grid: Grid, column: int, values: Floats) -> None:
    cells = grid.cells[:, column]
    percent = np.strings.count(cells, "%") > 0
    bare = ~percent & (values != 0)
    if bare.any():
        row, other = int(bare.argmax()), int(percent.argmax())
        raise ChanceError(
            f"{grid.place(row, column)}: {cells[row]!r} has no percent sign, but line "
            f"{grid.lines[other]} has {cells[other]!r}. Write the whole column one way."
        )


def _find_decimal(grid: Grid, columns: list[int]) -> str:
    """The mark of the first cell that only one mark can read."""
    marks = set()
    for start in range(0, len(grid.cells), SAMPLE):
        block = grid.take_rows(slice(start, start + SAMPLE))
        wanted = np.isin(np.arange(block.cells.shape[1]), columns) & ~block.stored
        cells = list(compress(block.cells.ravel().tolist(), wanted.ravel().tolist()))
        text = "".join(cells)
        marks |= {mark for mark in ".," if mark in text}
        if text.isascii() and not marks:
            continue
        for cell in filterfalse(_UNTELLING.fullmatch, cells):
            point, comma = spelling.number(cell, "."), spelling.number(cell, ",")
            if (point is None) != (comma is None):
                return "." if comma is None else ","
    for mark in sorted(marks):
        if mark == "," or grid.separator != ",":
            _question_marks(grid, columns, mark)
    return "."


def _question_marks(grid: Grid, columns: list[int], mark: str) -> None:
    """Nothing tells whether this mark, wherever it stands, sets off decimals or thousands."""
    for column in columns:
        cells, written = grid.cells[:, column], ~grid.stored[:, column]
        marked = (np.strings.find(cells, mark) >= 0) & written
        row = int(marked.argmax())
        point, comma = spelling.number(cells[row], "."), spelling.number(cells[row], ",")
        if not marked.any() or point == comma:
            continue
        message = (
            f"{grid.place(row, column)}: {cells[row]!r} is {point:g} with decimal='.' and "
            f"{comma:g} with decimal=',', and no other cell tells which."
        )
        if mark == "," or grid.separator in (";", None):
            raise ChanceError(f"{message} Pass one of the two.")
        if not marked.all():  # as in 980 and 1.250; fixed decimals would mark every cell
            logger.warning(f"{message} It is read with decimal='.'.")
            return


def _fault(grid: Grid, row: int, column: int, decimal: str) -> str:
    cell, line = grid.cells[row, column], grid.lines[row]
    skip = f"skip=[{line}] to leave the row out"
    if not (grid.cells[:, column] != "").any():
        return "the whole column is empty. Fill it, or choose the others with columns=."
    if not cell:
        return f"the cell is empty, in the row {grid.quote(row)}. Fill it, or pass {skip}."
    if spelling.is_gap(cell) or spelling.number(cell, decimal) is not None:
        return f"{cell!r} is not a finite number. Replace it, or pass {skip}."
    if spelling.is_number(cell):
        other = "," if decimal == "." else "."
        return (
            f"{cell!r} is not a number with the table's decimal mark {decimal!r}. Correct it, "
            f"or pass decimal={other!r} if that holds for all cells."
        )
    if row == 0 or not any(map(spelling.is_number, grid.cells[row].tolist())):
        skip += f", header={line} if it holds the names"
    return (
        f"{cell!r} is not a number. Correct it, or pass {skip}, or labels={grid.key(column)!r} "
        "if the column names the rows."
    )
