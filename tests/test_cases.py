"""Small models of the kinds that trip users of chance constraints, with their known answers."""

import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import lower_and_solve, solve
from scipy import stats

from pyomo_chance import ChanceConstraint, ChanceError, Normal, RandomParam, Scenarios, evaluate

FAR = (-1e9, 1e9)


def one_variable(distribution, row, bounds=(None, None), sense="minimize", **level):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.xi = RandomParam(distribution=distribution)
    m.goal = pyo.Objective(expr=m.x, sense=sense)
    m.c = ChanceConstraint(expr=row(m.x, m.xi), **level)
    return m


def covering(distribution, bounds, **level):
    return one_variable(distribution, lambda x, xi: x >= xi, bounds, **level)


def scaled(std, upper, sense):
    row = lambda x, xi: xi * x <= 10  # noqa: E731
    return one_variable(Normal(1, std=std), row, (0, upper), sense, probability=0.95)


def one_draw(bounds):
    return one_variable(Scenarios([1, -1]), lambda t, xi: xi - xi <= t, bounds, probability=0.9)


def no_variable(probability):
    row = lambda x, xi: xi <= 3  # noqa: E731
    return one_variable(Scenarios([1, 2, 3, 4]), row, (1, 5), probability=probability)


def quantile_objective(bounds):
    m = pyo.ConcreteModel()
    m.w = pyo.Var([0, 1], bounds=(0, bounds[1]))
    m.t = pyo.Var(bounds=bounds)
    m.loss = RandomParam([0, 1], distribution=Scenarios([(1, 5), (5, 1), (2, 2.5), (9, 8)]))
    m.simplex = pyo.Constraint(expr=m.w[0] + m.w[1] == 1)
    m.goal = pyo.Objective(expr=m.t)
    m.c = ChanceConstraint(expr=sum(m.loss[k] * m.w[k] for k in m.w) <= m.t, probability=0.75)
    return m


def interval(bounds):
    m = pyo.ConcreteModel()
    m.low, m.high = pyo.Var(bounds=bounds), pyo.Var(bounds=bounds)
    m.d = RandomParam(distribution=Scenarios(range(1, 11)))
    m.goal = pyo.Objective(expr=m.high - m.low)
    m.above = ChanceConstraint(expr=m.d <= m.high, probability=0.8)
    m.below = ChanceConstraint(expr=m.d >= m.low, probability=0.8)
    return m


def joint_normal(correlation, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=bounds)
    m.xi = RandomParam([0, 1], distribution=Normal(0, [[1, correlation], [correlation, 1]]))
    m.goal = pyo.Objective(expr=m.x[0] + m.x[1])
    m.c = ChanceConstraint(expr=[m.x[k] >= m.xi[k] for k in m.x], probability=0.9)
    return m


def radius():
    m = pyo.ConcreteModel()
    m.r = pyo.Var()
    m.xi = RandomParam([0, 1], distribution=Normal(0, std=1))
    m.goal = pyo.Objective(expr=m.r)
    m.c = ChanceConstraint(expr=pyo.sqrt(m.xi[0] ** 2 + m.xi[1] ** 2) <= m.r, probability=0.9)
    return m


FINITE = {
    "one draw": (one_draw, 0),
    "no variable": (lambda bounds: no_variable(0.7), 1),
    "weights": (lambda b: covering(Scenarios([1, 2, 3, 4], [0.7, 0.1, 0.1, 0.1]), b, risk=0.3), 1),
    "29 of 100": (lambda b: covering(Scenarios(range(1, 101)), b, risk=0.29), 71),
    "1 of 10": (lambda b: covering(Scenarios(range(1, 11)), b, probability=0.9), 9),
    "quantile objective": (quantile_objective, 3),
    "two constraints": (interval, 5),
}
NORMAL = {
    "level": (lambda b: covering(Normal(10, std=2), b, probability=0.95), 13.289707),
    "risk": (lambda b: covering(Normal(10, std=2), b, risk=0.05), 13.289707),
    "cone": (lambda b: scaled(0.2, b[1] or 100, "maximize"), 7.524620),
    "no variance": (lambda b: scaled(0, b[1] or 100, "maximize"), 10),
    "apex": (lambda b: scaled(0.2, b[1] or 100, "minimize"), 0),
}
each_bounds = pytest.mark.parametrize("bounds", [(None, None), FAR])


