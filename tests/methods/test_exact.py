"""Both routes of the exact method against enumeration."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from exact_cases import Case, Joint, knapsack, run_on
from hypothesis import given
from oracle import Instance, seeds
from scipy import sparse

from pyomo_chance.backends.registry import Backends
from pyomo_chance.compiler.model import compile_for_solving
from pyomo_chance.methods.automatic.exact import solve_exactly
from pyomo_chance.methods.automatic.exact.mip import solve_mip
from pyomo_chance.methods.automatic.exact.search import Search
from pyomo_chance.methods.automatic.exact.table import Table
from pyomo_chance.problem.budget import Budget
from pyomo_chance.problem.chance import ScenarioChance
from pyomo_chance.problem.problem import Problem
from pyomo_chance.problem.program import Cone, Program
from pyomo_chance.problem.rows.scenario import StackedRows
from pyomo_chance.run.state import Stop
from pyomo_chance.tightening.with_incumbent import ObjectiveCut, tightened

GAP = 1e-5


def by_search(run):
    table = Table.of(run.problem, run.problem.base)
    if table is None:  # every variable is fixed
        return solve_mip(run)
    with Search(run, table) as search:
        return search.advance(np.inf)


@cache
def points_of(seed):
    return Case.random(seed).feasible_points()


def scales(seed):
    rng = np.random.default_rng(seed)
    return (10.0 ** rng.integers(-6, 7), 10.0 ** rng.integers(-6, 7, 3)) if seed % 3 else (1, [1])


def assert_solved(run, stop, optimum, scale=1.0):
    if np.isinf(optimum):
        assert stop is (Stop.INFEASIBLE if optimum > 0 else Stop.UNBOUNDED)
        return
    assert run.is_closed
    assert run.value / scale == pytest.approx(optimum, rel=2 * GAP, abs=2 * GAP)
    assert min(run.bound, run.value) / scale <= optimum + 1e-6 * (1 + abs(optimum))


@pytest.mark.parametrize(
    ("route", "chosen"),
    [(by_search, range(500)), (solve_exactly, range(70))],
    ids=["search", "mip"],
)
def test_random_models_match_enumeration(route, chosen):
    for seed in chosen:
        case, (cost_scale, row_scales) = Case.random(seed), scales(seed)
        run = run_on(case.problem(cost_scale, row_scales), rel_gap=GAP, threads=1 + (seed % 5 == 0))
        optimum = (points_of(seed) @ case.cost).min(initial=np.inf)
        assert_solved(run, route(run), optimum, cost_scale)


def test_tightening_keeps_every_point_as_good_as_the_incumbent():
    narrowed = 0
    for seed in range(80, 112):
        case, points = Case.random(seed), points_of(seed)
        if not len(points):
            continue
        values = points @ case.cost
        incumbent = points[np.argsort(values)[min(seed % 7, len(points) - 1)]]
        good = points[values <= incumbent @ case.cost]
        problem = case.problem(*scales(seed))
        cut = ObjectiveCut.at(problem.base, incumbent)
        tight = tightened(problem, cut, Backends(), strengthen=True)
        narrowed += np.any(tight.base.upper < case.upper)
        for chance, big_m in zip(problem.chances, tight.big_ms):
            for x in good[:10]:
                assert tight.base.holds(np.where(case.integer, x.round(), x))
                assert np.all(chance.rows.values(x) <= big_m.values + 1e-6 * big_m.sizes)
    assert narrowed > 5


@pytest.mark.parametrize("radius", [1e9, np.inf])
def test_far_and_missing_bounds(radius):
    seen = set()
    for seed in range(30):
        case = Case.random(seed, ["continuous", "mixed"][seed % 2])
        near, optimum = (case.with_radius(r).optimum() for r in (1e4, 1e5))
        optimum = -np.inf if optimum < near - 1e-5 else optimum
        if optimum > -np.inf or radius == np.inf:
            run = run_on(case.with_radius(radius).problem(), rel_gap=GAP)
            assert_solved(run, solve_exactly(run), optimum)
            seen.add(np.sign(optimum) * np.isinf(optimum))
    assert seen >= ({0, 1, -1} if radius == np.inf else {0})


@pytest.mark.parametrize("seed", range(4))
def test_routes_agree_where_enumeration_cannot_go(seed):
    case = knapsack(seed, items=8, rows=3, scenarios=30, risk=0.2, integer=False)
    weights = np.random.default_rng(seed).uniform(1, 1 + seed % 2, 30)
    joint = replace(case.joints[0], probabilities=weights / weights.sum())
    case = replace(case, joints=(joint,), integer=np.arange(8) < seed // 2 * 4)
    searched, mip = (run_on(case.problem(), rel_gap=GAP) for _ in range(2))
    solve_mip(mip)
    assert mip.is_closed
    assert_solved(searched, by_search(searched), mip.value)


def test_binary_knapsack_of_many_scenarios_matches_enumeration():
    case = knapsack(0, items=12, rows=3, scenarios=300, risk=0.1, integer=True)
    run = run_on(case.problem(), rel_gap=0, threads=2)
    assert_solved(run, solve_exactly(run), case.optimum())
    assert run.notes[-1].startswith("Searching")


def test_a_quantile_as_the_objective_needs_no_bounds():
    losses = np.random.default_rng(0).normal(size=(100, 1, 2))
    a = np.concatenate([losses, -np.ones((100, 1, 1))], axis=2)
    joint = Joint(a, np.zeros((100, 1)), np.full(100, 0.01), 0.1)
    box = np.array([0, 0, -99.0]), np.array([1, 1, 99.0]), np.zeros(3, bool)
    one = np.ones(1)
    case = Case(np.array([0, 0, 1.0]), *box, np.array([[1, 1, 0.0]]), one, one, (joint,))
    first, second = losses[:, 0].T
    with np.errstate(invalid="ignore"):  # the optimum is where two scenarios lose alike
        kinks = (second - second[:, None]) / ((first - second)[:, None] - (first - second))
    shares = np.append(kinks[(kinks > 0) & (kinks < 1)], [0, 1])[:, None]
    optimum = np.sort(shares * first + (1 - shares) * second)[:, -11].min()
    run = run_on(case.with_radius(np.inf).problem(), rel_gap=GAP)
    assert_solved(run, solve_exactly(run), optimum)
    assert run.notes[-1].startswith("Searching")


@given(seeds)
def test_order_and_sense_of_a_pyomo_model_do_not_matter(seed):
    instance = Instance.random(seed, scenarios=5)
    optimum = instance.optimum()
    problem = compile_for_solving(instance.permuted(seed).model(seed % 2 == 0)).problem
    run = run_on(problem, rel_gap=GAP)
    assert_solved(run, by_search(run), np.inf if optimum is None else optimum / problem.sign)


@pytest.mark.parametrize("seed", [2, 6, 10, 14, 18, 22])
def test_quadratic_objectives_and_cones(seed):
    case, points = Case.random(seed), points_of(seed)
    problem, width = case.problem(), len(case.cost)
    curvature = -1.0 if seed % 3 == 0 else 1.0
    ball = Cone(sparse.csr_array(np.eye(width + 1, width, -1)), 5.5 * np.eye(width + 1)[0])
    hessian = sparse.csr_array(curvature * np.eye(width))
    base = replace(problem.base, hessian=hessian, convex_hessian=curvature > 0, cones=(ball,))
    points = points[np.linalg.norm(points, axis=1) <= 5.5]
    values = points @ case.cost + curvature * (points**2).sum(axis=1) / 2
    run = run_on(replace(problem, base=base), rel_gap=GAP)
    assert_solved(run, solve_exactly(run), values.min(initial=np.inf))


def test_recourse_variables():
    """Each scenario ships y <= x, and must ship its demand."""
    demands = np.random.default_rng(0).permutation(np.arange(1.0, 151))
    count = len(demands)
    ship = sparse.hstack([np.zeros((count, 1)), sparse.eye_array(count)], format="csr")
    base = Program.box(np.eye(count + 1)[0], 0.0)
    base = base.with_rows(ship.toarray() - np.eye(count + 1)[0], -np.inf, 0.0)
    budget = Budget(np.full(count, 1 / count), 0.1)
    run = run_on(Problem(base, (ScenarioChance("c", StackedRows(-ship, demands, count), budget),)))
    assert_solved(run, solve_exactly(run), 135.0)


@pytest.mark.parametrize("seed", range(12))
def test_recourse_without_bounds_matches_its_projection(seed):
    """A free y for each row of each scenario splits a.x <= b into a.x <= y and y <= b."""
    case = Case.random(seed)
    case = replace(case, joints=case.joints[:1])
    problem, (joint,) = case.problem(), case.joints
    count, height, _ = joint.a.shape
    own = np.eye(count * height).reshape(count, height, -1)
    a = np.block([[joint.a, -own], [np.zeros_like(joint.a), own]])
    split = replace(joint, a=a, b=np.hstack([np.zeros_like(joint.b), joint.b]))
    base = problem.base.with_columns(count * height, -np.inf, np.inf)
    run = run_on(Problem(base, (split.compiled(np.ones(2 * height)),)), rel_gap=GAP)
    assert_solved(run, solve_exactly(run), case.optimum())
    assert sum(line["step"] == "mip" for line in run.history) <= 1


def test_a_big_m_of_the_users_own_does_not_leak():
    """x <= 1e9 y, where y costs more than x gains."""
    joint = Joint(np.tile([1.0, 0], (100, 1, 1)), np.full((100, 1), 5.0), np.full(100, 0.01), 0.1)
    box = np.zeros(2), np.array([10.0, 1]), np.array([False, True])
    row = np.array([[1, -1e9]]), np.array([-np.inf]), np.zeros(1)
    run = run_on(Case(np.array([-1.0, 20]), *box, *row, (joint,)).problem())
    assert_solved(run, solve_exactly(run), 0.0)
