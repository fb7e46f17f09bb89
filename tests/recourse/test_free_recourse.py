"""Free variables and ccp.recourse, against worked cases, closed forms and enumeration."""

import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from io import StringIO

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import solve
from pyomo.gdp import Disjunction
from scipy import optimize, stats
from test_states_and_rules import SAFETY, feedback, stocks

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Moments,
    Normal,
    RandomParam,
    RecourseVar,
    Scenarios,
    evaluate,
    expectation,
    frontier,
    objective_bound,
    simulate,
)

ERRORS = np.array(
    [[10, 40, -20, 70, 0, 30, 55, -10, 20, 90], [20, -10, 50, 10, 65, 30, 25, 0, -30, 60]]
).T


def reserves(law=None, unit=1.0, probability=0.8):
    m = pyo.ConcreteModel()
    m.e = RandomParam([1, 2], distribution=law or Scenarios(unit * ERRORS))
    m.r = pyo.Var([1, 2], domain=pyo.NonNegativeReals)
    m.f = RecourseVar(bounds=(-15 * unit, 15 * unit))
    rows = [m.r[1] + m.f >= m.e[1], m.r[2] - m.f >= m.e[2]]
    m.covered = ChanceConstraint(expr=rows, probability=probability)
    m.cost = pyo.Objective(expr=m.r[1] + 1.2 * m.r[2])
    return m


def can_cover(m, errors):
    short = errors - [m.r[1].value, m.r[2].value]
    return (short.max(axis=1) <= 15 + 1e-6) & (short.sum(axis=1) <= 1e-6)


def plant(unit=1.0, domain=pyo.NonNegativeReals):
    m = pyo.ConcreteModel()
    demands = unit * np.array([60, 80, 100, 140])
    m.D = RandomParam(distribution=Scenarios(demands, [0.4, 0.3, 0.2, 0.1]))
    m.x = pyo.Var(domain=pyo.NonNegativeReals)
    m.make, m.buy = RecourseVar(domain=domain), RecourseVar(domain=domain, bounds=(0, 10 * unit))
    m.within = pyo.Constraint(expr=m.make <= m.x)
    m.met = ChanceConstraint(expr=m.make + m.buy >= m.D, probability=0.9)
    m.cost = pyo.Objective(expr=3 * m.x + expectation(m.make + 6 * m.buy))
    return m


@pytest.mark.parametrize("unit", [1e-7, 1, 1e8])
def test_free_recourse(unit):
    report = solve(m := reserves(unit=unit), "ccp")
    assert (report.termination, report.objective) == ("optimal", pytest.approx(97 * unit))
    assert "f: free" in report.notes[0]
    assert evaluate(m).probability["covered"] == 0.8


@pytest.mark.parametrize(
    ("unit", "domain"),
    [*((unit, pyo.NonNegativeReals) for unit in (1e-7, 1, 1e8)), (1, pyo.NonNegativeIntegers)],
)
def test_recourse_with_a_cost(unit, domain):
    report = solve(m := plant(unit, domain), "ccp")
    assert report.termination == "optimal"
    found = [report.objective, pyo.value(m.cost), m.x.value, pyo.value(expectation(m.buy * m.D))]
    assert np.divide(found, unit) == pytest.approx([348, 348, 90, 200 * unit])
    choices = [[60, 0], [80, 0], [90, 10], [0, 0]]
    assert simulate(m).to_numpy() / unit == pytest.approx(np.array(choices), abs=1e-6)
    assert evaluate(m).probability["met"] == pytest.approx(0.9)
    assert evaluate(m, {"D": unit * np.array([99.0, 101, 50, 300])}).probability["met"] == 0.5
    assert pyo.value(pickle.loads(pickle.dumps(m)).cost) == pytest.approx(348 * unit)


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_constraints_share_each_scenarios_value(seed):
    """Against every choice of one scenario that each of two constraints gives up."""
    errors = np.random.default_rng(seed).integers(-20, 90, (4, 2))
    m = reserves(Scenarios(errors))
    m.del_component(m.covered)
    m.one = ChanceConstraint(expr=m.r[1] + m.f >= m.e[1], risk=0.25)
    m.two = ChanceConstraint(expr=m.r[2] - m.f >= m.e[2], risk=0.25)
    rows = np.block([[np.tile(e, (4, 1)), s * np.eye(4)] for e, s in [([1, 0], 1), ([0, 1], -1)]])

    def cost(dropped):
        kept, bounds = np.delete(np.arange(8), dropped), [(0, None)] * 2 + [(-15, 15)] * 4
        sides = errors.T.ravel()[kept]
        return optimize.linprog([1, 1.2, 0, 0, 0, 0], -rows[kept], -sides, bounds=bounds).fun

    best = min(map(cost, itertools.product(range(4), range(4, 8))))
    assert solve(m, "ccp").objective == pytest.approx(best, rel=2e-4, abs=1e-6)
    assert evaluate(m).probability.min() >= 0.75


