"""Moves a solver's point by a hair, where that solver's tolerance is wider than the check's."""

import numpy as np

from pyomo_chance.arrays import Floats, stacked
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.tolerance import row_sizes

_STEPS = 6
_HAIR = 1e-5  # of a row's size


def repaired(program: Program, x: Floats) -> Floats:
    """By shortest steps onto the violated rows, holding the equalities. x itself if it is far."""
    if not program.violations(x).any():
        return x
    from scipy.sparse.linalg import lsqr

    lower = np.concatenate([program.row_lower, *(rows.lower for rows in program.nonlinear)])
    upper = np.concatenate([program.row_upper, *(rows.upper for rows in program.nonlinear)])
    held, moving = lower == upper, ~program.integer
    for step in range(_STEPS):
        violations = program.violations(x)
        if not violations.any():
            break
        parts = [rows.evaluate(x) for rows in program.nonlinear]
        values = np.concatenate([program.matrix @ x, *(values for values, _ in parts)])
        slopes = stacked([program.matrix, *(jacobian for _, jacobian in parts)], len(x))
        if not np.all(np.abs(violations) <= _HAIR * row_sizes(slopes, 0.0, x)):
            break
        held |= violations != 0
        # Variables at their bounds stay there, unless the others cannot do it alone.
        free = moving & ((step >= _STEPS // 2) | ((program.lower < x) & (x < program.upper)))
        misses = (np.clip(values, lower, upper) - values)[held]
        moved = x.copy()
        moved[free] += lsqr(slopes[held][:, free], misses, atol=1e-10, btol=1e-10)[0]
        x = np.clip(moved, program.lower, program.upper)
        moving &= x == moved
    return x
