"""The continuous programs of this folder are each solved once."""

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Solution
from pyomo_chance.backends.registry import class_of
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run


def solve_continuous(run: Run, program: Program, point: Floats, proves: bool = False) -> Solution:
    """Locally, from the point, if the program is not known to be convex."""
    if program.is_nonlinear or not program.convex_hessian:
        start = np.pad(point, (0, program.width - len(point)))
        solution = run.backends.open(program, "NLP").solve(start, proves=proves)
    else:
        # With all its cones at once, since most of them bind.
        solution = run.backends.open(program, class_of(program)).solve(proves=proves)
    run.clock.check()
    return solution