def test_new_data_on_threads_and_on_an_executor():
    solve(m := reserves(), "ccp")
    errors = np.random.default_rng(0).normal(25, 30, (1200, 2))
    with ThreadPoolExecutor(2) as executor:
        found = [
            evaluate(m, {"e": errors}, executor=e).probability.item() for e in (None, executor)
        ]
    assert found == [can_cover(m, errors).mean()] * 2
    flows = simulate(m, {"e": errors}).f.to_numpy()
    slack = np.minimum(m.r[1].value + flows - errors[:, 0], m.r[2].value - flows - errors[:, 1])
    assert list(slack >= -1e-6) == list(can_cover(m, errors))


def test_simulate_on_dask():
    distributed = pytest.importorskip("distributed")
    solve(m := plant(), "ccp")
    settings = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**settings) as client:
        table = simulate(m, {"D": np.arange(101.0)}, executor=client.get_executor())
    assert list(table.buy) == pytest.approx(np.maximum(np.arange(101) - 90, 0))


def test_a_distribution_is_sampled_and_checked_afresh():
    m = reserves(Normal(25, std=30))
    report = solve(m, "ccp", samples=40)
    assert (report.termination, report.samples, report.bound) == ("feasible", 40, None)
    assert "40 samples of e" in report.notes[0]
    truth = can_cover(m, np.random.default_rng(1).normal(25, 30, (100_000, 2))).mean()
    assert report.probabilities.probability.item() == pytest.approx(truth, abs=0.05)
    assert report.probabilities.in_sample.item() >= 0.8
    assert evaluate(m, samples=3000).probability.item() == pytest.approx(truth, abs=0.03)
    with pytest.raises(ChanceError, match="no bound for the distribution"):
        objective_bound(m, "continuous")


def test_a_sampled_second_stage_without_a_chance_constraint():
    """The newsvendor, with a quadratic cost for what is bought late."""
    m = pyo.ConcreteModel()
    m.D, m.x = RandomParam(distribution=stats.uniform(0, 100)), pyo.Var()
    m.late, m.left = RecourseVar(bounds=(0, None)), RecourseVar(bounds=(0, None))
    m.balance = pyo.Constraint(expr=m.x + m.late - m.left == m.D)
    m.cost = pyo.Objective(expr=m.x + expectation(m.late**2 / 4))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    report = solve(m, "ccp", samples=400)
    assert (report.termination, report.samples) == ("feasible", 400)
    assert m.x.value == pytest.approx(80, abs=3)
    assert pyo.value(m.cost) == pytest.approx(report.objective)
    assert m.dual[m.balance] == pytest.approx(1, rel=1e-4)
    late = simulate(m, {"D": [10.0, 95.0]}).late
    assert list(late) == pytest.approx([0, 95 - m.x.value], abs=1e-2)


def test_an_outcome_without_any_choice(warnings_logged):
    m = plant()
    m.x.value = 90
    m.least = pyo.Constraint(expr=m.make >= m.D - 20)
    assert list(simulate(m).make) == pytest.approx([60, 80, 90, np.nan], nan_ok=True)
    assert "In 1 of 4 outcomes" in warnings_logged[-1]
    m.D.distribution = Normal(90, std=15)
    m.met.deactivate()
    assert solve(m, "ccp", samples=20).termination == "feasible"
    assert "fresh draws, no choice of make, buy" in warnings_logged[-1]


