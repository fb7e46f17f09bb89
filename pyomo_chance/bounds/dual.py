"""Ahmed et al.'s two Lagrangian duals for integer x, as in their section 3.

Each scenario prices its own copy of x, and the prices add up to the cost. The dual function (12)
takes two subproblems a scenario and one knapsack. It is maximized by cutting planes within a box
that moves with the best multipliers and adapts its size.
"""

import math
from collections.abc import Callable

import numpy as np

from pyomo_chance.arrays import Floats, Mask, widened
from pyomo_chance.bounds.dual_master import DualMaster, Points
from pyomo_chance.formulations.hull_quantile import cost_unit
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.knapsack import solve_knapsack
from pyomo_chance.tightening.box import box_maxima, propagated
from pyomo_chance.tightening.lattice import objective_step, rounded_up
from pyomo_chance.tightening.subproblems import Minima, Subproblems

_TOLERANCE = 1e-7
_MOST_STEPS, _MOST_LEVELS = 1000, 60
# The box grows to at most this many times the largest cost.
_WIDEST = 1e6


class Dual:
    """`found` collects the subproblems' solutions, and `centre` is the best multipliers so far."""

    def __init__(
        self, subproblems: Subproblems, chance: ScenarioChance, centre: Floats | None = None
    ) -> None:
        self._subproblems, self._chance = subproblems, chance
        region, count = subproblems.region, chance.rows.count
        self._region, self._unit = region, cost_unit(region)
        self._cost = region.cost / self._unit
        self.centre = np.tile(self._cost / count, (count, 1)) if centre is None else centre
        self.found: list[Points] = []
        box = propagated(region)
        most = box_maxima(widened(region.cost, region.width), box.lower, box.upper)[0]
        self._ceiling = region.offset + float(most)  # a bound above this proves infeasibility

    def basic(self, report: Callable[[float], None], most_steps: int = _MOST_STEPS) -> float:
        """The dual (8)."""
        value, _ = self._maximize(math.inf, report, most_steps)
        value = math.inf if self._exceeds(value, self._ceiling) else value
        report(value)
        return value

    def quantile_based(
        self,
        lower: float,
        report: Callable[[float], None],
        upper: float = math.inf,
        most_steps: int = _MOST_STEPS,
        most_levels: int = _MOST_LEVELS,
    ) -> float:
        """The dual (17), by bisection from a valid bound. A level is valid if the dual of the
        problem with c.x <= level exceeds it, since then (15) is unbounded."""
        step, lower = objective_step(self._region), rounded_up(lower, self._region)
        size = max(abs(lower - self._region.offset), self._unit)
        tolerance, stride = 0.5 * step or 1e-6 * size, max(step, 0.002 * size)
        level, is_near_upper = lower, False
        for _ in range(most_levels):
            if upper - lower <= 1.5 * tolerance:
                break
            value, dearest = self._maximize(level, lambda value: None, most_steps)
            if self._exceeds(value, level):
                lower = math.inf if level >= self._ceiling else level + step
                report(lower)
            else:
                upper = min(level, dearest)
            # The answer is the cost of some point, so the dearest one in use is worth a try.
            is_near_upper = not is_near_upper and math.isfinite(upper)
            level = upper - tolerance if is_near_upper else min(lower + stride, (lower + upper) / 2)
            level = (
                lower + step * math.floor((level - lower) / step)
                if step and upper > lower
                else level
            )
            stride *= 2
        return lower

    def _exceeds(self, value: float, level: float) -> bool:
        return value > level + 10 * _TOLERANCE * max(abs(level - self._region.offset), self._unit)

    def _maximize(
        self, level: float, report: Callable[[float], None], most_steps: int
    ) -> tuple[float, float]:
        """The best value with c.x <= level, and the lowest level at which it is known to stay
        below the level. It ends as soon as it exceeds a finite level, or never can."""
        region, subproblems = self._region, self._subproblems
        master = DualMaster(self._cost, self._chance.budget, subproblems.workers.backends)
        if math.isfinite(level):
            subproblems = subproblems.with_rows(
                region.cost[None], np.array([level - region.offset])
            )
        for points in self.found:
            costs = points.points @ region.cost + np.where(points.is_ray, 0.0, region.offset)
            master.add_points(points.where(costs <= np.where(points.is_ray, 0.0, level)))
        best = self._evaluate(subproblems, master, self.centre)
        if best == -math.inf:  # the model needs points, and not rays alone
            best = (
                math.inf
                if self._evaluate(subproblems, master, 0 * self.centre) == math.inf
                else best
            )
        largest = float(np.abs(self._cost).max()) or 1.0
        radius, dearest = 0.3 * largest / len(self.centre), level
        for _ in range(most_steps):
            report(best)
            if best == math.inf or self._exceeds(best, min(level, self._ceiling)):
                break
            proposal = master.propose(self.centre, radius)
            hoped = -math.inf if proposal is None else region.offset + self._unit * proposal.value
            if proposal is not None and proposal.is_inside and math.isfinite(level):
                dearest = region.offset + self._unit * proposal.dearest
                break
            if proposal is None or hoped - best <= _TOLERANCE * self._unit * max(
                1, abs(proposal.value)
            ):
                if (proposal is not None and proposal.is_inside) or radius > _WIDEST * largest:
                    break
                radius *= 10
                continue
            multipliers = proposal.multipliers
            multipliers = multipliers + (self._cost - multipliers.sum(axis=0)) / len(multipliers)
            value = self._evaluate(subproblems, master, multipliers)
            share = (value - best) / (hoped - best) if best > -math.inf else 0.0
            radius *= 2.0 if share > 0.5 else 0.7 if share < -1 and value > -math.inf else 1.0
            if value > best:
                best, self.centre = value, multipliers
        self._subproblems.work = subproblems.work
        return best, dearest

    def _evaluate(self, subproblems: Subproblems, master: DualMaster, multipliers: Floats) -> float:
        """The dual function (12). What the subproblems find goes to the master as cuts."""
        rows, budget = self._chance.affine, self._chance.budget
        kept = subproblems.of_scenarios(rows, np.arange(rows.count), multipliers)
        free = subproblems.of_costs(multipliers)
        for minima, is_kept in ((kept, True), (free, False)):
            self.found.append(_points(minima, is_kept))
            master.add_points(self.found[-1])
        value, dropped = _best_choice(kept.bounds, free.bounds, budget)
        if dropped is not None:
            master.add_choice(dropped)
        return self._region.offset + self._unit * value


def _points(minima: Minima, is_kept: bool) -> Points:
    scenarios = np.flatnonzero(~np.isnan(minima.points).any(axis=1))
    is_ray = np.isneginf(minima.bounds[scenarios])
    return Points(scenarios, np.full(len(scenarios), is_kept), is_ray, minima.points[scenarios])


def _best_choice(kept: Floats, free: Floats, budget: Budget) -> tuple[float, Mask | None]:
    """The knapsack in (12): the least total, where a dropped scenario counts with `free`."""
    weights, capacity = budget.row
    forced = np.isposinf(kept)
    room = capacity - weights[forced].sum()
    if room < 0 or np.isposinf(free).any():
        return math.inf, None
    optional = ~forced & (weights <= room)
    certain = np.where(forced, free, kept)
    if np.isneginf(certain).any() or np.isneginf(free[optional]).any():
        return -math.inf, None
    gains = np.zeros(len(kept))
    gains[optional] = kept[optional] - free[optional]
    dropped, gain = solve_knapsack(gains, weights, room)
    return float(certain.sum() - gain), dropped | forced
