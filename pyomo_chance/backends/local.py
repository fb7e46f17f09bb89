"""What the local NLP solvers share: a scaled program as functions, and a point to start from."""

import math
from abc import abstractmethod
from collections import deque
from typing import Any

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix, entry_rows, row_maxima, scaled_rows, stacked
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.backends.interior import WithoutFarBounds
from pyomo_chance.problem.program import Cone, Program

# A point counts as feasible here if no scaled row is violated by more.
_FEASIBLE = 1e-7
_PATIENCE = 30
_DIVERGED = 1e10


class Functions:
    """The objective, and all rows (linear, nonlinear, cones), scaled by their slopes at the start.

    It remembers the best feasible point that it is asked about, since a solver that stalls on
    a kink seldom ends on that point.
    """

    def __init__(self, program: Program, start: Floats) -> None:
        self.program = program
        self._blocks = [*program.nonlinear, *map(Cone.as_rows, program.cones)]
        lower = np.concatenate([program.row_lower, *(block.lower for block in self._blocks)])
        upper = np.concatenate([program.row_upper, *(block.upper for block in self._blocks)])
        values, jacobian = self._unscaled(start)
        slopes = row_maxima(jacobian, np.abs(jacobian.data))
        slopes = np.where(slopes > 1e-6 * np.abs(values), slopes, np.abs(values))
        self.row_scales = 1 / np.where((slopes > 0) & np.isfinite(slopes), slopes, 1.0)
        self.row_scales[: len(program.row_lower)] = 1.0
        self.lower, self.upper = lower * self.row_scales, upper * self.row_scales
        self.cost_scale = 1.0
        if program.nonlinear_cost is not None:  # else the back end has scaled it
            steepest = np.abs(program.gradient(start)).max()
            level = abs(program.objective(start)) / max(1.0, np.abs(start).max())
            self.cost_scale = 1 / (max(steepest, 1e-3 * level) or 1.0)
        self.best: Floats | None = None
        self._best_value = self._least_violation = math.inf
        self._idle = 0
        self._recent: deque[float] = deque(maxlen=12)
        self._last: tuple[bytes, Floats, Matrix] | None = None

    def _unscaled(self, x: Floats) -> tuple[Floats, Matrix]:
        parts = [(self.program.matrix @ x, self.program.matrix)]
        values, jacobians = zip(*parts, *(block.evaluate(x) for block in self._blocks))
        return np.concatenate(values), stacked(jacobians, len(x))

    def objective(self, x: Floats) -> float:
        return self.cost_scale * self.program.objective(x)

    def gradient(self, x: Floats) -> Floats:
        return self.cost_scale * self.program.gradient(x)

    def rows(self, x: Floats) -> tuple[Floats, Matrix]:
        if self._last is None or self._last[0] != x.tobytes():
            values, jacobian = self._unscaled(x)
            values = values * self.row_scales
            self._last = x.tobytes(), values, scaled_rows(jacobian, self.row_scales)
            violation = np.maximum(self.lower - values, values - self.upper).max(initial=0.0)
            if violation < 0.99 * self._least_violation:
                self._least_violation, self._idle = violation, 0
            if self._fits(values) and (value := self.objective(x)) < self._best_value:
                self.best, self._best_value = x.copy(), value
        return self._last[1:]

    def _fits(self, values: Floats) -> bool:
        return bool(np.all((values >= self.lower - _FEASIBLE) & (values <= self.upper + _FEASIBLE)))

    def has_stalled(self, value: float, tolerance: float) -> bool:
        """Takes each iteration's objective. A kink can keep an optimality test from passing."""
        self._recent.append(value)
        is_full = len(self._recent) == self._recent.maxlen
        return is_full and max(self._recent) - min(self._recent) <= tolerance * abs(value) / 10

    def is_hopeless(self) -> bool:
        """Called once an iteration: whether it has long come no nearer to a feasible point."""
        self._idle += 1
        return self.best is None and self._idle > _PATIENCE

    def is_feasible(self, x: Floats) -> bool:
        return self._fits(self.rows(x)[0])

    def is_stationary(self, x: Floats, duals: Floats, tolerance: float) -> bool:
        """The first-order conditions, for a point at which a solver stopped without its own test.

        Where the objective is within `tolerance` of a minimum, its slope is within the root.
        """
        program, gradient = self.program, self.gradient(x)
        values, jacobian = self.rows(x)
        within = max(math.sqrt(tolerance), 1e-4) * max(1.0, np.abs(gradient).max())
        prices = np.append(gradient - duals @ jacobian, duals)
        lower, upper = np.append(program.lower, self.lower), np.append(program.upper, self.upper)
        values = np.append(x, values)
        room = np.where(prices > 0, values - lower, upper - values)
        return self.is_feasible(x) and bool(np.all(np.abs(prices) * np.minimum(room, 1) <= within))

    def pattern(self) -> tuple[Ints, Ints]:
        matrix, width = self.program.matrix, self.program.width
        cells, first = [entry_rows(matrix) * width + matrix.indices], matrix.shape[0]
        for block in self._blocks:
            rows, columns = block.pattern(width)
            cells.append((first + rows) * width + columns)
            first += len(block.lower)
        return np.divmod(np.unique(np.concatenate(cells)), width)


class LocalSolver(WithoutFarBounds):
    """Starts where it is told to, or else where it last ended. It proves nothing."""

    _previous = np.zeros(0)

    def _attempt(self, program: Program, start: Floats | None, gap: float) -> Solution:
        known = self._previous if start is None else start
        point = np.append(known, program.inner_point[len(known) :])
        point = np.clip(point, program.lower, program.upper)
        functions = Functions(program, point)
        with np.errstate(all="ignore"):
            x, multipliers = self._minimize(functions, point, max(gap, 1e-9))
            x = np.clip(x, program.lower, program.upper)
            if np.abs(x).max() > _DIVERGED and multipliers is None:
                return Solution(Status.STOPPED if self.clock.expired else Status.DIVERGED)
            if self.steps is None and (multipliers is None or not functions.is_feasible(x)):
                x = x if functions.best is None and multipliers is not None else functions.best
        status = Status.STOPPED if self.clock.expired else Status.LOCAL
        if x is None or not np.abs(x).max() < 1e18:
            return Solution(Status.STOPPED if self.clock.expired else Status.FAILED)
        self._previous = x
        if multipliers is None:
            return Solution(status, x, program.objective(x))
        duals = multipliers * functions.row_scales / functions.cost_scale
        linear, nonlinear = duals[: self.height], duals[self.height :]
        return Solution(status, x, program.objective(x), -math.inf, linear, nonlinear)

    @abstractmethod
    def _minimize(
        self, functions: Functions, start: Floats, tolerance: float
    ) -> tuple[Any, Floats | None]:
        """The last point and, if it converged, the rows' duals in the sign of Solution.duals."""
