"""The best-first loop of their Algorithm 1, with tighter boxes and more incumbents."""

import heapq
import itertools
import math
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Backend, Solution, Status
from pyomo_chance.methods.mixture.branching import choose_split
from pyomo_chance.methods.mixture.relaxation import Box, Relaxation
from pyomo_chance.problem.probability.gaussian import STANDARD
from pyomo_chance.problem.program import Program
from pyomo_chance.run.state import Run, Stop
from pyomo_chance.steps.local_search import LocalSearch

_SAFETY = 1e-7  # by which a bound from a solver is loosened
# After so many nodes, it pays to tighten every side of a box.
_EASY_NODES = 24


class Search:
    def __init__(self, run: Run) -> None:
        self._run, self._relaxation = run, Relaxation(run.problem)
        self._local = LocalSearch(run)
        self._order = itertools.count()
        self._open = [(-math.inf, next(self._order), self._relaxation.root)]
        self._settled = math.inf  # the least bound of the boxes that were let go
        self._is_hard = False
        self._risk = min((law.risk for law in run.problem.laws), default=1.0)

    def solve(self) -> Stop:
        run = self._run
        if self._first_point() is Status.UNBOUNDED:
            return Stop.UNBOUNDED
        for node in itertools.count(1):
            if not self._open or self._open[0][0] >= self._target:
                break
            if node > (run.options["max_iterations"] or math.inf):
                return Stop.ITERATIONS
            self._is_hard = node > _EASY_NODES
            bound, _, box = heapq.heappop(self._open)
            is_round = node & (node - 1) == 0
            self._visit(bound, box, seeks_point=is_round)
            run.raise_bound(min(self._settled, self._open[0][0] if self._open else math.inf))
            if is_round or node % 50 == 0:
                run.log("branch", nodes=node, open=len(self._open))
        run.log("branch", nodes=node - 1, open=len(self._open))
        if run.x is None and run.bound == math.inf:
            return Stop.INFEASIBLE
        if not run.is_closed:
            run.note("The gap stays open in boxes that cannot be split. Bounds on x would help.")
        return Stop.FINISHED

    @property
    def _target(self) -> float:
        """A little above the cutoff, so that the reported gap is within rel_gap."""
        run = self._run
        return math.inf if run.x is None else 0.9 * run.cutoff + 0.1 * run.value

    def _first_point(self) -> Status:
        """Every component meets the level on its own, which is safe."""
        levels = [
            STANDARD.inv_cdf(required) for group, required in self._relaxation.groups for _ in group
        ]
        return self._restricted(np.array(levels)).status

    def _restricted(self, levels: Floats) -> Solution:
        """With z fixed and integers kept. A level below zero is raised to it, or given up."""
        run, relaxation = self._run, self._relaxation
        box = relaxation.root.copy()
        for c, level in zip(relaxation.components, levels):
            box.lower[c.z] = box.upper[c.z] = max(level, 0.0)
            if level < -3:
                box.lower[c.z], box.upper[c.z] = -np.inf, -40.0
        program = relaxation.program(box)
        integer = np.append(
            run.problem.base.integer, np.zeros(program.width - relaxation.width, bool)
        )
        solution = run.backends.open(replace(program, integer=integer)).solve(gap=1e-4)
        if run.offer(solution):
            run.log("cone")
        run.clock.check()
        return solution

    def _visit(self, bound: float, box: Box, seeks_point: bool) -> None:
        run, relaxation = self._run, self._relaxation
        if not relaxation.tighten_levels(box):
            return
        program = relaxation.program(box)
        solution = run.backends.open(program).solve()
        run.clock.check()
        bound = max(bound, solution.bound)
        run.offer(solution)
        if solution.x is not None and seeks_point and bound < self._target:
            self._seek_point(solution.x)
        if bound >= self._target:
            self._settled = min(self._settled, bound)
            return
        before = box.copy()
        if not self._tighten(program, box):
            return
        split = choose_split(relaxation, before, solution.x, run.problem.base.integer, self._risk)
        has_closed = (
            np.isfinite(box.upper - box.lower).sum()
            > np.isfinite(before.upper - before.lower).sum()
        )
        if split is None and not has_closed:
            self._settled = min(self._settled, bound)
            return
        parts = [box] if split is None else [box, box.copy()]
        if split is not None:
            column, below, above = split
            parts[0].upper[column] = min(box.upper[column], below)
            parts[1].lower[column] = max(parts[1].lower[column], above)
        for part in parts:
            heapq.heappush(self._open, (bound, next(self._order), part))

    def _seek_point(self, point: Floats) -> None:
        run, components = self._run, self._relaxation.components
        x = self._local.descend(point[: self._relaxation.width])
        if x is not None and run.problem.base.has_integers:
            x = np.append(x, 1.0)
            stds = np.maximum([np.linalg.norm(c.spread @ x) for c in components], 1e-12)
            self._restricted(np.minimum([-c.mean @ x for c in components] / stds + 1e-7, 7.0))

    def _tighten(self, program: Program, box: Box) -> bool:
        """Narrows s, w and open ends of x to what can beat the incumbent. False if nothing can."""
        run, base = self._run, self._run.problem.base
        program = program.with_cost(0.0)
        if run.x is not None:
            self._settled = min(self._settled, self._target)
            slope = base.gradient(run.x)
            program = program.with_rows(slope, -np.inf, self._target - run.value + slope @ run.x)
        backend = run.backends.open(program)
        for column, sign in self._sides(box):
            least = _minimum(backend, column, sign)
            run.clock.check()
            if least == math.inf:
                return False
            least -= _SAFETY * max(1.0, abs(least))
            if column < base.width and base.integer[column] and least > -math.inf:
                least = math.ceil(least)
            if sign > 0:
                box.lower[column] = max(box.lower[column], least)
            else:
                box.upper[column] = min(box.upper[column], -least)
        return True

    def _sides(self, box: Box) -> list[tuple[int, float]]:
        relaxation, sides = self._relaxation, []
        for c in relaxation.components:
            low = box.lower[c.z]
            if low > -np.inf:
                sides += [(c.s, 1.0)] + [(c.z, 1.0), (c.z, -1.0), (c.s, -1.0)] * self._is_hard
            if low < 0:
                free = relaxation.curvature(c, box)[0]
                wide = free[
                    (box.upper - box.lower)[free] > (1e-4 if self._is_hard else 1e5)
                ].tolist()
                sides += [(column, sign) for column in (c.w, *wide) for sign in (1.0, -1.0)]
                sides += [(c.s, -1.0)] * int(low > -np.inf)
        return list(dict.fromkeys(sides))


def _minimum(backend: Backend, column: int, sign: float) -> float:
    backend.set_cost(sign * (np.arange(backend.width) == column))
    return backend.solve().bound
