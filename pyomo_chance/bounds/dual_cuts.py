"""Cuts from Ahmed et al.'s scenario subproblems (10) and (11), and from the knapsack in (12)."""

import math

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask
from pyomo_chance.bounds.bundle import Bundle
from pyomo_chance.bounds.hull_cuts import Cuts
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.knapsack import solve_knapsack
from pyomo_chance.tightening.subproblems import Subproblems

TOLERANCE = 2e-7
# A search for multipliers ends when they reach this share of the model's value.
_GOOD_ENOUGH = 0.5
_MOST_KNAPSACK_STEPS = 200


class Pricing:
    """The subproblems of all scenarios, and the solutions that they have given."""

    def __init__(self, subproblems: Subproblems, chance: ScenarioChance) -> None:
        self.subproblems, self._rows = subproblems, chance.affine
        self.bundles = [Bundle(chance.rows.width) for _ in range(chance.rows.count)]
        self.solutions: list[Floats] = []  # those that keep their scenario, in the last search
        weights, capacity = chance.budget.row
        self._may_fail = weights <= capacity
        self._fruitful = np.zeros(0, np.intp)

    def price(self, scenarios: Ints, multipliers: Floats) -> tuple[Cuts, Mask]:
        """multipliers.x >= (1 - d) zeta + d theta, and which of them found a new solution."""
        kept = self.subproblems.of_scenarios(self._rows, scenarios, multipliers)
        free = self.subproblems.of_costs(multipliers)
        self.solutions.append(kept.points[kept.found])
        is_new = np.zeros(len(scenarios), bool)
        for k, scenario in enumerate(scenarios):
            bundle = self.bundles[scenario]
            is_new[k] = bundle.add(kept.points[k], True, kept.bounds[k] == -math.inf)
            if self._may_fail[scenario]:
                is_new[k] |= bundle.add(free.points[k], False, free.bounds[k] == -math.inf)
        zeta, theta = kept.bounds, np.where(self._may_fail[scenarios], free.bounds, kept.bounds)
        is_empty = np.isposinf(zeta)  # a scenario without a point gets the cut d >= 1
        slopes = np.where(is_empty[:, None], 0.0, -multipliers)
        zeta, theta = np.where(is_empty, 1.0, zeta), np.where(is_empty, np.isposinf(theta), theta)
        cuts = Cuts(scenarios, slopes, -zeta, -theta, *np.zeros((2, len(zeta))))
        return cuts[np.isfinite(zeta) & np.isfinite(theta)], is_new

    def cuts(self, x: Floats, dropped: Floats, most_steps: int) -> tuple[list[Cuts], bool]:
        """Violated cuts, and whether x is known to lie in the hulls of all other scenarios.

        Those that gave a cut last time go first, and the others only if these give none.
        """
        self.solutions = []
        found, is_known = self._search(self._fruitful, x, dropped, most_steps)
        if not any(found):
            others = np.setdiff1d(np.arange(len(dropped)), self._fruitful)
            found, are_known = self._search(others, x, dropped, most_steps)
            is_known &= are_known
        self._fruitful = np.array(sorted(s for cuts in found for s in cuts.scenarios), np.intp)
        return found, is_known

    def _search(
        self, searching: Ints, x: Floats, dropped: Floats, most_steps: int
    ) -> tuple[list[Cuts], bool]:
        tolerance, found = TOLERANCE * max(1.0, float(np.abs(x).max())), []
        for _ in range(most_steps):
            steps = [self.bundles[s].step(x, dropped[s]) for s in searching]
            hopes = np.array([step.hope for step in steps])
            is_far = hopes > tolerance
            searching, hopes = searching[is_far], hopes[is_far]
            if not len(searching):
                break
            multipliers = np.array([step.multipliers for step in steps])[is_far]
            cuts, is_new = self.price(searching, multipliers)
            wanted = hopes[np.searchsorted(searching, cuts.scenarios)] * _GOOD_ENOUGH
            found.append(cuts[cuts.violations(x, 0.0, dropped, 0.0) >= wanted])
            searching = np.setdiff1d(searching[is_new], found[-1].scenarios)
        return found, not len(searching)


def knapsack_cut(budget: Budget, dropped: Floats) -> tuple[Floats, float] | None:
    """gains.d <= limit for all allowed choices but not for `dropped`, by the same method."""
    weights, capacity = budget.row
    support = np.flatnonzero(dropped > 1e-9)
    share, bundle = dropped[support], Bundle(len(support))
    for _ in range(_MOST_KNAPSACK_STEPS):
        step = bundle.step(share, 0.0)
        if step.hope <= TOLERANCE:
            break
        chosen, limit = solve_knapsack(-step.multipliers, weights[support], capacity)
        if -step.multipliers @ share - limit >= _GOOD_ENOUGH * step.hope:
            gains = np.zeros(len(dropped))
            gains[support] = -step.multipliers
            return gains, limit
        if not bundle.add(chosen.astype(float), True):
            break
    return None
