"""The dual method: cutting planes on the dual function, with the primal point of (23) to (25).

The function's two terms get cuts of their own, which is never weaker than one cut for their sum.
"""

import math

import numpy as np

from pyomo_chance.arrays import Floats, row_maxima
from pyomo_chance.backends.base import Solution
from pyomo_chance.methods.efficient_points.cuts import Cuts, Estimate
from pyomo_chance.methods.efficient_points.hull import Hull
from pyomo_chance.methods.efficient_points.lagrangian import Lagrangian
from pyomo_chance.methods.efficient_points.primal import Master, first_solution
from pyomo_chance.methods.efficient_points.recovery import Recovery
from pyomo_chance.run.state import Stop

# The first box reaches this share of the first multipliers to either side of them.
_RADIUS = 0.1
# After so many widenings, it is checked that the hull problem has an optimum at all.
_SUSPICIOUS = 6
_MOST_WIDENINGS, _MOST_DOUBTS = 500, 5
# Where x is in a box, a bound takes a solve of its own, after every so many iterations.
_BETWEEN_BOUNDS = 5


def solve_dual(hull: Hull, recovery: Recovery, x: Floats | None, prices: Floats) -> Stop:
    """`x` and `prices` solve the relaxation at the floor, unless that has no optimum."""
    if x is None:
        hull.price(prices, math.inf)
        found = first_solution(hull, Master(hull))
        if isinstance(found, Stop) or found.x is None:
            return found if isinstance(found, Stop) else hull.give_up()
        x = found.x[: hull.region.width]
    return _Dual(hull, recovery, x, prices).solve()


