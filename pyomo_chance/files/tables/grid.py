"""A file's cells as text, with the places that messages name."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_chance.arrays import Ints
from pyomo_chance.errors import ChanceError

# Half the memory of Python's strings, and its operations run in C.
TEXT = np.dtypes.StringDType()
# The rows from which a table's form is judged. All rows are then held to that form.
SAMPLE = 200


@dataclass(frozen=True)
class Grid:
    source: str
    cells: Any  # rows x columns of stripped text
    lines: Ints  # each row's line in the file, from 1
    positions: Ints  # each column's place in the file, from 1
    stored: Any  # true where a workbook holds a number, to which no decimal mark applies
    separator: str | None = None  # None for a workbook
    names: tuple[str, ...] = ()  # none without a header
    header_line: int = 0

    def place(self, row: int, column: int | None = None) -> str:
        line = f"{self.source}, line {self.lines[row]}"
        return line if column is None else f"{line}, column {self.key(column)!r}"

    def key(self, column: int) -> str | int:
        """What an argument calls the column."""
        return self.name(column) or int(self.positions[column])

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def quote(self, row: int) -> str:
        text = ", ".join(filter(None, self.cells[row].tolist()))
        return repr(text if len(text) <= 60 else text[:57] + "...")

    def take_rows(self, rows: Any) -> "Grid":
        cells, lines, stored = self.cells[rows], self.lines[rows], self.stored[rows]
        return replace(self, cells=cells, lines=lines, stored=stored)

    def trimmed(self, skip: Collection[int]) -> "Grid":
        """Without the lines to `skip`, and without empty rows and nameless empty columns."""
        filled = self.cells != ""
        rows = filled.any(axis=1) & ~np.isin(self.lines, list(skip))
        if not rows.any():
            raise ChanceError(f"{self.source} is empty: it needs at least one row of numbers.")
        columns = filled[rows].any(axis=0)
        if self.names:
            columns |= np.array([bool(name) for name in self.names])
        grid = self if rows.all() else self.take_rows(rows)
        if columns.all():
            return grid
        return replace(
            grid,
            cells=grid.cells[:, columns],
            stored=grid.stored[:, columns],
            positions=grid.positions[columns],
            names=tuple(name for name, kept in zip(grid.names, columns) if kept),
        )
