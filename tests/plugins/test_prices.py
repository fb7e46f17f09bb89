"""A Suffix named dual, against Pyomo's own solver and against solving again with a moved limit."""

import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import solve
from pyomo.contrib.solver.common.factory import SolverFactory
from scipy import stats

from models import power_flow
from pyomo_chance import ChanceConstraint, GaussianMixture, Normal, RandomParam, Scenarios


def dispatch(unit=1.0, sense=1):
    m = pyo.ConcreteModel()
    m.p, m.a = (pyo.Var([0, 1], bounds=(0, None)) for _ in range(2))
    m.w = RandomParam(distribution=Normal(0, std=10 * unit))
    cost = (10 * m.p[0] + 30 * m.p[1]) / unit + 20 * m.a[0] + 100 * m.a[1]
    m.cost = pyo.Objective(expr=sense * cost, sense=sense)
    m.energy = pyo.Constraint(expr=m.p[0] + m.p[1] == 100 * unit)
    m.shares = pyo.Constraint(expr=m.a[0] + m.a[1] == 1)
    made = [m.p[g] + m.a[g] * m.w for g in (0, 1)]
    m.floor = ChanceConstraint([0, 1], rule=lambda m, g: made[g] >= 0, risk=0.05)
    m.cap = ChanceConstraint([0, 1], rule=lambda m, g: made[g] <= (70, 60)[g] * unit, risk=0.05)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


@pytest.mark.parametrize(("unit", "sense"), [(1, 1), (1e6, 1), (1, -1)])
def test_prices_of_energy_and_reserve(unit, sense):
    m = dispatch(unit, sense)
    assert solve(m, "ccp").objective == pytest.approx(1700 * sense)
    found = [m.dual[c] for c in (m.energy, m.shares, m.cap[0], m.cap[1], m.floor[0])]
    assert np.multiply(found, [unit, 1, unit, 1, 1]) == pytest.approx(
        sense * np.array([30, 100, -20, 0, 0])
    )


def test_prices_reach_the_suffix_by_every_entrance():
    m = dispatch()
    results = pyo.SolverFactory("ccp").solve(m, load_solutions=False)
    assert not len(m.dual)
    m.solutions.load_from(results)
    assert m.dual[m.cap[0]] == pytest.approx(-20)
    m = dispatch()
    loader = SolverFactory("ccp").solve(m).solution_loader
    assert m.dual[m.energy] == loader.get_duals([m.energy])[m.energy] == pytest.approx(30)


DATA = np.random.default_rng(0).uniform(0.5, 1.5, (12, 2))
MIXTURE = GaussianMixture([0.8, 0.2], [[1, 1], [0.7, 0.8]], [0.01 * np.eye(2), 0.02 * np.eye(2)])
NORMAL = Normal(1, std=[0.1, 0.2])
KINDS = {
    "cone": (NORMAL, lambda x, d, b: d[0] * x[0] + d[1] * x[1] >= b),
    "cone, turned": (NORMAL, lambda x, d, b: -d[0] * x[0] - d[1] * x[1] <= b - 20),
    "variables on both sides": (NORMAL, lambda x, d, b: 20 - d[0] * x[0] <= d[1] * x[1] + b),
    "two-sided": (NORMAL, lambda x, d, b: (b, d[0] * x[0] + d[1] * x[1], b + 4)),
    "mixture": (MIXTURE, lambda x, d, b: d[0] * x[0] + d[1] * x[1] >= b),
    "scenarios": (Scenarios(DATA), lambda x, d, b: d[0] * x[0] + d[1] * x[1] >= b),
    "quantile": (Scenarios(DATA), lambda x, d, b: x[0] + 2 * x[1] >= b + d[0]),
    "marginal": (stats.expon(), lambda x, d, b: x[0] + 2 * x[1] >= b + d[0]),
    "band": (stats.gamma(3), lambda x, d, b: (b, x[0] + 2 * x[1] - d[0], b + 5)),
    "curved": (Scenarios(DATA), lambda x, d, b: 5 * pyo.sqrt(x[0]) + x[1] >= b + d[0]),
    "joint": (NORMAL, lambda x, d, b: [x[0] >= 3 * d[0], x[1] >= 3 * d[1]]),
    "joint marginals": (stats.expon(), lambda x, d, b: [x[0] >= d[0], x[1] >= d[1]]),
}


def priced(kind, limit=10.0, spread=-1.0):
    law, relation = KINDS[kind]
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0.1, 50))
    m.d = RandomParam([0, 1], distribution=law)
    m.cost = pyo.Objective(expr=3 * m.x[0] + 4 * m.x[1])
    m.spread = pyo.Constraint(expr=m.x[0] - m.x[1] <= spread)
    m.c = ChanceConstraint(expr=relation(m.x, m.d, limit), risk=0.2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m, solve(m, "ccp", rel_gap=1e-6).objective


@pytest.mark.parametrize("kind", KINDS)
def test_a_price_is_the_slope_of_the_optimum(kind):
    (m, _), step = priced(kind), 0.02
    slope = (priced(kind, spread=-1 + step)[1] - priced(kind, spread=-1 - step)[1]) / (2 * step)
    assert m.dual[m.spread] == pytest.approx(slope, rel=1e-2)
    assert (m.c in m.dual) != kind.startswith("joint")
    if m.c in m.dual:
        slope = (priced(kind, 10 + step)[1] - priced(kind, 10 - step)[1]) / (2 * step)
        assert m.dual[m.c] == pytest.approx(slope, rel=1e-2)


def test_integers_are_fixed_and_curved_rows_priced():
    m = pyo.ConcreteModel()
    m.x, m.z, m.n = pyo.Var(bounds=(0, 9)), pyo.Var(), pyo.Var(domain=pyo.NonNegativeIntegers)
    m.d = RandomParam(distribution=Normal(2.5, std=1))
    m.cost = pyo.Objective(expr=m.z + 3 * m.n)
    m.square = pyo.Constraint(expr=m.x**2 - m.z <= 0)
    m.c = ChanceConstraint(expr=m.x + m.n >= m.d, risk=0.5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert solve(m, "ccp").objective == pytest.approx(5.25)
    assert [m.dual[m.square], m.dual[m.c]] == pytest.approx([-1, 3], rel=1e-4)


def test_nodal_prices_of_a_congested_grid():
    grid = power_flow.generate(1, buses=40)
    m = power_flow.build(grid)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    cost = solve(m, "ccp").objective
    prices = np.array([m.dual[row] for row in m.balance.values()])
    assert np.ptp(prices) > 1
    for bus in (prices.argmin(), prices.argmax()):
        grid.load[bus] += 0.1
        more = solve(power_flow.build(grid), "ccp").objective
        grid.load[bus] -= 0.1
        assert (more - cost) / 0.1 == pytest.approx(prices[bus], rel=1e-2)


def test_a_warning_says_why_there_are_none(warnings_logged):
    m, _ = priced("scenarios")
    assert solve(m, "ccp_cvar").termination == "feasible"
    assert not len(m.dual)
    assert "not optimal" in warnings_logged[-1]
