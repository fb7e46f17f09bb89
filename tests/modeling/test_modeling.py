import io
import pickle

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from oracle import lower_and_solve, solve

from pyomo_chance import ChanceConstraint, ChanceError, Normal, RandomParam, Scenarios, evaluate


def base():
    m = pyo.ConcreteModel()
    m.x = pyo.Var([1, 2], bounds=(0, 100))
    m.d = RandomParam([1, 2], distribution=Scenarios([[k, 11 - k] for k in range(1, 11)]))
    m.goal = pyo.Objective(expr=m.x[1] + m.x[2])
    return m


def test_a_list_holds_together_and_an_index_one_by_one():
    joint, each = base(), base()
    joint.c = ChanceConstraint(expr=(joint.x[i] >= joint.d[i] for i in (1, 2)), risk=0.2)
    each.c = ChanceConstraint([1, 2], rule=lambda m, i: m.x[i] >= m.d[i], risk=0.2)
    assert lower_and_solve(joint, "ccp.bigm") == pytest.approx(18)
    assert lower_and_solve(each, "ccp.bigm") == pytest.approx(16)


@pytest.mark.parametrize(
    ("relation", "probability"),
    [
        (lambda m: m.d[1] == m.x[1], 0.1),
        (lambda m: (2, m.d[1], m.x[1]), 0.3),
        (lambda m: (None, m.d[1], m.x[1]), 0.4),
        (lambda m: pyo.inequality(m.x[1], m.d[1], 9), 0.6),
        (lambda m: (m.d[1] >= 2, m.d[1] <= m.x[1]), 0.3),
        (lambda m: pyo.Expr_if(m.d[1] <= 5, m.x[1], 0) >= 1, 0.5),
        (lambda m: abs(m.d[1] - 5) * m.x[1] / m.d[2] <= 1, 0.4),
    ],
)
def test_relations_count_as_written(relation, probability):
    m = base()
    m.x[1].value = 4
    m.c = ChanceConstraint(rule=relation, risk=0.1)
    assert evaluate(m).probability["c"] == pytest.approx(probability)


def test_decorator_skip_and_levels_by_index():
    m = base()

    @m.ChanceConstraint([1, 2, 3], probability={1: 0.9, 2: 0.7})
    def c(m, i):
        return pyo.Constraint.Skip if i == 3 else m.x[i] >= m.d[i]

    assert list(m.c) == [1, 2]
    assert (m.c[1].risk, m.c[2].probability) == (0.1, 0.7)
    assert lower_and_solve(m, "ccp.bigm") == pytest.approx(16)
    assert list(evaluate(m).index) == ["c[1]", "c[2]"]


def test_a_solve_sees_the_current_params_and_fixed_variables():
    m = base()
    m.level, m.margin = (pyo.Param(initialize=v, mutable=True) for v in (0.9, 0))
    m.scale = pyo.Var(initialize=1)
    m.scale.fix()
    m.c = ChanceConstraint(expr=m.scale * m.x[1] >= m.d[1] + m.margin, probability=m.level)
    assert solve(m, "ccp_adm").objective == pytest.approx(9)
    m.level, m.margin = 0.6, 4
    m.scale.fix(2)
    assert solve(m, "ccp_adm").objective == pytest.approx(5)


def test_clone_pickle_nesting_printing_and_deactivation():
    m = base()
    m.inner = pyo.Block([0])
    m.inner[0].c = ChanceConstraint(rule=lambda b: m.x[1] >= m.d[1], risk=0.2)
    m.off = ChanceConstraint(expr=m.x[2] >= m.d[2], risk=0.2)
    m.off.deactivate()
    for copy in (m.clone(), pickle.loads(pickle.dumps(m))):
        assert lower_and_solve(copy, "ccp.bigm") == pytest.approx(8)
        copy.pprint(io.StringIO())
    assert m.x[1].value is None
    text = io.StringIO()
    m.pprint(text)
    m.display(ostream=text)
    assert "d[1]  <=  x[1]" in text.getvalue()


def test_abstract_model():
    m = pyo.AbstractModel()
    m.I = pyo.Set()
    m.level = pyo.Param()
    m.x = pyo.Var(m.I, bounds=(0, 100))
    table = pd.DataFrame({"b": range(10, 110, 10), "a": range(1, 11), "unused": 0})
    m.d = RandomParam(m.I, distribution=Scenarios(table))
    m.goal = pyo.Objective(rule=lambda m: 2 * m.x["a"] + m.x["b"])
    m.c = ChanceConstraint(m.I, rule=lambda m, i: m.x[i] >= m.d[i], probability=m.level)
    instance = m.create_instance({None: {"I": {None: ["a", "b"]}, "level": {None: 0.8}}})
    assert lower_and_solve(instance, "ccp.bigm") == pytest.approx(96)
    with pytest.raises(ChanceError, match="create_instance"):
        solve(m, "ccp_adm")


