"""When a row holds: to 1e-6 of its size."""

import numpy as np

from pyomo_chance.arrays import Floats, Matrix, row_maxima

ROW_TOLERANCE = 1e-6
PROBABILITY_TOLERANCE = 1e-6


def row_sizes(matrix: Matrix, constants: Floats, x: Floats) -> Floats:
    """The largest of each row's constant and its |coefficient| * max(1, |x|)."""
    terms = np.abs(matrix.data) * np.maximum(1.0, np.abs(x[matrix.indices]))
    return np.maximum(row_maxima(matrix, terms), np.abs(constants))


def within(values: Floats, lower: Floats, upper: Floats, sizes: Floats) -> bool:
    """Whether all values lie in their ranges. `sizes` leaves the ranges' own ends out."""
    above = values >= lower - ROW_TOLERANCE * np.maximum(sizes, np.abs(lower))
    below = values <= upper + ROW_TOLERANCE * np.maximum(sizes, np.abs(upper))
    return bool(np.all(above & below))
