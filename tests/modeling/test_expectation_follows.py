"""An expectation follows later changes to what it was taken of."""

import pickle

import pyomo.environ as pyo
import pytest
from oracle import lower_and_solve, solve

from pyomo_chance import ChanceConstraint, ChanceError, Normal, RandomParam, Scenarios, expectation


def named_term():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 5), initialize=2)
    m.d = RandomParam(distribution=Scenarios([1, 2, 3]))
    m.term = pyo.Expression(expr=m.d * m.x)
    m.goal = pyo.Objective(expr=expectation(m.term))
    m.c = ChanceConstraint(expr=m.term >= 4, risk=1 / 3)
    return m


def test_a_named_expression_that_is_changed():
    m = named_term()
    assert solve(m, "ccp").objective == pytest.approx(4)
    m.term.set_value(2 * m.d * m.x)
    assert (solve(m, "ccp").objective, m.x.value) == pytest.approx((4, 1))
    m.term.set_value(m.x**2)
    assert solve(m, "ccp").objective == pytest.approx(4, rel=1e-5)
    m.term.set_value(m.d**2 * m.x)
    assert pyo.value(m.goal) == pytest.approx(14 / 3 * m.x.value)


@pytest.mark.parametrize("solver", ["highs", "scip_direct"])
def test_ordinary_solvers_read_the_current_term(solver):
    m = named_term()
    m.term.set_value(m.d * m.x + m.d)
    assert lower_and_solve(m, "ccp.bigm", solver) == pytest.approx(4)
    m.d.distribution = Normal(10, std=1)
    assert lower_and_solve(m, "ccp.bigm", solver) == pytest.approx(20)


@pytest.mark.parametrize("copied", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_follows_its_own_components(copied):
    m = named_term()
    copy = copied(m)
    copy.term.set_value(5 * copy.d * copy.x)
    copy.x.value = 3
    assert (pyo.value(m.goal), pyo.value(copy.goal)) == pytest.approx((4, 30))


def test_a_new_distribution_reaches_a_term_and_is_warned_of_for_a_number(warnings_logged):
    m = named_term()
    total = 1 + expectation(m.d * m.x) + m.x
    m.d.distribution = Normal(10, std=1)
    assert pyo.value(total) == pytest.approx(23)
    assert not warnings_logged
    assert expectation(m.d) == 10
    m.d.distribution = Normal(20, std=1)
    assert "keeps its old value" in warnings_logged[0]


@pytest.mark.parametrize("solver", ["highs", "scip_direct", "ccp"])
def test_transformed_rows_that_are_out_of_date_are_refused(solver):
    original = named_term()
    original.need = pyo.Expression(expr=4.5)
    original.more = ChanceConstraint(expr=original.d * original.x >= original.need, risk=1 / 3)
    pyo.TransformationFactory("ccp.bigm").apply_to(original)
    m, opt = pickle.loads(pickle.dumps(original.clone())), pyo.SolverFactory(solver)
    opt.solve(m)
    assert pyo.value(m.goal) == pytest.approx(4.5)
    m.term.set_value(2 * m.d * m.x)
    with pytest.raises(ChanceError, match="term has changed since c was transformed"):
        opt.solve(m)