def test_scenario_indexed_rows_may_differ_and_have_recourse():
    m = pyo.ConcreteModel()
    m.S = pyo.Set(initialize=["low", "high", "extreme"])
    m.capacity = pyo.Var(bounds=(0, 50))
    m.used = pyo.Var(m.S, bounds=(0, 50))
    m.goal = pyo.Objective(expr=m.capacity)
    need = {"low": 3, "high": 9, "extreme": 40}

    def rows(m, s):
        return [m.used[s] == need[s], m.used[s] <= m.capacity] if s != "low" else m.capacity >= 3

    weights = {"low": 0.6, "high": 0.3, "extreme": 0.1}
    m.c = ChanceConstraint(scenarios=m.S, rule=rows, weights=weights, risk=0.15)
    assert solve(m, "ccp_adm").objective == pytest.approx(9)
    assert lower_and_solve(m, "ccp.bigm") == pytest.approx(9)
    assert m.c.indicators["extreme"].value == pytest.approx(1)


@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "scip_direct"])
def test_ordinary_solvers_refuse_an_untransformed_model(solver):
    m = base()
    m.safe = ChanceConstraint(expr=m.x[1] >= m.d[1], risk=0.2)
    with pytest.raises(ChanceError, match=r"safe is a chance constraint.*Transform"):
        pyo.SolverFactory(solver).solve(m)


@pytest.mark.parametrize("suffix", ["lp", "mps", "nl", "gms", "bar"])
def test_writers_refuse_an_untransformed_model(suffix, tmp_path):
    m = base()
    m.safe = ChanceConstraint([1], rule=lambda m, i: m.x[i] >= m.d[i], risk=0.2)
    with pytest.raises(ChanceError, match=r"safe\[1\] is a chance constraint"):
        m.write(str(tmp_path / f"model.{suffix}"))


@pytest.mark.parametrize("solver", ["highs", "appsi_highs", "ccp_cvar"])
@pytest.mark.parametrize(
    "row", [lambda m: m.x[1] >= m.s, lambda m: m.s * m.x[1] >= 1, lambda m: m.x[1] + m.s >= m.x[2]]
)
def test_a_random_parameter_in_an_ordinary_constraint_is_refused(solver, row):
    m = base()
    m.s = RandomParam(distribution=Normal(1, std=1))
    m.row = pyo.Constraint(rule=row)
    with pytest.raises(ChanceError, match=r"\bs\b.* is random"):
        pyo.SolverFactory(solver).solve(m)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"probability": 95}, r"not 95\. For 95%, write 0\.95"),
        ({"risk": -0.1}, "must lie in"),
        ({"risk": float("nan")}, "must lie in"),
        ({"risk": "0.1"}, "must be a number"),
        ({}, "exactly one of probability"),
        ({"risk": 0.1, "probability": 0.9}, "exactly one of probability"),
        ({"risk": 0.1, "weights": [1]}, "goes with scenarios"),
    ],
)
def test_bad_levels(keywords, message):
    m = base()
    with pytest.raises(ChanceError, match=message):
        ChanceConstraint(expr=m.x[1] >= m.d[1], **keywords)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda m: None, "return missing"),
        (lambda m: m.x[1] - m.d[1], "needs a relation"),
        (lambda m: m.x[1] < m.d[1], "strict"),
        (lambda m: [], "no rows"),
    ],
)
def test_a_bad_rule_leaves_the_model_as_it_was(rule, message):
    m = base()
    with pytest.raises(ChanceError, match=message):
        m.c = ChanceConstraint(rule=rule, risk=0.1)
    assert m.component("c") is None


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Scenarios(np.arange(9)), "10 and 9 scenarios"),
        (Scenarios(np.arange(10), [0.55] + [0.05] * 9), "different probabilities"),
        (Scenarios(pd.Series(range(10), index=range(9, -1, -1))), "different row labels"),
    ],
)
def test_unpaired_scenarios(other, message):
    m = base()
    m.e = RandomParam(distribution=Scenarios(pd.Series(range(10))))
    m.f = RandomParam(distribution=other)
    m.c = ChanceConstraint(expr=m.x[1] >= m.e + m.f, risk=0.1)
    with pytest.raises(ChanceError, match=f"c: e and f have {message}"):
        solve(m, "ccp_cvar")


def test_data_outside_a_functions_domain_names_the_scenario():
    m = base()
    m.e = RandomParam(distribution=Scenarios(pd.Series([1, -1], index=["May", "June"])))
    m.c = ChanceConstraint(expr=m.x[1] >= pyo.log(m.e), risk=0.1)
    with pytest.raises(ChanceError, match="scenario June"):
        solve(m, "ccp_cvar")
