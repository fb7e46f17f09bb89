"""Local solves on the exact probability under a normal or mixture law."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Solution
from pyomo_chance.problem import needs
from pyomo_chance.problem.probability.formulas import integration
from pyomo_chance.problem.probability.gaussian import STANDARD, Cells, GaussianRows
from pyomo_chance.problem.probability.integration import QUICK_WORK
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.rows.nonlinear import FunctionRows
from pyomo_chance.run.state import Run
from pyomo_chance.steps.relaxation import tangent_bound

# A row of a program: its value at x, which may not be positive, and its gradient.
Row = Callable[[Floats], tuple[float, Floats]]
_MOST_GIVEN_UP = 4
_MOST_PIECES = 32


class LocalSearch:
    """Integers are relaxed. A joint constraint is known only near the run's point."""

    def __init__(self, run: Run) -> None:
        self._run, self._base = run, run.problem.base.relaxed()
        self._constraints = [GaussianRows(law) for law in run.problem.laws]
        self.has_converged = False  # at the run's point

    def solve(self, rows: list[Row], start: Floats, base: Program | None = None) -> Solution:
        program = with_smooth_rows(base or self._base, rows)
        solution = self._run.backends.open(program, "NLP").solve(start, gap=1e-7)
        if self._run.clock.expired:
            self._run.offer(solution)
        self._run.clock.check()
        return solution

    def descend(self, start: Floats | None) -> Floats | None:
        """A local optimum from `start`, which is offered to the run."""
        if start is None:
            return None
        run = self._run
        self.has_converged &= not run.offer(start)
        for margin in (0.0, 1e-5, 1e-4):  # for a solver that ends just outside
            solution = self.solve(self.exact_rows(margin), start)
            if solution.x is None:
                break
            run.offer(solution)
            if all(law.holds(solution.x) for law in run.problem.laws):
                is_best = solution.value <= run.value + 1e-6 * abs(run.value)
                self.has_converged |= is_best and solution.duals is not None
                break
            start = solution.x
        run.log("nlp")
        return solution.x

    def most_reliable(self, start: Floats) -> Floats | None:
        """A first phase: minimizes the worst row, down to a little below zero."""
        exact, width = self.exact_rows(0.0), self._base.width
        units = [float(np.abs(row(start)[1]).max(initial=0.0)) or 1.0 for row in exact]

        def slackened(row: Row, unit: float, x: Floats) -> tuple[float, Floats]:
            value, gradient = row(x)
            return value / unit - x[width], np.append(gradient / unit, -1.0)

        rows: list[Row] = [partial(slackened, row, unit) for row, unit in zip(exact, units)]
        base = self._base.with_cost(0.0).with_columns(1, -1e-3, np.inf, 1.0)
        x = self.solve(rows, np.append(start, 1.0), base).x
        return None if x is None else x[:width]

    def exact_rows(self, margin: float) -> list[Row]:
        rows: list[Row] = []
        for constraint in self._constraints:
            risk = constraint.chance.risk * (1 - margin)
            if len(constraint.random) > 1 and self._run.x is not None:
                rows += _joint_rows(constraint, risk, self._run.x)
            rows += _one_by_one(constraint, risk)  # where implied, they steer across flat P
        return rows

    def simpler_problems(self) -> Iterator[list[Row]]:
        """Safe problems, convex for affine rows: each component meets the level; or a rare one
        is given up, and the others make up for it."""
        most = max((len(constraint.weights) for constraint in self._constraints), default=1)
        for given_up in [None, *range(min(most, _MOST_GIVEN_UP) * (most > 1))]:
            yield [row for c in self._constraints for row in _by_component(c, given_up)]

    def raise_bound(self) -> None:
        """Where the rows' quantiles are convex, their tangents at the run's point give a bound."""
        run = self._run
        is_concave = all(len(c.weights) == 1 and c.is_separable for c in self._constraints)
        is_affine = needs.affine_rows(run.problem) is None or run.options["assume_convex"]
        if run.x is None or not (is_concave and is_affine and run.is_convex):
            return
        rows = [row for c in self._constraints for row in _one_by_one(c, c.chance.risk)]
        run.raise_bound(tangent_bound(run, with_smooth_rows(self._base, rows), run.x))
        run.log("tangent")


def with_smooth_rows(base: Program, rows: list[Row]) -> Program:
    if not rows:
        return base

    def function(x: Floats) -> tuple[Floats, Floats]:
        values, gradients = zip(*(row(x) for row in rows))
        return np.array(values), np.array(gradients)

    block = FunctionRows(function, np.full(len(rows), -np.inf), np.zeros(len(rows)))
    return replace(base, nonlinear=(*base.nonlinear, block))


def _one_by_one(constraint: GaussianRows, risk: float) -> list[Row]:
    """Each row on its own, which is exact for one random row and a relaxation for several."""
    rows, weights = range(constraint.chance.rows.height), constraint.weights
    return [partial(constraint.quantile, row=row, weights=weights, risk=risk) for row in rows]


def _by_component(constraint: GaussianRows, given_up: int | None) -> list[Row]:
    weights, risk = constraint.weights, constraint.chance.risk
    kept = np.argsort(weights, kind="stable")
    if given_up is not None and given_up < len(kept) > 1:
        rare = weights[kept[given_up]]
        if rare < risk:
            kept, risk = np.delete(kept, given_up), (risk - rare) / (1 - rare)
        else:  # it cannot be given up, so the start favours it instead
            kept = kept[[given_up]]
    return [
        partial(constraint.quantile, row=row, weights=np.eye(len(weights))[k], risk=risk)
        for row in range(constraint.chance.rows.height)
        for k in kept
    ]


def _joint_rows(constraint: GaussianRows, risk: float, near: Floats) -> list[Row]:
    """For use near a point, which counts as on the edge if it is within a coarse rule's error.

    On the scale of normal quantiles, the probability is nearly linear.
    """
    found = integration(constraint.chance.rows, near)
    grade = max(grade for grade in range(4) if not grade or found.work(grade) <= QUICK_WORK / 4)
    coarse, fine = found.at_grade(min(grade, 1)), found.at_grade(grade)
    is_on_edge = abs(fine.middle - (1 - risk)) <= coarse.upper - coarse.lower
    level = fine.middle if is_on_edge else 1 - risk + fine.middle - fine.lower

    def shortfall(without: Cells, x: Floats) -> tuple[float, Floats]:
        probability, gradient = constraint.probability(x, grade, without)
        if math.isnan(probability):
            return probability, gradient
        needed, score = (
            STANDARD.inv_cdf(np.clip(p, 1e-100, 1 - 1e-14)) for p in (level, probability)
        )
        return needed - score, -gradient / STANDARD.pdf(score)

    pieces = itertools.islice(constraint.smooth_pieces(near), _MOST_PIECES)
    return [partial(shortfall, without) for without in pieces]
