"""Moves a solver's point by a hair, where that solver's tolerance is wider than the check's."""

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Matrix, stacked
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.tolerance import row_sizes

_STEPS = 8
_HAIR, _ROUNDING = 1e-5, 1e-14  # of a row's size


def repaired(program: Program, x: Floats, exactly: bool = False) -> Floats:
    """By shortest steps onto the violated rows, holding the equalities. A far point stays.

    It ends once the point passes the check, or if `exactly` once only rounding is left.
    """
    blocks = [*program.nonlinear, *(cone.as_rows() for cone in program.cones)]
    lower = np.concatenate([program.row_lower, *(rows.lower for rows in blocks)])
    upper = np.concatenate([program.row_upper, *(rows.upper for rows in blocks)])
    held, moving = lower == upper, ~program.integer
    for step in range(_STEPS):
        if not exactly and program.holds(x):
            break
        parts = [(program.matrix @ x, program.matrix), *(rows.evaluate(x) for rows in blocks)]
        values = np.concatenate([values for values, _ in parts])
        slopes = stacked([jacobian for _, jacobian in parts], len(x))
        misses, sizes = np.clip(values, lower, upper) - values, row_sizes(slopes, 0.0, x)
        missed = np.abs(misses) > _ROUNDING * sizes
        if not (missed.any() and np.all(np.abs(misses) <= _HAIR * sizes)):
            break
        # A row that was mended is held, but may turn out to be slacker than another.
        held = (lower == upper) | missed | (held & (step % 3 > 0))
        # Variables at their bounds stay there, unless the others cannot do it alone.
        free = moving & ((step >= _STEPS // 2) | ((program.lower < x) & (x < program.upper)))
        moved = x.copy()
        moved[free] += _shortest_step(slopes[held][:, free], misses[held])
        x = np.clip(moved, program.lower, program.upper)
        moving &= x == moved
    return x


def _shortest_step(slopes: Matrix, misses: Floats) -> Floats:
    """Damped a little, since rows may depend on each other."""
    from scipy.sparse.linalg import splu

    height, width = slopes.shape
    blocks = [[sparse.eye_array(width), slopes.T], [slopes, -1e-13 * sparse.eye_array(height)]]
    try:
        factors = splu(sparse.block_array(blocks, format="csc"))
    except RuntimeError:
        return np.zeros(width)
    return np.nan_to_num(factors.solve(np.append(np.zeros(width), misses))[:width])
