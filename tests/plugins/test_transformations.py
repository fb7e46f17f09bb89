import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from oracle import lower_and_solve
from pyomo.gdp import Disjunct, Disjunction
from scipy.stats import norm

from pyomo_chance import ChanceConstraint, ChanceError, Normal, RandomParam, Scenarios, evaluate


def demand_model(data=None, bounds=(0, 100)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.d = RandomParam(distribution=Scenarios(np.arange(1, 11) if data is None else data))
    m.goal = pyo.Objective(expr=m.x)
    m.met = ChanceConstraint(expr=m.x >= m.d, probability=0.8)
    return m


def apply(name, m, **options):
    pyo.TransformationFactory(name).apply_to(m, **options)


def test_block_indicators_and_m_are_reachable_from_the_constraint():
    m = demand_model(pd.Series([5.0, 9, 7, 1, 3], index=list("abcde")))
    assert m.met.transformation_block is None
    assert lower_and_solve(m, "ccp.bigm") == pytest.approx(7)
    assert m.met.transformation_block.parent_block() is m.met
    assert [s for s, z in m.met.indicators.items() if z.value > 0.5] == ["b"]
    assert m.met.big_m[0].to_dict() == {"a": 0, "b": 2, "c": 0, "d": 0, "e": 0}


def test_bigm_overrides_the_derived_m():
    m = demand_model()
    m.again = ChanceConstraint(expr=m.x >= m.d, probability=0.7)
    clone = pyo.TransformationFactory("ccp.bigm").create_using(m, bigm={m.met: 50})
    assert set(clone.met.big_m[0]) == {50}
    assert clone.again.big_m[0].max() == 3
    with pytest.raises(ChanceError, match="nonnegative"):
        apply("ccp.bigm", m, bigm=-1)


def test_targets_and_create_using_touch_nothing_else():
    m = demand_model()
    m.other = ChanceConstraint([1, 2], rule=lambda m, i: m.x >= i * m.d, risk=0.2)
    clone = pyo.TransformationFactory("ccp.cvar").create_using(m, targets=[m.other[2]])
    assert clone.other[2].transformation_block is not None
    untouched = (clone.other[1], clone.met, m.other[2])
    assert all(constraint.transformation_block is None for constraint in untouched)
    assert lower_and_solve(clone, "ccp.bigm") == pytest.approx(19)
    with pytest.raises(ChanceError, match="not part of this model"):
        apply("ccp.bigm", m, targets=clone.met)


def test_m_does_not_rest_on_fixed_values_or_inactive_rows():
    m = demand_model()
    m.y = pyo.Var(bounds=(0, 20))
    m.y.fix(0)
    m.off = pyo.Constraint(expr=m.y <= 1)
    m.off.deactivate()
    m.met.deactivate()
    m.scaled = ChanceConstraint(expr=m.d * m.y <= m.x, risk=0.2)
    apply("ccp.bigm", m)
    m.y.fix(10)
    pyo.SolverFactory("highs").solve(m)
    assert m.x.value == pytest.approx(80)


@pytest.mark.parametrize("name", ["ccp.bigm", "ccp.hull"])
def test_disjunctions_are_left_alone_and_lend_no_bounds(name):
    m = demand_model()
    m.low, m.high = Disjunct(), Disjunct()
    m.low.row = pyo.Constraint(expr=m.x <= 2)
    m.high.row = pyo.Constraint(expr=m.x >= 8.5)
    m.either = Disjunction(expr=[m.low, m.high])
    apply(name, m)
    assert lower_and_solve(m, "gdp.bigm") == pytest.approx(8.5)


def test_a_constraint_inside_a_disjunct_binds_only_there():
    m = demand_model()
    m.met.deactivate()
    m.served, m.closed = Disjunct(), Disjunct()
    m.served.met = ChanceConstraint(expr=m.x >= m.d, probability=0.8)
    m.closed.row = pyo.Constraint(expr=m.x >= 6)
    m.either = Disjunction(expr=[m.served, m.closed])
    apply("ccp.bigm", m)
    assert lower_and_solve(m, "gdp.bigm") == pytest.approx(6)


def test_a_missing_m_names_the_row_and_the_variable_and_changes_nothing():
    m = demand_model()
    m.free = pyo.Var()
    m.sign = RandomParam(distribution=Scenarios([1, 0, 0, 0, 0]))
    m.open = ChanceConstraint(expr=[m.x >= 0, m.sign * m.free <= 1], risk=0.2)
    with pytest.raises(ChanceError, match=r"row 1 in scenario 0 of open.*free an upper bound"):
        apply("ccp.bigm", m)
    with pytest.raises(ChanceError, match="not valid for this unbounded model"):
        apply("ccp.hull", m)
    assert m.met.transformation_block is None


@pytest.mark.parametrize("name", ["ccp.bigm", "ccp.hull"])
def test_a_huge_coefficient_that_cannot_be_avoided_draws_a_warning(name, warnings_logged):
    m = demand_model(bounds=(0, 1e9))
    apply(name, m)
    assert not warnings_logged
    m.sign = RandomParam(distribution=Scenarios([1, 0, 0, 0, 0]))
    m.open = ChanceConstraint(expr=m.sign * m.x <= 1, risk=0.2)
    apply(name, m)
    assert "1e+09" in warnings_logged[0]


def test_m_comes_from_ordinary_rows_that_only_an_lp_can_combine():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.diamond = pyo.Constraint([-1, 1], [-1, 1], rule=lambda m, a, b: a * m.x + b * m.y <= 2)
    m.a = RandomParam(distribution=Scenarios([4, 0, 0, 0]))
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.c = ChanceConstraint(expr=m.a * m.x <= 1, risk=0.25)
    assert lower_and_solve(m, "ccp.bigm") == pytest.approx(2)
    assert m.c.big_m.iloc[0, 0] == pytest.approx(7)


def test_a_variable_whose_rows_cannot_fail_still_gets_a_value():
    m = demand_model()
    m.y = pyo.Var(bounds=(20, 30))
    m.easy = ChanceConstraint(expr=m.y >= m.d, risk=0.1)
    lower_and_solve(m, "ccp.bigm")
    assert evaluate(m).probability["easy"] == 1


def test_sampling_and_mutable_params_draw_warnings(warnings_logged):
    m = demand_model()
    m.d.distribution = Normal(10, std=2)
    m.margin = pyo.Param(initialize=1, mutable=True)
    m.tight = ChanceConstraint(expr=m.x >= m.d + m.margin, risk=0.1)
    value = lower_and_solve(m, "ccp.bigm", samples=2000, seed=3)
    assert value == pytest.approx(11 + 2 * norm.ppf(0.9), abs=0.25)
    assert "margin" in warnings_logged[0]
    assert "2,000 samples" in warnings_logged[1]


def test_unknown_options_and_oversized_models_are_refused():
    with pytest.raises(ChanceError, match=r"no option 'strenghten'.*strengthen"):
        apply("ccp.bigm", demand_model(), strenghten=False)
    for name in ("ccp.bigm", "ccp.hull", "ccp.cvar", "ccp.scenario"):
        with pytest.raises(ChanceError, match=r"limit is 15.*ccp_cvar"):
            apply(name, demand_model(), size_limit=15)


def test_socp_matches_the_closed_form_for_correlated_data():
    cov = np.array([[4.0, 1, 0], [1, 2, -0.5], [0, -0.5, 1]])
    cost = np.array([1.0, 2, 3])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-50, 50))
    m.a = RandomParam(range(3), distribution=Normal(0, cov))
    m.goal = pyo.Objective(expr=sum(cost[k] * m.x[k] for k in m.x), sense=pyo.maximize)
    m.c = ChanceConstraint(expr=sum(m.a[k] * m.x[k] for k in m.x) <= 1, risk=0.05)
    expected = np.sqrt(cost @ np.linalg.solve(cov, cost)) / norm.ppf(0.95)
    assert lower_and_solve(m, "ccp.socp", "scip_direct") == pytest.approx(expected, rel=1e-5)
    assert evaluate(m).probability["c"] == pytest.approx(0.95, abs=1e-5)


def test_socp_refuses_scenarios_and_names_what_fits():
    with pytest.raises(ChanceError, match=r"given by scenarios.*ccp_adm.*ccp\.bigm"):
        apply("ccp.socp", demand_model())
