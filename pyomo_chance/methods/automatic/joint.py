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
from pyomo_chance.steps.joint.step import Model, solve_continuous
from pyomo_chance.steps.relaxation import tangent_bound
from pyomo_chance.steps.start import starting_point

_MOST_CHOICES = 200
_MOST_LOCAL_CHOICES = 8
_MOST_FURTHER_CUTS = 30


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
        self._has_converged = False
        self._outer: Floats | None = None

    def _measure(self, x: Floats) -> Measure:
        return Measure(self._rows, x, self._run.clock)

    def solve(self) -> Stop:
        run, rows, rest = self._run, self._rows, self._rest
        if not rest.is_plain:
            safe = rest.solve(next(sharings(rows)).safe(rows.program), max(self._gap, 1e-3))
            if safe.stop is Stop.UNBOUNDED:
                return Stop.UNBOUNDED
            run.log("share")
        if not self._raise_bound():
            return Stop.INFEASIBLE
        relaxed = []
        for sharing in sharings(rows):
            start = sharing.start(run, rows.program.relaxed(), self._start)
            if start is Status.UNBOUNDED and rest.is_plain:
                return Stop.UNBOUNDED
            if isinstance(start, Measure) and not run.is_closed:
                relaxed.append(self._descend(start, proves=rest.is_plain))
        if not rest.is_plain:
            return self._choose([descent for descent in relaxed if descent.is_feasible])
        if not self._cut_further(relaxed[0].grade if relaxed else 1):
            return Stop.INFEASIBLE
        return Stop.CONVERGED if self._has_converged and rows.is_small else Stop.FINISHED

    def _descend(self, start: Measure, proves: bool, choice: Floats | None = None) -> Descent:
        run, program = self._run, self._rows.program
        program = (
            program.relaxed() if choice is None else self._rest.with_choices_of(program, choice)
        )
        descent = Descent(run, self._rows, program, start)
        wants_proof = proves and self._is_convex and self._relaxation.can_be_tight
        for _ in descent.stages():
            self._relaxation.cut(descent.measure, descent.grade)
            if choice is None and not self._raise_bound():
                break
            is_beaten = descent.measure.cost - 3 * descent.error > run.value + descent.tolerance
            is_fine = descent.is_feasible and descent.error <= descent.tolerance
            if (choice is None and not self._rest.is_plain) or is_beaten:
                break
            if is_fine and (run.is_closed or not wants_proof):
                break
        if descent.is_best:
            self._has_converged = descent.has_converged
        return descent

    def _raise_bound(self) -> bool:
        """By the continuous relaxation, whose point it keeps. False if that is infeasible."""
        run, program = self._run, self._relaxation.program.relaxed()
        is_local = program.is_nonlinear or not program.convex_hessian
        if is_local and not self._is_convex:
            program = replace(program, nonlinear=())
            if program.is_nonlinear or not program.convex_hessian:
                solution = run.backends.open(program.with_cost(0.0)).solve()
                self._outer = None
                return solution.status is not Status.INFEASIBLE
        solution = solve_continuous(run, program, self._rows.lifted(self._start), proves=True)
        self._outer = solution.x
        if program.is_nonlinear and solution.x is not None:
            run.raise_bound(tangent_bound(run, program, solution.x))
        elif solution.status is Status.OPTIMAL:
            run.raise_bound(solution.bound)
        run.log("tangent")
        return solution.status is not Status.INFEASIBLE

    def _cut_further(self, grade: int) -> bool:
        """At a kink, or with no point at all, one tangent is not enough. False if infeasible."""
        run = self._run
        for _ in range(_MOST_FURTHER_CUTS * (self._is_convex and self._relaxation.has_tangents)):
            if run.is_closed or self._outer is None:
                break
            outer, before = self._measure(self._outer), run.bound
            excess, errors = outer.excess(grade)
            if np.all(excess <= 3 * errors + 1e-6):
                break
            self._relaxation.cut(outer, grade)
            if not self._raise_bound():
                return False
            if run.x is not None and run.bound - before < 0.01 * (run.value - before):
                break
        return True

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
            run.log("choice")
            if answer.x is None or run.is_closed or not self._exclude(answer, seen):
                break
        return Stop.FINISHED

    def _exclude(self, answer: Answer, seen: dict[bytes, int]) -> bool:
        """Cuts the relaxation's point off, more finely if it came before. False if that is vain."""
        assert answer.x is not None
        measure, key = self._measure(answer.x), answer.x[: self._rows.width].round(7).tobytes()
        descent = self._descend(measure, False, answer.x)
        grade = seen[key] = seen.get(key, descent.grade - 1) + 1
        is_open = answer.bound < self._run.cutoff <= measure.cost  # the search itself was cut short
        if is_open or grade > measure.grade_within() or not self._relaxation.has_tangents:
            return False
        self._relaxation.cut(measure, grade)
        return self._relaxation.can_be_tight or len(seen) < _MOST_LOCAL_CHOICES

    def _choose_locally(self, descent: Descent) -> None:
        """On the steps' model, for as long as that gains."""
        run, best = self._run, math.inf
        for _ in range(_MOST_LOCAL_CHOICES):
            model = Model(self._rows, descent.measure, descent.grade, run)
            x = (
                None
                if run.is_closed
                else self._rest.solve(
                    model.program(self._rows.program, 1.5), max(self._gap, 1e-4)
                ).x
            )
            if x is None:
                return
            previous, descent = descent, self._descend(self._measure(x), False, x)
            if descent.is_feasible:
                if (
                    descent.measure.cost >= best - descent.tolerance
                    or self._relaxation.can_be_tight
                ):
                    return
                best = descent.measure.cost
            elif np.array_equal(previous.measure.x, descent.measure.x):
                return
