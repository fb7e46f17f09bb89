"""A problem with no chance constraint left."""

import numpy as np

from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.relaxation import is_proven_infeasible, tangent_bound
from pyomo_chance.steps.start import starting_point


def solve_deterministic(run: Run) -> Stop:
    base = run.problem.base
    start = starting_point(run) if base.is_nonlinear else run.x
    solution = run.backends.open(base).solve(start, gap=run.options["rel_gap"] / 100)
    if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return Stop(solution.status.value)
    run.raise_bound(solution.bound)
    if solution.x is not None and not run.offer(solution):
        _refine(run, base, solution)
    is_local = base.is_nonlinear and solution.status is Status.LOCAL
    if is_local and solution.x is not None and run.is_convex:
        run.raise_bound(tangent_bound(run, base, solution.x))
    run.log("solve")
    if run.x is None and is_proven_infeasible(run):
        return Stop.INFEASIBLE
    return Stop.CONVERGED if is_local and solution.duals is not None else Stop.FINISHED


def _refine(run: Run, base: Program, solution: Solution) -> None:
    """A search's tolerance can leave a probability short; a continuous solver's is finer."""
    if solution.x is not None and base.has_integers:
        backend, columns = run.backends.open(base.relaxed()), np.flatnonzero(base.integer)
        fixed = np.round(solution.x[columns])
        backend.set_bounds(columns, fixed, fixed)
        run.offer(backend.solve(solution.x))
