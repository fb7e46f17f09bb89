"""Points from LPs alone: a first one for the cut that tightening needs, and clean ones later."""

from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Status
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.relaxation import solve_without_chances
from pyomo_chance.steps.restriction import Choice, Restriction, choice_at


def find_start(run: Run) -> Stop | None:
    """Drops what the relaxation's point fails worst, solves, and rounds. A Stop if that is all."""
    base = run.problem.base
    if run.x is not None or base.is_nonlinear or not base.convex_hessian:
        return None
    relaxed = solve_without_chances(run)
    if relaxed.status is Status.INFEASIBLE:
        return Stop.INFEASIBLE
    choice = choice_at(run, base.near_origin if relaxed.x is None else relaxed.x)
    restriction = Restriction(run)
    solution = restriction.solve(choice).solution
    if base.has_integers and solution.status is Status.UNBOUNDED:
        restriction.require_integers()
        solution = restriction.solve(choice).solution
    if solution.status is Status.UNBOUNDED:
        return Stop.UNBOUNDED
    if not base.has_integers:
        run.offer(solution)
    elif solution.x is not None:
        for rounded in (solution.x, np.ceil(solution.x - 1e-9), np.floor(solution.x + 1e-9)):
            if run.x is None:
                offer_completed(run, rounded, choice)
    run.log("start")
    return Stop.FINISHED if run.is_closed else None


def offer_completed(run: Run, point: Floats, choice: Choice) -> None:
    """The best point with these integers and dropped scenarios. A point that is merely rounded
    could pass the check by leaning on a huge coefficient; this one cannot."""
    base = run.problem.base
    rounded = np.round(point[: base.width])
    lower, upper = (np.where(base.integer, rounded, ends) for ends in (base.lower, base.upper))
    fixed = replace(run.problem, base=replace(base, lower=lower, upper=upper))
    run.offer(Restriction(run.on(fixed)).solve(choice).solution)
