"""When a row holds: to 1e-6 of its size."""

import numpy as np

from pyomo_chance.arrays import Floats, Mask, Matrix, row_maxima

ROW_TOLERANCE = 1e-6
PROBABILITY_TOLERANCE = 1e-6


def row_sizes(matrix: Matrix, constants: Floats, x: Floats, integer: Mask | None = None) -> Floats:
    """The largest of each row's constant and its |coefficient| * max(1, |x|).

    An integer at zero is exact, and counts only in a row that has nothing else. Otherwise
    x <= 1e9 y would hold at x = 5, y = 0.
    """
    terms = np.abs(matrix.data) * np.maximum(1.0, np.abs(x[matrix.indices]))
    sizes = row_maxima(matrix, terms)
    if integer is not None and integer.any():
        is_off = integer[matrix.indices] & (x[matrix.indices] == 0)
        others = row_maxima(matrix, np.where(is_off, 0.0, terms))
        sizes = np.where(others > 0, others, sizes)
    return np.maximum(sizes, np.abs(constants))


def within(values: Floats, lower: Floats, upper: Floats, sizes: Floats) -> bool:
    """Whether all values lie in their ranges. `sizes` leaves the ranges' own ends out."""
    above = values >= lower - ROW_TOLERANCE * np.maximum(sizes, np.abs(lower))
    below = values <= upper + ROW_TOLERANCE * np.maximum(sizes, np.abs(upper))
    return bool(np.all(above & below))
