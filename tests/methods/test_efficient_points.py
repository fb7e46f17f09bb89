"""ccp_efficient_points over scenarios, against the enumeration of all efficient points."""

import itertools
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Instance, seeds, solve
from scipy.optimize import linprog

from models import cash_matching, random_demand
from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, Scenarios
from pyomo_chance.backends.registry import Backends
from pyomo_chance.methods.efficient_points.oracle import ScenarioOracle
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.right_hand_sides import Demands

NAME = "ccp_efficient_points"
both_methods = pytest.mark.parametrize("method", ["primal", "dual"])


def all_efficient(values, probabilities, risk):
    grid = np.array(list(itertools.product(*map(np.unique, values.T))))
    inside = grid[(values[None] > grid[:, None]).any(axis=2) @ probabilities <= risk + 1e-9]
    return np.array([v for v in inside if (inside <= v).all(axis=1).sum() == 1])


def random_instance(seed, bounded=True):
    """Mostly covering rows, so that the constraint binds. Some are infeasible or unbounded."""
    rng = np.random.default_rng(seed)
    n, m, count = rng.integers(2, 5), rng.integers(2, 4), rng.integers(5, 9)
    a = -rng.choice([-1.0, 0, 0, 1, 2, 3], (m, n)) - 5 * np.eye(m, n)
    weights = rng.integers(1, 5, count) if seed % 2 else np.ones(count)
    return Instance(
        cost=rng.choice([-1.0, 1, 2, 3, 5, 7], n),
        lower=rng.choice([0.0, 0, -2 if bounded else -np.inf], n),
        upper=rng.choice([2.0, 5, 9] if bounded else [3, np.inf], n),
        integer=np.zeros(n, bool),
        ordinary=np.ones((1, n)),
        limits=rng.uniform(2, 12 if bounded else 40, 1),
        a=np.repeat(a[None], count, axis=0),
        b=-rng.integers(0, 12, (count, m)).astype(float),
        probabilities=weights / weights.sum(),
        risk=float(rng.choice([0.2, 0.3, 0.4])),
        maximize=False,
    )


def best_over(instance, points):
    """The least cost with -a @ x at least a mean of the points: inf if none, -inf if unbounded."""
    count, width = len(points), len(instance.cost)
    arguments = {
        "A_ub": np.block([[instance.a[0], points.T], [instance.ordinary, np.zeros((1, count))]]),
        "b_ub": [*np.zeros(points.shape[1]), *instance.limits],
        "A_eq": [[0] * width + [1] * count],
        "b_eq": [1],
        "bounds": [*zip(instance.lower, instance.upper), *[(0, None)] * count],
    }
    if not linprog(np.zeros(width + count), **arguments).success:
        return np.inf
    result = linprog([*instance.cost, *np.zeros(count)], **arguments)
    return result.fun if result.success else -np.inf


def check_against_enumeration(instance, method, scenario_indexed=False, **options):
    points = all_efficient(-instance.b, instance.probabilities, instance.risk)
    hull = best_over(instance, points)
    optimum = min(best_over(instance, point[None]) for point in points)
    m = instance.model(scenario_indexed)
    report = solve(m, NAME, method=method, **options)
    if hull == np.inf:
        assert report.termination == "infeasible"
    elif hull == -np.inf:
        assert report.termination == ("unbounded" if optimum == -np.inf else "noSolution")
    else:
        assert report.bound == pytest.approx(hull, rel=1e-6, abs=1e-6)
        found = report.points.to_numpy()
        recovered = min(best_over(instance, point[None]) for point in found)
        if report.objective is None:
            assert (report.termination, recovered) == ("noSolution", np.inf)
            return report
        assert instance.is_feasible(m)
        assert optimum - 1e-5 <= report.objective <= recovered + 2e-4 * abs(recovered) + 1e-6
        is_closed = report.objective - hull <= 1e-4 * abs(report.objective) + 1e-7
        assert report.termination == ("optimal" if is_closed else "feasible")
        if not scenario_indexed:
            assert all((points == point).all(axis=1).any() for point in found)
    return report


@both_methods
@pytest.mark.parametrize("seed", range(18))
def test_the_hull_value_is_that_of_enumeration(seed, method):
    check_against_enumeration(random_instance(seed, bounded=seed % 3 > 0), method)


@pytest.mark.parametrize("seed", range(24, 32))
def test_the_dual_method_widens_the_papers_box(seed):
    instance = random_instance(seed, bounded=seed % 3 > 0)
    report = check_against_enumeration(instance, "dual", seed % 4 == 0, box=1e-3, accelerate=False)
    if report.objective is not None and report.history.bound.nunique() > 1:
        assert report.history.widenings.max() > 0


