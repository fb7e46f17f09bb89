"""The primal method: column generation on the master problem (26) to (28)."""

import numpy as np

from pyomo_chance.arrays import Floats, stacked
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.methods.efficient_points.hull import Hull
from pyomo_chance.methods.efficient_points.recovery import Recovery
from pyomo_chance.run.state import Stop
from pyomo_chance.steps.levels import solve_locally

# In the rows' units: the room that ends the search for a start, and the lack that proves none.
_ROOM, _LACK = 1e-6, 1e-5


class Master:
    """min f(x) with g(x) >= a mean of the hull's points. If `elastic`, it maximizes instead
    the room by which all rows exceed that mean."""

    def __init__(self, hull: Hull, elastic: bool = False) -> None:
        self._hull = hull
        program, rows = hull.region, hull.matrix
        if elastic:
            program = program.with_cost(0.0).with_columns(1, -np.inf, 1.0, -1.0)
            rows = stacked([rows], program.width).tolil()
            rows[:, -1] = -hull.units[:, None]
        self._width, self._height = program.width, len(program.row_lower)
        program = program.with_rows(rows, hull.floor, np.inf)
        program = program.with_rows(np.zeros((1, program.width)), 1.0, 1.0)
        self._backend = hull.run.backends.open(program)
        self._start = None if hull.start is None else np.pad(hull.start, (0, int(elastic)))
        self._scales = np.zeros(0)  # keep a far point's column from dwarfing the others

    def solve(self) -> Solution:
        hull, backend = self._hull, self._backend
        steps = hull.points[len(self._scales) :] - hull.floor
        if count := len(steps):
            scales = 1 / np.abs(steps / hull.units).max(axis=1, initial=1.0)
            entries = np.hstack([np.zeros((count, self._height)), -steps, np.ones((count, 1))])
            backend.add_columns(np.zeros(count), 0.0, np.inf, scales[:, None] * entries)
            self._scales = np.append(self._scales, scales)
        if self._start is None:
            solution = backend.solve()
        else:
            solution = solve_locally(
                backend, np.pad(self._start, (0, backend.width - len(self._start)))
            )
            self._start = self._start if solution.x is None else solution.x
        hull.run.clock.check()
        return solution

    def weights(self, x: Floats) -> Floats:
        return np.maximum(x[self._width :], 0.0) * self._scales

    def generate(
        self, solution: Solution, epsilon: float | None = None
    ) -> tuple[Floats | None, float]:
        """Steps 2 to 4: a point that improves on the solution, if any, and a bound."""
        hull = self._hull
        assert solution.duals is not None
        prices = np.maximum(solution.duals[self._height : -1], 0.0)
        epsilon = epsilon or hull.epsilon(solution.value, prices)
        known, count = (hull.points @ prices).min(), len(hull.points)
        point, least = hull.price(prices, epsilon / 2)
        bound = hull.bound_of(self._backend.program, solution) - max(float(known) - least, 0.0)
        improves = len(hull.points) > count and prices @ point < known - epsilon / 2
        return point if improves else None, bound


def first_solution(hull: Hull, master: Master) -> Solution | Stop:
    """Step 0, for which the paper assumes a point: generates points until the master has one."""
    solution = master.solve()
    if solution.x is None and solution.status is not Status.UNBOUNDED:
        if stop := _make_room(hull):
            return stop
        solution = master.solve()
    if solution.status is Status.UNBOUNDED:
        _note_any_mean(hull)
        hull.run.note("The convex hull problem is unbounded.")
        return Stop.FINISHED
    return solution


def _make_room(hull: Hull) -> Stop | None:
    elastic = Master(hull, elastic=True)
    while not hull.is_out_of_iterations:
        solution = elastic.solve()
        if solution.duals is None or solution.value < -_ROOM:
            return Stop.INFEASIBLE if solution.status is Status.INFEASIBLE else None
        hull.iterations += 1
        point, bound = elastic.generate(solution, max(solution.value, _ROOM) / 10)
        hull.run.log("start", points=len(hull.points), shortfall=solution.value)
        if bound > _LACK:
            return Stop.INFEASIBLE
        if point is None:
            return None
    return Stop.ITERATIONS


def _note_any_mean(hull: Hull) -> None:
    """Tells the recovery where to look for a feasible ray."""
    elastic = Master(hull, elastic=True)
    x = elastic.solve().x
    if x is not None:
        hull.weights = elastic.weights(x)


def solve_primal(hull: Hull, recovery: Recovery, x: Floats | None, prices: Floats) -> Stop:
    """`x` and `prices` solve the relaxation at the floor, unless that has no optimum."""
    run = hull.run
    epsilon = hull.epsilon(0.0 if x is None else hull.region.objective(x), prices)
    first, least = hull.price(prices, epsilon / 2)
    run.raise_bound(hull.floor_bound + least - float(prices @ hull.floor))
    recovery.follow(first)
    master = Master(hull)
    solution = first_solution(hull, master)
    if isinstance(solution, Stop):
        return solution
    while solution.x is not None:
        hull.x, hull.weights = solution.x, master.weights(solution.x)
        if solution.duals is None:
            break
        if hull.is_out_of_iterations:
            return Stop.ITERATIONS
        hull.iterations += 1
        point = None
        if not hull.is_solved_by(solution.value):
            point, bound = master.generate(solution)
            run.raise_bound(bound)
        if point is not None:
            recovery.follow(point)
        run.log("primal", points=len(hull.points), hull=run.problem.sign * solution.value)
        if point is None or hull.is_solved_by(solution.value):
            return Stop.CONVERGED
        solution = master.solve()
    return hull.give_up()
