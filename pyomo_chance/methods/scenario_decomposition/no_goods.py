"""Rows that exclude binary points which have been evaluated."""

import numpy as np

from pyomo_chance.arrays import Floats, Mask
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.tolerance import ROW_TOLERANCE, row_sizes


def no_good_cuts(problem: Problem, points: Floats) -> tuple[Floats, Floats]:
    """matrix @ x <= limits: at least one variable differs from the point.

    Where a point fails a chance constraint, only the variables that suffice for that are named,
    so the cut also excludes other points that fail.
    """
    named = np.ones(points.shape, bool)
    for k, x in enumerate(points):
        for chance in problem.chances:
            reason = _reason_for_failing(chance, x)
            named[k] = reason if reason.sum() < named[k].sum() else named[k]
    matrix = np.unique(np.where(named, 2 * points - 1, 0.0), axis=0)
    return matrix, (matrix > 0).sum(axis=1) - 1.0


def _reason_for_failing(chance: ScenarioChance, x: Floats) -> Mask:
    """Variables whose values make too many scenarios fail, whatever the others are."""
    named, values = np.ones(len(x), bool), chance.rows.values(x)
    scenarios, rows = np.nonzero(values > 0)
    matrix, constants = chance.affine.select(scenarios, rows)
    excess = values[scenarios, rows] - 2 * ROW_TOLERANCE * row_sizes(matrix, constants, x)

    def still_fails(excess: Floats) -> bool:
        failing = np.zeros(len(values), bool)
        failing[scenarios[excess > 0]] = True
        return not chance.budget.allows(failing)

    if not still_fails(excess):
        return named
    relief = np.maximum(matrix.toarray().T * (2 * x - 1)[:, None], 0.0)  # from flipping each
    totals = relief.sum(axis=1)
    named = totals > 0
    for j in np.flatnonzero(named)[np.argsort(totals[named], kind="stable")]:
        if still_fails(excess - relief[j]):
            excess, named[j] = excess - relief[j], False
    return named
