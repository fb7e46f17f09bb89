"""Problem (20), min f(x) - u.g(x) over D, also where D is unbounded."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Backend, Status
from pyomo_chance.methods.efficient_points.hull import Hull
from pyomo_chance.problem.program import Program
from pyomo_chance.steps.levels import solve_locally

# The box around x starts at this many times the size of its centre, and grows by this factor.
_REACH = 10.0
_FARTHEST = 1e12


@dataclass(frozen=True)
class Response:
    x: Floats | None  # a point of D
    ray: Floats | None = None  # a direction of D in which the Lagrangian falls for ever
    bound: float = -np.inf


class Lagrangian:
    """A linear D answers with a ray where it must. Otherwise x stays in a box, which can grow."""

    def __init__(self, hull: Hull, centre: Floats) -> None:
        self._hull, self._region, self._centre = hull, hull.region, centre
        self._reach = _REACH * max(1.0, np.abs(centre).max(initial=0.0))
        self._open: dict[str, Backend] = {}

    def solve(self, prices: Floats) -> Response:
        region, matrix = self._region, self._hull.matrix
        cost = region.cost - prices @ matrix
        # At a tie, rounding alone must not make a direction look profitable.
        cost[np.abs(cost) <= 1e-11 * (np.abs(region.cost) + prices @ abs(matrix))] = 0.0
        if not region.is_linear:
            return Response(solve_locally(self._backend("boxed", cost), self._centre).x)
        solution = self._backend("whole", cost).solve()
        if solution.status is not Status.UNBOUNDED:
            return Response(solution.x, bound=solution.bound)
        ray = self._backend("rays", cost).solve().x
        if ray is not None and cost @ ray >= -1e-9 * (np.abs(region.cost) @ np.abs(ray)):
            ray = None
        return Response(self._backend("boxed", cost).solve().x, ray)

    def _backend(self, kind: str, cost: Floats) -> Backend:
        if kind not in self._open:
            make = {"whole": lambda: self._region, "boxed": self._boxed, "rays": self._directions}
            self._open[kind] = self._hull.run.backends.open(make[kind]())
        self._open[kind].set_cost(cost)
        return self._open[kind]

    def _boxed(self) -> Program:
        region, centre = self._region, self._centre
        lower = np.maximum(region.lower, centre - self._reach)
        return replace(region, lower=lower, upper=np.minimum(region.upper, centre + self._reach))

    def _directions(self) -> Program:
        """The recession cone of D, within the unit box."""
        region = self._region
        lower, upper, row_lower, row_upper = (
            np.where(np.isfinite(ends), 0.0, ends)
            for ends in (region.lower, region.upper, region.row_lower, region.row_upper)
        )
        lower, upper = np.maximum(lower, -1.0), np.minimum(upper, 1.0)
        return replace(region, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)

    def widen_for(self, x: Floats) -> bool:
        """Widens the box if it may have held x back. Says whether it did."""
        if np.abs(x - self._centre).max(initial=0.0) < self._reach / 2 or self._reach > _FARTHEST:
            return False
        self._reach *= _REACH
        self._open.pop("boxed", None)
        return True
