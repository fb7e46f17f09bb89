"""The exact method for random right-hand sides over scenarios: the mixing form, as arrays."""

import numpy as np

from pyomo_chance.backends.base import Status
from pyomo_chance.formulations.mixing import MIXING
from pyomo_chance.methods.run import Run, Stop
from pyomo_chance.problem.extension import Extension
from pyomo_chance.problem.right_hand_sides import random_right_hand_sides, split_scenarios

__all__ = ["random_right_hand_sides", "solve_by_mixing"]


def solve_by_mixing(run: Run) -> Stop:
    """For finite chance constraints that meet the need `random_right_hand_sides`."""
    program, extensions = MIXING.program(run.lowering)
    solution = run.backends.open(program).solve(gap=0.9 * run.options["rel_gap"])
    if solution.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return Stop(solution.status.value)
    run.raise_bound(solution.bound)
    if solution.x is not None and not run.offer(solution):
        program = run.problem.base
        for chance, made in zip(run.problem.chances, extensions):
            left, demands = split_scenarios(chance)
            binaries = made.columns.get("dropped")
            dropped = solution.x[binaries.positions] > 0.5 if binaries else demands.in_tail
            extension = Extension(program.width)
            extension.add_rows(
                "rows", left.linearized(extension), demands.covering(dropped), np.inf
            )
            program = extension.applied_to(program)
        run.offer(run.backends.open(program).solve())
    run.log("mixing")
    return Stop.FINISHED