@given(seeds, st.sampled_from([1e-4, 1e5]), st.sampled_from(["primal", "dual"]))
def test_rescaling_and_permuting_leave_the_bound_alone(seed, scale, method):
    instance = random_instance(seed)
    plain = solve(instance.model(), NAME, method=method).bound
    changed = solve(instance.permuted(seed).rescaled(scale, 1 / scale).model(), NAME, method=method)
    assert changed.bound is plain or changed.bound * scale == pytest.approx(plain, abs=1e-5)


@given(seeds)
def test_the_oracle_gives_the_cheapest_efficient_point_also_at_zero_prices(seed):
    instance, rng = random_instance(seed), np.random.default_rng(seed)
    points = all_efficient(-instance.b, instance.probabilities, instance.risk)
    budget = Budget(instance.probabilities, instance.risk)
    oracle = ScenarioOracle(Demands(-instance.b, budget), Backends())
    for prices in rng.choice([0.0, 0.0, 1.0, 2.5], (4, points.shape[1])):
        point, least = oracle.cheapest(prices, 0.0)
        assert (points == point).all(axis=1).any()
        assert least == pytest.approx(prices @ point) == (points @ prices).min()


def two_demands(upper=None, rows=((0, 2), (2, 0)), risk=0.5):
    """The efficient points are the two scenarios, and (1, 1) lies in their hull alone."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(None, upper))
    m.d = RandomParam([0, 1], distribution=Scenarios(rows))
    m.chance = ChanceConstraint(expr=[m.x[k] >= m.d[k] for k in m.x], risk=risk)
    return m


@both_methods
def test_a_duality_gap_is_not_called_optimal(method):
    m = two_demands()
    m.t = pyo.Var()
    m.peak = pyo.Constraint([0, 1], rule=lambda m, k: m.x[k] <= m.t)
    m.goal = pyo.Objective(expr=m.t)
    report = solve(m, NAME, method=method)
    assert report.termination == "feasible"
    assert (report.objective, report.bound, report.gap) == pytest.approx((2, 1, 0.5))
    assert sorted(report.points["chance"].to_numpy().tolist()) == [[0, 2], [2, 0]]
    assert report.weights == pytest.approx([0.5, 0.5])


@both_methods
@pytest.mark.parametrize(
    ("upper", "termination", "bound"), [(1.5, "noSolution", 2), (0.9, "infeasible", None)]
)
def test_without_a_point_only_an_empty_hull_proves_infeasibility(method, upper, termination, bound):
    m = two_demands(upper)
    m.goal = pyo.Objective(expr=m.x[0] + m.x[1])
    report = solve(m, NAME, method=method)
    assert (report.termination, report.objective, m.x[0].value) == (termination, None, None)
    assert bound is None or report.bound == pytest.approx(bound)


@both_methods
@pytest.mark.parametrize(("upper", "termination"), [(None, "unbounded"), (1.5, "noSolution")])
def test_an_unbounded_hull_needs_a_feasible_point_to_count(method, upper, termination):
    m = two_demands(upper)
    m.y = pyo.Var()
    m.goal = pyo.Objective(expr=m.x[0] - m.y)
    assert solve(m, NAME, method=method).termination == termination


@both_methods
@pytest.mark.parametrize("cost", [lambda x: x**2, pyo.exp], ids=["quadratic", "exponential"])
def test_a_convex_cost_over_an_unbounded_region(method, cost):
    m = two_demands(rows=((1, 3), (3, 1)))
    m.goal = pyo.Objective(expr=-cost(m.x[0]) - cost(m.x[1]), sense="maximize")
    report = solve(m, NAME, method=method)
    assert report.termination == "feasible"
    assert report.bound == pytest.approx(-2 * cost(2), rel=1e-4)
    assert report.objective == pytest.approx(-cost(1) - cost(3), rel=1e-5)


def root_model(scenario_indexed, function=pyo.sqrt):
    rows = ((1, 30), (3, 10), (40, 40))
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0, 1], bounds=(0.01, None))
    m.goal = pyo.Objective(expr=100 * m.x[0] + m.x[1])
    if scenario_indexed:
        m.chance = ChanceConstraint(
            scenarios=range(3),
            rule=lambda m, s: [function(m.x[k]) >= rows[s][k] for k in m.x],
            risk=0.67,
        )
        return m
    m.d = RandomParam([0, 1], distribution=Scenarios(rows))
    m.chance = ChanceConstraint(expr=[function(m.x[k]) >= m.d[k] for k in m.x], risk=0.67)
    return m


@pytest.mark.parametrize(("method", "scenario_indexed"), [("primal", True), ("dual", False)])
def test_concave_left_sides(method, scenario_indexed):
    report = solve(root_model(scenario_indexed), NAME, method=method)
    assert report.termination == "feasible"
    assert (report.objective, report.bound) == pytest.approx((1000, 800), rel=1e-4)


def test_no_bound_without_known_convexity():
    def disguised(x):
        return x / pyo.sqrt(x)

    report = solve(root_model(False, disguised), NAME, method="dual")
    assert (report.termination, report.bound) == ("feasible", None)
    report = solve(root_model(False, disguised), NAME, assume_convex=True)
    assert report.bound == pytest.approx(800, rel=1e-4)


@both_methods
@pytest.mark.parametrize("seed", range(5))
def test_integers_get_a_feasible_point_and_a_valid_bound(method, seed):
    instance = random_instance(seed)
    instance = replace(instance, integer=np.ones(len(instance.cost), bool))
    m, optimum = instance.model(), instance.optimum()
    report = solve(m, NAME, method=method)
    if optimum is None:
        assert report.objective is None
    else:
        assert report.bound - 1e-6 <= optimum <= report.objective + 1e-6
        assert instance.is_feasible(m)


@both_methods
def test_two_constraints_on_one_draw(method):
    m = pyo.ConcreteModel()
    m.low, m.high = pyo.Var(bounds=(-1e9, 1e9)), pyo.Var(bounds=(-1e9, 1e9))
    m.d = RandomParam(distribution=Scenarios(range(1, 11)))
    m.goal = pyo.Objective(expr=m.high - m.low)
    m.above = ChanceConstraint(expr=m.d <= m.high, probability=0.8)
    m.below = ChanceConstraint(expr=m.d >= m.low, probability=0.8)
    assert solve(m, NAME, method=method).termination == "optimal"
    assert (m.low.value, m.high.value) == pytest.approx((3, 8))


@both_methods
def test_the_examples_agree_with_the_mixing_form(method):
    payments, law = cash_matching.generate(), cash_matching.liabilities()
    for m in (cash_matching.build(payments, law), random_demand.build(*random_demand.generate())):
        report = solve(m, NAME, method=method)
        pyo.TransformationFactory("ccp.mixing").apply_to(m)
        pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0})
        assert report.termination == "optimal"
        assert report.objective == pytest.approx(pyo.value(m.goal), rel=1e-6)


def test_limits_keep_the_point_and_the_bound():
    m = cash_matching.build(cash_matching.generate(), cash_matching.liabilities())
    optimum = solve(m, NAME).objective
    report = solve(m, NAME, method="dual", box=1e-3, accelerate=False, max_iterations=2, rel_gap=0)
    assert (report.termination, report.iterations) == ("maxIterations", 2)
    assert report.objective <= optimum + 1e-3 <= report.bound
    assert solve(m, NAME, timelimit=0).termination == "maxTimeLimit"


def test_random_coefficients_are_refused_by_name():
    m = two_demands()
    m.other = ChanceConstraint(expr=[m.x[0] >= m.d[0], m.d[1] * m.x[1] >= 1], risk=0.5)
    with pytest.raises(ChanceError, match=r"row 1 of other has random coefficients.*ccp_adm"):
        solve(m, NAME)


@both_methods
def test_a_single_efficient_point_leaves_no_gap_with_integers(method):
    m = two_demands(rows=((0.5, 1.5), (2.5, 3.5)))
    m.x.domain = pyo.Integers
    m.goal = pyo.Objective(expr=m.x[0] + m.x[1])
    report = solve(m, NAME, method=method)
    assert (report.termination, report.objective) == ("optimal", 3)


@both_methods
@pytest.mark.parametrize(("risk", "objective"), [(0.3, 1), (0.1, None), (None, 1)])
def test_a_row_without_a_variable_and_no_chance_constraint_at_all(method, risk, objective):
    m = pyo.ConcreteModel()
    m.x, m.d = pyo.Var(bounds=(1, 5)), RandomParam(distribution=Scenarios([1, 2, 3, 4]))
    m.goal = pyo.Objective(expr=m.x)
    if risk:
        m.chance = ChanceConstraint(expr=m.d <= 3, risk=risk)
    report = solve(m, NAME, method=method)
    assert report.objective == objective
    assert report.termination == ("optimal" if objective else "infeasible")
    if risk:
        assert report.points.shape[1] == 1
