"""A back end's word is not a proof. What is claimed here has been checked against the program.

A convex program's bound and its emptiness follow from prices, and the lack of a bound from a ray
and a point. Where that fails, other solvers get a turn. A search leaves no such evidence, so a
second search confirms it where it is small, or its numbers are far apart, or it found no point.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_chance.arrays import Floats, from_entries, stacked
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.backends.config import Choice
from pyomo_chance.backends.tangents import Tangents
from pyomo_chance.clock import Clock
from pyomo_chance.expressions.tree import leaves
from pyomo_chance.problem.box import one_sided
from pyomo_chance.problem.certificates import dual_bound, is_descent, proves_empty
from pyomo_chance.problem.links import levered_rows, with_short_links, with_small_units
from pyomo_chance.problem.program import Program
from pyomo_chance.problem.repair import repaired

if TYPE_CHECKING:
    from pyomo_chance.backends.registry import Backends

_STRICT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_SIMPLEX = Choice("highs", {"presolve": "off", "small_matrix_value": 1e-12, **_STRICT})
_CAUTIOUS = {"equilibrate_enable": False, "max_step_fraction": 0.9, "max_iter": 400}
_INTERIOR = Choice("clarabel"), Choice("clarabel", _CAUTIOUS)
_SHUFFLED = {"randomization/permutationseed": 1, "randomization/permutevars": True}
# A second search of up to so many coefficients is over at once, or is given up after this long.
_SMALL_SEARCH, _GLANCE = 2000, 0.25
# Any other second search gets so many seconds, and so many times the age of its problem.
_SECONDS, _PATIENCE = 10.0, 10.0
_WIDE = 1e7


class _Unbounded(Exception):
    """With the integers of some point, the rest is proven to have no bound."""


class Referee:
    def __init__(self, backends: "Backends", choice: Choice) -> None:
        self._backends, self._choice, self._name = backends, choice, choice.name
        self._age = Clock()

    def __call__(self, program: Program, claim: Solution, gap: float) -> Solution:
        if claim.status is Status.INFEASIBLE and (program.has_crossed_bounds or not program.width):
            return claim
        if program.has_integers or program.is_nonlinear or not program.convex_hessian:
            try:
                return self._of_search(program, claim, gap)
            except _Unbounded:
                return Solution(Status.UNBOUNDED)
        return self._of_convex(program, claim, max(gap, 1e-7))

    def _of_convex(self, program: Program, first: Solution, gap: float) -> Solution:
        best, bound = Solution(Status.FAILED), -math.inf
        for claim in self._opinions(program, first):
            if claim.status is Status.STOPPED:
                return replace(best if claim.x is None else claim, status=claim.status, bound=bound)
            if claim.status is Status.INFEASIBLE and self._is_empty(program, claim):
                return Solution(claim.status)
            if claim.status is Status.UNBOUNDED and (verdict := self._without_end(program)):
                return verdict
            x = program.near_origin if claim.x is None else claim.x
            enough = claim.value - gap * _size(program, x)
            if claim.duals is not None and claim.status is not Status.INFEASIBLE:
                bound = max(bound, dual_bound(program, x, claim.duals, claim.cone_duals, enough))
            if claim.x is None:
                continue
            if bound >= enough and (claim.status is Status.OPTIMAL or program.holds(claim.x)):
                return replace(claim, status=Status.OPTIMAL, bound=bound)
            if best.x is None or (claim.value < best.value and program.holds(claim.x)):
                best = replace(claim, status=Status.LOCAL)
        self._doubt(first)
        return replace(best, bound=bound)

    def _opinions(self, program: Program, first: Solution) -> Iterator[Solution]:
        yield first
        if self._has_met_a_limit(first):
            return
        if program.cones and self._name != Tangents.name:
            plain = partial(
                self._backends.make, _SIMPLEX if program.hessian is None else _INTERIOR[0]
            )
            yield Tangents(program, plain, None, self._backends.clock).claim(first.x)
        for choice in (_SIMPLEX, _INTERIOR[0]) if program.is_linear else _INTERIOR:
            if choice != self._choice:
                yield self._backends.make(choice, program).claim()

    def _has_met_a_limit(self, claim: Solution) -> bool:
        """One of the user's solvers.yml, which no other solver is to get round."""
        return bool(self._choice.options) and claim.status in (Status.LOCAL, Status.FAILED)

    def _is_empty(self, program: Program, claim: Solution) -> bool:
        """By the claim's ray, or else by the prices of the least violation."""
        if claim.duals is not None and proves_empty(program, claim.duals, claim.cone_duals):
            return True
        choice = _INTERIOR[0] if program.cones else _SIMPLEX
        least = self._backends.make(choice, _elastic(program)).claim()
        if least.duals is None:
            return False
        above, below = program.row_upper < np.inf, program.row_lower > -np.inf
        duals = np.zeros(len(above))
        duals[above] += least.duals[: above.sum()]
        duals[below] -= least.duals[above.sum() :]
        return proves_empty(program, duals, least.cone_duals)

    def _without_end(self, program: Program) -> Solution | None:
        """Solvers say "unbounded" without having found a point, or a ray."""
        found = self._backends.open(program.with_cost(0.0)).solve()
        if found.status in (Status.INFEASIBLE, Status.STOPPED):
            return Solution(found.status)
        if found.x is None or not program.holds(repaired(program, program.snapped(found.x))):
            return None
        for directions in _descents(program):
            ray = self._backends.open(directions).solve(proves=False).x
            if ray is not None and is_descent(directions, ray):
                return Solution(Status.UNBOUNDED)
        return None

    def _of_search(self, program: Program, claim: Solution, gap: float) -> Solution:
        if claim.status is Status.UNBOUNDED and not program.cost_sizes.any() and program.is_linear:
            claim = Solution(Status.INFEASIBLE)
        if claim.status is Status.UNBOUNDED and (verdict := self._without_end(program)):
            return verdict
        is_local = program.is_nonlinear and claim.status in (Status.LOCAL, Status.FAILED)
        if claim.status is Status.STOPPED or is_local or self._has_met_a_limit(claim):
            return replace(claim, bound=-math.inf) if _is_wide(program) else claim
        best = self._completed(program, claim)
        if _is_wide(program):
            return self._of_wide_search(program, best, gap)
        is_refuted = best.value < claim.bound - 1e-6 * _size(program, best.x)
        if claim.x is None or is_refuted:
            return self._by_two(program, best, gap, claim)
        if program.is_linear and program.matrix.nnz <= _SMALL_SEARCH:
            backends = replace(self._backends, clock=self._backends.clock.limited(_GLANCE))
            options = {**(self._choice.options if self._name == "highs" else {}), "presolve": "off"}
            second = backends.make(Choice("highs", options), program).claim(best.x, gap)
            best = _better(best, self._completed(program, second))
            is_refuted = best.value < claim.bound - 1e-6 * _size(program, best.x)
        if is_refuted:
            return self._by_two(program, best, gap, claim)
        return self._closed(program, best, claim, gap)

    def _by_two(self, program: Program, best: Solution, gap: float, first: Solution) -> Solution:
        """What two different searches agree on, where no point refutes it."""
        clock = self._backends.clock.limited(_SECONDS + _PATIENCE * self._age.elapsed)
        make, other = replace(self._backends, clock=clock).make, Choice("scip", _SHUFFLED)
        if self._name == "scip" and program.is_linear:
            other = Choice("highs")
        is_convex = program.convex_hessian and not program.is_nonlinear
        if first.status is Status.INFEASIBLE and best.x is None and is_convex:
            # Both searches can miss a set as thin as a point, where the relaxation finds it.
            relaxed = self._backends.open(program.relaxed()).solve()
            if relaxed.status is Status.INFEASIBLE:
                return relaxed
            best = self._completed(program, relaxed)
        if first.status is Status.INFEASIBLE and best.x is None:
            trials = [(other, program.with_cost(0.0))]
            if not program.is_linear:  # its linear part may be enough
                trials.insert(
                    0, (Choice("highs"), replace(program.polyhedron(), integer=program.integer))
                )
            for choice, constraints in trials:
                found = make(choice, constraints).claim()
                if found.status in (Status.INFEASIBLE, Status.UNBOUNDED):  # "one or the other"
                    return Solution(Status.INFEASIBLE)
            best = self._completed(program, found)
        second = make(other, program).claim(best.x, gap)
        if second.status is Status.STOPPED and not self._backends.clock.expired:
            second = replace(second, status=Status.LOCAL)
        best = _better(best, self._completed(program, second))
        limit = best.value + 1e-6 * _size(program, best.x)
        claims = [
            c for c in (first, second) if c.status is not Status.FAILED and _bound(c) <= limit
        ]
        weakest = min(claims, key=_bound, default=Solution(Status.FAILED))
        if best.x is None and weakest.x is None:
            self._doubt(first)
            return Solution(Status.STOPPED if self._backends.clock.expired else Status.FAILED)
        return self._closed(program, best, weakest, gap)

    def _of_wide_search(self, program: Program, best: Solution, gap: float) -> Solution:
        """The first search only gives a point, with which a huge M can be lowered."""
        ceiling = best.value + 1e-4 * _size(program, best.x)
        if rescaled := with_small_units(program, ceiling):
            found = self._backends.open(rescaled[0]).solve(gap=gap)
            if found.x is not None:
                return replace(found, x=found.x * rescaled[1])
        short = with_short_links(program, ceiling)
        first = self._backends.open(short).claim(best.x, gap)
        best = _better(best, self._completed(program, first))
        if _is_wide(short) or first.x is None:
            return self._by_two(short, best, gap, first)
        return self._closed(short, best, first, gap)

    def _completed(self, program: Program, claim: Solution) -> Solution:
        """The best point with the claim's integers, which leans on no tolerance of theirs."""
        if claim.x is None:
            return Solution(Status.FAILED)
        points = [claim.x]
        if program.has_integers and not program.integer.all() and program.convex_hessian:
            fixed = self._backends.open(program.with_integers_at(claim.x)).solve(claim.x)
            if fixed.status is Status.UNBOUNDED:
                raise _Unbounded
            points = points if fixed.x is None else [fixed.x, *points]
        for x in (repaired(program, program.snapped(point)) for point in points):
            if program.holds(x):
                return Solution(Status.LOCAL, x, program.objective(x))
        return Solution(Status.FAILED)

    def _closed(self, program: Program, best: Solution, claim: Solution, gap: float) -> Solution:
        """Where the claim's point owes its value to a tolerance, splits on an integer."""
        if claim.x is None:
            return replace(best, bound=claim.bound)
        if best.value <= claim.value + max(gap, 1e-6) * _size(program, best.x):
            return replace(best, status=claim.status, bound=claim.bound)
        column = _leaning(program, claim.x)
        if column is None or claim.status is not Status.OPTIMAL:
            return replace(
                claim if best.x is None else best, status=Status.LOCAL, bound=claim.bound
            )
        lower, upper = program.lower.copy(), program.upper.copy()
        upper[column] = np.clip(np.floor(claim.x[column]), lower[column], upper[column] - 1)
        lower[column] = upper[column] + 1
        halves = replace(program, upper=upper), replace(program, lower=lower)
        parts = [self._backends.open(half).solve(gap=gap) for half in halves]
        if all(part.status is Status.INFEASIBLE for part in parts) and best.x is None:
            return Solution(Status.INFEASIBLE)
        is_done = all(part.status in (Status.OPTIMAL, Status.INFEASIBLE) for part in parts)
        best = _better(best, _better(*parts))
        status = Status.STOPPED if self._backends.clock.expired else best.status
        bound = max(claim.bound, min(part.bound for part in parts))
        return replace(best, status=Status.OPTIMAL if is_done else status, bound=bound)

    def _doubt(self, claim: Solution) -> None:
        said = {
            Status.FAILED: "could not solve a subproblem, nor could a second solver",
            Status.LOCAL: "solved a subproblem only roughly, and no second solver did better",
        }.get(claim.status, f"called a subproblem {claim.status.value}, but no check confirms it")
        trouble = (
            f"{self._name} {said}. The model may be on the edge of that, or hold numbers of very "
            "different sizes in one row or in the objective."
        )
        if trouble not in self._backends.troubles and not self._backends.clock.expired:
            self._backends.troubles.append(trouble)


