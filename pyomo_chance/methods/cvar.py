"""ccp_cvar: the CVaR approximation, with only the rows that it needs."""

import numpy as np

from pyomo_chance.arrays import from_entries
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.formulations.cvar import tail_probability
from pyomo_chance.methods.excess import Excess
from pyomo_chance.methods.lazy import LazyProgram
from pyomo_chance.methods.relaxation import is_plainly_infeasible
from pyomo_chance.methods.run import Method, Run, Stop
from pyomo_chance.problem import needs


def solve_cvar(run: Run) -> Stop:
    solution = cvar_solution(run, "cvar")
    if solution.status is Status.UNBOUNDED:  # the approximation is safe, so the problem is too
        return Stop.UNBOUNDED
    if run.x is None:
        if run.backends.open(run.problem.base.with_cost(0.0)).solve().status is Status.INFEASIBLE:
            return Stop.INFEASIBLE
        if is_plainly_infeasible(run):
            return Stop.INFEASIBLE
        run.note(
            "The CVaR approximation has no solution, which does not mean that the chance "
            "constraint has none. Try the solver ccp or ccp_adm."
        )
    return Stop.FINISHED


def cvar_solution(run: Run, step: str | None = None, integers: bool = True) -> Solution:
    """The optimum of the approximation, which is offered to the run."""
    base = run.problem.base
    lazy = LazyProgram(run, base)
    excesses = [Excess.of(lazy.backend, chance, base.near_origin) for chance in run.problem.chances]
    lazy.separators = excesses
    for excess in excesses:
        weights = [1.0, 1 / tail_probability(excess.budget)]
        tail = from_entries(0, [excess.threshold, excess.total], weights, (1, lazy.backend.width))
        lazy.backend.add_rows(tail, -np.inf, 0.0)
    searching = integers and base.has_integers
    solution = lazy.solve(None if searching else step)
    if searching and solution.status is not Status.INFEASIBLE:
        lazy.require_integers()
        solution = lazy.solve(step)
    run.offer(solution)
    return solution


CVAR = Method(
    name="ccp_cvar",
    summary="The CVaR approximation, without building every row.",
    solve=solve_cvar,
    needs=(needs.samplable, needs.affine_rows),
    samples=10_000,
)
