"""HiGHS, for LP and MILP. Edits go straight to the live model, which keeps its basis."""

import math
import weakref
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix
from pyomo_chance.backends.base import Backend, Solution, Status
from pyomo_chance.clock import Clock
from pyomo_chance.problem.program import Program

_Model = highspy.HighsModelStatus
_STATUS = {
    _Model.kOptimal: Status.OPTIMAL,
    _Model.kInfeasible: Status.INFEASIBLE,
    _Model.kUnbounded: Status.UNBOUNDED,
    _Model.kUnboundedOrInfeasible: Status.UNBOUNDED,
    _Model.kTimeLimit: Status.STOPPED,
    _Model.kInterrupt: Status.STOPPED,
}
_DEFAULTS = {"output_flag": False, "mip_abs_gap": 1e-9, "mip_feasibility_tolerance": 1e-7}
_JUMP = "mip_heuristic_run_feasibility_jump"
# Smaller LPs end before anyone presses Ctrl-C, and a callback on every pivot would slow them.
_WATCHED_NONZEROS = 100_000


class Highs(Backend):
    name = "highs"

    def __init__(self, program: Program, options: Mapping[str, Any], clock: Clock) -> None:
        super().__init__(program, options, clock)
        self._is_mip = program.has_integers
        self._watching = False
        self._highs = highs = highspy.Highs()
        for option, value in {**_DEFAULTS, **options}.items():
            self._set_option(option, value)
        scaled, matrix = self._program, self._program.matrix
        highs.passModel(
            *(self.width, self.height, matrix.nnz),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)),
            *(scaled.offset, scaled.cost, scaled.lower, scaled.upper),
            *(scaled.row_lower, scaled.row_upper, *_packed(matrix), _int32(scaled.integer)),
        )

    def _set_option(self, option: str, value: Any) -> None:
        status, kind = self._highs.getOptionType(option)
        if status == highspy.HighsStatus.kOk and not isinstance(value, str):
            if kind == highspy.HighsOptionType.kString:  # YAML reads on and off as booleans
                value = "on" if value else "off"
            elif kind == highspy.HighsOptionType.kDouble:
                value = float(value)
        if self._highs.setOptionValue(option, value) != highspy.HighsStatus.kOk:
            raise self._option_error(option)

    def _solve(self, start: Floats | None, gap: float) -> Solution:
        highs = self._highs
        if self._is_mip:
            highs.setOptionValue("mip_rel_gap", float(gap))
            if _JUMP not in self.options:  # it seeks a first point, and never looks at the clock
                highs.setOptionValue(_JUMP, start is None and highs.getNumNz() < _WATCHED_NONZEROS)
            if start is not None:
                highs.setSolution(len(start), _int32(np.arange(len(start))), start)
        if not self._watching and (self._is_mip or highs.getNumNz() > _WATCHED_NONZEROS):
            self._watch()
        status = self._run()
        if status is Status.FAILED:  # a warm start can stall where a cold one does not
            highs.clearSolver()
            status = self._run()
        if self._is_mip:
            return self._mip_solution(status)
        if status is not Status.OPTIMAL:
            return Solution(status)
        solution, value = highs.getSolution(), highs.getObjectiveValue()
        x, duals = np.array(solution.col_value), np.array(solution.row_dual)
        return Solution(status, x, value, value, duals)

    def _run(self) -> Status:
        highs = self._highs
        # The limit counts all runs together for an LP, and this run alone for a MIP.
        spent = 0.0 if self._is_mip else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + self.clock.remaining)
        highs.run()
        return _STATUS.get(highs.getModelStatus(), Status.FAILED)

    def _mip_solution(self, status: Status) -> Solution:
        info = self._highs.getInfo()
        searched = status in (Status.OPTIMAL, Status.STOPPED) and info.valid
        bound = info.mip_dual_bound if searched and info.mip_node_count >= 0 else -math.inf
        if info.primal_solution_status != 2 or status is Status.UNBOUNDED:  # 2 is "feasible"
            return Solution(status, bound=bound if bound < math.inf else -math.inf)
        x = np.array(self._highs.getSolution().col_value)
        return Solution(status, x, info.objective_function_value, bound)

    def _watch(self) -> None:
        """HiGHS defers Ctrl-C to its end, unless a callback lets Python's handler run."""
        backend = weakref.proxy(self)

        def poll(event: Any) -> None:
            event.data_in.user_interrupt = backend.clock.expired

        highs, self._watching = self._highs, True
        lp_hooks = (highs.cbSimplexInterrupt, highs.cbIpmInterrupt)
        for hook in (highs.cbMipInterrupt,) if self._is_mip else lp_hooks:
            hook.subscribe(poll)

    def _rows_added(self, matrix: Matrix, lower: Floats, upper: Floats) -> None:
        self._highs.addRows(len(lower), lower, upper, matrix.nnz, *_packed(matrix))

    def _columns_added(self, first: int, entries: Matrix) -> None:
        program = self._settled
        vectors = program.cost[first:], program.lower[first:], program.upper[first:]
        self._highs.addCols(self.width - first, *vectors, entries.nnz, *_packed(entries))

    def _rows_deleted(self, rows: Ints) -> None:
        self._highs.deleteRows(len(rows), _int32(rows))

    def _row_bounds_set(self, rows: Ints) -> None:
        lower, upper = self._settled.row_lower[rows], self._settled.row_upper[rows]
        self._highs.changeRowsBounds(len(rows), _int32(rows), lower, upper)

    def _bounds_set(self, columns: Ints) -> None:
        lower, upper = self._settled.lower[columns], self._settled.upper[columns]
        self._highs.changeColsBounds(len(columns), _int32(columns), lower, upper)

    def _cost_set(self) -> None:
        self._highs.changeColsCost(self.width, _int32(np.arange(self.width)), self._settled.cost)
        self._highs.changeObjectiveOffset(self._settled.offset)


def _int32(values: Any) -> Any:
    return np.asarray(values, dtype=np.int32)


def _packed(matrix: Matrix) -> tuple[Any, Any, Floats]:
    return _int32(matrix.indptr[:-1]), _int32(matrix.indices), matrix.data
