"""No false claim in any units: models that once drew one, and a slice of the random ones."""

import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import covering, lower_and_solve, solve
from scipy import stats

from benchmarks import mixed_units
from benchmarks.random_models import Model
from pyomo_chance import (
    ChanceConstraint,
    GaussianMixture,
    Normal,
    RandomParam,
    Scenarios,
    evaluate,
    objective_bound,
)

INF = np.inf


@pytest.mark.parametrize("first", range(0, 100, 10))
def test_random_models_in_mixed_units(first):
    outcomes = [o for seed in range(first, first + 10) for o in mixed_units.trial(seed, others=2)]
    assert not [outcome for outcome in outcomes if outcome[2]]
    assert all(end in mixed_units.PROOFS for name, end, *_ in outcomes if name == "ccp, scenarios")


def test_a_tiny_row_that_cannot_hold_is_not_called_unbounded():
    assert solve(Model.draw(240).in_units(), "ccp_cvar").termination in ("infeasible", "noSolution")


@pytest.mark.parametrize("seed", [22, 23, 188])
def test_the_conic_bound_on_a_set_as_thin_as_a_point(seed):
    drawn = Model.draw(seed)
    m = drawn.in_units()
    bound = objective_bound(m, "conic", strengthen=True) / m.worth
    assert bound == pytest.approx(drawn.best, abs=1e-3)


def model(cost, bounds, sense="minimize", binary=()):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(cost)), bounds=lambda m, k: bounds[k])
    for k in binary:
        m.x[k].domain = pyo.Binary
    m.goal = pyo.Objective(expr=sum(c * m.x[k] for k, c in enumerate(cost)), sense=sense)
    return m


def over(m, data, rows, risk):
    data = np.reshape(data, (len(data), -1))
    m.d = RandomParam(range(data.shape[1]), distribution=Scenarios(data))
    m.c = ChanceConstraint(expr=rows(m.x, m.d), risk=risk)
    return m


def assert_proven(m, expected, solver="ccp"):
    result = solve(m, solver)
    assert (result.termination, result.objective) == ("optimal", pytest.approx(expected, rel=1e-4))


@pytest.mark.parametrize("demand", [1e-6, 1e4, 1e6, 1e10])
def test_a_mixture_with_a_large_demand(demand):
    m = model([0, 0], [(0, INF)] * 2)
    m.goal.expr = m.x[0] ** 2 + m.x[1] ** 2
    law = GaussianMixture([0.8, 0.2], [[1, 1], [0.5, 0.8]], [0.01 * np.eye(2), 0.04 * np.eye(2)])
    m.a = RandomParam([0, 1], distribution=law)
    m.c = ChanceConstraint(expr=m.a[0] * m.x[0] + m.a[1] * m.x[1] >= demand, probability=0.9)
    assert_proven(m, 1.12363 * demand**2)


@pytest.mark.parametrize(("capacity", "idle"), [(1e13, INF), (10, 1e15), (1e-9, 1e19)])
def test_a_cone_with_a_large_capacity_or_an_idle_row(capacity, idle):
    m = model([1, 1], [(0, INF)] * 2, "maximize")
    m.a = RandomParam([0, 1], distribution=Normal(1, std=0.2))
    m.c = ChanceConstraint(expr=m.a[0] * m.x[0] + m.a[1] * m.x[1] <= capacity, probability=0.95)
    m.idle = pyo.Constraint(expr=m.x[0] + m.x[1] <= idle)
    assert_proven(m, 0.8112817 * capacity)


def test_a_tiny_side_beside_real_ones():
    m = model([1, 1], [(0, INF)] * 2, "maximize")
    over(m, [1, 2, 4], lambda x, d: d[0] * x[0] + x[1] <= 8e6, 1 / 3)
    m.alike = pyo.Constraint(expr=m.x[1] - m.x[0] <= 1e-12)
    m.positive = pyo.Constraint(expr=m.x[0] >= 1e-9)
    assert_proven(m, 16e6 / 3)


def test_variables_in_mixed_units():
    m = model([1, 0], [(-INF, INF), (-5e7, 5e7)], "maximize")
    data = [(2, -1e-7), (0, -2e-7), (-2, 2e-7)]
    assert_proven(over(m, data, lambda x, d: (-3, d[0] * x[0] + d[1] * x[1], 7), 1 / 3), 6)
    m = model([-4000, 5e-6], [(0, 0.01), (0, 4e6)])
    assert_proven(
        over(m, [5e-6, 3e-6], lambda x, d: (6, d[0] * x[1] - 3000 * x[0], 16), 0.5), 4 / 3
    )
    assert_proven(model([2e4, -4e-8], [(0, 1e-3), (0, 1e8)]), -4)
    m = model([2e-8, 10], [(-INF, 4e8), (-INF, INF)])
    over(m, [0.2, 0.3, 0.1], lambda x, d: (-0.03, 1e-10 * x[0] - d[0] * x[1], 0.07), 1 / 3)
    assert_proven(m, -56)
    m = model([1, 0], [(0, INF)] * 2, "maximize")
    over(m, [1e-8, -2e-8], lambda x, d: x[0] + d[0] * x[1] <= 1, 0.5)
    assert solve(m, "ccp").termination == "unbounded"


