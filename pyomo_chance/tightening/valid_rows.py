"""Adds to the ordinary rows what strengthening has shown: g(x, s) <= M at every feasible point."""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.problem.box import box_maxima
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.big_m import BigM


@dataclass(frozen=True)
class Strengthened:
    """The paper's set S, twice, and a bound on each row of each scenario over it."""

    region: Program
    light: Program  # with the few rows that sum up the scenarios, and none of their own
    big_m: Floats


def with_valid_rows(base: Program, chance: ScenarioChance, big_m: BigM) -> Strengthened:
    cuts, limits = big_m.cut_rows(base.width)
    light = base.with_rows(cuts, -np.inf, limits)
    scenarios, rows = np.nonzero(big_m.is_strengthened)
    matrix, constants = chance.affine.select(scenarios, rows)
    # A little slack, so that rounding cannot empty a region that is a single point.
    limits = (big_m.values + 1e-10 * big_m.sizes)[scenarios, rows] - constants
    limits = np.where(np.isneginf(limits), -constants, limits)  # the problem is infeasible
    useful = np.flatnonzero(limits < box_maxima(matrix, base.lower, base.upper))
    region = light.with_rows(matrix[useful], -np.inf, limits[useful])
    return Strengthened(region, light, np.where(np.isneginf(big_m.values), 0.0, big_m.values))
