"""Step 3 of the dual method: the best multipliers in a box, as far as the cuts can tell.

It is solved as its LP dual, whose columns are the cuts. So its solution holds the weights of
(23), and its multipliers are the next u.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, Mask
from pyomo_chance.methods.efficient_points.hull import Hull
from pyomo_chance.problem.program import Program

_GROWTH = 4.0


@dataclass(frozen=True)
class Estimate:
    """The optimum of the cuts over the box."""

    value: float
    prices: Floats
    x: Floats
    weights: Floats
    binding: Mask  # where the box holds u back; if nowhere, x solves the hull problem's rows


class Cuts:
    """Rows are in their units and measured from the floor, and f from its value at the centre."""

    def __init__(self, hull: Hull, centre: Floats, prices: Floats, radius: Floats) -> None:
        """The box holds the nonnegative multipliers within `radius` of `prices`."""
        self._hull, self._prices, self._radius = hull, prices, radius
        self._level = hull.region.objective(centre)
        height = len(prices)
        identity = sparse.eye_array(height + 2, height)
        sides = np.append(np.zeros(height), [1.0, 1.0])
        program = Program.box(self._box_costs(), 0.0)
        program = program.with_rows(sparse.hstack([identity, -identity]), sides, sides)
        self._backend = hull.run.backends.open(program)
        self._costs: list[float] = []
        # For each cut: its column, and what a unit of that adds to x, or to a point's weight.
        self._of_x: list[tuple[int, Floats]] = []
        self._of_points: list[tuple[int, float]] = []

    def _box(self) -> tuple[Floats, Floats]:
        return np.maximum(self._prices - self._radius, 0.0), self._prices + self._radius

    def _box_costs(self) -> Floats:
        lower, upper = self._box()
        return np.append(upper * self._hull.units, -lower * self._hull.units)

    def widen(self, rows: Mask) -> None:
        self._radius = np.where(rows, _GROWTH * self._radius, self._radius)
        self._backend.set_cost(np.append(self._box_costs(), self._costs))

    def _add(self, cost: float, rows: Floats, sums: tuple[float, float]) -> tuple[int, float]:
        entries = np.append(rows / self._hull.units, sums)
        scale = 1 / (np.abs(entries).max() or 1.0)
        self._costs.append(scale * cost)
        added = self._backend.add_columns(np.array([scale * cost]), 0.0, np.inf, scale * entries)
        return int(added[0]), scale

    def add_x(self, x: Floats) -> None:
        hull = self._hull
        cost, rows = hull.region.objective(x) - self._level, hull.matrix @ x - hull.floor
        column, scale = self._add(cost, rows, (1.0, 0.0))
        self._of_x.append((column, scale * x))

    def solve(self) -> Estimate | None:
        hull, height = self._hull, len(self._prices)
        for point in hull.points[len(self._of_points) :]:
            self._of_points.append(self._add(0.0, hull.floor - point, (0.0, 1.0)))
        solution = self._backend.solve()
        hull.run.clock.check()
        if solution.x is None or solution.duals is None:
            return None
        shares, (lower, upper) = np.maximum(solution.x, 0.0), self._box()
        short, over = shares[:height] > 1e-9, shares[height : 2 * height] > 1e-9
        return Estimate(
            value=solution.value + self._level,
            prices=np.clip(solution.duals[:height] / hull.units, lower, upper),
            x=np.sum([shares[column] * x for column, x in self._of_x if shares[column]], axis=0),
            weights=np.array([shares[column] * scale for column, scale in self._of_points]),
            binding=short | (over & (lower > 0)),
        )
