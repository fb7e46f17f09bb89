"""The quantile bound: the objective's minimum under each scenario alone, at the risk's quantile.

The scenarios with the highest minima cannot all fail. Those likely to be highest are solved first,
and one that a cheap enough point already satisfies is not solved at all.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.parallel import Workers
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.lattice import rounded_up
from pyomo_chance.tightening.subproblems import Subproblems

# Smaller waves of subproblems would leave cores idle.
_LEAST_WAVE = 128
_SCREENING_POINTS = 8


def quantile_bound(
    region: Program,
    chance: ScenarioChance,
    workers: Workers,
    report: Callable[[float], None] = lambda bound: None,
) -> float:
    """Valid bounds are reported on the way, for a caller whose clock may run out."""
    free = workers.backends.open(region.relaxed()).solve()
    workers.backends.clock.check()
    bound = free.bound
    report(bound)
    if bound == math.inf:
        return bound
    rows, x = chance.affine, region.near_origin if free.x is None else free.x
    minima = np.full(rows.count, bound)
    priority = (rows.values(x) / rows.typical_sizes(x)).max(axis=1)
    for stage in [region.relaxed()] + [region] * region.has_integers:
        for found in _in_waves(Subproblems(stage, workers), chance, minima, priority):
            bound = rounded_up(found, stage)
            report(bound)
        priority = minima
    return bound


def _in_waves(
    subproblems: Subproblems, chance: ScenarioChance, minima: Floats, priority: Floats
) -> Iterator[float]:
    rows, budget = chance.affine, chance.budget
    pending = np.argsort(-priority, kind="stable")
    size = max(_LEAST_WAVE, 3 * budget.count // 2)
    while len(pending):
        wave, pending = pending[:size], pending[size:]
        solved = subproblems.of_scenarios(rows, wave)
        minima[wave] = np.maximum(minima[wave], solved.bounds)
        bound = float(budget.quantile(minima))
        yield bound
        cheap = np.flatnonzero(solved.found & (solved.bounds <= bound))
        for k in cheap[np.argsort(-solved.bounds[cheap])[: _SCREENING_POINTS * bool(len(pending))]]:
            pending = pending[rows.values(solved.points[k])[pending].max(axis=1) > 0]
