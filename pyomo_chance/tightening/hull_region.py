"""The polyhedron S that the big-M-free forms copy for each scenario.

A kept scenario has x = u + w with w in the recession cone of S, so the forms are valid exactly
when no row of the chance constraint grows along that cone: when all are bounded above on S.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Ints, from_entries
from pyomo_chance.backends.registry import Backends
from pyomo_chance.problem.box import propagated
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.big_m import maxima_over, require_finite
from pyomo_chance.tightening.by_lp import Maximizer

# A bound this far out would be a huge coefficient of a binary. It is copied only if needed.
_FAR = 1e6


def hull_region(
    problem: Problem,
    chance: ScenarioChance,
    backends: Backends,
    name: str,
    warn: Callable[[str], None],
) -> Program:
    base = problem.base.polyhedron()
    region = without_far_bounds(base)
    big_m = maxima_over(region, chance, backends)
    if np.isposinf(big_m.values).any():
        tightened = _with_quantile_bounds(base, propagated(region), chance, backends)
        for region in (without_far_bounds(tightened), tightened):
            big_m = maxima_over(region, chance, backends)
            if not np.isposinf(big_m.values).any():
                break
    reason = f"{name} is not valid for this unbounded model: {{row}} can grow without limit."
    require_finite(big_m, problem, chance, reason)
    reach = np.maximum(*np.nan_to_num(np.abs([region.lower, region.upper]), posinf=0.0))
    if reach.max(initial=0.0) > _FAR:
        warn(
            f"{name} needs the bound of {problem.variable_names[int(reach.argmax())]}, "
            f"{(reach * problem.units)[reach.argmax()]:.3g}, as a coefficient, so a solver's "
            "tolerance may give a wrong answer. Tighten that bound, or use the solver ccp."
        )
    return region


def linked_columns(region: Program, columns: Ints) -> Ints:
    """These columns, and all that the region's rows tie to them."""
    pattern = abs(region.matrix)
    linked = np.zeros(region.width, bool)
    linked[columns] = True
    while True:
        reached = linked | ((pattern @ linked > 0) @ pattern > 0)
        if np.array_equal(reached, linked):
            return np.flatnonzero(linked)
        linked = reached


def without_far_bounds(region: Program) -> Program:
    lower = np.where(region.lower < -_FAR, -np.inf, region.lower)
    return replace(region, lower=lower, upper=np.where(region.upper > _FAR, np.inf, region.upper))


def _with_quantile_bounds(
    base: Program, box: Program, chance: ScenarioChance, backends: Backends
) -> Program:
    """Closes the sides of `box` on which a row grows, with what the scenarios imply."""
    rows = chance.affine
    matrix, _ = rows.select(*rows.all_pairs())
    ends = np.where(matrix.data > 0, box.upper[matrix.indices], box.lower[matrix.indices])
    sides = np.unique((np.sign(matrix.data) * (matrix.indices + 1))[np.isinf(ends)]).astype(int)
    columns, signs = np.abs(sides) - 1, np.sign(sides)
    directions = from_entries(np.arange(len(sides)), columns, signs, (len(sides), base.width))
    maxima = Maximizer(base, backends).scenario_maxima(directions, rows, np.arange(rows.count))
    limits = -chance.budget.quantile(-maxima)
    limits[np.isneginf(limits)] = 0.0  # the problem is infeasible, so any bound is valid
    lower, upper = base.lower.copy(), base.upper.copy()
    np.minimum.at(upper, columns[signs > 0], limits[signs > 0])
    np.maximum.at(lower, columns[signs < 0], -limits[signs < 0])
    return replace(base, lower=lower, upper=upper)
