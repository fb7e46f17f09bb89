"""The LPs (20) and (24) of Ahmed et al. by Benders decomposition: their masters (31) and (32).

The duals for integer x add cuts of their own to the first.
"""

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
        self.point: tuple[Floats, float, Floats] | None = None  # the last solution, if any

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

    def open(self, level: float = -math.inf) -> None:
        """A new LP in which y is at least `level`, with the cuts that bound in the last one."""
        self._level, self._cuts = level, self.pool[:0]
        self.lp = self.workers.backends.open(self.program.relaxed())
        if math.isfinite(level):
            self.lp.set_bounds(np.array([self.width]), self.scaled(level), np.inf)
        self.add(self.pool)

    def add(self, cuts: Cuts) -> None:
        matrix, limits = self.rows_of(cuts, self._level)
        self.lp.add_rows(matrix, -np.inf, limits)
        self._cuts = Cuts.joined([self._cuts, cuts])

    def solve(self, report: Callable[[float], None] = lambda value: None) -> float:
        """The open LP's value, with all Benders cuts. Each round reports a bound on it."""
        previous, value, level = np.zeros(0), -math.inf, self.scaled(self._level)
        for _ in range(_MOST_ROUNDS):
            solution = self.lp.solve()
            self.lp.clock.check()
            value = max(value, self.offset + self.unit * solution.bound)
            report(value)
            if solution.x is None:
                self.point = None
                break
            self.point = self.split(solution.x)
            self.pool = self._cuts[self._cuts.violations(*self.point, level) >= -1e-3]
            new, _ = self.separator.cuts(self.point, level, self.workers)
            if not len(new) or np.array_equal(previous, solution.x):
                break
            previous = solution.x
            self.add(new)
        return value

    def value_at(
        self, level: float = -math.inf, report: Callable[[float], None] = lambda value: None
    ) -> float:
        self.open(level)
        return self.solve(report)