@pytest.mark.parametrize("is_table", [True, False])
def test_confidence(is_table):
    errors = np.random.default_rng(0).normal(25, 30, (100_000, 2))
    m = reserves(Scenarios(errors[:80]) if is_table else Normal(25, std=30), probability=0.7)
    report = solve(m, "ccp", confidence=0.9, samples=20)
    assert 0.7 <= report.certified["covered"] <= can_cover(m, errors).mean() + 0.02


def test_confidence_with_states_and_a_frontier_with_free_variables():
    demands = np.random.default_rng(0).normal(100, 20, (400, 4))
    assert min(solve(stocks(Scenarios(demands)), "ccp", confidence=0.9).certified.values()) >= 0.95
    table = frontier(m := plant(), m.met, [0.7, 0.9, 1.0])
    assert list(table.objective) == pytest.approx([273, 348, 477])
    assert table.attrs["points"][0.9] == {"x": pytest.approx(90)}


def test_an_expectation_within_the_second_stage():
    m = plant()
    m.cost.set_value(-m.cost.expr)
    m.cost.sense = pyo.maximize
    m.even = pyo.Constraint(expr=m.buy <= 2 * expectation(m.buy) + 3)
    # To buy 10 once, it must buy 3.5 on average and not 2, at 5 more than making.
    assert solve(m, "ccp").objective == pytest.approx(-(348 + 1.5 * 5))
    assert list(simulate(m).buy) == pytest.approx([0, 0, 10, 0], abs=1e-6)


def test_refusals_name_the_variable():
    with pytest.raises(ChanceError, match=r"f: free.*1,000,000,000 scenarios.*size_limit"):
        solve(reserves(Normal(0, std=1)), "ccp", samples=10**9)
    with pytest.raises(ChanceError, match=r"f: free.*Moments.*observes="):
        solve(reserves(Moments(0, cov=np.eye(2))), "ccp")
    m = plant()
    m.x.value, m.both = 90, pyo.Constraint(expr=m.make * m.buy <= 5)
    with pytest.raises(ChanceError, match=r"make, buy: free.*product"):
        simulate(m)


@pytest.mark.parametrize(
    ("build", "name", "solver", "cost"),
    [
        (reserves, "ccp.bigm", "highs", 97),
        (plant, "ccp.bigm", "highs", 348),
        (plant, "ccp.recourse", "ccp", 348),
        (stocks, "ccp.socp", "highs", SAFETY.sum()),
        (lambda: feedback(3), "ccp.recourse", "ccp", 3.531923),
    ],
)
def test_transformations_write_it_out(build, name, solver, cost):
    m = pyo.TransformationFactory(name).create_using(original := build())
    pyo.SolverFactory(solver).solve(m)
    assert pyo.value(m.cost) == pytest.approx(cost, rel=1e-5)
    solve(original, "ccp")
    assert list(evaluate(m).probability) == pytest.approx(
        list(evaluate(original).probability), 1e-4
    )
    assert list(simulate(m, samples=5)) == list(simulate(original, samples=5))


def test_a_failed_transformation_leaves_the_model_as_it_was():
    def text():
        m.pprint(stream := StringIO())
        return stream.getvalue()

    m = plant()
    before = text()
    with pytest.raises(ChanceError, match="scenarios"):
        pyo.TransformationFactory("ccp.socp").apply_to(m)
    assert text() == before
    assert solve(m, "ccp").objective == pytest.approx(348)
    late = pyo.TransformationFactory("ccp.recourse").create_using(m)
    late.more = pyo.Constraint(expr=late.buy <= 5)
    with pytest.raises(ChanceError, match=r"buy is used .* after ccp\.recourse"):
        solve(late, "ccp")
    m.either = Disjunction(expr=[[m.buy <= 0], [m.x <= 50]])
    with pytest.raises(ChanceError, match="buy inside a Disjunct"):
        pyo.TransformationFactory("ccp.recourse").apply_to(m)
