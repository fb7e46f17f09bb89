"""Ahmed et al.'s two Lagrangian duals for integer x, as in their section 3.

The dual function (12) takes two subproblems a scenario and one knapsack. Its cutting-plane model
falls apart by scenario but for one small LP in x and the indicators. That LP mixes the multipliers
that each scenario has proposed, and its solution tells each scenario where to look next.
"""

import math
from collections.abc import Callable

import numpy as np

from pyomo_chance.arrays import widened
from pyomo_chance.bounds.dual_cuts import Pricing, knapsack_cut
from pyomo_chance.bounds.hull_cuts import Cuts
from pyomo_chance.bounds.hull_master import Master
from pyomo_chance.formulations.hull_quantile import cost_unit
from pyomo_chance.problem.box import box_maxima, propagated
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.tightening.lattice import objective_step, rounded_up
from pyomo_chance.tightening.subproblems import Subproblems
from pyomo_chance.tightening.valid_rows import Strengthened

_MOST_ROUNDS, _MOST_LEVELS = 500, 60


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
        self._size = max(abs(lower - region.offset), cost_unit(region))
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
        master, budget = self._master_at(level), self._chance.budget
        cuts = self.pricing.price(*self.binding)[0]
        master.add(cuts)
        for _ in range(most_rounds):
            value = master.solve()  # its own cuts relax the integers, and are far cheaper to find
            if value > level + 1e-6 * self._size:
                return math.inf
            if level == math.inf:
                self._raise(value)
            if master.point is None:
                break
            x, _, dropped = master.point
            binding = cuts[cuts.violations(*master.point, 0.0) >= -1e-7]
            self.binding = binding.scenarios, -binding.slopes
            found, is_known = self.pricing.cuts(x, dropped, 10 + 5 * len(x))
            new = Cuts.joined([cuts[:0], *found])
            master.add(new)
            cuts = Cuts.joined([cuts, new])
            # With unequal probabilities, the budget's row allows more than mixtures of choices.
            if not budget.is_equal and (cut := knapsack_cut(budget, dropped)):
                master.lp.add_rows(np.append(np.zeros(len(x) + 1), cut[0]), -np.inf, cut[1])
            elif is_known and not len(new):
                return min(level, self._dearest())
        return level

    def _master_at(self, level: float) -> Master:
        region, pricing = self._region, self.pricing
        if math.isfinite(level):
            limit = level - region.offset
            pricing.subproblems = self._subproblems.with_rows(region.cost[None], np.array([limit]))
            for bundle in pricing.bundles:
                bundle.restrict(region.cost, limit)
        no_m = np.full((self._chance.rows.count, self._chance.rows.height), np.inf)
        valid = Strengthened(pricing.subproblems.region, region, no_m)
        master = Master(valid, self._chance, self._subproblems.workers, False)
        master.open(min(self.lower, level) - self._size)  # bounds the LP before it has cuts
        return master

    def _dearest(self) -> float:
        lines = np.vstack([bundle.in_use for bundle in self.pricing.bundles])
        points = lines[lines[:, -2:].any(axis=1), :-2]
        return self._region.offset + float((points @ self._region.cost).max(initial=-math.inf))
