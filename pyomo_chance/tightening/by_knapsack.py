"""Upper bounds on one row of a chance constraint in all scenarios, from continuous knapsacks.

Some scenario of any set that is too likely to fail as a whole must hold. So the quantile of a
function's maxima over single scenarios (the witnesses) bounds it at every feasible point.
"""

from dataclasses import dataclass

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix, from_entries
from pyomo_chance.clock import Clock
from pyomo_chance.kernels.knapsacks import knapsack_maxima
from pyomo_chance.problem.box import box_maxima
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.program import Program

# Each costs a knapsack a scenario, and rows that share fewer variables rarely bound more.
_MOST_ORDINARY_ROWS = 8
# Of one thread, between two looks at the clock.
_BLOCK_STEPS = 5_000_000


@dataclass(frozen=True)
class RowFamily:
    """One row in every scenario, as a dense table over the columns that it uses."""

    columns: Ints
    coefficients: Floats
    constants: Floats
    region: Program
    threads: int
    clock: Clock
    work: float = 0.0  # steps for all rows together, by which compiling may pay

    @classmethod
    def of(
        cls,
        matrix: Matrix,
        constants: Floats,
        region: Program,
        threads: int,
        clock: Clock,
        work: float = 0.0,
    ) -> "RowFamily | None":
        """None where scenarios have variables of their own, and so say little of each other."""
        columns = np.unique(matrix.indices)
        if matrix.shape[0] * len(columns) > 10 * matrix.nnz + 10_000:
            return None
        return cls(columns, matrix[:, columns].toarray(), constants, region, threads, clock, work)

    @property
    def has_fixed_coefficients(self) -> bool:
        return bool(np.all(self.coefficients == self.coefficients[0]))

    def under_ordinary_rows(self, matrix: Matrix, limits: Floats) -> Floats:
        """Bounds from the rows matrix @ x <= limits that share most variables with this one."""
        inside = matrix[:, self.columns]
        shared = np.diff(inside.indptr)
        rows = np.argsort(-shared, kind="stable")[:_MOST_ORDINARY_ROWS]
        rows = rows[shared[rows] > 1]
        lower, upper = self.region.lower.copy(), self.region.upper.copy()
        lower[self.columns] = upper[self.columns] = 0.0
        capacities = limits[rows] + box_maxima(-matrix[rows], lower, upper)
        usable = np.isfinite(capacities)
        maxima = self._maxima(self.coefficients, inside[rows[usable]].toarray(), capacities[usable])
        return maxima.min(axis=1, initial=np.inf) + self.constants

    def mean_row_limits(self) -> Floats:
        """The mean row's maximum under each scenario: the least are the best witnesses."""
        if self.has_fixed_coefficients:
            return -self.constants
        return self._maxima(self._mean[None], self.coefficients, -self.constants)[0]

    def under_mean_row(self, limit: float) -> tuple[Floats, Matrix]:
        """Bounds from the valid row `mean row <= limit`, at a cost linear in the scenarios."""
        cut = from_entries(0, self.columns, self._mean, (1, self.region.width))
        if self.has_fixed_coefficients:
            return limit + self.constants, cut
        maxima = self._maxima(self.coefficients, self._mean[None], np.array([limit]))
        return maxima[:, 0] + self.constants, cut

    def under_witnesses(self, scenarios: Ints, witnesses: Ints, budget: Budget) -> Floats:
        """Bounds for `scenarios` from the same row of each witness."""
        among = budget.among(witnesses)
        if among is None or not len(scenarios):
            return np.full(len(scenarios), np.inf)
        weights, capacities = self.coefficients[witnesses], -self.constants[witnesses]
        steps = len(scenarios) * len(witnesses) * (len(self.columns) + 2)
        bounds = []
        for block in np.array_split(scenarios, 1 + steps // (_BLOCK_STEPS * self.threads)):
            self.clock.check()
            maxima = self._maxima(self.coefficients[block], weights, capacities)
            bounds.append(-among.quantile(-maxima.T))
        return np.concatenate(bounds) + self.constants[scenarios]

    @property
    def _mean(self) -> Floats:
        if self.has_fixed_coefficients:
            return self.coefficients[0]
        # A column that never varies is copied exactly, or an open bound on it would not cancel.
        steady = np.all(self.coefficients == self.coefficients[0], axis=0)
        mean = self.coefficients.mean(axis=0)
        mean[np.abs(mean) < 1e-12 * np.abs(self.coefficients).max(axis=0)] = 0.0  # rounding
        return np.where(steady, self.coefficients[0], mean)

    def _maxima(self, costs: Floats, weights: Floats, capacities: Floats) -> Floats:
        lower, upper = self.region.lower[self.columns], self.region.upper[self.columns]
        return knapsack_maxima(
            costs,
            weights,
            capacities,
            lower,
            upper,
            self.threads,
            self.work * (not self.has_fixed_coefficients),
            self.clock,
        )
