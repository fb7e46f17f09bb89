"""What both methods ask of Z = {z: P(Y <= z) >= p}: its cheapest efficient point."""

from abc import ABC, abstractmethod

import numpy as np

from pyomo_chance.arrays import Floats, from_entries
from pyomo_chance.backends.registry import Backends
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.right_hand_sides import Demands
from pyomo_chance.steps.short_mixing import ShortMixing


class Oracle(ABC):
    floor: Floats  # the marginal quantiles, below which Z has no point
    spread: Floats  # how far above its floor a row typically lies; 0 if it never does
    is_convex: bool

    def cheapest(self, prices: Floats, slack: float) -> tuple[Floats, float]:
        """An efficient v, and a bound on prices @ z over Z that is about `slack` below v's."""
        weights, least = prices * self.spread, float(prices @ self.floor)
        if not self.spread.any():
            return self.floor, least
        if not weights.any():  # every point is as good, so take a balanced one
            return self._cheapest(np.sign(self.spread), np.inf)[0], least
        point, excess = self._cheapest(weights / weights.max(), slack / weights.max())
        return point, float(min(least + weights.max() * max(excess, 0.0), prices @ point))

    @abstractmethod
    def _cheapest(self, weights: Floats, slack: float) -> tuple[Floats, float]:
        """The same for the cost weights @ ((z - floor) / spread)."""


class ScenarioOracle(Oracle):
    """The mixing form with z in the place of g(x). Its LP is mostly enough, and stays warm."""

    is_convex = False

    def __init__(self, demands: Demands, backends: Backends) -> None:
        self._demands, self._backends, self.floor = demands, backends, demands.floor
        excess = np.maximum(demands.values[demands.in_tail] - self.floor, 0.0)
        self.spread = np.zeros(len(self.floor))
        if not demands.has_choice:
            return
        for row in np.flatnonzero(excess.any(axis=0)):
            self.spread[row] = np.median(excess[excess[:, row] > 0, row])
        self._units = np.where(self.spread > 0, self.spread, 1.0)
        scaled = np.maximum(demands.values - self.floor, 0.0) / self._units
        rows = np.arange(len(self.floor))
        identity = from_entries(rows, rows, 1.0, (len(rows), len(rows)))
        sides = [(identity, Demands(scaled, demands.budget))]
        self._mixing = ShortMixing(Program.box(np.ones(len(rows)), 0.0), sides, backends)

    def _cheapest(self, weights: Floats, slack: float) -> tuple[Floats, float]:
        mixing, demands = self._mixing, self._demands
        mixing.set_cost(weights)
        best, cost, bound = demands.values.max(axis=0), np.inf, 0.0
        is_relaxed = True
        while True:
            gap = max(slack / cost, 1e-9) if 0 < cost < np.inf else 1e-9
            if is_relaxed:
                solution = mixing.solve_relaxed()
            else:
                solution = mixing.solve(gap, self._scaled(best), [demands.failing(best)])
            self._backends.clock.check()
            bound = max(bound, solution.bound)
            if solution.x is None:
                return efficient(demands, best, weights), bound
            point = efficient(demands, demands.covering(mixing.choice(solution.x)[0]), weights)
            if weights @ self._scaled(point) < cost:
                best, cost = point, float(weights @ self._scaled(point))
            if cost - bound <= slack + 1e-9 * cost:
                return best, bound
            if not mixing.deepen(solution.x):
                if not is_relaxed:
                    return best, bound
                is_relaxed = False

    def _scaled(self, point: Floats) -> Floats:
        return (point - self.floor) / self._units


def efficient(demands: Demands, point: Floats, priority: Floats) -> Floats:
    """Lowers each coordinate of a point of Z as far as it goes, which no multiplier of zero
    would make a solver do. One pass is enough, as the scenarios that fail only become more."""
    point, failing = point.copy(), demands.failing(point)
    for row in np.argsort(-priority, kind="stable"):
        values = demands.values[:, row]
        least = demands.budget.quantile(np.where(failing, np.inf, values))
        if least < point[row]:
            point[row] = least
            failing |= values > least
    return point
