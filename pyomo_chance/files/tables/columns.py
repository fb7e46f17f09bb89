"""What each column is for: labels, probabilities or data."""

import re
from collections import Counter
from collections.abc import Collection
from numbers import Integral
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.errors import ChanceError, logger, suggest
from pyomo_chance.files.tables import spelling
from pyomo_chance.files.tables.grid import SAMPLE, Grid
from pyomo_chance.files.tables.request import Request

_PROBABILITY = re.compile(r"prob(\.|s|ability|abilities)?", re.I)
_WEIGHT = re.compile(r"p|pr|weights?|likelihood", re.I)
_DATE_HEADING = re.compile(r"date|datum|fecha|datetime|timestamp|unnamed: 0", re.I)


def locate(grid: Grid, key: Any, argument: str) -> int:
    """The column with that name, or at that place in the file."""
    if isinstance(key, Integral):
        found = np.flatnonzero(grid.positions == key).tolist()
        hint = "Columns are counted from 1; give a name in quotes."
    else:
        found = [column for column, name in enumerate(grid.names) if name == str(key).strip()]
        hint = suggest(key, grid.names) if grid.names else "It has no header: give a number."
    if not found:
        raise ChanceError(f"{grid.source} has no column {key!r} for {argument}=. {hint}")
    if len(found) > 1:
        raise ChanceError(f"{grid.source} has several columns {key!r}. Give {argument}= a number.")
    return found[0]


def find_probabilities(grid: Grid, given: Any) -> int | None:
    if isinstance(given, str | Integral) and given is not False:
        return locate(grid, given, "probabilities")
    return None


def find_labels(grid: Grid, request: Request, weights: int | None) -> int | None:
    if request.labels is not None:
        if isinstance(request.labels, bool):
            return 0 if request.labels else None
        return locate(grid, request.labels, "labels")
    wanted = () if request.columns is None else request.columns
    claimed = {weights, *(locate(grid, key, "columns") for key in wanted)}
    width = grid.cells.shape[1]
    free = [column for column in range(width) if column not in claimed]
    if width - (weights is not None) < 2:
        return None
    for column in free:
        if _holds_labels(grid, column):
            return column
    if 0 in free and request.columns is None and _looks_like_numbering(grid):
        logger.warning(
            f"{grid.place(0, 0)}: {', '.join(grid.cells[:3, 0].tolist())}, ... is read as data. "
            "Pass labels=True if this column numbers or dates the rows, or labels=False if not."
        )
    return None


def _holds_labels(grid: Grid, column: int) -> bool:
    name, sample = grid.name(column), [cell for cell in grid.cells[:SAMPLE, column] if cell]
    if not sample:
        return False
    if _DATE_HEADING.fullmatch(name) or 2 * sum(map(spelling.is_date, sample)) > len(sample):
        return True
    is_headed = spelling.heads_labels(name) or (column == 0 and bool(grid.names) and not name)
    if all(map(spelling.is_number, sample)):
        # "time" and "year" also head data, so the numbers must be in order.
        steps = _steps(grid, column) if is_headed else None
        if steps is None or column:
            return (is_headed and not name) or (steps is not None and _counts_up(steps))
        return not name or bool((steps > 0).all() or (steps < 0).all())
    is_text = _is_text(grid, column)
    if is_headed:
        return is_text or 2 * sum(map(spelling.is_value, sample)) <= len(sample)
    return column == 0 and is_text


def _is_text(grid: Grid, column: int) -> bool:
    """Words throughout, with nothing that may be a damaged number."""
    cells = grid.cells[:, column]
    if any(map(spelling.is_number, cells[:SAMPLE])):
        return False
    words = set(cells.tolist()) - {""}
    values = [word for word in words if spelling.is_value(word)]
    return len(words) > len(values) and all(map(spelling.is_gap, values))


def _steps(grid: Grid, column: int) -> Floats | None:
    """The differences down a column of whole numbers, however they are spelled."""
    cells = grid.cells[:SAMPLE, column].tolist()
    values = np.array([spelling.number(cell.replace(",", "."), ".") for cell in cells], dtype=float)
    return np.diff(values) if (values == values.round()).all() else None


def _counts_up(steps: Floats) -> bool:
    return len(steps) > 1 and bool((steps == 1).all())


def _looks_like_numbering(grid: Grid) -> bool:
    steps = _steps(grid, 0)
    return steps is not None and (_counts_up(steps) or (len(steps) > 8 and bool((steps > 0).all())))


def find_data(grid: Grid, wanted: Any, taken: Collection[int | None]) -> list[int]:
    if wanted is not None:
        data = [locate(grid, key, "columns") for key in wanted]
    else:
        free = [column for column in range(grid.cells.shape[1]) if column not in taken]
        notes = [column for column in free if grid.name(column) and _is_text(grid, column)]
        data = [column for column in free if column not in notes]
        for column in notes:
            _report_text(grid, column)
    if not data:
        raise ChanceError(f"{grid.source} has no column of data besides labels and probabilities.")
    if grid.names:
        _require_names(grid, data)
    return data


def _report_text(grid: Grid, column: int) -> None:
    row = int(np.argmax(grid.cells[:, column] != ""))
    logger.warning(
        f"{grid.place(row, column)}: {grid.cells[row, column]!r} is text, as is the whole column, "
        "which is left out. Pass columns= to choose the data, or labels= if it names the rows."
    )


def _require_names(grid: Grid, data: list[int]) -> None:
    counts = Counter(grid.names[column] for column in data)
    for column in data:
        name = grid.names[column]
        if not name:
            row = int(np.argmax(grid.cells[:, column] != ""))
            raise ChanceError(
                f"{grid.place(row, column)}: {grid.cells[row, column]!r} has no name above it in "
                "the header. Name the column, or pass columns= or labels=. If a comma has split "
                "a number, put the number in quotes or pass separator=."
            )
        if counts[name] > 1:
            raise ChanceError(
                f"{grid.source}: the header has {name!r} more than once. Rename one, choose by "
                "number with columns=, or pass header= if the names are on another line."
            )


def check_probabilities(grid: Grid, column: int, values: Floats) -> None:
    if values.min() < 0:
        row = int(values.argmin())
        raise ChanceError(
            f"{grid.place(row, column)}: {grid.cells[row, column]!r} is negative, and "
            "probabilities= names this column."
        )
    if abs(values.sum() - 1) > 1e-6:
        raise ChanceError(
            f"{grid.source}: the column of probabilities={grid.key(column)!r} must sum to one, "
            f"but sums to {values.sum():.10g}. Divide it by its sum."
        )


def refuse_unclaimed_probabilities(grid: Grid, data: list[int], values: Floats) -> None:
    """A model ignores a column to spare, and would take the rows as equally likely."""
    for at, column in enumerate(data if len(data) > 1 else ()):
        name = grid.name(column)
        if _PROBABILITY.fullmatch(name) or (
            _WEIGHT.fullmatch(name) and abs(values[:, at].sum() - 1) < 0.02
        ):
            raise ChanceError(
                f"{grid.source}: the column {name!r} may hold the scenarios' probabilities. Pass "
                f"probabilities={name!r}, or probabilities=False if it is data."
            )
