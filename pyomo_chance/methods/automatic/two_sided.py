"""Closes in on two-sided normal rows from both sides: by chords of their edges, and by tangents."""

from collections.abc import Sequence

import numpy as np

from pyomo_chance.methods.automatic.rest import Rest
from pyomo_chance.problem.chance import LawChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.joint.edges import Edges, is_two_sided
from pyomo_chance.steps.joint.rows import NormalRows
from pyomo_chance.steps.joint.subproblem import solve_continuous

_MOST_ROUNDS = 12


def two_sided(problem: Problem) -> list[LawChance] | None:
    return [law for law in problem.laws if is_two_sided(law)] or None


def solve_two_sided(run: Run, laws: Sequence[LawChance], rest: Rest) -> Stop:
    rows, rel_gap = NormalRows(run.problem.base, laws), run.options["rel_gap"]
    edges, is_small = Edges(rows), rest.is_plain and rows.is_small
    if run.problem.base.has_integers and len(laws) == len(run.problem.all_chances):
        _start_by_rounding(run, edges.inner())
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


def _start_by_rounding(run: Run, safe: Program) -> None:
    """With thousands of cones, a search takes long to find as good a point."""
    if safe.is_nonlinear or not safe.convex_hessian:
        return
    if (x := solve_continuous(run, safe.relaxed(), np.zeros(0)).x) is None:
        return
    for rounded in (np.round(x), np.ceil(x), np.floor(x)):
        fixed = safe.with_integers_at(rounded.clip(safe.lower, safe.upper))
        if run.offer(solve_continuous(run, fixed, np.zeros(0)).x):
            run.log("rounding")
            return