class _Dual:
    def __init__(self, hull: Hull, recovery: Recovery, x: Floats, prices: Floats) -> None:
        self.hull, self.run, self.recovery = hull, hull.run, recovery
        self.lagrangian = Lagrangian(hull, x)
        if box := self.run.options["box"]:
            box = box * hull.row_units / abs(self.run.problem.sign)
            self.prices = np.minimum(prices, box)
            self.cuts = Cuts(hull, x, np.zeros(len(prices)), box)
        else:
            self.prices = prices
            self.cuts = Cuts(hull, x, prices, _first_radius(hull, x, prices))
        self.cuts.add_x(x)
        self.epsilon = hull.epsilon(hull.region.objective(x), self.prices)
        self.widenings = self._doubts = 0
        self._hint: tuple[float, Floats, Floats] | None = None
        # The dual function's greatest value so far, where it was, and a bound on d there.
        self.best, self.best_prices, self.best_least = -math.inf, prices, -math.inf

    def solve(self) -> Stop:
        hull = self.hull
        while not hull.is_out_of_iterations:
            if not self._evaluate():
                return hull.give_up()
            estimate = self._next_estimate()
            self.run.log("dual", points=len(hull.points), widenings=self.widenings)
            if isinstance(estimate, Stop):
                return estimate
            self.prices = self._next_prices(estimate)
        self._certify()
        return Stop.ITERATIONS

    def _evaluate(self) -> bool:
        """Step 1, and the cuts that it gives. False if a solver failed."""
        hull, prices = self.hull, self.prices
        x, bound = self.lagrangian.solve(prices)
        self.run.clock.check()
        if x is None:
            return False
        point, least = hull.price(prices, self.epsilon / 2)
        hull.iterations += 1
        self.run.raise_bound(bound + least)
        self._learn_from(point, self.recovery.follow(point))
        self.cuts.add_x(x)
        value = hull.region.objective(x) + prices @ (point - hull.matrix @ x)
        if value > self.best:
            self.best, self.best_prices, self.best_least = value, prices, least
        if bound == -math.inf and hull.iterations % _BETWEEN_BOUNDS == 0:
            self._certify()
        return True

    def _learn_from(self, point: Floats, recovered: Solution | None) -> None:
        """A solution of (32) also solves (20), at its own multipliers. So it gives a cut."""
        if self.run.options["accelerate"] and recovered is not None and recovered.x is not None:
            self.cuts.add_x(recovered.x)
            if recovered.duals is not None:
                self._hint = recovered.value, point, self.recovery.levels.multipliers(recovered)

    def _next_prices(self, estimate: Estimate) -> Floats:
        """Step 3 has many solutions. The multipliers of (32) go first if they are as good."""
        hint, self._hint = self._hint, None
        if hint is not None:
            value, point, prices = hint
            promised = value + (self.hull.points @ prices).min() - prices @ point
            if promised >= estimate.value - self.epsilon:
                return prices
        return estimate.prices

    def _next_estimate(self) -> Estimate | Stop:
        """Steps 3 and 2. The test counts only once no box holds the solution back."""
        hull = self.hull
        while True:
            estimate = self.cuts.solve()
            if estimate is None:
                return hull.give_up()
            is_free = not estimate.binding.any()
            if is_free:
                hull.x, hull.weights = estimate.x, estimate.weights
            if not self._is_settled(estimate):
                return estimate
            if is_free:
                return self._finish(estimate)
            self.cuts.widen(estimate.binding)
            if stop := self._count_widening():
                return stop

    def _is_settled(self, estimate: Estimate) -> bool:
        self.epsilon = self.hull.epsilon(estimate.value, estimate.prices)
        is_repeated = np.allclose(estimate.prices, self.prices, rtol=1e-12, atol=0.0)
        return bool(is_repeated or estimate.value - self.best <= self.epsilon / 2)

    def _finish(self, estimate: Estimate) -> Estimate | Stop:
        if estimate.value - self.run.bound > self.epsilon:
            self._certify()
        is_open = estimate.value - self.run.bound > 2 * self.epsilon
        if is_open and self.lagrangian.widen_for(estimate.x):
            self.best = -math.inf  # it was the value over a smaller box
            return self._count_widening() or estimate
        if is_open and self.hull.is_convex and self._doubts < _MOST_DOUBTS:
            self.best = -math.inf  # a local solver that stopped short has overstated it
            self._doubts += 1
            return estimate
        return Stop.CONVERGED

    def _count_widening(self) -> Stop | None:
        self.widenings += 1
        if self.widenings == _SUSPICIOUS:
            found = first_solution(self.hull, Master(self.hull))
            if isinstance(found, Stop):
                return found
            if found.x is not None:  # the box around x may have kept every feasible point out
                self.cuts.add_x(found.x[: self.hull.region.width])
                while self.lagrangian.widen_for(found.x[: self.hull.region.width]):
                    self.best = -math.inf
        return self.hull.give_up() if self.widenings > _MOST_WIDENINGS else None

    def _certify(self) -> None:
        """Every feasible x has u.g(x) >= d(u). That one row bounds at least as well as the dual
        function does, and needs no box around x."""
        hull = self.hull
        if hull.is_convex and self.best > -math.inf:
            program = hull.region.with_rows(self.best_prices @ hull.matrix, self.best_least, np.inf)
            solution = self.run.backends.open(program).solve(hull.x)
            if solution.x is not None:
                self.run.raise_bound(hull.bound_of(program, solution))


def _first_radius(hull: Hull, x: Floats, prices: Floats) -> Floats:
    """Where the multipliers all but vanish, the objective's slope nearby suggests a size."""
    region, steepest = hull.region, row_maxima(hull.matrix, np.abs(hull.matrix.data))
    steps = hull.units / np.where(steepest > 0, steepest, np.inf)  # in x, for a unit of each row
    nearby = np.clip(x + steps.max(), region.lower, region.upper)
    slopes = np.abs([region.gradient(x), region.gradient(nearby)])
    guess = slopes[np.isfinite(slopes)].max(initial=0.0) * steps.max() or 1.0
    worth = prices * hull.units
    typical = worth.mean() if worth.max() > 1e-6 * guess else guess
    return _RADIUS * np.maximum(worth, typical) / hull.units
