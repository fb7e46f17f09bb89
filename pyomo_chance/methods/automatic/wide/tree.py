"""Branch and bound on the columns with random coefficients, on integers, and on scenarios."""

import heapq
import math
from dataclasses import dataclass, field, replace

import numpy as np

from pyomo_chance.arrays import Floats, Ints, sums_by
from pyomo_chance.backends.base import Backend, Status
from pyomo_chance.methods.automatic.wide.descent import MIP_SHARE, Descent, mip_gap
from pyomo_chance.methods.automatic.wide.relaxation import Relaxation, Relaxed
from pyomo_chance.methods.automatic.wide.table import RowTable
from pyomo_chance.problem.box import propagated
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run
from pyomo_chance.tightening.quantile_box import narrowed

# Rounds of cuts, or of narrowing, go on while each closes this share of the gap.
_ROOT_GAIN, _NODE_GAIN = 0.01, 0.1
_ROOT_ROUNDS, _NODE_ROUNDS = 60, 2
# A round of narrowing probes so many columns, at two solves each.
_PROBED = 30
# Up to so many columns, branching narrows the box sooner, since its solves start warm.
_BRANCHED = 2
# The descent gets so many solves for each one of the search.
_DESCENT_SHARE = 0.25
_WHOLE, _NARROWEST, _WIDEST = 1e-6, 1e-7, 1e7


@dataclass(frozen=True, order=True)
class _Node:
    bound: float
    rank: int  # deep nodes win ties
    limits: tuple[tuple[int, float, float], ...] = field(default=(), compare=False)


