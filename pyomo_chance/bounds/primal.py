"""Ahmed et al.'s two Lagrangian duals for continuous x, through their primal forms (20) and (24).

Few scenarios, or wide and sparse ones, are written out in full. Otherwise decomposition is faster.
"""

import math
from collections.abc import Callable

import numpy as np

from pyomo_chance.bounds.base import Bounding
from pyomo_chance.bounds.fixed_point import climb
from pyomo_chance.bounds.hull_master import Master
from pyomo_chance.formulations.hull import hull_nonzeros, require_hull_fits, write_disjunctions
from pyomo_chance.formulations.hull_quantile import cost_unit, write_quantile_form
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.program import Program
from pyomo_chance.tightening.objective_quantile import quantile_bound
from pyomo_chance.tightening.subproblems import MOST_DENSE_COLUMNS
from pyomo_chance.tightening.valid_rows import Strengthened

# The full LP is used up to this many coefficients, and for a wide model up to the second number.
_SMALL, _SMALL_IF_WIDE = 10_000, 1_000_000


def hull_bound(
    bounding: Bounding, chance: ScenarioChance, valid: Strengthened, report: Callable[[float], None]
) -> float:
    """The value of (20)."""
    if _is_decomposed(bounding, chance, valid.region):
        value = Master(valid, chance, bounding.workers, False).solve(report=report)
        if value > -math.inf:  # else the master lacks the cuts that would bound it
            return value
    require_hull_fits("this bound", chance, bounding.lowering(valid.region))
    extension = Extension(valid.region.width)
    write_disjunctions(extension, chance, valid.region)
    value = _relaxation_value(bounding, extension, valid.region)
    report(value)
    return value


def first_level(bounding: Bounding, chance: ScenarioChance, valid: Strengthened) -> float:
    """Where the iterations start: at the quantile bound, or without one at the value of (20)."""
    level = quantile_bound(valid.light.relaxed(), chance, bounding.workers, bounding.report)
    return hull_bound(bounding, chance, valid, bounding.report) if level == -math.inf else level


def quantile_hull_bound(bounding: Bounding, chance: ScenarioChance, valid: Strengthened) -> float:
    """The limit of the iteration (24)."""
    level, region = first_level(bounding, chance, valid), valid.region
    if not math.isfinite(level):
        return level
    if _is_decomposed(bounding, chance, region):
        return climb_by_cuts(Master(valid, chance, bounding.workers, True), level, bounding.report)
    size = objective_size(region, level)
    return climb(
        lambda trial: full_step(bounding, chance, region, trial),
        level,
        bounding.report,
        1e-8 * size,
        1e-9 * size,
    )


def climb_by_cuts(
    master: Master,
    level: float,
    report: Callable[[float], None],
    enough: float = math.inf,
    tolerance: float = 1e-6,
) -> float:
    size = max(abs(level - master.offset), master.unit)

    def step(trial: float) -> float:
        def on_round(value: float) -> None:
            if value > trial + 1e-6 * size:
                report(value)

        return master.solve(trial, on_round)

    return climb(step, level, report, tolerance * size, 1e-9 * size, enough)


def full_step(bounding: Bounding, chance: ScenarioChance, region: Program, level: float) -> float:
    """The value of (24), written out."""
    extension = Extension(region.width)
    write_quantile_form(extension, chance, region, level)
    return _relaxation_value(bounding, extension, region)


def objective_size(region: Program, level: float) -> float:
    return max(abs(level - region.offset), cost_unit(region), 1e-6 * abs(level))


def _relaxation_value(bounding: Bounding, extension: Extension, region: Program) -> float:
    value = bounding.solve(extension.applied_to(region).relaxed()).bound
    bounding.workers.backends.clock.check()
    return value


def _is_decomposed(bounding: Bounding, chance: ScenarioChance, region: Program) -> bool:
    nonzeros = hull_nonzeros(chance, region, np.flatnonzero(region.cost))
    small = _SMALL if region.width <= MOST_DENSE_COLUMNS else _SMALL_IF_WIDE
    if nonzeros <= min(small, bounding.size_limit):
        return False
    bounding.require_fits(chance, chance.rows.count * region.width)
    return True
