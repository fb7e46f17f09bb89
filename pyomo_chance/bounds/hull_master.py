"""The LPs (20) and (24) of Ahmed et al. by Benders decomposition: their masters (31) and (32)."""

import math
from collections.abc import Callable

import numpy as np

from pyomo_chance.arrays import Floats, Matrix, widened
from pyomo_chance.backends.parallel import Workers
from pyomo_chance.bounds.hull_cuts import Cuts, Separator
from pyomo_chance.formulations.base import add_indicators, on_columns
from pyomo_chance.formulations.hull_quantile import cost_unit
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.extension import Extension
from pyomo_chance.tightening.valid_rows import Strengthened

_MOST_ROUNDS = 500


class Master:
    """Its columns are x, the objective y in multiples of `unit`, and the indicators.

    Levels and values are those of the program's own objective.
    """

    def __init__(
        self, valid: Strengthened, chance: ScenarioChance, workers: Workers, with_objective: bool
    ) -> None:
        base = valid.light
        self.workers, self.width, self.offset = workers, base.width, base.offset
        self.unit = cost_unit(base)
        cost = base.cost / self.unit
        extension = Extension(base.width)
        extension.objective = int(extension.add_columns("objective", 1)[0])
        add_indicators(extension, chance)
        extension.add_rows("objective", np.append(cost, -1.0), upper=0.0)
        self.program = extension.applied_to(base)
        self.cost = cost if with_objective else None
        self.separator = Separator(valid.region, chance.affine, valid.big_m, self.cost)
        self.pool = self.separator.row_cuts(np.zeros(0, int), np.zeros(0, int))

    def scaled(self, level: float) -> float:
        """A level for the cuts. Those of (31) do not use it."""
        return (level - self.offset) / self.unit if math.isfinite(level) else 0.0

    def split(self, point: Floats) -> tuple[Floats, float, Floats]:
        return point[: self.width], float(point[self.width]), point[self.width + 1 :]

    def rows_of(self, cuts: Cuts, level: float) -> tuple[Matrix, Floats]:
        on_y, on_indicator, limits = cuts.at(self.scaled(level))
        matrix = widened(np.column_stack([cuts.slopes, on_y]), self.program.width)
        on_indicator = np.where(np.abs(on_indicator) > 1e-12, on_indicator, 0.0)
        matrix += on_columns(self.width + 1 + cuts.scenarios, on_indicator, matrix.shape[1])
        return matrix, limits

    def solve(
        self, level: float = -math.inf, report: Callable[[float], None] = lambda value: None
    ) -> float:
        """The LP's value, given that y is at least `level`. Each round reports a bound on it.

        The cuts that bind at the end stay in `pool`, for the next level.
        """
        backends = self.workers.backends
        matrix, limits = self.rows_of(self.pool, level)
        backend = backends.open(self.program.relaxed().with_rows(matrix, -np.inf, limits))
        if math.isfinite(level):
            backend.set_bounds(np.array([self.width]), self.scaled(level), np.inf)
        cuts, previous, value = self.pool, np.zeros(0), -math.inf
        for _ in range(_MOST_ROUNDS):
            solution = backend.solve()
            backends.clock.check()
            value = max(value, self.offset + self.unit * solution.bound)
            report(value)
            if solution.x is None:
                break
            point = self.split(solution.x)
            slack = -cuts.violations(*point, self.scaled(level))
            self.pool = cuts[slack <= 1e-3]
            new, _ = self.separator.cuts(point, self.scaled(level), self.workers)
            if not len(new) or np.array_equal(previous, solution.x):
                break
            previous, cuts = solution.x, Cuts.joined([cuts, new])
            matrix, limits = self.rows_of(new, level)
            backend.add_rows(matrix, -np.inf, limits)
        return value
