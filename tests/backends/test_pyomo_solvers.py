"""Solvers of Pyomo's as back ends. Each is skipped where it is not installed."""

import threading
from dataclasses import replace
from types import SimpleNamespace

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from backend_cases import enumerated, knapsack, open_in
from pyomo.opt import SolverResults, TerminationCondition

from pyomo_chance.backends import pyomo_solver
from pyomo_chance.backends.base import Status
from pyomo_chance.clock import Clock
from pyomo_chance.problem.program import Program
from pyomo_chance.threads import Pool

SOLVERS = ["pyomo:highs", "appsi_highs", "scip_direct", "glpk", "cbc", "gurobi_direct"]


@pytest.mark.parametrize("name", SOLVERS)
def test_the_gap_is_passed_on_and_the_bound_stays_valid(name):
    program = knapsack(14)
    optimum, backend = enumerated(program), open_in(name, program)
    coarse, fine = backend.solve(gap=0.5), backend.solve(gap=1e-9)
    assert coarse.status is fine.status is Status.OPTIMAL
    assert 2 * optimum <= coarse.bound < coarse.value - 1 and coarse.bound <= optimum
    assert fine.bound == pytest.approx(optimum) == fine.value


@pytest.mark.parametrize("name", ["pyomo:highs", "glpk", "gurobi_direct"])
@pytest.mark.parametrize("integer", [False, True])
def test_verdicts(name, integer):
    ray = replace(Program.box([-1.0, -1.0], 0, np.inf), integer=np.full(2, integer))
    unbounded = ray.with_rows([[1, -1], [-1, 1]], -np.inf, 1)
    infeasible = ray.with_rows([[1, 2], [2, 1], [-1, -1]], -np.inf, [4, 4, -3])
    assert open_in(name, unbounded).solve().status is Status.UNBOUNDED
    assert open_in(name, infeasible).solve().status is Status.INFEASIBLE


def test_threads_take_turns_in_pyomo(monkeypatch):
    inside, overlaps, real = threading.Lock(), [], pyomo_solver.PyomoSolver._call

    def call(*arguments):
        overlaps.append(inside.locked())
        with inside:
            return real(*arguments)

    monkeypatch.setattr(pyomo_solver.PyomoSolver, "_call", call)
    programs = [knapsack(6, seed=seed) for seed in range(8)]
    with Pool(4) as pool:
        values = list(pool.map(lambda p: open_in("pyomo:highs", p).solve().value, programs))
    assert values == pytest.approx([enumerated(p) for p in programs]) and not any(overlaps)


def test_highs_through_pyomo_leaves_no_scheduler():
    assert open_in("pyomo:highs", knapsack(4), {"threads": 3}).solve().status is Status.OPTIMAL
    assert open_in("pyomo:highs", knapsack(4), {"threads": 1}).solve().status is Status.OPTIMAL
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 2)
    highs.maximize(highs.addIntegral(0, 3.5))
    highspy.Highs.resetGlobalScheduler(True)
    assert highs.getObjectiveValue() == 3


def mocked(monkeypatch, name, program, condition, options=None, log=""):
    """The answer to a solver that ends with the objective 7 as its bound, and its options."""
    results = SolverResults()
    results.solver.termination_condition, results.problem.lower_bound = condition, 7.0
    solver = SimpleNamespace(options={}, _log=log, solve=lambda model, **keywords: results)
    monkeypatch.setattr(pyo, "SolverFactory", lambda name: solver)
    given = {"solver": name, "options": options or {}}
    return pyomo_solver.PyomoSolver(program, given, Clock(1000))._solve(None, 0.02), solver.options


def test_gurobi_gets_the_limits_unless_the_file_has_its_own(monkeypatch):
    arguments = monkeypatch, "gurobi_direct", knapsack(3), TerminationCondition.maxEvaluations
    solution, options = mocked(*arguments)
    assert 900 < options["TimeLimit"] <= 1000 and 0 < options["MIPGap"] <= 0.02
    assert solution.bound == 7
    own = {"timelimit": 5, "mipgap": 0.3}
    assert mocked(*arguments, own)[1] == own
    assert mocked(*arguments, {"TimeLimit": 5000})[1]["TimeLimit"] <= 1000


def test_an_lp_that_glpk_left_unfinished_is_not_infeasible(monkeypatch):
    log = "TIME LIMIT EXCEEDED; SEARCH TERMINATED"
    lp = knapsack(3).relaxed()
    solution, _ = mocked(monkeypatch, "glpk", lp, TerminationCondition.infeasible, log=log)
    assert (solution.status, solution.bound) == (Status.STOPPED, -np.inf)
