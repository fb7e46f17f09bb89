"""Problem (20), min f(x) - u.g(x) over D, also where D is unbounded."""

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Backend, Status
from pyomo_chance.methods.efficient_points.hull import Hull
from pyomo_chance.problem.box import boxed
from pyomo_chance.steps.levels import solve_locally

# The box around x starts at this many times the size of its centre, and grows by this factor.
_REACH = 10.0
_FARTHEST = 1e12


class Lagrangian:
    """Unless a linear D gives an optimum, x stays in a box, which can grow."""

    def __init__(self, hull: Hull, centre: Floats) -> None:
        self._hull, self._centre = hull, centre
        self._reach = _REACH * max(1.0, np.abs(centre).max(initial=0.0))
        self._whole = hull.run.backends.open(hull.region) if hull.region.is_linear else None
        self._boxed = self._open_box()

    def _open_box(self) -> Backend:
        return self._hull.run.backends.open(boxed(self._hull.region, self._centre, self._reach))

    def solve(self, prices: Floats) -> tuple[Floats | None, float]:
        """A point of D, and a bound on the minimum over all of D."""
        region, matrix = self._hull.region, self._hull.matrix
        cost = region.cost - prices @ matrix
        # At a tie, rounding alone must not make a direction look profitable.
        cost[np.abs(cost) <= 1e-11 * (np.abs(region.cost) + prices @ abs(matrix))] = 0.0
        if self._whole is not None:
            self._whole.set_cost(cost)
            solution = self._whole.solve()
            if solution.status is not Status.UNBOUNDED:
                return solution.x, solution.bound
        self._boxed.set_cost(cost)
        return solve_locally(self._boxed, self._centre).x, -np.inf

    def widen_for(self, x: Floats) -> bool:
        """Widens the box if it may have held x back. Says whether it did."""
        if np.abs(x - self._centre).max(initial=0.0) < self._reach / 2 or self._reach > _FARTHEST:
            return False
        self._reach *= _REACH
        self._boxed = self._open_box()
        return True
