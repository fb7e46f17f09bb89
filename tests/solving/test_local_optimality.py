"""locallyOptimal is said only of points that are, and noSolution always with its cause."""

import dataclasses
import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import Instance, covering, solve

from pyomo_chance import ChanceConstraint, Moments, Normal, RandomParam, Scenarios
from pyomo_chance.methods.sca import SCA
from pyomo_chance.plugins.solving import solve_model
from pyomo_chance.run.state import Stop


def best_under_the_choices_that_fit(instance, x):
    """The optimum over every allowed choice of dropped scenarios that x satisfies."""
    failing = (instance.a @ x > instance.b + 1e-5).any(axis=1)
    values = [
        instance.optimum_keeping(~dropped)
        for dropped in map(np.array, itertools.product([False, True], repeat=len(failing)))
        if dropped[failing].all() and instance.probabilities[dropped].sum() <= instance.risk + 1e-9
    ]
    return (max if instance.maximize else min)(value for value in values if value is not None)


def with_ties(seed):
    instance = Instance.random(seed, integer=False, scenarios=6)
    repeated = np.random.default_rng(seed).integers(0, 4, 6)
    return dataclasses.replace(instance, a=instance.a[repeated], b=instance.b[repeated] // 3)


@pytest.mark.parametrize("solver", ["ccp_sca", "ccp_adm"])
def test_tied_scenarios_against_enumeration(solver):
    claims = 0
    for instance in map(with_ties, range(12)):
        m = instance.model()
        result = solve(m, solver)
        if result.termination == "locallyOptimal":
            claims += 1
            x = np.array([variable.value for variable in m.x.values()])
            best = best_under_the_choices_that_fit(instance, x)
            assert result.objective == pytest.approx(best, abs=1e-5)
    assert claims >= 3


def from_the_point(m, **options):
    """The outcome for a method that stays where the variables are, and says it has converged."""
    idle = dataclasses.replace(SCA, solve=lambda run: Stop.CONVERGED)
    return solve_model(idle, m, options, warmstart=True).report


def plane(cost, start, lower=-1, row=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(lower, 1), initialize=dict(enumerate(start)))
    m.z = RandomParam(distribution=Scenarios([0.0, 0, 0, 1]))
    m.goal = pyo.Objective(expr=cost(*m.x.values()))
    body = row(*m.x.values()) if row else sum(m.x.values()) - 9
    m.c = ChanceConstraint(expr=body + m.z <= 0, risk=0.25)
    return m


@pytest.mark.parametrize(
    ("cost", "start", "lower", "row", "is_minimum", "reached"),
    [
        (lambda x, y, z: -(x**2), (0, 0, 0), -1, None, False, -1),
        (lambda x, y, z: x**3, (1e-4, 0, 0), -1, None, False, -1),
        (lambda x, y, z: x * y, (0, 0, 0), -1, None, False, -1),
        (lambda x, y, z: x * y * z, (0, 0, 0), -1, None, False, -1),
        (lambda x, y, z: x * y, (0, 0, 0), 0, None, True, 0),
        (lambda x, y, z: x**2 + y**2 - 3 * x * y, (0, 0, 0), 0, None, False, -1),
        (lambda x, y, z: x**4 + pyo.sin(y) ** 2, (0, 0, 0), -1, None, True, 0),
        (lambda x, y, z: 1e6 * x - y / 10, (0, 0.5, 0), 0, None, False, -0.1),
        (lambda x, y, z: y, (0, 0.5, 0), -1, lambda x, y, z: 0.5 - y - x**2, False, -0.5),
        (lambda x, y, z: y, (0, 0.5, 0), -1, lambda x, y, z: 1.5 - y - pyo.cos(x), True, 0.5),
    ],
)
def test_stationary_points_of_each_kind(cost, start, lower, row, is_minimum, reached):
    kept = from_the_point(plane(cost, start, lower, row), polish=False)
    assert kept.termination == ("locallyOptimal" if is_minimum else "feasible")
    moved = from_the_point(plane(cost, start, lower, row))
    assert moved.termination == "locallyOptimal"
    assert moved.objective == pytest.approx(reached, abs=1e-5)


@pytest.mark.parametrize("solver", ["ccp", "ccp_nlp"])
def test_a_solver_that_starts_at_a_maximum_of_the_cost(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-0.5, 1.5))
    m.z = RandomParam(distribution=Normal(0, std=1))
    m.goal = pyo.Objective(expr=pyo.cos(m.x - 0.5))
    m.c = ChanceConstraint(expr=m.x + m.z <= 100, risk=0.1)
    result = solve(m, solver)
    assert (result.termination, result.objective) == ("locallyOptimal", pytest.approx(np.cos(1)))


