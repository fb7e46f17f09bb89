"""Costs on integer variables that are whole multiples of a step give evenly spaced values."""

import math
from fractions import Fraction

import numpy as np

from pyomo_chance.problem.program import Program

# A finer step than this share of the least cost, or of the largest, would drown in rounding.
_MOST_PARTS, _MOST_STEPS = 10**6, 1e9


def objective_step(program: Program) -> float:
    """The spacing of the objective's values, or 0 if they have none."""
    used = program.cost != 0
    is_linear = program.hessian is None and program.nonlinear_cost is None
    if not (is_linear and used.any() and program.integer[used].all()):
        return 0.0
    sizes, parts = np.abs(program.cost[used]), 1
    while (steps := sizes / sizes.min() * parts).max() <= _MOST_STEPS:
        uneven = steps[np.abs(steps - np.round(steps)) > 1e-14 * steps]
        if not len(uneven):
            return float(sizes.min() / parts)
        finer = Fraction(uneven[0]).limit_denominator(_MOST_PARTS // parts).denominator
        if finer == 1:
            break
        parts *= finer
    return 0.0


def rounded_up(bound: float, program: Program) -> float:
    """The least value that the objective can take at or above a lower bound."""
    step = objective_step(program)
    if not step or not math.isfinite(bound):
        return bound
    steps = (bound - program.offset) / step
    return max(bound, program.offset + step * math.ceil(steps - 1e-6 * (1 + abs(steps))))
