"""A problem with no chance constraint left."""

from pyomo_chance.backends.base import Status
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
    run.offer(solution)
    is_local = base.is_nonlinear and solution.status is Status.LOCAL
    if is_local and solution.x is not None and run.is_convex:
        run.raise_bound(tangent_bound(run, base, solution.x))
    run.log("solve")
    if run.x is None and is_proven_infeasible(run):
        return Stop.INFEASIBLE
    return Stop.CONVERGED if is_local and solution.duals is not None else Stop.FINISHED