def assert_holds(m):
    table = evaluate(m)
    assert np.all(table.probability >= table.required - 1e-6)


@each_bounds
@pytest.mark.parametrize("case", FINITE)
@pytest.mark.parametrize("way", ["ccp.bigm", "ccp.hull", "ccp_adm", "ccp_sca", "ccp"])
def test_scenario_cases(case, way, bounds):
    build, expected = FINITE[case]
    m = build(bounds)
    value = lower_and_solve(m, way) if "." in way else solve(m, way).objective
    assert value == pytest.approx(expected, abs=1e-6)
    assert_holds(m)


@each_bounds
@pytest.mark.parametrize("case", NORMAL)
def test_normal_cases(case, bounds):
    build, expected = NORMAL[case]
    assert lower_and_solve(build(bounds), "ccp.socp") == pytest.approx(expected, abs=1e-6)
    m = build(bounds)
    for _ in range(2):
        result = solve(m, "ccp")
        assert (result.termination, result.objective) == (
            "optimal",
            pytest.approx(expected, abs=1e-6),
        )
    assert_holds(m)


def test_a_probability_below_one_half_draws_a_warning(warnings_logged):
    m = covering(Normal(10, std=2), (None, None), probability=0.05)
    assert "risk=0.05" in warnings_logged[0]
    assert solve(m, "ccp").objective == pytest.approx(20 - 13.289707)


@pytest.mark.parametrize("way", ["ccp.bigm", "ccp.hull", "ccp.cvar", "ccp.scenario"])
def test_a_row_with_no_variable_can_be_infeasible_after_lowering(way):
    assert lower_and_solve(no_variable(0.9), way) is None


@pytest.mark.parametrize("solver", ["ccp", "ccp_adm", "ccp_cvar", "ccp_sca"])
def test_a_row_with_no_variable_can_be_proven_infeasible(solver):
    m = no_variable(0.9)
    assert solve(m, solver).termination == "infeasible"
    assert m.x.value is None


@each_bounds
def test_another_distribution_is_solved_by_its_quantile(bounds):
    row = lambda x, xi: x <= xi  # noqa: E731
    result = solve(one_variable(stats.expon(scale=5), row, bounds, "maximize", risk=0.1), "ccp")
    assert (result.termination, result.samples) == ("optimal", None)
    assert result.objective == pytest.approx(0.526803, abs=1e-6)


@each_bounds
@pytest.mark.parametrize(("correlation", "expected"), [(0, 3.264438), (0.5, 3.153979)])
def test_joint_normal(correlation, expected, bounds):
    m = joint_normal(correlation, bounds)
    assert solve(m, "ccp").objective == pytest.approx(expected, abs=1e-5)
    assert_holds(m)


def test_bonferroni_says_what_it_does(warnings_logged):
    assert lower_and_solve(joint_normal(0), "ccp.socp") == pytest.approx(3.289707)
    assert "Bonferroni" in warnings_logged[0]


@pytest.mark.parametrize("solver", ["ccp", "ccp_adm"])
def test_nonlinear_in_the_data_is_sampled_and_says_so(solver):
    result = solve(radius(), solver)
    assert (result.termination, result.bound, result.samples) == ("feasible", None, 10_000)
    assert result.objective == pytest.approx(2.145966, abs=0.04)
    with pytest.raises(ChanceError, match="nonlinear in the random data"):
        lower_and_solve(radius(), "ccp.socp")
