"""The rows' labels, and rows that are no scenarios."""

import re

import numpy as np
import pandas as pd

from pyomo_chance.arrays import Floats
from pyomo_chance.errors import ChanceError, logger
from pyomo_chance.files.tables import spelling
from pyomo_chance.files.tables.grid import SAMPLE, Grid

_TOTAL = re.compile(r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|gesamt):?", re.I)
# These also name scenarios, as in good, average and poor.
_STATISTIC = re.compile(r"(mean|average|avg|median|min|max|std|stdev|count|mittelwert)\.?:?", re.I)


def row_labels(grid: Grid, column: int | None, is_confirmed: bool) -> pd.Index | None:
    """Integers as such and all else as written, so that no date's order is guessed."""
    if column is None:
        return None
    labels = grid.cells[:, column].tolist()
    are_numbered = 2 * sum(map(spelling.has_digit, labels[:SAMPLE])) > len(labels[:SAMPLE])
    for row, label in enumerate(labels):
        if label and not (
            _TOTAL.fullmatch(label) or (are_numbered and _STATISTIC.fullmatch(label))
        ):
            continue
        fault = f"{label!r} marks a summary" if label else f"{grid.quote(row)} has no label"
        message = (
            f"{grid.place(row, column)}: {fault}. Pass skip=[{grid.lines[row]}] to leave the row "
            "out"
        )
        if not is_confirmed:
            raise ChanceError(f"{message}, or labels={grid.key(column)!r} if it is a scenario.")
        logger.warning(f"{message}; it is read as a scenario.")
        break
    if all(spelling.is_integer(label) and str(int(label)) == label for label in labels):
        labels = list(map(int, labels))
    return pd.Index(labels, name=grid.name(column) or None)


def check_totals(grid: Grid, values: Floats) -> None:
    """Sums that carry no label are known only by their values, which may be chance."""
    above, last = values[:-1], values[-1]
    if (np.count_nonzero(above, axis=0) > 2).any() and np.allclose(
        above.sum(axis=0), last, 1e-6, 0
    ):
        logger.warning(
            f"{grid.place(-1)}: {grid.quote(-1)} is the sum of the rows above, and is read as a "
            f"scenario. Pass skip=[{grid.lines[-1]}] if it is a row of totals."
        )


def check_gaps(grid: Grid, skip: list[int]) -> None:
    """In a table of one column, a missing value looks like an empty row."""
    if grid.cells.shape[1] == 1:
        span = np.arange((grid.header_line or grid.lines[0]) + 1, grid.lines[-1])
        gaps = np.setdiff1d(span, [*grid.lines.tolist(), *skip])
        if len(gaps):
            logger.warning(
                f"{grid.source}, line {gaps[0]} is empty and is left out ({len(gaps)} in all). "
                f"Fill it if a value is missing, or pass skip=[{gaps[0]}]."
            )
