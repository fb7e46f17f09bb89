"""PIQP, for convex QP. A re-solve first tries the active set of the last solution."""

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from pyomo_chance.arrays import Floats, Ints
from pyomo_chance.backends.active_set import ActiveSet
from pyomo_chance.backends.base import Solution, Status
from pyomo_chance.backends.clarabel import Clarabel
from pyomo_chance.backends.interior import WithoutFarBounds
from pyomo_chance.problem.program import Program


class Piqp(WithoutFarBounds):
    name = "piqp"
    _solver: Any = None
    _active: ActiveSet | None = None

    def _attempt(self, program: Program, start: Floats | None, gap: float) -> Solution:
        if "structure" in self._edits:
            self._solver = None
        if self._active is None and program.hessian is not None and start is not None:
            self._active = ActiveSet(program.hessian)
            self._active.guess_tight(program, start)
        found = self._active.solve(program) if self._active else None
        if found is None:
            found = self._interior_point(program)
            if found is None:  # PIQP often runs on where Clarabel proves infeasibility
                return Clarabel(program, {}, self.clock).claim()
            if program.hessian is not None:
                self._active = self._active or ActiveSet(program.hessian)
                self._active.guess_from(program, *found)
        x, duals = found
        value = program.objective(x)
        return Solution(Status.OPTIMAL, x, value, value, duals)

    def _interior_point(self, program: Program) -> tuple[Floats, Floats] | None:
        equal = program.row_lower == program.row_upper
        ranged = ~equal & (np.isfinite(program.row_lower) | np.isfinite(program.row_upper))
        if self._solver is None:
            self._set_up(program, equal, ranged)
        else:
            self._solver.update(c=program.cost)
        if self._solver.solve() != piqp.PIQP_SOLVED:
            return None
        result, duals = self._solver.result, np.zeros(self.height)
        duals[equal], duals[ranged] = -result.y, result.z_l - result.z_u
        return np.array(result.x), duals

    def _set_up(self, program: Program, equal: Any, ranged: Any) -> None:
        width = self.width
        hessian = sparse.csr_array((width, width)) if program.hessian is None else program.hessian
        dense = hessian.nnz + program.matrix.nnz > 0.2 * width * (width + self.height)
        self._solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
        self._solver.settings.eps_abs = self._solver.settings.eps_duality_gap_abs = 1e-9
        self._solver.settings.max_iter = 100
        self._apply_options(self._solver.settings)
        p, a, g = (
            matrix.toarray(order="F") if dense else sparse.csc_matrix(matrix)
            for matrix in (hessian, program.matrix[equal], program.matrix[ranged])
        )
        sides = program.row_lower[ranged], program.row_upper[ranged]
        self._solver.setup(
            p, program.cost, a, program.row_upper[equal], g, *sides, program.lower, program.upper
        )

    def _columns_added(self, first: int, entries: Any) -> None:
        super()._columns_added(first, entries)
        self._active = None

    def _rows_deleted(self, rows: Ints) -> None:
        super()._rows_deleted(rows)
        if self._active:
            self._active.forget_rows(rows)
