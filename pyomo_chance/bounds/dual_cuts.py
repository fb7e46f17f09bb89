"""Cuts from Ahmed et al.'s scenario subproblems (10) and (11), and from the knapsack in (12)."""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask
from pyomo_chance.bounds.bundle import Bundle
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.knapsack import solve_knapsack
from pyomo_chance.tightening.subproblems import Subproblems

TOLERANCE = 2e-7
# A search for multipliers ends when they reach this share of the model's value.
_GOOD_ENOUGH = 0.5


@dataclass(frozen=True)
class Priced:
    """multipliers.x >= (1 - d) kept + d free, for the indicator d of each one's scenario."""

    scenarios: Ints
    multipliers: Floats
    kept: Floats  # zeta
    free: Floats  # theta

    @classmethod
    def none(cls, width: int) -> "Priced":
        return cls(np.zeros(0, np.intp), np.zeros((0, width)), np.zeros(0), np.zeros(0))

    @classmethod
    def joined(cls, parts: list["Priced"]) -> "Priced":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, chosen: Any) -> "Priced":
        return Priced(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def as_cuts(self) -> "Priced":
        """With finite numbers alone: a scenario without a point gets the cut d >= 1."""
        is_empty = np.isposinf(self.kept)
        multipliers = np.where(is_empty[:, None], 0.0, self.multipliers)
        free = np.where(is_empty, 1.0 * np.isposinf(self.free), self.free)
        cuts = Priced(self.scenarios, multipliers, np.where(is_empty, 1.0, self.kept), free)
        return cuts[np.isfinite(cuts.kept) & np.isfinite(cuts.free)]

    def violations(self, x: Floats, dropped: Floats) -> Floats:
        share = dropped[self.scenarios]
        return (1 - share) * self.kept + share * self.free - self.multipliers @ x


class Pricing:
    """The subproblems of all scenarios, and the solutions that they have given."""

    def __init__(self, subproblems: Subproblems, chance: ScenarioChance) -> None:
        self.subproblems, self._rows = subproblems, chance.affine
        self.bundles = [Bundle(chance.rows.width) for _ in range(chance.rows.count)]
        self.solutions: list[Floats] = []  # those that keep their scenario, in the last search
        weights, capacity = chance.budget.row
        self._may_fail = weights <= capacity
        self._fruitful = np.zeros(0, np.intp)

    def price(self, scenarios: Ints, multipliers: Floats) -> tuple[Priced, Mask]:
        """Also says which of them found a new solution."""
        kept = self.subproblems.of_scenarios(self._rows, scenarios, multipliers)
        free = self.subproblems.of_costs(multipliers)
        self.solutions.append(kept.points[kept.found])
        is_new = np.zeros(len(scenarios), bool)
        for k, scenario in enumerate(scenarios):
            bundle = self.bundles[scenario]
            is_new[k] = bundle.add(kept.points[k], True, kept.bounds[k] == -math.inf)
            if self._may_fail[scenario]:
                is_new[k] |= bundle.add(free.points[k], False, free.bounds[k] == -math.inf)
        free_bounds = np.where(self._may_fail[scenarios], free.bounds, kept.bounds)
        return Priced(scenarios, multipliers, kept.bounds, free_bounds), is_new

    def cuts(self, x: Floats, dropped: Floats, most_steps: int) -> tuple[Priced, bool]:
        """Violated cuts, and whether x is known to lie in the hulls of all other scenarios.

        Those that gave a cut last time go first, and the others only if these give none.
        """
        self.solutions = []
        cuts, is_known = self._search(self._fruitful, x, dropped, most_steps)
        if not len(cuts.scenarios):
            others = np.setdiff1d(np.arange(len(dropped)), self._fruitful)
            cuts, are_known = self._search(others, x, dropped, most_steps)
            is_known &= are_known
        self._fruitful = np.sort(cuts.scenarios)
        return cuts, is_known

    def _search(
        self, searching: Ints, x: Floats, dropped: Floats, most_steps: int
    ) -> tuple[Priced, bool]:
        tolerance = TOLERANCE * max(1.0, float(np.abs(x).max()))
        found = [Priced.none(len(x))]
        for _ in range(most_steps):
            steps = [self.bundles[s].step(x, dropped[s]) for s in searching]
            hopes = np.array([step.hope for step in steps])
            is_far = hopes > tolerance
            searching, hopes = searching[is_far], hopes[is_far]
            if not len(searching):
                break
            multipliers = np.array([step.multipliers for step in steps])[is_far]
            priced, is_new = self.price(searching, multipliers)
            cuts = priced.as_cuts()
            wanted = hopes[np.searchsorted(searching, cuts.scenarios)] * _GOOD_ENOUGH
            found.append(cuts[cuts.violations(x, dropped) >= wanted])
            searching = np.setdiff1d(searching[is_new], found[-1].scenarios)
        return Priced.joined(found), not len(searching)


def best_choice(priced: Priced, budget: Budget) -> float:
    """The knapsack in (12): the least total, where a dropped scenario counts with theta."""
    weights, capacity = budget.row
    weights, kept, free = weights[priced.scenarios], priced.kept, priced.free
    forced = np.isposinf(kept)
    room = capacity - weights[forced].sum()
    if room < 0 or np.isposinf(free).any():
        return math.inf
    if np.isneginf(free).any():
        return -math.inf
    gains = np.where(forced, 0.0, kept - free)
    return float(np.where(forced, free, kept).sum() - solve_knapsack(gains, weights, room)[1])


def knapsack_cut(budget: Budget, dropped: Floats, most_steps: int) -> tuple[Floats, float] | None:
    """gains.d <= limit for all allowed choices but not for `dropped`, by the same method."""
    weights, capacity = budget.row
    support = np.flatnonzero(dropped > 1e-9)
    share, bundle = dropped[support], Bundle(len(support))
    for _ in range(most_steps):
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
