"""The time limit and Ctrl-C while a model is read."""

import math
import signal

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition

from pyomo_chance import ChanceConstraint, RandomParam, Scenarios, frontier, objective_bound


def model(presses=0):
    """Reading the objective presses Ctrl-C. A reader that gets to the last row raises an error."""

    class Pressing(float):
        def __float__(self):
            for _ in range(presses):
                signal.raise_signal(signal.SIGINT)
            return 1.0

    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(200), bounds=(0, 5), initialize=3)
    m.d = RandomParam(distribution=Scenarios([1, 2, 3]))
    m.price = pyo.Param(initialize=1, mutable=True, within=pyo.Any)
    m.gain = pyo.Objective(expr=m.price * m.x[0], sense=pyo.maximize)
    m.c = ChanceConstraint(range(200), rule=lambda m, j: m.d * m.x[j] <= 4, risk=0.4)
    m.unset = pyo.Param(mutable=True)
    m.last = ChanceConstraint(expr=m.d * m.x[0] <= m.unset, risk=0.4)
    m.price._value = Pressing(1)
    return m


@pytest.mark.parametrize(
    ("presses", "timelimit", "ending"),
    [(0, 0, "maxTimeLimit"), (1, None, "userInterrupt"), (2, None, "userInterrupt")],
)
def test_a_solve_ends_without_a_point(presses, timelimit, ending, warnings_logged):
    m, handler = model(presses), signal.getsignal(signal.SIGINT)
    results = pyo.SolverFactory("ccp").solve(m, timelimit=timelimit, tee=True)
    assert results.solver.termination_condition == ending
    assert results.problem.sense == pyo.maximize
    assert (results.chance.objective, results.chance.bound) == (None, None)
    assert results.chance.probabilities.empty
    assert "while it read the model" in warnings_logged[0]
    assert {x.value for x in m.x.values()} == {3}
    assert signal.getsignal(signal.SIGINT) is handler


def test_so_does_the_newer_interface():
    results = SolverFactory("ccp_cvar").solve(model(), time_limit=0)
    assert results.termination_condition == TerminationCondition.maxTimeLimit
    assert results.incumbent_objective is None


def test_a_bound_is_infinite():
    assert objective_bound(model(), "quantile", timelimit=0) == math.inf
    assert objective_bound(model(presses=1), "quantile") == math.inf


def test_a_frontier_is_empty():
    table = frontier(model(presses=1), "c", [0.6, 0.9])
    assert list(table.termination) == ["userInterrupt"] * 2
    assert table.objective.isna().all()
