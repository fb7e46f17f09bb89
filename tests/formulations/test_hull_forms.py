"""ccp.hull_quantile and ccp.hull_conic."""

import pyomo.environ as pyo
import pytest
from oracle import Instance, example_1, lower_and_solve, same

from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, Scenarios

FORMS = [("ccp.hull_quantile", "highs"), ("ccp.hull_conic", "scip_direct")]
both = pytest.mark.parametrize(("name", "solver"), FORMS)


@both
@pytest.mark.parametrize("seed", range(12))
def test_they_match_enumeration(seed, name, solver):
    instance = Instance.random(seed, fixed_coefficients=seed % 5 == 0)
    m, expected = instance.model(scenario_indexed=seed % 3 == 0), instance.optimum()
    assert same(lower_and_solve(m, name, solver), expected)
    assert expected is None or instance.is_feasible(m)


@both
def test_example_1_with_a_constant_in_the_objective(name, solver):
    m = example_1()
    m.goal.expr += 7
    assert lower_and_solve(m, name, solver) == pytest.approx(7.8, abs=1e-4)


def test_each_relaxation_is_stronger_than_the_last():
    relaxed = []
    for name, solver in [("ccp.hull", "highs"), *FORMS]:
        m = example_1()
        pyo.TransformationFactory(name).apply_to(m)
        pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
        pyo.SolverFactory(solver).solve(m)
        relaxed.append(pyo.value(next(m.component_data_objects(pyo.Objective, active=True))))
    assert relaxed[0] == pytest.approx(4 / 7)
    assert 4 / 7 + 0.01 < relaxed[1] < 0.8
    # The conic form's square counts from 0.495 in units of 0.05.
    assert relaxed[1] < 0.495 + 0.05 * relaxed[2] ** 0.5 < 0.8


@both
def test_two_constraints_without_bounds(name, solver):
    m = pyo.ConcreteModel()
    m.low, m.high = pyo.Var(), pyo.Var()
    m.d = RandomParam(distribution=Scenarios(range(1, 11)))
    m.goal = pyo.Objective(expr=m.high - m.low)
    m.above = ChanceConstraint(expr=m.d <= m.high, risk=0.2)
    m.below = ChanceConstraint(expr=m.d >= m.low, risk=0.2)
    assert lower_and_solve(m, name, solver) == pytest.approx(5, abs=1e-3)


@both
def test_what_does_not_fit_is_refused_with_an_alternative(name, solver):
    m = example_1()
    m.goal.expr = m.x[0] ** 2
    with pytest.raises(ChanceError, match=r"objective is not linear.*ccp\.hull"):
        pyo.TransformationFactory(name).apply_to(m)
    m.goal.expr = -m.x[0]
    with pytest.raises(ChanceError, match=r"needs a bound on the objective.*ccp\.hull"):
        pyo.TransformationFactory(name).apply_to(m)
    m.goal.expr = m.x[0]
    m.curved = ChanceConstraint(expr=m.a[0] * m.x[0] ** 2 <= 1, risk=0.4)
    with pytest.raises(ChanceError, match=r"curved has a row that is nonlinear.*ccp\.bigm"):
        pyo.TransformationFactory(name).apply_to(m)
    assert m.goal.active
