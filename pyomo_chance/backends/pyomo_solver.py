"""Any solver that Pyomo knows. The program is written as a Pyomo model for each solve."""

import logging
import math
from collections.abc import Mapping
from typing import Any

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
}


def known_solvers() -> list[str]:
    """Registered names only: Pyomo would run any other name as a program."""
    return [name for name in pyo.SolverFactory if not name.startswith(("_", "ccp"))]


def is_available(name: str) -> bool:
    with LoggingIntercept(module="pyomo", level=logging.ERROR):
        return bool(pyo.SolverFactory(name).available(exception_flag=False))


class PyomoSolver(Backend):
    def __init__(self, program: Program, options: Mapping[str, Any], clock: Clock) -> None:
        self.name = options["solver"]
        super().__init__(program, options, clock)

    def _solve(self, start: Floats | None, gap: float) -> Solution:
        program = self._program
        model, columns, rows = write_program(program)
        is_convex = program.convex_hessian and not program.is_nonlinear
        priced = is_convex and not program.has_integers and not program.cones
        if priced:
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
        results = self._call(model)
        status = _STATUS.get(results.solver.termination_condition, Status.FAILED)
        if status is Status.UNBOUNDED and program.is_linear and not program.cost.any():
            status = Status.INFEASIBLE
        if status is Status.INFEASIBLE and program.is_nonlinear:
            status = Status.FAILED  # a local solver's word is no proof
        if status in (Status.INFEASIBLE, Status.UNBOUNDED) or not len(results.solution):
            return Solution(Status.FAILED if status is Status.OPTIMAL else status)
        with LoggingIntercept(module="pyomo.core", level=logging.ERROR):
            model.solutions.load_from(results)
        x = np.array([column.value or 0.0 for column in columns], dtype=float)
        x = np.clip(x, program.lower, program.upper)  # also places the columns that it never saw
        value = program.objective(x)
        if status is Status.OPTIMAL and not is_convex:
            status = Status.LOCAL
        bound = -math.inf
        if status is Status.OPTIMAL and not program.has_integers:
            bound = value
        elif is_convex and isinstance(results.problem.lower_bound, int | float):
            bound = float(np.fmax(results.problem.lower_bound, bound))
        duals = None
        if priced and len(model.dual):
            duals = np.array([sum(model.dual.get(part, 0.0) for part in row) for row in rows])
        return Solution(status, x, value, bound, duals)

    def _call(self, model: Any) -> Any:
        solver = pyo.SolverFactory(self.name)
        for option, value in self.options["options"].items():
            solver.options[option] = value
        if hasattr(solver, "set_instance") and self.name.endswith("_persistent"):
            solver.set_instance(model)
        remaining = self.clock.remaining
        limit = {"timelimit": math.ceil(remaining)} if remaining < math.inf else {}
        return solver.solve(model, load_solutions=False, **limit)
