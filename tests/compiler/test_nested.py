"""A substituted recursion. As a tree it doubles with each step, so a walk of that never ends."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from benchmarks.translation import DYNAMICS, INPUT, of_the_sum, recursion, step_by_step, translate
from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    GaussianMixture,
    Moments,
    Normal,
    RandomParam,
    Scenarios,
    evaluate,
    expectation,
)
from pyomo_chance.compiler.model import compile_for_solving
from pyomo_chance.modeling.graph import Graph

STEPS = 40
RNG = np.random.default_rng(0)
MEAN, ROOT = RNG.normal(0, 0.1, 2 * STEPS), RNG.normal(0, 0.02, (2 * STEPS, 2 * STEPS))
COV, TABLE, CHANCES = ROOT @ ROOT.T, RNG.normal(0, 0.1, (30, 2 * STEPS)), RNG.dirichlet([1] * 30)
EYE = np.eye(2 * STEPS)


def states(u, dynamics=DYNAMICS):
    """Each step's state without noise, and its loadings on the noise."""
    x, loadings = np.array([1.0, 0.0]), np.zeros((2, 2 * len(u)))
    for t, control in enumerate(u):
        x, loadings = dynamics @ x + np.multiply(INPUT, control), dynamics @ loadings
        loadings[:, 2 * t : 2 * t + 2] += np.eye(2)
        yield x, loadings


def true_cost(u, mean, cov, dynamics=DYNAMICS):
    parts = (np.sum((x + g @ mean) ** 2) + np.trace(g @ cov @ g.T) for x, g in states(u, dynamics))
    return sum(parts) + 0.1 * u @ u


@pytest.fixture
def read(monkeypatch):
    """The operands of each node that is visited."""
    read, operands = [], Graph.operands
    monkeypatch.setattr(Graph, "operands", lambda *a: read.append(found := operands(*a)) or found)
    return read


def set_controls(m):
    u = np.sin(np.arange(len(m.u)))
    m.u.set_values(dict(enumerate(u.tolist())))
    return u


@pytest.mark.parametrize("expected", [of_the_sum, step_by_step])
@pytest.mark.parametrize(
    ("law", "mean", "cov"),
    [
        (Normal(MEAN, COV), MEAN, COV),
        (Moments(MEAN, COV), MEAN, COV),
        (stats.expon(scale=0.2), np.full(2 * STEPS, 0.2), 0.04 * EYE),
        (Scenarios(TABLE, CHANCES), CHANCES @ TABLE, np.cov(TABLE.T, aweights=CHANCES, ddof=0)),
        (
            GaussianMixture([0.3, 0.7], [MEAN, -MEAN], [COV, 0.01 * EYE]),
            -0.4 * MEAN,
            0.3 * COV + 0.007 * EYE + 0.84 * np.outer(MEAN, MEAN),
        ),
    ],
)
def test_the_expected_cost_under_each_law(expected, law, mean, cov):
    m, costs = recursion(STEPS, law, named=expected is of_the_sum)
    u = set_controls(m)
    assert pyo.value(expected(costs)) == pytest.approx(true_cost(u, mean, cov), rel=1e-10)


def test_mutable_dynamics_are_followed():
    m, costs = recursion(STEPS, Normal(MEAN, COV), dynamics=None)
    u, cost = set_controls(m), of_the_sum(costs)
    assert pyo.value(cost) == pytest.approx(true_cost(u, MEAN, COV))
    m.a[0, 1] = 0.4
    assert pyo.value(cost) == pytest.approx(true_cost(u, MEAN, COV, [[0.9, 0.4], [-0.1, 0.8]]))


