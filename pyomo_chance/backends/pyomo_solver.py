"""Any solver that Pyomo knows. The program is written as a Pyomo model for each solve."""

import logging
import math
import re
import subprocess
import threading
from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.opt import TerminationCondition

from pyomo_chance.arrays import Floats
from pyomo_chance.backends.base import Backend, Solution, Status
from pyomo_chance.clock import Clock
from pyomo_chance.compiler.writer import write_program
from pyomo_chance.problem.program import Program

_STATUS = {
    TerminationCondition.optimal: Status.OPTIMAL,
    TerminationCondition.globallyOptimal: Status.OPTIMAL,
    TerminationCondition.locallyOptimal: Status.LOCAL,
    TerminationCondition.feasible: Status.LOCAL,
    TerminationCondition.infeasible: Status.INFEASIBLE,
    TerminationCondition.unbounded: Status.UNBOUNDED,
    TerminationCondition.infeasibleOrUnbounded: Status.UNBOUNDED,
    TerminationCondition.maxTimeLimit: Status.STOPPED,
    TerminationCondition.userInterrupt: Status.STOPPED,
    # Limits on iterations, nodes and solutions.
    TerminationCondition.maxIterations: Status.LOCAL,
    TerminationCondition.maxEvaluations: Status.LOCAL,
    TerminationCondition.minFunctionValue: Status.LOCAL,
    TerminationCondition.unknown: Status.LOCAL,
}
# Pyomo takes GLPK's last basis for its verdict, and misses most of these. The first found counts.
_GLPK_LOG = {
    "TIME LIMIT EXCEEDED": Status.STOPPED,
    "HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION": Status.INFEASIBLE,
    "HAS (UNBOUNDED|NO DUAL FEASIBLE)": Status.UNBOUNDED,
    "GAP TOLERANCE REACHED|INTEGER OPTIMAL SOLUTION FOUND": Status.OPTIMAL,
    "Integer Optimizer": Status.LOCAL,
    "OPTIMAL (LP )?SOLUTION FOUND": Status.OPTIMAL,
}
# The solvers' own names for the time limit and the relative gap. Pyomo's older interfaces pass
# on no gap, and most of them no time limit.
_LIMITS = {
    "gurobi": ("TimeLimit", "MIPGap"),
    "cplex": ("timelimit", "mipgap"),
    "xpress": ("maxtime", "mipgap"),
    "glpk": ("tmlim", "mipgap"),
    "cbc": ("sec", "ratioGap"),
    "highs": ("time_limit", "mip_rel_gap"),
    "scip": ("limits/time", "limits/gap"),
    "ipopt": ("max_cpu_time", None),
}
# Pyomo redirects the process's output and logging, and has one stack of temporary files.
_PYOMO = threading.RLock()


def known_solvers() -> list[str]:
    """Registered names only: Pyomo would run any other name as a program."""
    return [name for name in pyo.SolverFactory if not name.startswith(("_", "ccp"))]


def is_available(name: str) -> bool:
    with _PYOMO, LoggingIntercept(module="pyomo", level=logging.ERROR):
        return bool(pyo.SolverFactory(name).available(exception_flag=False))


class PyomoSolver(Backend):
    def __init__(self, program: Program, options: Mapping[str, Any], clock: Clock) -> None:
        self.name = options["solver"]
        self._family = next((word for word in self.name.split("_") if word in _LIMITS), "")
        super().__init__(program, options, clock)

    def _solve(self, start: Floats | None, gap: float) -> Solution:
        with _PYOMO:
            try:
                return Solution(Status.STOPPED) if self.clock.expired else self._solve_alone(gap)
            except subprocess.TimeoutExpired:  # Pyomo ends a program that overruns
                return Solution(Status.STOPPED if self.clock.expired else Status.FAILED)

    def _solve_alone(self, gap: float) -> Solution:
        program = self._program
        model, columns, rows = write_program(program)
        is_convex = program.convex_hessian and not program.is_nonlinear
        priced = is_convex and not program.has_integers and not program.cones
        if priced:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        status, results, gap = self._call(model, gap)
        if status is Status.UNBOUNDED and program.is_linear and not program.cost.any():
            status = Status.INFEASIBLE
        if status is Status.INFEASIBLE and program.is_nonlinear:
            status = Status.FAILED  # a local solver's word is no proof
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return Solution(status)
        # Only a search has a bound before it ends; for an LP, Pyomo gives the objective as one.
        bound = results.problem.lower_bound
        has_searched = is_convex and program.has_integers and status is not Status.FAILED
        if not (has_searched and isinstance(bound, int | float) and abs(bound) < 1e20):
            bound = -math.inf
        if not len(results.solution):
            return Solution(status if status is Status.STOPPED else Status.FAILED, bound=bound)
        with LoggingIntercept(module="pyomo.core", level=logging.ERROR):
            model.solutions.load_from(results)
        x = np.array([column.value or 0.0 for column in columns], dtype=float)
        x = np.clip(x, program.lower, program.upper)  # also places the columns that it never saw
        value = program.objective(x)
        if status is Status.OPTIMAL and not is_convex:
            status = Status.LOCAL
        if status is Status.OPTIMAL and not program.has_integers:
            bound = value
        elif status is Status.OPTIMAL and self._family in ("glpk", "cbc"):  # they tell no bound
            bound = value - abs(value) * gap / (1 - gap) if gap < 1 else -math.inf
        duals = None
        if priced and len(model.dual):
            duals = np.array([sum(model.dual.get(part, 0.0) for part in row) for row in rows])
        return Solution(status, x, value, bound, duals)

    def _call(self, model: Any, gap: float) -> tuple[Status, Any, float]:
        """Also returns the gap that the solver was given."""
        solver, options = pyo.SolverFactory(self.name), dict(self.options["options"])
        time_option, gap_option = (
            next((own for own in options if name and own.lower() == name.lower()), name)
            for name in _LIMITS.get(self._family, (None, None))
        )
        remaining = self.clock.remaining
        seconds = min(remaining, float(options.get(time_option, math.inf)))
        if time_option and seconds < math.inf:
            is_whole = self._family in ("glpk", "xpress")
            options[time_option] = math.ceil(seconds) if is_whole else seconds
        if self._program.has_integers:
            gap = float(options.get(gap_option, gap / 2))  # solvers measure it in several ways
            config = getattr(solver, "config", None)
            common = [name for name in ("rel_gap", "mip_gap") if hasattr(config, name)]
            if common:
                setattr(config, common[0], gap)
            elif gap_option:
                options[gap_option] = gap
        for option, value in options.items():
            solver.options[option] = value
        if hasattr(solver, "set_instance") and self.name.endswith("_persistent"):
            solver.set_instance(model)
        limit = {"timelimit": math.ceil(seconds)} if seconds < math.inf else {}
        highspy.Highs.resetGlobalScheduler(True)  # as around the built-in back end's runs
        try:
            results = solver.solve(model, load_solutions=False, **limit)
        finally:
            highspy.Highs.resetGlobalScheduler(True)
        status = _STATUS.get(results.solver.termination_condition, Status.FAILED)
        if self._family == "glpk":
            said = (status for words, status in _GLPK_LOG.items() if re.search(words, solver._log))
            status = next(said, Status.LOCAL)
        is_own_limit = seconds < remaining and not self.clock.expired
        return Status.LOCAL if status is Status.STOPPED and is_own_limit else status, results, gap
