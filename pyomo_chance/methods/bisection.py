"""ccp_bisection: Ahmed, Luedtke, Song and Xie's heuristic (their Algorithm 1).

It bisects on a limit y for the objective. Their problem (28) minimizes the expected violation
within that limit; y comes down if its solution is feasible, and goes up if not. Beyond the paper,
it finds its own first interval, builds (28) lazily, and polishes the last point.
"""

import math

import numpy as np

from pyomo_chance.arrays import Floats, from_entries
from pyomo_chance.backends.base import Status
from pyomo_chance.formulations.cvar import tail_probability
from pyomo_chance.problem import needs
from pyomo_chance.run import options
from pyomo_chance.run.method import Method
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.cvar import cvar_solution
from pyomo_chance.steps.excess import lazy_with_excesses
from pyomo_chance.steps.polish import polish, polish_integers
from pyomo_chance.steps.relaxation import is_proven_infeasible, solve_without_chances
from pyomo_chance.steps.restriction import choice_at
from pyomo_chance.steps.start import starting_point
from pyomo_chance.steps.swap import SwapSearch, Unbounded
from pyomo_chance.tightening.lattice import objective_step

_MOST_STEPS = 80
# An open end of the interval is sought in steps that grow by this factor, so many times.
_GROWTH, _MOST_STRIDES = 4.0, 15
_FIRST_STRIDE = 0.01
_SWAP_SOLVES, _PATIENCE = 1500, 15


def solve_bisection(run: Run) -> Stop:
    width = run.options["tolerance"]
    return bisect(run, width and width / abs(run.problem.sign), run.options["polish"])


def bisect(
    run: Run, tolerance: float | None = None, polishing: bool = True, integer_steps: bool = True
) -> Stop:
    """Without `integer_steps`, (28) is solved only with integers relaxed, which is far quicker."""
    base = run.problem.base
    relaxed = solve_without_chances(run)
    if relaxed.status is Status.INFEASIBLE:
        return Stop.INFEASIBLE
    if run.is_closed:
        return Stop.FINISHED
    cautious = cvar_solution(run, integers=False)
    if cautious.status is Status.UNBOUNDED and cvar_solution(run).status is Status.UNBOUNDED:
        return Stop.UNBOUNDED
    run.log("start")
    is_linear = base.hessian is None and base.nonlinear_cost is None
    search = (_OnObjective if is_linear else _OnViolation)(run, tolerance)
    search.consider(cautious.x)
    search.bisect()
    try:
        if polishing or (run.x is None and not base.has_integers):
            _polish(run, search.point)
        if base.has_integers and integer_steps and not run.is_closed:
            search.require_integers()
            search.bisect()
            if polishing or run.x is None:
                _polish(run, search.point)
    except Unbounded:
        return Stop.UNBOUNDED
    if run.x is None and (search.is_empty or is_proven_infeasible(run)):
        return Stop.INFEASIBLE
    return Stop.FINISHED


def _polish(run: Run, x: Floats) -> None:
    """Solves with the scenarios that x drops left out, and tries to swap some of them."""
    if run.is_closed:
        return
    choice = choice_at(run, x)
    is_integral = run.problem.base.has_integers and run.problem.holds(x)
    if not is_integral:
        solves = 0 if needs.affine_rows(run.problem) else _SWAP_SOLVES  # an NLP is dear
        choice = polish(SwapSearch(run), choice, solves, _PATIENCE).choice
    if run.problem.base.has_integers:
        polish_integers(run, choice)


class _Search:
    """The program with each constraint's expected violation, and the best point on its path."""

    def __init__(self, run: Run, tolerance: float | None, keeps_objective: bool) -> None:
        self.run, self.base, self._tolerance = run, run.problem.base, tolerance
        program, start = (
            self.base if keeps_objective else self.base.with_cost(0.0),
            starting_point(run),
        )
        self.lazy, self.excesses = lazy_with_excesses(run, program, start)
        backend = self.lazy.backend
        self.violation = np.zeros(backend.width)
        for excess in self.excesses:
            excess.fix_threshold(backend, 0.0)
            self.violation[excess.total] = 1 / tail_probability(excess.budget)
        self.point, self.upper = start, math.inf  # the paper's U, once `point` is feasible
        self.has_integers, self.step = False, 0.0
        self.is_empty = False  # whether the ordinary constraints alone have no solution
        self.consider(run.x)

    def require_integers(self) -> None:
        self.lazy.require_integers()
        self.upper, self.has_integers, self.step = math.inf, True, objective_step(self.base)
        self.consider(self.run.x)

    def consider(self, solution: Floats | None) -> bool:
        """Whether the chance constraints hold there."""
        if solution is None:
            return False
        x = solution[: self.base.width]
        self.run.offer(x)
        holds = all(chance.holds(x) for chance in self.run.problem.chances)
        value = self.base.objective(x) if holds else math.inf
        if value <= self.upper:
            self.point, self.upper = x, value
        return holds

    def is_narrow(self, lower: float, upper: float) -> bool:
        tolerance = self._tolerance
        if tolerance is None:
            tolerance = max(self.run.options["rel_gap"], 1e-9) * min(abs(lower), abs(upper))
        return self.run.is_closed or upper - lower <= tolerance