@pytest.mark.parametrize("named", [False, True])
def test_it_is_solved_evaluated_and_transformed(named):
    m, costs = recursion(STEPS, named=named)
    m.cost = pyo.Objective(expr=of_the_sum(costs))
    result = pyo.SolverFactory("ccp").solve(m).chance
    u = np.array([control.value for control in m.u.values()])
    assert result.termination == "optimal"
    assert result.objective == pytest.approx(true_cost(u, 0 * MEAN, 0.01 * EYE))
    assert pyo.value(m.cost) == pytest.approx(result.objective)
    held = [stats.norm.cdf((x[0] - 0.3) / (0.1 * np.linalg.norm(g[0]))) for x, g in states(u)]
    assert min(held) == pytest.approx(0.95, abs=1e-5)
    assert evaluate(m).probability.to_numpy() == pytest.approx(held, abs=1e-6)
    pyo.TransformationFactory("ccp.socp").apply_to(m, targets=m.floor[STEPS - 1])
    assert m.floor[STEPS - 1].transformation_block is not None


def test_a_part_without_data_is_not_handed_back_as_a_tree():
    m = pyo.ConcreteModel()
    m.u, m.w = pyo.Var(initialize=3), RandomParam(distribution=Normal(1, std=2))
    x = y = m.u
    for _ in range(2000):
        x, y = 0.5 * (x + y), 0.25 * x + 0.75 * y
    assert pyo.value(expectation((x + m.w) ** 2 + y**2)) == pytest.approx(16 + 4 + 9)


def test_deep_nonlinear_nesting_needs_no_stack():
    m = pyo.ConcreteModel()
    m.u = pyo.Var(bounds=(0, 1))
    x, value = m.u, 0.5
    for _ in range(1500):
        x, value = pyo.cos(x) * x + m.u, np.cos(value) * value + 0.5
    m.cost = pyo.Objective(expr=x)
    problem = compile_for_solving(m).problem
    assert problem.sign * problem.base.objective(0.5 / problem.units) == pytest.approx(value)


@pytest.mark.parametrize("expected", [of_the_sum, step_by_step])
def test_work_grows_with_the_square_of_the_steps(expected, read):
    def nodes_read(steps):
        m, costs = recursion(steps)
        read.clear()
        translate(m, costs, expected)
        return len(read)

    assert nodes_read(48) < 20 * nodes_read(12)


def test_sums_that_begin_alike_are_walked_once(read):
    """A double integrator: each position lists all earlier speeds, and each speed all pushes."""

    def terms_read(steps):
        m = pyo.ConcreteModel()
        m.u = pyo.Var(range(steps), initialize=1)
        m.w = RandomParam(range(steps), distribution=Normal(1, std=1))
        position = speed = 0
        for t in range(steps):
            speed = speed + m.u[t] + m.w[t]
            position = position + 0.5 * speed
        read.clear()
        assert pyo.value(expectation(position)) == pytest.approx(steps * (steps + 1) / 2)
        return sum(map(len, read))

    assert terms_read(400) < 15 * terms_read(40)


@pytest.mark.parametrize("copied", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_deep_model_is_copied(copied):
    m, costs = recursion(120)
    m.cost = pyo.Objective(expr=expectation(costs[-1]))
    u, copy = set_controls(m), copied(m)
    assert pyo.value(copy.cost) == pyo.value(m.cost)
    copy.w.distribution = Normal(0, std=0.3)
    *_, (x, loadings) = states(u)
    assert pyo.value(copy.cost) == pytest.approx(
        x @ x + 0.09 * np.sum(loadings**2) + 0.1 * u[-1] ** 2
    )
    held = stats.norm.cdf((x[0] - 0.3) / (0.3 * np.linalg.norm(loadings[0])))
    assert evaluate(copy).probability.iloc[-1] == pytest.approx(held)


def test_messages_do_not_spell_the_tree_out(capsys):
    m, costs = recursion(STEPS)
    m.floor.pprint()
    assert len(capsys.readouterr().out) < 100_000
    for wrong, fault in ((costs[-1] < 1, "strict"), (costs[-1], "needs a relation")):
        with pytest.raises(ChanceError, match=fault):
            m.wrong = ChanceConstraint(expr=wrong, risk=0.1)
    m.row = pyo.Constraint(expr=costs[-1] <= 1)
    with pytest.raises(ChanceError, match="row uses w, which is random"):
        pyo.SolverFactory("ccp").solve(m)
