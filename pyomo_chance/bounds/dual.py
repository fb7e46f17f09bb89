"""Ahmed et al.'s two Lagrangian duals for integer x, as in their section 3.

The dual function (12) takes two subproblems a scenario and one knapsack. Its cutting-plane model
falls apart by scenario but for one small LP in x and the indicators. That LP mixes the multipliers
that each scenario has proposed, and its solution tells each scenario where to look next.
"""

import math
from collections.abc import Callable

import numpy as np

from pyomo_chance.arrays import Floats, Ints, widened
from pyomo_chance.bounds.dual_cuts import Priced, Pricing, best_choice
from pyomo_chance.bounds.dual_master import DualMaster
from pyomo_chance.formulations.hull_quantile import cost_unit
from pyomo_chance.problem.box import box_maxima, propagated
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.tightening.lattice import objective_step, rounded_up
from pyomo_chance.tightening.subproblems import Subproblems

_MOST_ROUNDS, _MOST_LEVELS = 500, 60
_MIXING_PERIOD = 8


class Dual:
    """`lower` is a finite bound that the dual is known to reach. Each round reports a valid one."""

    def __init__(
        self,
        subproblems: Subproblems,
        chance: ScenarioChance,
        lower: float,
        report: Callable[[float], None] = lambda bound: None,
    ) -> None:
        self._subproblems, self._chance, self._report = subproblems, chance, report
        self._region = region = subproblems.region
        self.lower, self.pricing = lower, Pricing(subproblems, chance)
        self._unit = cost_unit(region)
        self._size = max(abs(lower - region.offset), self._unit)
        # The multipliers that mattered in the last LP, from which the next one starts.
        self.binding = np.zeros(0, np.intp), np.zeros((0, region.width))

    def basic(self, most_rounds: int = _MOST_ROUNDS) -> float:
        """The dual (8)."""
        self._maximize(math.inf, most_rounds)
        return self.lower

    def quantile_based(
        self, most_rounds: int = _MOST_ROUNDS, most_levels: int = _MOST_LEVELS
    ) -> float:
        """The dual (17), by bisection. A level is a valid bound if the basic dual of the problem
        with c.x <= level exceeds it, since then (15) is unbounded."""
        region, step = self._region, objective_step(self._region)
        box = propagated(region)
        highest = (
            region.offset + box_maxima(widened(region.cost, region.width), box.lower, box.upper)[0]
        )
        self._raise(rounded_up(self.lower, region))
        tolerance, stride = 0.5 * step or 1e-6 * self._size, max(step, 0.002 * self._size)
        level, upper, is_near_upper = self.lower, math.inf, False
        for _ in range(most_levels):
            dearest = self._maximize(level, most_rounds)
            if dearest == math.inf:
                self._raise(math.inf if level >= highest else level + step)
            upper = min(upper, dearest)
            if self.lower >= upper - 1.5 * tolerance:
                break
            # The answer is the cost of some point, so the dearest one in use is worth a try.
            is_near_upper = not is_near_upper and math.isfinite(upper)
            rise = min(stride, (upper - self.lower) / 2)
            rise = upper - tolerance - self.lower if is_near_upper else rise
            level, stride = (
                self.lower + (step * math.floor(rise / step) if step else rise),
                2 * stride,
            )
        return self.lower

    def _raise(self, bound: float) -> None:
        self.lower = max(self.lower, bound)
        self._report(self.lower)

    def _maximize(self, level: float, most_rounds: int) -> float:
        """The basic dual with c.x <= level. Returns inf if it exceeds the level, and else a level,
        as low as is known, at which it would not."""
        master = self._master_at(level)
        for number in range(1, most_rounds + 1):
            solution = master.solve(level)
            value = solution.bound
            if solution.x is not None and value <= level + 1e-6 * self._size:
                self.binding = master.binding(solution)
                # Mixed multipliers can make hard subproblems, so they are tried only now and then.
                if number % _MIXING_PERIOD == 0 or number == most_rounds:
                    mixed_value, cuts = self._dual_function(*master.mixed(solution, self._unit))
                    value = max(value, mixed_value)
                    master.add(cuts)
            if value > level + 1e-6 * self._size:
                return math.inf
            if level == math.inf:
                self._raise(value)
            if solution.x is None or value == math.inf:
                break
            x, dropped = np.split(solution.x, [self._region.width])
            cuts, is_known = self.pricing.cuts(x, dropped, 10 + 5 * len(x))
            master.add(cuts)
            if not master.cut_indicators(dropped) and is_known and not len(cuts.scenarios):
                return min(level, self._dearest())
        return level

    def _master_at(self, level: float) -> DualMaster:
        region, pricing = self._region, self.pricing
        if math.isfinite(level):
            limit = level - region.offset
            pricing.subproblems = self._subproblems.with_rows(region.cost[None], np.array([limit]))
            for bundle in pricing.bundles:
                bundle.restrict(region.cost, limit)
        floor = min(self.lower, level) - self._size  # bounds the LP before it has cuts
        master = DualMaster(region, self._chance, pricing.subproblems, floor)
        master.add(pricing.price(*self.binding)[0].as_cuts())
        return master

    def _dual_function(self, scenarios: Ints, multipliers: Floats) -> tuple[float, Priced]:
        """(12), and the cuts from it. What the multipliers leave of the cost goes to one more copy
        of x, over S."""
        priced, _ = self.pricing.price(scenarios, multipliers)
        rest = self._region.cost / self._unit - multipliers.sum(axis=0)
        least = float(self.pricing.subproblems.of_costs(rest[None]).bounds[0])
        total = best_choice(priced, self._chance.budget)
        total = math.inf if math.inf in (total, least) else total + least
        return self._region.offset + self._unit * total, priced.as_cuts()

    def _dearest(self) -> float:
        lines = np.vstack([bundle.in_use for bundle in self.pricing.bundles])
        points = lines[lines[:, -2:].any(axis=1), :-2]
        return self._region.offset + float((points @ self._region.cost).max(initial=-math.inf))
