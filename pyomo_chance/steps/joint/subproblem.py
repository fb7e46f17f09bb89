"""The continuous programs of this folder are each solved once."""

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Backend, Solution
from pyomo_chance.backends.referee import Referee
from pyomo_chance.backends.registry import is_installed
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run


def solve_continuous(run: Run, program: Program, point: Floats, proves: bool = False) -> Solution:
    """Locally, from the point, if the program is not known to be convex."""
    if program.is_nonlinear or not program.convex_hessian:
        start = np.pad(point, (0, program.width - len(point)))
        solution = run.backends.open(program, "NLP").solve(start, proves=proves)
    else:
        solution = _open_whole(run, program).solve(proves=proves)
    run.clock.check()
    return solution


def _open_whole(run: Run, program: Program) -> Backend:
    """With all its cones at once. Tangents are slow where many bind, or the cost is quadratic."""
    choice = next((c for c in run.backends.config["SOCP"] if is_installed(c.name)), None)
    if choice is None or not program.cones:
        return run.backends.open(program)
    backend = run.backends.make(choice, program)
    backend.referee = Referee(run.backends, choice)
    return backend