def test_too_many_ties_are_no_proof():
    """At the origin 60 different rows meet, and any 18 may go."""
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(-1, 1), initialize=0)
    m.a = RandomParam([0, 1], distribution=Scenarios(np.c_[np.cos(angles), np.sin(angles)]))
    m.goal = pyo.Objective(expr=m.x[0] + 0.3 * m.x[1])
    m.c = ChanceConstraint(expr=m.a[0] * m.x[0] + m.a[1] * m.x[1] <= 0, risk=0.3)
    result = from_the_point(m)
    assert result.termination == "feasible"
    assert "tie" in result.notes[-1]


@pytest.mark.parametrize("price", [0, 1e5])
def test_an_unused_variable_changes_nothing(price):
    def value(with_spare):
        rng = np.random.default_rng(3)
        m = covering(rng.uniform(0.2, 2, (200, 5)), rng.uniform(1, 2, 5), 0.2)
        if with_spare:
            m.spare = pyo.Var(bounds=(0, 1))
            m.idle = pyo.Constraint(expr=m.spare <= 2)
            m.goal.set_value(m.goal.expr + price * m.spare)
        return solve(m, "ccp_sca").objective

    assert value(True) == pytest.approx(value(False), rel=1e-6)


def apart(distribution):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.z = RandomParam(distribution=distribution)
    m.goal = pyo.Objective(expr=m.x)
    m.c = ChanceConstraint(expr=[m.x >= m.z - 0.1, m.x <= m.z + 0.1], risk=0.25)
    return m


def curved(cost, row):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.goal, m.row = pyo.Objective(expr=cost(m.x)), pyo.Constraint(expr=row(m.x))
    return m


@pytest.mark.parametrize(
    ("solver", "build", "words"),
    [
        ("ccp_sca", lambda: apart(Scenarios(range(8))), "Use the solver ccp"),
        ("ccp_adm", lambda: apart(Scenarios(range(8))), "Use the solver ccp"),
        ("ccp_bisection", lambda: apart(Scenarios(range(8))), "Use the solver ccp"),
        ("ccp", lambda: apart(Moments(0, 1)), "Write a constraint for each row"),
        ("ccp", lambda: curved(lambda x: x, lambda x: pyo.sin(x) >= 2), "warmstart=True"),
    ],
)
def test_no_solution_gives_its_cause(solver, build, words, warnings_logged):
    results = pyo.SolverFactory(solver).solve(build())
    assert results.chance.termination == "noSolution"
    for text in (results.chance.notes[-1], results.solver.termination_message, warnings_logged[0]):
        assert words in text


@pytest.mark.parametrize("solver", ["ccp", "ccp_sca"])
@pytest.mark.parametrize(
    ("side", "limit", "expected"),
    [
        (lambda x: x**2, 26, 5),
        (lambda x: pyo.exp(x / 10), 26, 10 * np.log(25)),
        (pyo.sqrt, 6, 25),
        (pyo.log, 4, np.exp(3)),
        (lambda x: x**3 - 30 * x, 701, 10),
    ],
)
def test_a_curved_row_with_one_random_term(solver, side, limit, expected):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 100))
    m.z = RandomParam(distribution=Scenarios([-1, 0, 1, 2]))
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.c = ChanceConstraint(expr=side(m.x) + m.z <= limit, probability=0.75)
    result = solve(m, solver)
    assert result.termination in ("optimal", "locallyOptimal")
    assert result.objective == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("finds_a_point", [False, True])
def test_a_doubtful_subproblem_explains_what_is_left_open(finds_a_point, warnings_logged):
    def doubtful(run):
        run.backends.troubles.append("highs could not solve a subproblem.")
        return Stop.FINISHED

    m = plane(lambda x, y, z: x, (0, 0, 0))
    method = dataclasses.replace(SCA, solve=doubtful)
    report = solve_model(method, m, {}, warmstart=finds_a_point).report
    assert report.termination == ("feasible" if finds_a_point else "noSolution")
    assert "highs could not solve a subproblem." in report.notes
    assert finds_a_point or "highs could not" in warnings_logged[0]
