"""Closes in on two-sided normal rows from both sides: by chords of their edges, and by tangents."""

from collections.abc import Sequence

import numpy as np

from pyomo_chance.methods.automatic.rest import Rest
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.joint.edges import Edges, is_two_sided
from pyomo_chance.steps.joint.rows import NormalRows

_MOST_ROUNDS = 12


def two_sided(problem: Problem) -> list[LawChance] | None:
    return [law for law in problem.laws if is_two_sided(law)] or None


def solve_two_sided(run: Run, laws: Sequence[LawChance], rest: Rest) -> Stop:
    rows, rel_gap = NormalRows(run.problem.base, laws), run.options["rel_gap"]
    edges, is_small = Edges(rows), rest.is_plain and rows.is_small
    for _ in range(_MOST_ROUNDS):
        has_grown = False
        for is_safe in (True, False):
            start = None if run.x is None else rows.lifted(run.x)
            answer = rest.solve(edges.inner() if is_safe else edges.outer(), rel_gap / 2, start)
            if answer.stop is (Stop.UNBOUNDED if is_safe else Stop.INFEASIBLE):
                return answer.stop
            if answer.x is not None and (is_safe or edges.nearly_hold(answer.x)):
                run.offer(answer.x)
            run.raise_bound(-np.inf if is_safe else answer.bound)
            run.log("chords" if is_safe else "tangents")
            run.clock.check()
            # Where further rounds cost next to nothing, they give more digits.
            if run.is_closed and not (is_small and run.gap > rel_gap / 1000):
                return Stop.FINISHED
            has_grown |= answer.x is not None and edges.refine(answer.x, is_safe)
            has_grown |= answer.stop is Stop.CLOCK  # the next search gets more time
            is_local = answer.stop is Stop.CONVERGED and rows.is_small
        if not has_grown:
            return Stop.CONVERGED if is_local else Stop.FINISHED
    return Stop.FINISHED
