"""From a promising choice of scenarios to a feasible, locally optimal point."""

import math

import numpy as np

from pyomo_chance.backends.base import Status
from pyomo_chance.run.state import Run
from pyomo_chance.steps.restriction import Choice, Outcome, Restriction, choice_at
from pyomo_chance.steps.swap import SwapSearch, Unbounded

_REPAIR_KICKS, _REPAIR_SOLVES = 20, 5000
_INTEGER_ROUNDS = 5


def polish(
    search: SwapSearch, choice: Choice, most_solves: float = math.inf, patience: int = 0
) -> Outcome:
    """Solves with the choice fixed, repairs it if it has no point, and swaps scenarios."""
    outcome = search.start_from(choice)
    if outcome.solution.x is None:
        outcome = search.start_from(_repaired(search.run, choice))
    return search.explore(outcome, patience, _affordable(search.run, most_solves))


def _affordable(run: Run, solves: float) -> float:
    """A nonlinear solve takes as long as dozens of warm LPs."""
    is_nonlinear = run.problem.base.is_nonlinear or not all(
        c.is_affine for c in run.problem.chances
    )
    return solves / 40 if is_nonlinear else solves


def _repaired(run: Run, choice: Choice) -> Choice:
    """The same search, on the worst violation in the place of the objective."""
    search = SwapSearch(run, elastic=True)
    best = search.explore(
        search.start_from(choice), _REPAIR_KICKS, _affordable(run, _REPAIR_SOLVES)
    )
    run.log("repair", violation=best.value)
    return best.choice


def polish_integers(run: Run, choice: Choice) -> None:
    """Solves with integers and the choice fixed, then chooses anew at that point, and so on."""
    restriction = _with_integers(run, choice, elastic=False)
    elastic = None
    for _ in range(_INTEGER_ROUNDS):
        solution = restriction.solve(choice).solution
        if solution.status is Status.UNBOUNDED:
            raise Unbounded
        if solution.x is None:
            elastic = elastic or _with_integers(run, choice, elastic=True)
            solution = elastic.solve(choice).solution
        run.offer(solution)
        run.log("integers")
        if solution.x is None:
            return
        previous, choice = choice, choice_at(run, solution.x[: run.problem.base.width])
        if all(map(np.array_equal, previous, choice)):
            return


def _with_integers(run: Run, choice: Choice, elastic: bool) -> Restriction:
    restriction = Restriction(run, elastic)
    restriction.solve(choice)
    restriction.require_integers()
    return restriction
