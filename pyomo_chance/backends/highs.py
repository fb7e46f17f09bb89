"""HiGHS, for LP and MILP. Edits go straight to the live model, which keeps its basis."""

import math
import weakref
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import highspy
import numpy as np

from pyomo_chance.arrays import Floats, Ints, Matrix, entry_rows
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
    _Model.kSolutionLimit: Status.LOCAL,  # also a limit on nodes
    _Model.kIterationLimit: Status.LOCAL,
    _Model.kObjectiveTarget: Status.LOCAL,
    _Model.kMemoryLimit: Status.LOCAL,
}
_OK, _ERROR = highspy.HighsStatus.kOk, highspy.HighsStatus.kError
_FEASIBLE = int(highspy.SolutionStatus.kSolutionStatusFeasible)
_TOLERANCE = 1e-7
_DEFAULTS = {
    "output_flag": False,
    "threads": 1,
    "mip_abs_gap": 1e-9,
    "mip_feasibility_tolerance": _TOLERANCE,
}
# HiGHS keeps a scheduler for each calling thread, and refuses a run that asks for another count
# of threads. So none is inherited or left behind, which with one thread costs nothing.
_drop_scheduler = highspy.Highs.resetGlobalScheduler
_JUMP = "mip_heuristic_run_feasibility_jump"
# Smaller LPs end before anyone presses Ctrl-C, and a callback on every pivot would slow them.
_WATCHED_NONZEROS = 100_000
# With more rows, exact edge weights cost a re-solve far more than its few pivots do.
_MANY_ROWS, _PRICING, _DEVEX = 1000, "simplex_dual_edge_weight_strategy", 1


