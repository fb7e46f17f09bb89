"""Strengthening by whole single-scenario LPs, for models that the compiled search takes.

A knapsack sees one row of a scenario. An LP sees all of them and the ordinary rows, and with an
incumbent's cut among those it leaves far smaller M. It costs some twenty knapsacks, and
without it the tree of ccp_benders is many times larger.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats, Ints
from pyomo_chance.backends.parallel import Workers
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.big_m import BigM, derive_big_m
from pyomo_chance.tightening.quantile_box import has_shrunk, narrowed
from pyomo_chance.tightening.subproblems import Subproblems

_MOST_ROUNDS = 4
# Each of the two stages may solve LPs of this many entries, each counted once for every column.
_EFFORT = 1e10
_MOST_PAIRS = 20_000


def is_affordable(region: Program, chance: ScenarioChance, workers: Workers) -> bool:
    rows = chance.affine
    lps = _MOST_ROUNDS * (2 * region.width + rows.height) * rows.count
    is_cheap = lps * _lp_size(region, chance) <= _EFFORT
    return is_cheap and Subproblems(region.relaxed(), workers).is_quick(rows)


def strengthenings(
    region: Program, chance: ScenarioChance, workers: Workers
) -> Iterator[tuple[Program, BigM]]:
    """Ever tighter: the region with narrower bounds and more rows, and M. No row is let go."""
    region, limits = _narrowest(region, chance, workers)
    box = replace(Program.box(region.cost, region.lower, region.upper), integer=region.integer)
    big_m = derive_big_m(box, chance, workers.backends, True, workers.threads)
    big_m.cuts.clear()  # the region has stronger ones
    big_m.implied[:] = False
    yield region, big_m
    subproblems, budget = Subproblems(region.relaxed(), workers), chance.budget
    effort = _EFFORT / _lp_size(region, chance) / chance.rows.height
    for row, values in enumerate(big_m.values.T):
        matrix, constants = chance.affine.one_row(row)
        slopes, padding = matrix.toarray(), 1e-9 * big_m.sizes[:, row]
        least = subproblems.of_costs(-slopes).bounds
        np.minimum(values, constants - least + padding, out=values)
        witnesses = np.argsort(limits[:, row], kind="stable")[: 2 * budget.count + 10]
        among = budget.among(witnesses)
        doubtful = np.flatnonzero(values > 0)[: int(effort / len(witnesses))]
        if among is not None:
            maxima = _maxima(subproblems, chance, slopes[doubtful], witnesses)
            found = constants[doubtful] - among.quantile(-maxima) + padding[doubtful]
            values[doubtful] = np.minimum(values[doubtful], found)
        yield region, big_m


def _narrowest(region: Program, chance: ScenarioChance, workers: Workers) -> tuple[Program, Floats]:
    """Bounds each variable and each mean row by its quantile, again and again while that pays.

    It also returns each mean row's maximum under each scenario: the least are the best witnesses.
    """
    rows, width, first = chance.affine, region.width, region
    means = np.array([rows.one_row(row)[0].mean(axis=0) for row in range(rows.height)])
    slopes = np.vstack([np.eye(width), -np.eye(width), means])
    for _ in range(_MOST_ROUNDS):
        maxima = _maxima(
            Subproblems(region.relaxed(), workers), chance, slopes, np.arange(rows.count)
        )
        upper, lower, limits = np.split(-chance.budget.quantile(-maxima), [width, 2 * width])
        before, box = region, narrowed(region, -lower, upper)
        usable = np.isfinite(limits) & means.any(axis=1)
        limits = limits + 1e-9 * np.abs(means).max(axis=1)
        region = replace(first, lower=box.lower, upper=box.upper)
        region = region.with_rows(means[usable], -np.inf, limits[usable])
        if not has_shrunk(before, region):
            break
    return region, maxima[:, 2 * width :]


def _maxima(
    subproblems: Subproblems, chance: ScenarioChance, slopes: Floats, scenarios: Ints
) -> Floats:
    """A row for each scenario, a column for each slope."""
    parts = np.array_split(scenarios, 1 + len(scenarios) * len(slopes) // _MOST_PAIRS)
    return -np.vstack([subproblems.of_pairs(chance.affine, part, -slopes) for part in parts])


def _lp_size(region: Program, chance: ScenarioChance) -> int:
    return (region.width + 10) ** 2 * (region.matrix.shape[0] + 2 * chance.rows.height)
