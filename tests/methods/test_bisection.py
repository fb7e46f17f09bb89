import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from oracle import Instance, seeds, solve

from models import knapsack, set_covering
from pyomo_chance import ChanceConstraint, RandomParam, Scenarios


@pytest.mark.parametrize("seed", range(24))
def test_points_are_feasible_and_claims_are_true(seed):
    instance = Instance.random(seed)
    m, optimum = instance.model(scenario_indexed=seed % 3 == 0), instance.optimum()
    found = solve(m, "ccp_bisection", polish=seed % 2 == 0)
    if optimum is None:
        assert found.termination in ("infeasible", "noSolution")
        return
    assert instance.is_feasible(m)
    assert instance.is_no_better(found.objective, optimum)
    assert instance.is_no_better(optimum, found.bound)
    cautious = instance.cvar_optimum()
    if cautious is not None and not instance.integer.any():
        assert instance.is_no_better(cautious, found.objective)


@settings(max_examples=10)
@given(seeds)
def test_proposition_12_set_covering_is_solved_exactly(seed):
    cost, reach, calls = set_covering.generate(7, 5, 12, seed)
    weights = np.random.default_rng(seed).integers(1, 4, 12)
    probabilities = weights / weights.sum()
    points = np.array(list(itertools.product([0, 1], repeat=7)))
    failing = probabilities @ (reach @ points.T < calls[..., None]).any(axis=1)
    m = set_covering.build(cost, reach, calls, 0.3, probabilities)
    found = solve(m, "ccp_bisection", polish=False, tolerance=0.5)
    assert found.objective == (points @ cost)[failing <= 0.3 + 1e-9].min()


def test_a_quantile_as_the_objective_needs_no_bounds():
    m = pyo.ConcreteModel()
    m.w, m.t = pyo.Var(range(2), bounds=(0, 1)), pyo.Var()
    m.loss = RandomParam(range(2), distribution=Scenarios([[1, 5], [5, 1], [2, 2.5], [9, 8]]))
    m.whole = pyo.Constraint(expr=m.w[0] + m.w[1] == 1)
    m.goal = pyo.Objective(expr=m.t)
    m.c = ChanceConstraint(expr=m.loss[0] * m.w[0] + m.loss[1] * m.w[1] <= m.t, risk=0.25)
    assert solve(m, "ccp_bisection").objective == pytest.approx(3)


@pytest.mark.parametrize("domain", [pyo.Reals, pyo.Integers])
@pytest.mark.parametrize("power", [1, 2])
def test_two_constraints_and_a_quadratic_objective(domain, power):
    m = pyo.ConcreteModel()
    m.low, m.high = pyo.Var(domain=domain, bounds=(0, 20)), pyo.Var(domain=domain, bounds=(0, 20))
    m.d = RandomParam(distribution=Scenarios(range(1, 11)))
    m.goal = pyo.Objective(expr=m.high**power + (20 - m.low) ** power)
    m.above = ChanceConstraint(expr=m.d <= m.high, risk=0.2)
    m.below = ChanceConstraint(expr=m.d >= m.low, risk=0.2)
    solve(m, "ccp_bisection")
    assert (m.low.value, m.high.value) == pytest.approx((3, 8), abs=1e-4)


@pytest.mark.parametrize("power", [1, 2])
def test_the_bisection_alone_reaches_the_quantile(power):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1e9))
    m.d = RandomParam(distribution=Scenarios(range(1, 101)))
    m.goal = pyo.Objective(expr=m.x**power)
    m.c = ChanceConstraint(expr=m.d <= m.x, risk=0.29)
    solve(m, "ccp_bisection", polish=False)
    assert m.x.value == pytest.approx(71, rel=2e-4)


def test_an_unbounded_problem_is_reported():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.a = RandomParam(distribution=Scenarios([-1, -1, -1, 50]))
    m.goal = pyo.Objective(expr=m.x, sense="maximize")
    m.c = ChanceConstraint(expr=m.a * m.x <= 1, risk=0.25)
    assert solve(m, "ccp_bisection").termination == "unbounded"


def test_the_public_knapsack_is_within_half_a_percent(public_data):
    m = knapsack.build(*knapsack.load(public_data / "knapsack" / "mk-20-10-500-1.npz"))
    assert 0.995 * 5922.81 <= solve(m, "ccp_bisection", polish=False).objective <= 5922.82
