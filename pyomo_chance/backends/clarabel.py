"""Clarabel, for second-order cones, and for LP and QP besides."""

import math
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, stacked
from pyomo_chance.backends.base import Backend, Solution, Status

_STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.LOCAL,
    "PrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "MaxTime": Status.STOPPED,
    "CallbackTerminated": Status.STOPPED,
}
# An interior-point method loses its digits on bounds that stand for "no bound".
_FAR = 1e6


class Clarabel(Backend):
    name = "clarabel"
    _solver: Any = None
    _with_far_bounds = False

    def _solve(self, start: Floats | None, gap: float) -> Solution:
        solution = self._attempt()
        program, x = self._program, solution.x
        if not self._with_far_bounds and solution.status not in (Status.INFEASIBLE, Status.STOPPED):
            lower, upper = self._near_bounds()
            cut_off = x is None or np.any(
                ((x < program.lower) & (lower < program.lower))
                | ((x > program.upper) & (upper > program.upper))
            )
            if cut_off and (np.any(lower < program.lower) or np.any(upper > program.upper)):
                self._with_far_bounds, self._solver = True, None
                return self._attempt()
        return solution

    def _near_bounds(self) -> tuple[Floats, Floats]:
        lower, upper = self._program.lower, self._program.upper
        if self._with_far_bounds:
            return lower, upper
        return np.where(lower < -_FAR, -np.inf, lower), np.where(upper > _FAR, np.inf, upper)

    def _attempt(self) -> Solution:
        program = self._program
        if self._solver is None or "structure" in self._edits:
            self._set_up()
        elif self._edits:
            self._solver.update(q=program.cost)
        clock = self.clock
        self._solver.set_termination_callback(lambda info: clock.expired)
        result = self._solver.solve()
        status = _STATUS.get(str(result.status), Status.FAILED)
        if status not in (Status.OPTIMAL, Status.LOCAL):
            return Solution(status)
        duals = np.zeros(self.height + self.width)
        np.add.at(duals, self._sources, -self._signs * np.array(result.z)[: len(self._sources)])
        bound = result.obj_val_dual + program.offset if status is Status.OPTIMAL else -math.inf
        value = result.obj_val + program.offset
        return Solution(status, np.array(result.x), value, bound, duals[: self.height])

    def _set_up(self) -> None:
        program, width = self._program, self.width
        lower, upper = self._near_bounds()
        lower, upper = np.append(program.row_lower, lower), np.append(program.row_upper, upper)
        equal = np.flatnonzero(lower == upper)
        above = np.flatnonzero((upper < np.inf) & (lower != upper))
        below = np.flatnonzero((lower > -np.inf) & (lower != upper))
        self._sources = np.concatenate([equal, above, below])
        self._signs = np.append(np.ones(len(equal) + len(above)), -np.ones(len(below)))
        linear = stacked([program.matrix, sparse.eye_array(width)], width)[self._sources]
        blocks = [sparse.diags_array(self._signs) @ linear] if len(self._sources) else []
        sides = [upper[equal], upper[above], -lower[below]]
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
        for cone in program.cones:
            scale = 1 / (np.abs(cone.matrix.data).max(initial=0.0) or 1.0)
            blocks.append(-scale * cone.matrix)
            sides.append(scale * cone.constant)
            cones.append(clarabel.SecondOrderConeT(len(cone.constant)))
        hessian = sparse.csr_array((width, width)) if program.hessian is None else program.hessian
        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = False  # presolve forbids updates
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-9
        settings.max_threads = 1
        self._apply_options(settings)
        self._solver = clarabel.DefaultSolver(
            sparse.csc_matrix(sparse.triu(hessian)),
            program.cost,
            sparse.csc_matrix(stacked(blocks, width)),
            np.concatenate(sides),
            cones,
            settings,
        )
