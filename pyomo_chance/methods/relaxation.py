"""What can be settled without looking at any one choice of scenarios."""

import numpy as np

from pyomo_chance.arrays import Mask, any_in_row
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.methods.run import Run
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.tolerance import ROW_TOLERANCE, row_sizes
from pyomo_chance.tightening.box import box_maxima, propagated


def solve_without_chances(run: Run) -> Solution:
    """The continuous problem without its chance constraints. It bounds the run, and may end it."""
    solution = run.backends.open(run.problem.base.relaxed()).solve()
    if solution.status is Status.OPTIMAL:
        run.raise_bound(solution.bound)
    run.offer(solution)
    run.clock.check()
    return solution


def is_plainly_infeasible(run: Run) -> bool:
    """Whether too many scenarios fail at every point within the variables' bounds."""
    box = propagated(run.problem.base)
    chances = (chance for chance in run.problem.chances if chance.is_affine)
    return any(not chance.budget.allows(_hopeless(chance, box)) for chance in chances)


def _hopeless(chance: ScenarioChance, box: Program) -> Mask:
    hopeless = []
    for matrix, constants in chance.affine.in_chunks():
        least = constants - box_maxima(-matrix, box.lower, box.upper)
        sizes = np.maximum(row_sizes(matrix, constants, box.near_origin), np.abs(least - constants))
        hopeless.append(least > 10 * ROW_TOLERANCE * sizes)
    return any_in_row(np.concatenate(hopeless).reshape(chance.rows.count, -1))