def _bound(claim: Solution) -> float:
    return math.inf if claim.status is Status.INFEASIBLE else claim.bound


def _better(one: Solution, other: Solution) -> Solution:
    return other if other.value < one.value else one


def _size(program: Program, x: Floats | None) -> float:
    """Of the objective's terms, by which a gap is measured."""
    costs = program.cost_sizes
    least = 1e-2 * costs[costs > 0].min(initial=100.0)
    return 0.0 if x is None else float(np.abs(program.gradient(x)) @ np.abs(x) + least)


def _is_wide(program: Program) -> bool:
    """Tiny entries are common and harmless, so a large number counts beside those near one."""
    costs, entries = program.cost_sizes, np.abs(program.matrix.data)
    if costs.max(initial=0.0) > _WIDE * costs[costs > 0].min(initial=np.inf):
        return True
    return bool(entries.max(initial=0.0) > _WIDE or levered_rows(program).any())


def _leaning(program: Program, x: Floats) -> int | None:
    """The free integer that weighs most in the rows that x violates once it is rounded."""
    missed = program.violations(program.snapped(x))[: len(program.row_lower)] != 0
    weights = (missed @ abs(program.matrix)) * program.integer * (program.lower < program.upper)
    weights *= np.abs(x - np.round(x)) + 1e-12
    return int(weights.argmax()) if weights.any() else None


