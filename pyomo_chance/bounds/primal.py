"""Ahmed et al.'s two Lagrangian duals for continuous x, by their primal forms (20) and (24)."""

import math
from collections.abc import Callable
from dataclasses import replace

from pyomo_chance.bounds.base import Bounding
from pyomo_chance.bounds.fixed_point import climb
from pyomo_chance.bounds.hull_master import Master
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.tightening.objective_quantile import quantile_bound
from pyomo_chance.tightening.valid_rows import Strengthened


def hull_bound(bounding: Bounding, chance: ScenarioChance, valid: Strengthened) -> float:
    """The value of (20)."""
    value = bounding.master(chance, valid, False).value_at(report=bounding.report)
    if value == -math.inf:  # no cut limits a ray of S, so the master needs all of its rows
        whole = replace(valid, light=valid.region)
        value = bounding.master(chance, whole, False).value_at(report=bounding.report)
    return value


def first_level(bounding: Bounding, chance: ScenarioChance, valid: Strengthened) -> float:
    """Where the iterations start: at the quantile bound, or without one at the value of (20)."""
    level = quantile_bound(valid.light.relaxed(), chance, bounding.workers, bounding.report)
    return hull_bound(bounding, chance, valid) if level == -math.inf else level


def quantile_hull_bound(bounding: Bounding, chance: ScenarioChance, valid: Strengthened) -> float:
    """The limit of the iteration (24)."""
    level = first_level(bounding, chance, valid)
    if not math.isfinite(level):
        return level
    return climb_by_cuts(bounding.master(chance, valid, True), level, bounding.report)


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

        return master.value_at(trial, on_round)

    return climb(step, level, report, tolerance * size, 1e-9 * size, enough)