class _OnObjective(_Search):
    def __init__(self, run: Run, tolerance: float | None) -> None:
        super().__init__(run, tolerance, keeps_objective=False)
        self.lazy.backend.set_cost(self.violation)
        self._limit = self.lazy.backend.add_rows(self.base.cost[None], -np.inf, np.inf)

    def bisect(self) -> None:
        if math.isinf(self.upper) and not self._succeeds(math.inf):
            return
        lower = self._lower_end()
        floor = 1e-9 * float(np.abs(self.base.cost).max(initial=0.0))
        # A MIP far from the answer is slow, so those steps start near the incumbent.
        stride = max(self.step, _FIRST_STRIDE * abs(self.upper)) if self.has_integers else 0.0
        for _ in range(_MOST_STEPS):
            upper = self.upper
            if self.is_narrow(lower, upper) or upper - lower <= max(floor, 0.999 * self.step):
                break
            y, stride = max((lower + upper) / 2, upper - (stride or math.inf)), 2 * stride
            if self.step:  # half-way between two of the objective's values
                y = upper - self.step * (math.ceil((upper - y) / self.step) - 0.5)
            if not self._succeeds(y):
                lower = y
            elif self.upper >= upper:  # the interval is down to the solver's tolerance
                break

    def _lower_end(self) -> float:
        """The run's bound; without one, a limit at which (28) gives no feasible point."""
        if math.isfinite(self.run.bound):
            return self.run.bound
        stride = max(abs(self.upper - self.base.offset), float(np.abs(self.base.cost).max()))
        for _ in range(_MOST_STRIDES):
            y, stride = self.upper - stride, _GROWTH * stride
            if not self._succeeds(y):
                return y
        return self.upper

    def _succeeds(self, y: float) -> bool:
        self.lazy.backend.set_row_bounds(self._limit, -np.inf, y - self.base.offset)
        solution = self.lazy.solve(start=self.point)
        self.is_empty |= solution.status is Status.INFEASIBLE and math.isinf(y)
        holds = self.consider(solution.x)
        self.run.log("bisection", limit=self.run.problem.sign * y, feasible=holds)
        return holds


class _OnViolation(_Search):
    """A curved objective stays the objective, and the expected violation is limited instead.
    The solutions lie on the same path as those of (28), and the subproblem needs no cone."""

    def __init__(self, run: Run, tolerance: float | None) -> None:
        super().__init__(run, tolerance, keeps_objective=True)
        columns = np.flatnonzero(self.violation)
        row = from_entries(0, columns, self.violation[columns], (1, len(self.violation)))
        self._limit = self.lazy.backend.add_rows(row, -np.inf, np.inf)

    def bisect(self) -> None:
        tight, loose, lower = 0.0, math.inf, -math.inf
        limit = 1e-2
        for _ in range(_MOST_STEPS):
            self.lazy.backend.set_row_bounds(self._limit, -np.inf, limit)
            solution = self.lazy.solve(start=self.point)
            holds = self.consider(solution.x)
            self.run.log("bisection", violation=limit, feasible=holds)
            if holds or solution.status is Status.INFEASIBLE:
                tight = limit
            else:
                loose, lower = limit, -math.inf if solution.x is None else solution.value
            is_met = math.isfinite(self.upper - lower) and self.is_narrow(lower, self.upper)
            is_spent = loose - tight <= 1e-5 * tight + 1e-9 or tight > _GROWTH**_MOST_STRIDES
            if is_met or is_spent or self.run.is_closed:
                break
            limit = _GROWTH * tight if math.isinf(loose) else (tight + loose) / 2


BISECTION = Method(
    name="ccp_bisection",
    summary="The bisection heuristic of Ahmed, Luedtke, Song and Xie.",
    solve=solve_bisection,
    needs=(needs.samplable, needs.smooth_functions),
    options={"tolerance": options.positive(None), "polish": options.flag(True)},
    samples=10_000,
)