class Tree:
    """All that it proves is for points that are better than the run's."""

    def __init__(self, run: Run, table: RowTable, descent: Descent) -> None:
        self._run, self._table, self._descent = run, table, descent
        self._relaxation = Relaxation(table, run.backends)
        self._box = table.program
        self._prober: Backend | None = None
        self._was_probed = np.zeros(table.program.width, bool)
        self._open = [_Node(run.bound, 0)]
        self._left = math.inf  # the least bound of the nodes that could not be split
        self.nodes = 0

    @property
    def is_open(self) -> bool:
        """Whether branching can still raise the bound."""
        return bool(self._open) and self._open[0].bound < self._left and not self._run.is_closed

    @property
    def is_empty(self) -> bool:
        return self._bound_so_far == math.inf

    @property
    def _bound_so_far(self) -> float:
        return min(self._left, self._open[0].bound if self._open else math.inf)

    def solve_root(self) -> None:
        """Cuts, points and a narrower box in turn."""
        run, table, relaxation = self._run, self._table, self._relaxation
        implied = propagated(self._under_cutoff(table.program))
        self._box = narrowed(self._box, implied.lower, implied.upper)
        self._move_to(self._open[0])
        x = table.program.inner_point if run.x is None else table.lifted(run.x)
        values = table.values(x)
        is_near = table.quantiles(table.rows, values) > -values.std(axis=1)
        relaxation.seed(np.flatnonzero(is_near), x)
        if relaxation.solve().status is Status.UNBOUNDED:
            relaxation.seed(np.flatnonzero(~is_near), x)
        for _ in range(_ROOT_ROUNDS):
            before = run.bound
            bound, point = self._bound(_Node(before, 0), _ROOT_ROUNDS, _ROOT_GAIN)
            run.raise_bound(min(bound, run.value))
            self._open = [_Node(bound, 0)]
            if point is None or run.is_closed:
                break
            self._descent.descend_rounded(point.x, point.dropped)
            run.log("root", rows=relaxation.backend.height)
            if run.is_closed:
                break
            self._prober = self._open_prober(point.x)
            scores, is_first = self._scores(point), not self._was_probed.any()
            columns = np.argsort(-scores)[: min(_PROBED, np.count_nonzero(scores))]
            was_open = self._unbounded(point)
            if len(columns) <= _BRANCHED and not len(was_open):
                break
            self._probe(np.union1d(columns, was_open))
            if not (is_first or len(was_open) or self._has_gained(before, bound, _NODE_GAIN)):
                break

    def solve_with_integers(self) -> None:
        """The root as a MIP, whose solver does better with many integers than this tree."""
        run, x = self._run, None
        _, point = self._bound(_Node(-math.inf, 0), _ROOT_ROUNDS, _NODE_GAIN)
        if point is not None:
            self._descent.descend_with_integers(point.x)
        if run.is_closed:
            return
        program = self._relaxation.backend.program
        integer = np.pad(self._box.integer, (0, program.width - self._box.width))
        with run.for_at_most(MIP_SHARE * run.clock.remaining):
            solution = run.backends.open(replace(program, integer=integer)).solve(gap=mip_gap(run))
            run.raise_bound(min(solution.bound, run.value))
            x = solution.x
        if x is not None and not run.is_closed:
            self._descent.descend_rounded(x)
        run.log("integers")

    def branch_until(self, nodes: int) -> None:
        while self.is_open and self.nodes < nodes:
            self._branch()
        self._run.log("branch", nodes=self.nodes)

    def _branch(self) -> None:
        """Solves the node of the least bound."""
        run, node = self._run, self._open[0]
        bound, point = self._bound(node, _NODE_ROUNDS, _NODE_GAIN)
        if point is not None and bound < run.cutoff:
            if len(columns := self._unbounded(point)):
                return self._probe(columns)
            is_promising = bound + 0.5 * point.prices @ point.errors < run.value
            has_time = self._descent.solves < _DESCENT_SHARE * self._relaxation.solves
            if (is_promising and has_time) or not point.broken.any():
                self._descent.descend_rounded(point.x, point.dropped)
        heapq.heappop(self._open)
        self.nodes += 1
        split = None if point is None or bound >= run.cutoff else self._split(point, bound)
        if split is None:
            self._left = min(self._left, bound)
        else:
            column, below, above = split
            for k, limit in enumerate([(column, -math.inf, below), (column, above, math.inf)]):
                heapq.heappush(self._open, _Node(bound, -2 * self.nodes - k, (*node.limits, limit)))
        run.raise_bound(min(self._bound_so_far, run.value))

    def _move_to(self, node: _Node) -> None:
        added = 0, self._relaxation.backend.width - self._box.width
        lower, upper = (
            np.pad(self._box.lower, added),
            np.pad(self._box.upper, added, constant_values=1),
        )
        for column, low, high in node.limits:
            lower[column], upper[column] = max(lower[column], low), min(upper[column], high)
        self._relaxation.move_to(lower, upper)

    def _bound(self, node: _Node, rounds: int, gain: float) -> tuple[float, Relaxed | None]:
        run, relaxation = self._run, self._relaxation
        self._move_to(node)
        bound, value, point = node.bound, -math.inf, None
        for left in reversed(range(rounds)):
            solution = relaxation.solve()
            bound = max(bound, solution.bound)
            if not node.limits:
                run.raise_bound(min(bound, run.value))
            if solution.x is None or bound >= run.cutoff:
                return bound, None
            point = relaxation.read(solution)
            if not point.broken.any():
                run.offer(point.x)
            is_rising = self._has_gained(value, solution.value, gain)
            value = solution.value
            if not (left and (is_rising or value < node.bound) and relaxation.separate(point)):
                break
        return bound, point

    def _has_gained(self, before: float, after: float, share: float) -> bool:
        gap = abs(after) if self._run.x is None else self._run.cutoff - after
        return after - before > share * gap

    def _under_cutoff(self, program: Program, x: Floats | None = None) -> Program:
        """With the objective's tangent at x as a row."""
        run = self._run
        if run.x is None:
            return program
        x = self._table.lifted(run.x) if x is None else x
        x = np.pad(x, (0, program.width - len(x)))
        slope = program.gradient(x)
        room = run.value - program.objective(x) + slope @ x
        return program.with_rows(slope, -np.inf, room + 1e-9 * (np.abs(slope) @ np.abs(x)))

    def _open_prober(self, x: Floats) -> Backend:
        program = self._under_cutoff(self._relaxation.backend.program, x)
        return self._run.backends.open(program.with_cost(0.0))

    def _unbounded(self, point: Relaxed) -> Ints:
        """The columns of failing rows whose box is open, and may not have to be."""
        columns = np.unique(self._table.columns[point.errors > 0])
        is_open = (self._box.upper - self._box.lower)[columns] > _WIDEST
        return columns[is_open & ~self._was_probed[columns] & (self._prober is not None)]

    def _probe(self, columns: Ints) -> None:
        """Narrows the box to the least and the most that the root allows."""
        prober, ends = self._prober, np.array([self._box.lower, -self._box.upper])
        assert prober is not None
        is_reached = np.zeros(ends.shape, bool)
        for side, sign in enumerate((1.0, -1.0)):
            for column in columns:
                if not is_reached[side, column]:
                    prober.set_cost(sign * (np.arange(prober.width) == column))
                    solution = prober.solve()
                    self._run.clock.check()
                    ends[side, column] = solution.bound
                    if solution.x is not None:
                        x = solution.x[: self._box.width]
                        is_reached |= np.array([x <= self._box.lower, x >= self._box.upper])
        self._was_probed[columns] = True
        self._box = narrowed(self._box, ends[0], -ends[1])

    def _scores(self, point: Relaxed) -> Floats:
        """For each column, about what the bound would gain if its box were a point."""
        table, relaxation = self._table, self._relaxation
        widths = np.minimum(relaxation.upper - relaxation.lower, _WIDEST)
        blame = table.spreads * np.where(widths > _NARROWEST, widths, 0.0)[table.columns]
        blame /= np.maximum(blame.sum(axis=1, keepdims=True), 1e-300)
        worth = blame * ((point.prices + _unpriced(point)) * point.errors)[:, None]
        return sums_by(table.columns.ravel(), worth.ravel(), self._box.width)

    def _split(self, point: Relaxed, bound: float) -> tuple[int, float, float] | None:
        """A column, the end of its lower half, and the start of its upper one."""
        relaxation, integer = self._relaxation, self._table.program.integer
        lower, upper = relaxation.lower, relaxation.upper
        x = np.clip(point.x, lower[: len(point.x)], upper[: len(point.x)])
        scores = self._scores(point) * ((upper - lower)[: len(integer)] < _WIDEST)
        doubt = np.minimum(point.dropped, 1 - point.dropped) * point.broken[:, None]
        excess = self._table.worst(point.values).clip(0) * _unpriced(point)
        stakes = np.where(doubt > _WHOLE, doubt * (point.stakes + excess), 0.0)
        fractions = np.abs(x - np.round(x))[: len(integer)] * integer
        best = max(scores.max(), stakes.max())
        if fractions.max() > _WHOLE and best < 0.2 * (self._run.cutoff - bound):
            costs = np.abs(self._box.cost)
            column = int(
                (
                    np.where(fractions > _WHOLE, fractions, 0) * (costs + costs.mean() + 1e-9)
                ).argmax()
            )
            return column, math.floor(x[column]), math.floor(x[column]) + 1
        if best <= 0:
            return None
        if stakes.max() > scores.max():
            return int(relaxation.column_of.flat[stakes.argmax()]), 0.0, 1.0
        column = int(scores.argmax())
        middle = (x[column] + 2 * lower[column] + 2 * upper[column]) / 5
        if integer[column]:
            return column, math.floor(middle), math.floor(middle) + 1
        return column, middle, middle


def _unpriced(point: Relaxed) -> float:
    """A price for failing rows that have none yet."""
    return 0.01 * (float(point.prices.mean()) or 1.0)