class Highs(Backend):
    name = "highs"

    def __init__(self, program: Program, options: Mapping[str, Any], clock: Clock) -> None:
        super().__init__(program, options, clock)
        self._is_mip = program.has_integers
        self._watching = False
        self._highs = highspy.Highs()
        for option, value in {**_DEFAULTS, **options}.items():
            self._set_option(option, value)
        self._own_limit = self._highs.getOptionValue("time_limit")[1]
        self._load()

    def _load(self) -> None:
        self._refused = self._has_dropped = False
        scaled, matrix = self._program, self._program.matrix
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        status = self._highs.passModel(
            *(self.width, self.height, matrix.nnz),
            *(int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize)),
            *(scaled.offset, scaled.cost, scaled.lower, scaled.upper),
            *(scaled.row_lower, scaled.row_upper, *_packed(matrix), _int32(scaled.integer)),
        )
        self._check_entries(status, matrix)

    def _check(self, status: Any) -> None:
        self._refused |= status == _ERROR

    def _check_entries(self, status: Any, matrix: Matrix) -> None:
        self._refused |= status == _ERROR or math.isnan(matrix.data.sum())  # it takes a NaN
        self._has_dropped |= status != _OK

    def _set_option(self, option: str, value: Any) -> None:
        status, kind = self._highs.getOptionType(option)
        if status == _OK and not isinstance(value, str):
            if kind == highspy.HighsOptionType.kString:  # YAML reads on and off as booleans
                value = "on" if value else "off"
            elif kind == highspy.HighsOptionType.kDouble:
                value = float(value)
        if self._highs.setOptionValue(option, value) != _OK:
            raise self._option_error(option)

    def _solve(self, start: Floats | None, gap: float) -> Solution:
        highs = self._highs
        if self._refused:  # the live model lacks an edit
            self._load()
            if self._refused:
                return Solution(Status.FAILED)
        if self._is_mip:
            if "mip_rel_gap" not in self.options:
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
        if self.height > _MANY_ROWS and _PRICING not in self.options:
            highs.setOptionValue(_PRICING, _DEVEX)
        solution = self._mip_solution(status) if self._is_mip else self._lp_solution(status)
        if self._has_dropped:
            solution = self._despite_dropped(solution)
        if solution.status is Status.LOCAL and solution.x is None:
            return replace(solution, status=Status.FAILED)
        return solution

    def _run(self) -> Status:
        highs, remaining = self._highs, self.clock.remaining
        # The limit counts all runs together for an LP, and this run alone for a MIP.
        spent = 0.0 if self._is_mip else highs.getRunTime()
        highs.setOptionValue("time_limit", spent + min(remaining, self._own_limit))
        _drop_scheduler(True)
        try:
            highs.run()
        finally:
            _drop_scheduler(True)
        status = highs.getModelStatus()
        if self._own_limit < remaining and status == _Model.kTimeLimit:
            return Status.LOCAL
        return _STATUS.get(status, Status.FAILED)

    def _lp_solution(self, status: Status) -> Solution:
        if status is Status.INFEASIBLE and self._highs.getDualRayExist()[1]:
            return Solution(status, duals=np.array(self._highs.getDualRay()[2]))
        if status not in (Status.OPTIMAL, Status.LOCAL):
            return Solution(status)
        solution, value = self._highs.getSolution(), self._highs.getObjectiveValue()
        x, duals = np.array(solution.col_value), np.array(solution.row_dual)
        if status is Status.OPTIMAL:
            return Solution(status, x, value, value, duals)
        info, found = self._highs.getInfo(), Solution(status)
        if info.primal_solution_status == _FEASIBLE:
            found = Solution(status, x, value)
        if info.dual_solution_status == _FEASIBLE and info.basis_validity:
            return replace(found, bound=value, duals=duals)  # at a basis, both objectives agree
        return found

    def _mip_solution(self, status: Status) -> Solution:
        info = self._highs.getInfo()
        searched = status in (Status.OPTIMAL, Status.STOPPED, Status.LOCAL) and info.valid
        bound = info.mip_dual_bound if searched and info.mip_node_count >= 0 else -math.inf
        if info.primal_solution_status != _FEASIBLE or status is Status.UNBOUNDED:
            return Solution(status, bound=bound if bound < math.inf else -math.inf)
        x = np.array(self._highs.getSolution().col_value)
        return Solution(status, x, info.objective_function_value, bound)

    def _despite_dropped(self, solution: Solution) -> Solution:
        """HiGHS drops tiny entries. Its claim stands if they cannot matter within the bounds, or
        if they are rounding noise in the rows and reduced costs of an LP's solution."""
        program, x = self._program, solution.x
        columns, sizes = program.matrix.indices, np.abs(program.matrix.data)
        tiny = (sizes > 0) & (sizes <= self._highs.getOptionValue("small_matrix_value")[1])
        reach = np.maximum(-program.lower, program.upper)
        if sizes[tiny] @ reach[columns[tiny]] <= _TOLERANCE:
            return solution
        claimless = Status.STOPPED if solution.status is Status.STOPPED else Status.LOCAL
        if x is None or sizes[tiny] @ np.abs(x[columns[tiny]]) > _TOLERANCE:
            return Solution(claimless)
        if solution.duals is not None:
            terms = sizes * np.abs(solution.duals)[entry_rows(program.matrix)]
            totals = np.abs(program.cost) + np.bincount(columns, terms, self.width)
            if np.all(terms[tiny] <= _TOLERANCE * totals[columns[tiny]]):
                return solution
        return replace(solution, status=claimless, bound=-math.inf)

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
        status = self._highs.addRows(len(lower), lower, upper, matrix.nnz, *_packed(matrix))
        self._check_entries(status, matrix)

    def _columns_added(self, first: int, entries: Matrix) -> None:
        program = self._settled
        vectors = program.cost[first:], program.lower[first:], program.upper[first:]
        status = self._highs.addCols(self.width - first, *vectors, entries.nnz, *_packed(entries))
        self._check_entries(status, entries)

    def _rows_deleted(self, rows: Ints) -> None:
        self._check(self._highs.deleteRows(len(rows), _int32(rows)))

    def _row_bounds_set(self, rows: Ints) -> None:
        lower, upper = self._settled.row_lower[rows], self._settled.row_upper[rows]
        self._check(self._highs.changeRowsBounds(len(rows), _int32(rows), lower, upper))

    def _bounds_set(self, columns: Ints) -> None:
        lower, upper = self._settled.lower[columns], self._settled.upper[columns]
        self._check(self._highs.changeColsBounds(len(columns), _int32(columns), lower, upper))

    def _cost_set(self) -> None:
        columns = _int32(np.arange(self.width))
        self._check(self._highs.changeColsCost(self.width, columns, self._settled.cost))
        self._check(self._highs.changeObjectiveOffset(self._settled.offset))


def _int32(values: Any) -> Any:
    return np.asarray(values, dtype=np.int32)


def _packed(matrix: Matrix) -> tuple[Any, Any, Floats]:
    return _int32(matrix.indptr[:-1]), _int32(matrix.indices), matrix.data