@pytest.mark.parametrize("solver", ["ccp", "ccp_benders"])
@pytest.mark.parametrize("link", [1e4, 1e7, 1e11])
def test_fixed_charges(solver, link):
    m = model([4, 4, 7, 16], [(0, INF)] * 4, binary=[2, 3])
    m.links = pyo.Constraint([0, 1], rule=lambda m, k: m.x[k] <= link * m.x[2 + k])
    data = [(4, 4, 22), (1, 3, 7), (3, 3, 23)]
    assert_proven(over(m, data, lambda x, d: d[0] * x[0] + d[1] * x[1] >= d[2], 1 / 3), 35, solver)


def test_bounds_in_large_units():
    table = np.array([(0.5, 2), (2, 0.5), (1, 1)])
    assert objective_bound(covering(table / 1e6, [1, 1], 1 / 3), "conic") == pytest.approx(
        8e5, 1e-5
    )
    m = covering(table, [1e9, 1e9], 1 / 3)
    assert lower_and_solve(m, "ccp.hull_quantile") == pytest.approx(8e8)
    data = [(4, 4e9, 2, -4e9), (3, 2e9, 4, 0), (1, 1e9, 3, -3e9), (2, 2e9, 1, -3e9)]
    m = model([5], [(-1e10, INF)])
    over(m, data, lambda x, d: [d[0] * x[0] == d[1], d[2] * x[0] >= d[3]], 0.25)
    for method in ("lagrangian", "quantile_lagrangian"):
        assert 4e9 < objective_bound(m, method, strengthen=True) <= 5e9 * (1 + 1e-6)


@pytest.mark.parametrize("solver", ["ccp", "ccp_efficient_points"])
def test_a_law_in_small_units(solver):
    law = stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]])
    values = []
    for unit in (1, 1e-7):
        m = model([1, 30], [(-INF, INF)] * 2)
        m.y = RandomParam([0, 1], distribution=Normal([0, 0], unit**2 * law.cov))
        m.c = ChanceConstraint(expr=[m.x[k] >= m.y[k] for k in m.x], probability=0.9)
        values.append(solve(m, solver).objective / unit)
        assert law.cdf([m.x[k].value / unit for k in m.x]) == pytest.approx(0.9, abs=2e-5)
        assert evaluate(m).probability["c"] == pytest.approx(0.9, abs=2e-5)
    assert values[1] == pytest.approx(values[0], rel=1e-4)


@pytest.mark.parametrize("solver", ["ccp", "ccp_cvar", "ccp_adm", "ccp_bisection"])
def test_only_the_relaxation_is_unbounded(solver):
    m = model([1, 0], [(-INF, INF), (0, 1)], "maximize", binary=[1])
    rows = [(0.3, m.x[1], 0.7)] * 40 + [m.x[0] <= 5] * 40
    m.c = ChanceConstraint(scenarios=range(80), rule=lambda m, s: rows[s], risk=0.5)
    if solver == "ccp":
        assert_proven(m, 5)
    assert solve(m, solver).termination not in ("unbounded", "infeasible")


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("centre", "step"), [(0, 1e-9), (1, 1e-7), (1e7, 1), (0, 1e9)])
def test_the_check_does_not_swallow_the_spread(centre, step, curved):
    m = model([1], [(-INF, INF)])
    zero = (m.x[0] / (centre + step)) ** 2 * 1e-20 * step if curved else 0
    over(m, centre + step * np.arange(10), lambda x, d: x[0] + zero >= d[0], 0.25)
    m.z = RandomParam(distribution=Normal(centre + 6 * step, std=step))
    m.n = ChanceConstraint(expr=m.x[0] + zero >= m.z, risk=0.5)
    m.x[0].value = centre + 6.5 * step
    assert list(evaluate(m).probability) == pytest.approx([0.7, stats.norm.cdf(0.5)], abs=1e-6)
    assert curved or solve(m, "ccp").objective == pytest.approx(centre + 7 * step, abs=step / 50)


def test_large_terms_that_cancel_excuse_no_miss():
    m = model([0, 0, 1], [(0.5, 0.5), (0, 0.4999), (0, INF)])
    m.balance = pyo.Constraint(expr=1e5 * (m.x[0] - m.x[1]) == m.x[2])
    over(m, [1, 2, 3], lambda x, d: x[2] >= d[0], 0.4)
    for variable, value in zip(m.x.values(), (0.5, 0.4999, 9.991)):
        variable.value = value
    results = pyo.SolverFactory("ccp").solve(m, warmstart=True)
    assert results.chance.objective == pytest.approx(10, abs=1e-4)


@pytest.mark.parametrize("name", ["ccp.bigm", "ccp.hull", "ccp.mixing", "ccp.cvar"])
@pytest.mark.parametrize("row_unit", [1e-9, 1e12])
def test_transformations_scale_their_rows(name, row_unit, warnings_logged):
    m = model([1, 2], [(0, 100)] * 2)
    data = row_unit * np.array([(1, 9), (5, 2), (9, 1), (2, 3)])
    over(m, data, lambda x, d: [row_unit * x[k] >= d[k] for k in x], 0.25)
    assert lower_and_solve(m, name) == pytest.approx(27 if name == "ccp.cvar" else 15)
    assert not warnings_logged
    if name == "ccp.bigm":
        assert 0 < m.c.big_m.to_numpy().max() / row_unit <= 9


