"""M for scenarios that have variables of their own.

A variable that only one scenario's rows hold can rest at any value while that scenario is
dropped. So M need only cover the rows with it at rest, however far it could move.
"""

from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Ints, Mask, entry_rows
from pyomo_chance.backends.registry import Backends
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.big_m import BigM, maxima_over


def recourse_columns(problem: Problem) -> list[Mask]:
    """For each chance constraint, the columns that one of its scenarios has to itself."""
    base = problem.base
    users = [_scenarios_using(chance) for chance in problem.chances]
    alone = (sum(users) == 1) & (base.cost == 0) & (base.lower < base.upper)
    for matrix in (base.matrix, base.hessian, *(cone.matrix for cone in base.cones)):
        if matrix is not None:
            alone[matrix.indices] = False
    return [alone & (count == 1) & (not base.is_nonlinear) for count in users]


def big_m_at_rest(
    region: Program, chance: ScenarioChance, recourse: Mask, backends: Backends
) -> BigM:
    """Every row stays: one that holds at rest need not hold elsewhere."""
    rest = region.near_origin
    whole = np.where(rest > 0, np.ceil(rest), np.floor(rest))
    rest = np.where(region.integer, whole, rest)
    lower, upper = (np.where(recourse, rest, ends) for ends in (region.lower, region.upper))
    big_m = maxima_over(replace(region, lower=lower, upper=upper), chance, backends)
    return replace(big_m, implied=np.zeros_like(big_m.implied))


def _scenarios_using(chance: ScenarioChance) -> Ints:
    rows = chance.affine
    counts = np.zeros(rows.width, np.intp)
    for matrix, _ in rows.in_chunks():
        cells = np.unique(entry_rows(matrix) // rows.height * rows.width + matrix.indices)
        counts += np.bincount(cells % rows.width, minlength=rows.width)
    return counts
