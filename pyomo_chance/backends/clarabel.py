"""Clarabel, for second-order cones, and for LP and QP besides."""

import math
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from pyomo_chance.arrays import Floats, stacked
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.backends.interior import WithoutFarBounds
from pyomo_chance.problem.cone import Cone
from pyomo_chance.problem.program import Program

_STATUS = {
    "Solved": Status.OPTIMAL,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "DualInfeasible": Status.UNBOUNDED,
    "AlmostDualInfeasible": Status.UNBOUNDED,
    "MaxTime": Status.STOPPED,
    "CallbackTerminated": Status.STOPPED,
}
# With any other status, its last point is of use if no residual is larger.
_NEARLY = 1e-5


class Clarabel(WithoutFarBounds):
    name = "clarabel"
    _solver: Any = None

    def _attempt(self, program: Program, start: Floats | None, gap: float) -> Solution:
        if self._solver is None or "structure" in self._edits:
            self._set_up(program)
        elif self._edits:
            self._solver.update(q=program.cost)
        clock = self.clock
        self._solver.set_termination_callback(lambda info: clock.expired)
        result = self._solver.solve()
        status = _STATUS.get(str(result.status), Status.LOCAL)
        if status in (Status.STOPPED, Status.UNBOUNDED):
            return Solution(status)
        z, duals = np.array(result.z), np.zeros(self.height + self.width)
        np.add.at(duals, self._sources, -self._signs * z[: len(self._sources)])
        prices = {
            "duals": duals[: self.height],
            "cone_duals": z[len(self._sources) :] * self._scales,
        }
        if status is Status.INFEASIBLE:
            return Solution(status, **prices)
        x = np.array(result.x)
        if not np.isfinite(x).all() or (status is Status.LOCAL and result.r_prim > _NEARLY):
            return Solution(Status.FAILED)
        bound = result.obj_val_dual + program.offset if status is Status.OPTIMAL else -math.inf
        return Solution(status, x, program.objective(x), bound, **prices)

    def _set_up(self, program: Program) -> None:
        width = self.width
        lower = np.append(program.row_lower, program.lower)
        upper = np.append(program.row_upper, program.upper)
        equal = np.flatnonzero(lower == upper)
        above = np.flatnonzero((upper < np.inf) & (lower != upper))
        below = np.flatnonzero((lower > -np.inf) & (lower != upper))
        self._sources = np.concatenate([equal, above, below])
        self._signs = np.append(np.ones(len(equal) + len(above)), -np.ones(len(below)))
        linear = stacked([program.matrix, sparse.eye_array(width)], width)[self._sources]
        blocks = [sparse.diags_array(self._signs) @ linear] if len(self._sources) else []
        sides = [upper[equal], upper[above], -lower[below]]
        cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(above) + len(below))]
        conic = Cone.joined(program.cones, width)
        self._scales = conic.scales
        conic = conic.scaled(self._scales)
        blocks.append(-conic.matrix)
        sides.append(conic.constant)
        cones += map(clarabel.SecondOrderConeT, conic.lengths.tolist())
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
