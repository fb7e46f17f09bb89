"""Joint constraints under normal or mixture data, beside integers and scenarios.

A shared risk gives a safe point, steps on the exact probability improve it, and tangents give a
bound. Integers and scenarios are chosen on the tangents or on the steps' model, and then fixed.
"""

import math
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Status
from pyomo_chance.methods.automatic.rest import Answer, Rest
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.joint.descent import Descent
from pyomo_chance.steps.joint.measure import Measure
from pyomo_chance.steps.joint.relaxation import Relaxation
from pyomo_chance.steps.joint.rows import NormalRows
from pyomo_chance.steps.joint.sharing import sharings
from pyomo_chance.steps.joint.step import Model
from pyomo_chance.steps.joint.subproblem import solve_continuous
from pyomo_chance.steps.relaxation import tangent_bound
from pyomo_chance.steps.start import starting_point

_MOST_CHOICES = 200
_MOST_LOCAL_CHOICES = 8
_MOST_FURTHER_CUTS = 30
_REACH = 1.5  # how far a level may move with a new choice


class JointSolve:
    def __init__(self, run: Run, rest: Rest) -> None:
        self._run, self._rest, problem = run, rest, run.problem
        self._rows = rows = NormalRows(problem.base, problem.laws)
        self._start = starting_point(run)
        self._relaxation = Relaxation(rows, self._measure(self._start))
        is_affine = all(law.is_affine for law in problem.laws)
        is_assumed = run.options["assume_convex"] and not rows.varies.any()
        self._is_convex = run.is_convex and (is_affine or is_assumed)
        self._gap = run.options["rel_gap"] / 2
        self._rough_gap = max(self._gap, 1e-4)
        self._is_testable = self._is_empty = False
        self._outer: Floats | None = None

    def _measure(self, x: Floats) -> Measure:
        return Measure(self._rows, x, self._run.clock)

    def solve(self) -> Stop:
        run, rows, rest = self._run, self._rows, self._rest
        if not rest.is_plain:
            safe = rest.solve(next(sharings(rows)).safe(rows.program), 10 * self._rough_gap)
            run.offer(safe.x)
            if safe.stop is Stop.UNBOUNDED:
                return Stop.UNBOUNDED
            run.log("share")
        self._raise_bound()
        relaxed = []
        for sharing in sharings(rows):
            if self._is_empty:
                return Stop.INFEASIBLE
            start = sharing.start(run, rows.program.relaxed(), self._start)
            if start is Status.UNBOUNDED and rest.is_plain:
                return Stop.UNBOUNDED
            if isinstance(start, Measure) and not run.is_closed:
                relaxed.append(self._descend(start, proves=rest.is_plain))
        if not rest.is_plain:
            return self._choose([descent for descent in relaxed if descent.is_feasible])
        self._cut_further(relaxed[0].grade if relaxed else 1)
        if self._is_empty:
            return Stop.INFEASIBLE
        return Stop.CONVERGED if self._is_testable else Stop.FINISHED

    def _descend(self, start: Measure, proves: bool, choice: Floats | None = None) -> Descent:
        run, program = self._run, self._rows.program
        program = (
            program.relaxed() if choice is None else self._rest.with_choices_of(program, choice)
        )
        descent = Descent(run, self._rows, program, start)
        wants_proof = proves and self._is_convex and self._relaxation.can_be_tight
        if choice is None and self._relaxation.has_tangents:  # in case the time runs out
            self._relaxation.cut(start, descent.grade)
            self._raise_bound()
        for _ in descent.stages():
            self._relaxation.cut(descent.measure, descent.grade)
            if choice is None:
                self._raise_bound()
            is_beaten = descent.measure.cost - 3 * descent.error > run.value + descent.tolerance
            is_fine = descent.is_feasible and descent.error <= descent.tolerance
            if (choice is None and not self._rest.is_plain) or is_beaten or self._is_empty:
                break
            if is_fine and (run.is_closed or not wants_proof):
                break
        if descent.is_best:
            self._is_testable = descent.is_testable
        return descent

    def _raise_bound(self) -> None:
        """By the continuous relaxation, or by its linear part where it may not be convex."""
        run, program = self._run, self._relaxation.program.relaxed()
        if not self._is_convex:
            program = replace(program, nonlinear=())
        has_cost = self._is_convex or (program.convex_hessian and not program.is_nonlinear)
        program = program if has_cost else program.with_cost(0.0)
        solution = solve_continuous(run, program, self._rows.lifted(self._start), proves=True)
        self._outer, self._is_empty = solution.x, solution.status is Status.INFEASIBLE
        if has_cost and solution.x is not None:
            is_local = program.is_nonlinear
            run.raise_bound(tangent_bound(run, program, solution.x) if is_local else solution.bound)
        run.log("tangent")

    def _cut_further(self, grade: int) -> None:
        """At a kink, or with no point at all, one tangent is not enough."""
        run = self._run
        for _ in range(_MOST_FURTHER_CUTS * (self._is_convex and self._relaxation.has_tangents)):
            if run.is_closed or self._outer is None:
                return
            outer, before = self._measure(self._outer), run.bound
            excess, errors = outer.excess(grade)
            if np.all(excess <= 3 * errors + 1e-6):
                return
            self._relaxation.cut(outer, grade)
            self._raise_bound()
            if run.x is not None and run.bound - before < 0.01 * (run.value - before):
                return

    def _choose(self, relaxed: list[Descent]) -> Stop:
        run, rest = self._run, self._rest
        if run.x is not None:
            self._descend(self._measure(run.x), False, run.x)
        for descent in relaxed:
            self._choose_locally(descent)
        seen: dict[bytes, int] = {}
        for _ in range(_MOST_CHOICES):
            if run.is_closed:
                break
            answer = rest.solve(self._relaxation.program, self._gap)
            if answer.stop is Stop.INFEASIBLE:
                return Stop.INFEASIBLE
            run.raise_bound(answer.bound)
            run.offer(answer.x)
            run.log("choice")
            is_cut = answer.x is not None and not run.is_closed and self._exclude(answer, seen)
            if not (is_cut or answer.stop is Stop.CLOCK):
                break
        return Stop.FINISHED

    def _exclude(self, answer: Answer, seen: dict[bytes, int]) -> bool:
        """Cuts the relaxation's point off, more finely if it came before. False if that is vain."""
        assert answer.x is not None
        measure, key = self._measure(answer.x), answer.x[: self._rows.width].round(7).tobytes()
        descent = self._descend(measure, False, answer.x)
        grade = seen[key] = seen.get(key, descent.grade - 1) + 1
        is_open = answer.bound < self._run.cutoff <= measure.cost  # the search itself left the gap
        if is_open or grade > measure.grade_within() or not self._relaxation.has_tangents:
            return False
        self._relaxation.cut(measure, grade)
        return self._relaxation.can_be_tight or len(seen) < _MOST_LOCAL_CHOICES

    def _choose_locally(self, descent: Descent) -> None:
        """On the steps' model, for as long as that gains. Tight tangents do better after once."""
        run, best = self._run, math.inf
        for _ in range(1 if self._relaxation.can_be_tight else _MOST_LOCAL_CHOICES):
            if run.is_closed:
                return
            model = Model(self._rows, descent.measure, descent.grade, run)
            answer = self._rest.solve(model.program(self._rows.program, _REACH), self._rough_gap)
            if answer.x is None:
                return
            run.offer(answer.x)
            descent = self._descend(self._measure(answer.x), False, answer.x)
            cost = descent.measure.cost if descent.is_feasible else math.inf
            is_stuck = np.array_equal(model.measure.x, descent.measure.x)
            if is_stuck or best - descent.tolerance <= cost < math.inf or answer.stop is Stop.CLOCK:
                return
            best = min(best, cost)
