"""Feasible points from efficient ones: problems (31) to (33)."""

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.methods.efficient_points.hull import Hull
from pyomo_chance.steps.levels import Levels


class Recovery:
    """Any x with g(x) >= v is feasible, for v in Z. So is a ray, which proves unboundedness."""

    def __init__(self, hull: Hull) -> None:
        self._hull, self._run = hull, hull.run
        self.levels = Levels(hull.run, hull.base, hull.matrix, hull.start)
        self._tried: set[bytes] = set()
        self.is_unbounded = False

    def try_point(self, point: Floats) -> Solution | None:
        """Problem (32) and its solution, once for each point."""
        if point.tobytes() in self._tried:
            return None
        self._tried.add(point.tobytes())
        solution = self.levels.solve(point)
        self.is_unbounded |= solution.status is Status.UNBOUNDED
        self._run.offer(solution)
        if not any(oracle.spread.any() for oracle in self._hull.oracles):
            self._run.raise_bound(solution.bound)  # the only point, so integers leave no gap
        self._run.clock.check()
        return solution

    def follow(self, point: Floats) -> Solution | None:
        """The running bound (33), where it is cheap: an LP, and a check by counting."""
        base = self._hull.base
        is_cheap = base.is_linear and not base.has_integers and not self._run.problem.laws
        return self.try_point(point) if is_cheap or self._run.x is None else None

    def finish(self) -> None:
        """The hull's own x, then the points that it rests on (31), then all others (33)."""
        hull, run = self._hull, self._run
        run.offer(hull.x)
        weights = hull.all_weights()
        order = np.argsort(-weights, kind="stable")
        for point in [*self._mixed(weights), *hull.points[order]]:
            if run.is_closed or self.is_unbounded:
                break
            self.try_point(point)
        run.log("recovery")

    def _mixed(self, weights: Floats) -> Floats:
        """The active points. Where Z is convex, their mean is in it and takes their place."""
        hull, active = self._hull, weights > 1e-9
        if not active.any():
            return hull.points[active]
        convex = hull.joined([np.full(len(o.floor), o.is_convex) for o in hull.oracles]) > 0
        mean = weights @ hull.points / weights.sum()
        return np.where(convex, mean, hull.points[active][np.argsort(-weights[active])])
