"""Variable bounds that the scenarios imply, by interval arithmetic.

Each scenario's rows bound a variable. Not all of the scenarios that bound it most can fail, so
the quantile of those bounds holds at every feasible point.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats, entry_rows
from pyomo_chance.clock import Clock
from pyomo_chance.problem.box import propagated, reach
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.program import Program

# Keeps rounding, and a solver's tolerance in a very thin box, from cutting a point off.
_PADDING = 1e-5
_MOST_ROUNDS = 6
# A larger constraint would take longer to write out than its bounds save.
_MOST_ENTRIES = 2_000_000


def quantile_box(region: Program, chances: Sequence[ScenarioChance], clock: Clock) -> Program:
    """The region, with bounds that all of its chance-feasible points keep."""
    affordable = [chance for chance in chances if chance.affine.nonzeros <= _MOST_ENTRIES]
    for _ in range(_MOST_ROUNDS):
        before, implied = region, propagated(region)
        region = narrowed(region, implied.lower, implied.upper)
        for chance in affordable:
            clock.check()
            region = narrowed(region, *_quantile_bounds(region, chance))
        if not has_shrunk(before, region):
            break
    return region


def narrowed(region: Program, lower: Floats, upper: Floats) -> Program:
    """With these bounds where they are tighter. Bounds that cross are left for a solver."""
    usable = (lower < np.inf) & (upper > -np.inf)
    lower, upper = np.where(usable, lower, -np.inf), np.where(usable, upper, np.inf)
    lower = lower - _PADDING * np.maximum(1.0, np.abs(lower))
    upper = upper + _PADDING * np.maximum(1.0, np.abs(upper))
    lower = np.maximum(region.lower, np.where(region.integer, np.ceil(lower), lower))
    upper = np.minimum(region.upper, np.where(region.integer, np.floor(upper), upper))
    crossed = lower > upper
    lower[crossed], upper[crossed] = region.lower[crossed], region.upper[crossed]
    return replace(region, lower=lower, upper=upper)


def has_shrunk(before: Program, after: Program) -> bool:
    """By enough to make another round worth its while."""
    old, new = (np.isinf([box.lower, box.upper]).sum() for box in (before, after))
    widths = before.upper - before.lower
    measured = np.isfinite(widths) & (widths > 0)
    ratios = (after.upper - after.lower)[measured] / widths[measured]
    return bool(new < old or (len(ratios) and (ratios.mean() < 0.9 or ratios.min() < 0.01)))


def _quantile_bounds(region: Program, chance: ScenarioChance) -> tuple[Floats, Floats]:
    rows = chance.affine
    lower, upper = np.full(region.width, -np.inf), np.full(region.width, np.inf)
    matrix, constants = rows.select(*rows.all_pairs())
    ends = reach(matrix, -constants, region.lower, region.upper)
    scenarios = entry_rows(matrix) // rows.height
    for sign, bounds in ((1.0, upper), (-1.0, lower)):
        facing = sign * matrix.data > 0
        # A column that few scenarios hold, such as a recourse variable, has no such bound.
        mass = np.bincount(
            matrix.indices[facing], chance.budget.probabilities[scenarios[facing]], region.width
        )
        columns = np.flatnonzero(mass > chance.budget.risk)[: _MOST_ENTRIES // rows.count]
        facing &= np.isin(matrix.indices, columns)
        table = np.full((rows.count, len(columns)), np.inf)
        cells = scenarios[facing], np.searchsorted(columns, matrix.indices[facing])
        np.minimum.at(table, cells, ends[facing])
        bounds[columns] = -sign * chance.budget.quantile(-table)
    return lower, upper