def test_a_transformation_names_the_row_that_no_solver_resolves(warnings_logged):
    m = over(
        model([1, 1], [(0, INF)] * 2), [1, 2, 3], lambda x, d: 1e-11 * x[0] + x[1] >= d[0], 0.4
    )
    pyo.TransformationFactory("ccp.scenario").apply_to(m)
    (warning,) = warnings_logged
    assert "c.formulation.rows[0]" in warning
    assert "x[0]" in warning


CURVED = {
    "norm": (lambda x, y: -x - y, lambda x, y, d: d[0] * x**2 + d[1] * y**2 - 9),
    "root": (lambda x, y: x + 2 * y, lambda x, y, d: 3 - d[0] * pyo.sqrt(x) - d[1] * pyo.sqrt(y)),
    "exp": (lambda x, y: -2 * x - y, lambda x, y, d: pyo.exp(d[0] * x) + pyo.exp(d[1] * y) - 20),
    "log": (lambda x, y: -pyo.log(x) - pyo.log(y), lambda x, y, d: d[0] * x + d[1] * y - 6),
    "target": (lambda x, y: (x - 5) ** 2 + (y - 4) ** 2, lambda x, y, d: d[0] * x + d[1] * y - 6),
    "ratio": (lambda x, y: x + y, lambda x, y, d: d[0] / x + d[1] / y - 1),
}


@pytest.mark.parametrize("kind", CURVED)
def test_a_nonlinear_model_has_one_answer_in_all_units(kind):
    cost, row = CURVED[kind]
    data, values = np.random.default_rng(1).uniform(0.5, 1.5, (10, 2)), []
    for ux, uy, on_row, on_cost in [(1, 1, 1, 1), (1e8, 1e-5, 1e-6, 1e9), (1e-6, 1e6, 1e9, 1e-6)]:
        m = model([0, 0], [(1e-3 * ux, INF), (1e-3 * uy, 1e9 * uy)])
        x, y = m.x[0] / ux, m.x[1] / uy
        m.goal.expr = on_cost * cost(x, y)
        over(m, data, lambda _, d, x=x, y=y, on_row=on_row: on_row * row(x, y, d) <= 0, 0)
        values.append(solve(m, "ccp").objective / on_cost)
    assert values == pytest.approx([values[0]] * 3, rel=2e-4)


@pytest.mark.parametrize("in_a_row", [False, True])
@pytest.mark.parametrize("penalty", [1e7, 1e9, 1e12])
def test_a_penalty_that_is_never_paid(penalty, in_a_row):
    """Two sites at 200 + 2 x and 100 + 3 x, and a shortfall; 50 must be met."""
    m = model([2, 3, 200, 100, penalty, 0], [(0, INF)] * 5 + [(-INF, INF)], binary=[2, 3])
    m.links = pyo.Constraint([0, 1], rule=lambda m, k: m.x[k] <= 100 * m.x[2 + k])
    if in_a_row:
        m.total = pyo.Constraint(expr=m.x[5] == m.goal.expr)
        m.goal.expr = m.x[5]
    data = [(1, 30), (1.1, 40), (1, 50), (0.9, 35), (1, 80)]
    over(m, data, lambda x, d: x[0] + d[0] * x[1] + x[4] >= d[1], 0.2)
    assert_proven(m, 250)
    assert objective_bound(m, "quantile") <= 250 * (1 + 1e-6)


@pytest.mark.parametrize("mean", [1e4, 1e8, 1e9])
def test_a_large_mean_that_the_objective_takes_off_again(mean):
    m = model([1, 1], [(-INF, INF)] * 2)
    m.goal.expr -= 2 * mean
    m.d = RandomParam([0, 1], distribution=Normal(mean, std=1))
    m.c = ChanceConstraint(expr=[m.x[k] >= m.d[k] for k in m.x], probability=0.9)
    result, best = solve(m, "ccp"), 2 * stats.norm.ppf(0.9**0.5)
    assert np.prod([stats.norm.cdf(x.value - mean) for x in m.x.values()]) >= 0.9 - 2e-6
    assert result.bound <= best + 1e-4
    assert result.termination != "optimal" or result.objective == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize("solver", ["ccp_cvar", "ccp_adm"])
def test_a_heuristic_is_not_stopped_by_a_huge_link(solver):
    m = model([4, 4, 7, 16], [(0, INF)] * 4, binary=[2, 3])
    m.links = pyo.Constraint([0, 1], rule=lambda m, k: m.x[k] <= 1e9 * m.x[2 + k])
    over(
        m, [(4, 4, 22), (1, 3, 7), (3, 3, 23)], lambda x, d: d[0] * x[0] + d[1] * x[1] >= d[2], 0.4
    )
    assert solve(m, solver).objective >= 35 * (1 - 1e-6)
