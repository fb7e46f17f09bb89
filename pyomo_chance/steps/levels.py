"""The problem under g(x) >= v for a given v, and bounds from convex programs like it."""

import numpy as np

from pyomo_chance.arrays import Floats, Matrix
from pyomo_chance.backends.base import Backend, Solution, Status
from pyomo_chance.problem.box import boxed
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run
from pyomo_chance.steps.relaxation import tangent_bound

# Tangents that rounding leaves unbounded are trusted to this many times a point's own size.
_REACH = 100.0


class Levels:
    """One live solver for `program` under matrix @ x >= v, for any v."""

    def __init__(self, run: Run, program: Program, matrix: Matrix, start: Floats | None) -> None:
        self._run, self._start = run, start
        self._rows = len(program.row_lower) + np.arange(matrix.shape[0])
        self._backend = run.backends.open(program.with_rows(matrix, -np.inf, np.inf))

    def solve(self, levels: Floats) -> Solution:
        self._backend.set_row_bounds(self._rows, levels, np.inf)
        return self._backend.solve(self._start, gap=self._gap)

    @property
    def _gap(self) -> float:
        return 0.1 * self._run.options["rel_gap"] if self.program.has_integers else 1e-9

    @property
    def program(self) -> Program:
        return self._backend.program

    def multipliers(self, solution: Solution) -> Floats:
        """Zero where the solver gave none."""
        if solution.duals is None:
            return np.zeros(len(self._rows))
        return np.maximum(solution.duals[self._rows], 0.0)


def solve_locally(backend: Backend, start: Floats) -> Solution:
    """A local solver that stalls often gets through with a fresh Hessian, or from elsewhere."""
    solution = backend.solve(start)
    if solution.duals is None and solution.status in (Status.LOCAL, Status.FAILED):
        again = backend.solve(backend.program.inner_point if solution.x is None else solution.x)
        return solution if again.x is None else again
    return solution


def proven_bound(run: Run, program: Program, solution: Solution, is_convex: bool) -> float:
    """The solver's own bound or, for a local solver on a convex program, that of the tangents."""
    x = solution.x
    if x is None or solution.status is not Status.LOCAL or not is_convex:
        return solution.bound
    bound = tangent_bound(run, program, x)
    if bound == -np.inf and solution.duals is not None:
        bound = tangent_bound(run, boxed(program, x, _REACH * max(1.0, np.abs(x).max())), x)
        is_stationary = solution.value - bound <= 1e-5 * max(abs(solution.value), 1e-3)
        bound = bound if is_stationary else -np.inf
    return min(bound, solution.value)
