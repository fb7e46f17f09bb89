"""ccp_cvar: the CVaR approximation, with only the rows that it needs."""

import numpy as np

from pyomo_chance.arrays import from_entries
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.formulations.cvar import tail_probability
from pyomo_chance.methods.excess import lazy_with_excesses
from pyomo_chance.methods.relaxation import is_proven_infeasible
from pyomo_chance.methods.run import Method, Run, Stop
from pyomo_chance.methods.start import starting_point
from pyomo_chance.problem import needs


def solve_cvar(run: Run) -> Stop:
    solution = cvar_solution(run, "cvar")
    if solution.status is Status.UNBOUNDED:  # the approximation is safe, so the problem is too
        return Stop.UNBOUNDED
    if run.x is None:
        if is_proven_infeasible(run):
            return Stop.INFEASIBLE
        run.note(
            "The CVaR approximation has no solution, which does not mean that the chance "
            "constraint has none. Try the solver ccp or ccp_adm."
        )
    return Stop.FINISHED


def cvar_solution(
    run: Run, step: str | None = None, integers: bool = True, subproblem: str | None = None
) -> Solution:
    """The optimum of the approximation, which is offered to the run."""
    base = run.problem.base
    start = starting_point(run)
    lazy, excesses = lazy_with_excesses(run, base, start, subproblem)
    for excess in excesses:
        weights = [1.0, 1 / tail_probability(excess.budget)]
        tail = from_entries(0, [excess.threshold, excess.total], weights, (1, lazy.backend.width))
        lazy.backend.add_rows(tail, -np.inf, 0.0)
    searching = integers and base.has_integers
    solution = lazy.solve(None if searching else step, start)
    if searching and solution.status is not Status.INFEASIBLE:
        lazy.require_integers()
        solution = lazy.solve(step)
    run.offer(solution)
    return solution


CVAR = Method(
    name="ccp_cvar",
    summary="The CVaR approximation, without building every row.",
    solve=solve_cvar,
    needs=(needs.samplable, needs.smooth_functions),
    samples=10_000,
)
