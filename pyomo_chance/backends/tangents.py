"""Cones that cost nothing until they are violated.

The program is solved without them, by the back end of that class, and a violated cone adds its
tangent. The few that bind in a large model settle in some warm re-solves. Where that is slow,
the conic solver gets the cones that have been violated, and no others.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_chance.arrays import Floats, Ints, Mask, ranges, sums_by
from pyomo_chance.backends.base import Backend, Solution, Status
from pyomo_chance.clock import Clock
from pyomo_chance.problem.cone import Cone
from pyomo_chance.problem.program import Program

Opener = Callable[[Program], Backend]

# Tangents close in on a cone of a few dimensions within this many rounds, and else take hundreds.
_MOST_ROUNDS, _MOST_SEARCHES = 40, 12
# If more cones than this are violated at once, and most of all, an interior-point method wins.
_MOST_AT_ONCE = 1000
# A cone holds if it is violated by these shares of its norm or of its terms.
_OF_NORM, _OF_SIZE = 1e-7, 1e-10


class Tangents(Backend):
    name = "tangents"

    def __init__(self, program: Program, plain: Opener, conic: Opener | None, clock: Clock) -> None:
        """Without `conic`, it ends with what the tangents give."""
        super().__init__(program, {}, clock)
        self._plain, self._conic = plain, conic
        self._cone = Cone.joined(program.cones, program.width)
        self._seen = np.zeros(len(self._cone.starts), bool)
        self._cuts: list[tuple[Ints, Floats]] = []  # cones, and the weights on their rows

    def _solve(self, start: Floats | None, gap: float) -> Solution:
        program = self._program
        if self._conic is not None and program.hessian is not None and not program.has_integers:
            return self._by_cones(start, gap)  # a QP has no quick re-solve
        if start is not None and len(start) >= self._cone.matrix.shape[1]:
            self._cut(None, self._cone.excess(start) > -1e-6 * self._cone.sizes(start), start)
        solution = self._rounds(program.relaxed(), 1e-4 if program.has_integers else _OF_NORM)
        if program.has_integers and solution.status in (Status.OPTIMAL, Status.LOCAL):
            solution = self._search(program, start, gap)
        is_settled = solution.status in (Status.OPTIMAL, Status.INFEASIBLE, Status.STOPPED)
        return solution if is_settled or self._conic is None else self._by_cones(start, gap)

    def _rounds(self, program: Program, accuracy: float) -> Solution:
        backend, last = self._open(program), np.zeros(0)
        for _ in range(_MOST_ROUNDS):
            solution = backend.claim()
            x = solution.x
            if solution.status is Status.UNBOUNDED and not self._seen.all():
                self._cut(backend, ~self._seen, program.inner_point)
                continue
            if x is None:
                return self._priced(solution)
            violated = self._violated(x, accuracy)
            if not violated.any() or np.array_equal(x, last):  # then it is the solver's tolerance
                return self._priced(solution)
            is_crowded = violated.sum() > max(_MOST_AT_ONCE, len(violated) / 2)
            if is_crowded and self._conic and not self._program.has_integers:
                self._seen[:] = True
                break
            last, solution = x, self._priced(solution)
            self._cut(backend, violated, x)
        return replace(solution, status=Status.LOCAL if solution.x is not None else Status.FAILED)

    def _search(self, program: Program, start: Floats | None, gap: float) -> Solution:
        """Outer approximation: each choice of integers is completed, and adds its tangents."""
        best = Solution(Status.FAILED)
        for _ in range(_MOST_SEARCHES):
            found = self._open(program).solve(start if best.x is None else best.x, gap / 2)
            if found.x is None or found.status is not Status.OPTIMAL:
                is_empty = found.status is Status.INFEASIBLE and best.x is None
                kept = is_empty or found.status is Status.STOPPED
                return replace(
                    best, status=found.status if kept else Status.FAILED, bound=found.bound
                )
            self._cut(None, self._violated(found.x, _OF_NORM), found.x)
            whole = self._rounds(program.with_integers_at(found.x), _OF_NORM)
            if whole.status is Status.OPTIMAL and whole.value < best.value:
                best = Solution(Status.LOCAL, whole.x, whole.value)
            if best.x is not None and best.value - found.bound <= max(gap, 1e-7) * abs(best.value):
                return replace(best, status=Status.OPTIMAL, bound=found.bound)
        return best

    def _by_cones(self, start: Floats | None, gap: float) -> Solution:
        assert self._conic is not None
        while True:
            chosen = np.flatnonzero(self._seen)
            cones = (self._cone.take(chosen),) if len(chosen) else ()
            solution = self._conic(replace(self._program, cones=cones)).claim(start, gap)
            missed = ~self._seen & (solution.status is Status.UNBOUNDED)
            if solution.x is not None:
                missed = ~self._seen & self._violated(solution.x, _OF_NORM)
            if not missed.any():
                break
            self._seen |= missed
        if solution.cone_duals is None:
            return solution
        duals = np.zeros(len(self._cone.constant))
        duals[self._rows_of(chosen)] = solution.cone_duals
        return replace(solution, cone_duals=duals)

    def _violated(self, x: Floats, accuracy: float) -> Mask:
        cone = self._cone
        return cone.excess(x) > accuracy * cone.norms(cone.at(x)) + _OF_SIZE * cone.sizes(x)

    def _rows_of(self, cones: Ints) -> Ints:
        return ranges(self._cone.starts[cones], self._cone.lengths[cones])

    def _open(self, program: Program) -> Backend:
        program = replace(program, cones=())
        if self._cuts:
            cones, weights = map(np.concatenate, zip(*self._cuts))
            matrix, constants = self._cone.take(cones).combined(weights)
            program = program.with_rows(matrix, -np.inf, -constants)
        return self._plain(program)

    def _cut(self, backend: Backend | None, chosen: Mask, x: Floats) -> None:
        if not chosen.any():
            return
        cones = self._cone.take(np.flatnonzero(chosen))
        self._cuts.append((np.flatnonzero(chosen), cones.normals(x)))
        self._seen |= chosen
        if backend is not None:
            matrix, constants = cones.combined(self._cuts[-1][1])
            backend.add_rows(matrix, -np.inf, -constants)

    def _priced(self, solution: Solution) -> Solution:
        """The tangents' prices add up to those of their cones."""
        if solution.duals is None:
            return solution
        duals, prices = np.split(solution.duals, [self.height])
        cone_duals = np.zeros(len(self._cone.constant))
        if self._cuts:
            cones, weights = map(np.concatenate, zip(*self._cuts))
            shares = np.repeat(prices, self._cone.lengths[cones]) * weights
            cone_duals = sums_by(self._rows_of(cones), shares, len(cone_duals))
        return replace(solution, duals=duals, cone_duals=cone_duals)
