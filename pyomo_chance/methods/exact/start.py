"""A first point, for the cut that tightening needs."""

from pyomo_chance.backends.base import Status
from pyomo_chance.methods.relaxation import solve_without_chances
from pyomo_chance.methods.restriction import Restriction, choice_at
from pyomo_chance.methods.run import Run, Stop


def find_start(run: Run) -> Stop | None:
    """Drops what the relaxation's point fails worst, and solves. A Stop if that settles all."""
    base = run.problem.base
    if run.x is not None or base.is_nonlinear or not base.convex_hessian:
        return None
    relaxed = solve_without_chances(run)
    if relaxed.status is Status.INFEASIBLE:
        return Stop.INFEASIBLE
    choice = choice_at(run, base.near_origin if relaxed.x is None else relaxed.x)
    restriction = Restriction(run)
    solution = restriction.solve(choice).solution
    if base.has_integers and solution.status is not Status.INFEASIBLE:
        restriction.require_integers()
        solution = restriction.solve(choice).solution
    if solution.status is Status.UNBOUNDED:
        return Stop.UNBOUNDED
    if run.offer(solution):
        run.log("start")
    return Stop.FINISHED if run.is_closed else None