def _elastic(program: Program) -> Program:
    """Minimizes a last column, by which every row and cone may be violated."""
    matrix, limits = one_sided(program)
    width = program.width
    box = Program.box(np.zeros(width), program.lower, program.upper).with_columns(
        1, 0.0, np.inf, 1.0
    )
    slack = from_entries(np.arange(len(limits)), width, 1.0, (len(limits), width + 1))
    cones = []
    for cone in program.cones:
        shape = (len(cone.constant), width + 1)
        room = from_entries(cone.starts, width, 1 / cone.scales[cone.starts], shape)
        cones.append(replace(cone, matrix=stacked([cone.matrix], width + 1) + room))
    rows = stacked([matrix], width + 1) - slack
    return replace(box.with_rows(rows, -np.inf, limits), cones=tuple(cones))


def _descents(program: Program) -> Iterator[Program]:
    """The directions that move nothing nonlinear: those of no curvature, then of a concave one."""
    curved: list[Any] = [rows.pattern(program.width)[1] for rows in program.nonlinear]
    curved.append(leaves([program.nonlinear_cost] if program.nonlinear_cost else [], "variable"))
    directions = replace(program.directions(), nonlinear=(), nonlinear_cost=None)
    for columns in curved:
        directions.lower[columns] = directions.upper[columns] = 0.0
    flat = directions.with_cost(program.cost)
    yield flat if program.hessian is None else flat.with_rows(program.hessian, 0.0, 0.0)
    if not program.convex_hessian:
        yield replace(directions, cost=np.zeros(program.width))
