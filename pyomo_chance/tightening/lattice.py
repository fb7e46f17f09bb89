"""An objective with whole costs on integer variables takes only evenly spaced values."""

import math

import numpy as np

from pyomo_chance.problem.program import Program


def objective_step(program: Program) -> float:
    """The spacing of the objective's values, or 0 if they have none."""
    used = program.cost != 0
    costs = program.cost[used]
    is_linear = program.hessian is None and program.nonlinear_cost is None
    if not (is_linear and used.any() and program.integer[used].all()):
        return 0.0
    if np.any(costs != np.round(costs)) or np.abs(costs).max() > 1e9:
        return 0.0
    return float(np.gcd.reduce(costs.astype(np.int64)))


def rounded_up(bound: float, program: Program) -> float:
    """The least value that the objective can take at or above a lower bound."""
    step = objective_step(program)
    if not step or not math.isfinite(bound):
        return bound
    steps = (bound - program.offset) / step
    return max(bound, program.offset + step * math.ceil(steps - 1e-6 * (1 + abs(steps))))
