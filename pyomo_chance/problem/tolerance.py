"""When a row holds. docs/numerics.md states the rule for users."""

from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats, Matrix, row_maxima

ROW_TOLERANCE = 1e-6
PROBABILITY_TOLERANCE = 1e-6
_OF_SPREAD, _OF_RISK = 1e-4, 1e-3
# Of a row's size: what a solver can reach, and what floating point can tell.
_ACCURACY, _ROUNDING = 1e-9, 1e-13


def least_probability(risk: Any) -> Any:
    """The least that passes, by a formula. The allowance never swallows a small risk."""
    share = np.where(risk > 0, _OF_RISK * risk, np.inf)
    return 1 - risk - np.minimum(PROBABILITY_TOLERANCE, share)


def term_sizes(coefficients: Any, values: Any) -> Floats:
    """A term counts as at least its coefficient or the row's unit, whichever is less. So a
    solver's noise around zero passes, and x <= 1e9 y does not hold at x = 5, y = 0."""
    coefficients = np.abs(coefficients)
    return np.maximum(coefficients * np.abs(values), np.minimum(coefficients, 1.0))


def row_sizes(matrix: Matrix, constants: Any, x: Floats) -> Floats:
    """The largest of each row's terms and its constant."""
    sizes = row_maxima(matrix, term_sizes(matrix.data, x[matrix.indices]))
    return np.maximum(sizes, np.abs(constants))


def allowances(sizes: Floats, spreads: Floats) -> Floats:
    """By how much rows of a chance constraint may be violated, given the spread of their data."""
    limits = np.where(spreads > _ROUNDING * sizes, _OF_SPREAD * spreads, np.inf)
    return np.clip(limits, _ROUNDING * sizes, ROW_TOLERANCE * sizes)


def violations(values: Floats, lower: Floats, upper: Floats, sizes: Floats) -> Floats:
    """How far ordinary rows are from their ranges; zero within the tolerance.

    It goes by a row's side, since large terms that cancel excuse nothing but rounding.
    """
    nearest = np.clip(values, lower, upper)
    allowed = np.maximum(_ACCURACY * sizes, ROW_TOLERANCE * np.abs(nearest))
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - nearest) <= allowed, 0.0, values - nearest)
