"""From a promising choice of scenarios to a feasible, locally optimal point."""

import math

import numpy as np

from pyomo_chance.backends.base import Status
from pyomo_chance.methods.restriction import Choice, Outcome, Restriction, choice_at
from pyomo_chance.methods.run import Run
from pyomo_chance.methods.swap import SwapSearch, Unbounded

_REPAIR_KICKS = 20
_INTEGER_ROUNDS = 5


def polish(search: SwapSearch, choice: Choice, most_solves: float = math.inf) -> Outcome:
    """Solves with the choice fixed, repairs it if it has no point, and swaps scenarios."""
    outcome = search.start_from(choice)
    if outcome.solution.x is None:
        outcome = search.start_from(_repaired(search.run, choice))
    return search.descend(outcome, most_solves)


def _repaired(run: Run, choice: Choice) -> Choice:
    """The same search, on the worst violation in the place of the objective."""
    search, rng = SwapSearch(run, elastic=True), np.random.default_rng(run.options["seed"])
    best = search.descend(search.start_from(choice))
    for _ in range(_REPAIR_KICKS):
        if best.solution.x is None or search.is_done(best):
            break
        best = min(best, search.descend(search.kick(best, rng)), key=lambda found: found.value)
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
