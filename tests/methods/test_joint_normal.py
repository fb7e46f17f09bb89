"""Joint and two-sided normal rows, against quadrature, enumeration and plain draws."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import solve
from scipy import optimize, stats
from scipy.special import ndtr

from models import power_flow, reservoir
from pyomo_chance import ChanceConstraint, GaussianMixture, Normal, RandomParam, Scenarios, evaluate
from pyomo_chance.clock import Stopped
from pyomo_chance.problem.probability import joint_normal
from pyomo_chance.problem.probability.integration import Integration
from pyomo_chance.problem.probability.joint_normal import Polytope, tangent_allowance

ANGLES = (np.arange(20_000) + 0.5) * 2 * np.pi / 20_000
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(120)


def in_the_plane(spread, limits):
    """P(spread @ z <= limits) for two normals and positive limits, in polar coordinates."""
    if limits.min() <= 0:
        return 0.0
    reach = (spread / limits[:, None] @ [np.cos(ANGLES), np.sin(ANGLES)]).max(axis=0)
    return 1 - np.exp(-0.5 / np.maximum(reach, 1e-3) ** 2).mean()


def one_factor(loadings, limits):
    given = (limits[:, None] - np.outer(loadings, NODES)) / np.sqrt(1 - loadings**2)[:, None]
    return ndtr(given).prod(axis=0) @ WEIGHTS / WEIGHTS.sum()


def least(cost, probability, level, start, bounds=None):
    rows = {"type": "ineq", "fun": lambda x: (probability(x) - level) / (1 - level)}
    found = optimize.minimize(cost, start, constraints=rows, bounds=bounds, tol=1e-10)
    assert probability(found.x) >= level - 1e-8
    return found.fun


def model(costs, law, size, rows, risk=0.1, **variables):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(len(costs)), **variables)
    m.z = RandomParam(range(size), distribution=law)
    m.goal = pyo.Objective(expr=sum(cost * m.x[k] for k, cost in enumerate(costs)))
    m.c = ChanceConstraint(expr=rows(list(m.x.values()), list(m.z.values())), risk=risk)
    return m


def point(m):
    return np.array([variable.value for variable in m.x.values()])


def covered(x, z):
    return [have >= need for have, need in zip(x, z)]


def assert_proven(report, expected):
    assert (report.termination, report.samples) == ("optimal", None)
    assert report.objective == pytest.approx(expected, rel=1e-4)
    assert report.bound <= expected + 1e-7 * abs(expected)


@pytest.mark.parametrize("seed", range(12))
def test_every_grade_covers_the_true_value_and_gradient(seed):
    rng = np.random.default_rng(seed)
    size = (3, 6, 12, 40)[seed % 4]
    loadings, limits = rng.uniform(-0.9, 0.9, size), rng.uniform(seed % 3, 4, size)
    polytope = Polytope(np.column_stack([loadings, np.diag(np.sqrt(1 - loadings**2))]), limits)
    steps = 1e-5 * np.eye(size)
    gradient = [one_factor(loadings, limits + s) - one_factor(loadings, limits - s) for s in steps]
    for grade in range(2):
        (value, error), slopes = polytope.probability(grade), polytope.slopes(grade)
        assert abs(value - one_factor(loadings, limits)) <= error < 0.05
        assert np.all(np.abs(slopes.gradient - np.divide(gradient, 2e-5)) <= slopes.errors + 1e-9)


def test_faces_beyond_those_that_are_integrated_count_as_error(monkeypatch):
    monkeypatch.setattr(joint_normal, "MOST_LINKED", 4)
    loadings, limits = np.full(9, 0.9), np.linspace(1.5, 3.5, 9)
    value, error = Polytope(np.linalg.cholesky(0.81 + 0.19 * np.eye(9)), limits).probability(2)
    assert 1e-3 < abs(value - one_factor(loadings, limits)) <= error < 0.02


def test_turning_a_face_changes_the_probability_as_its_derivative_says():
    rng = np.random.default_rng(0)
    normals, turn, limits = *rng.normal(size=(2, 5, 2)), rng.uniform(0.8, 2, 5)
    normals /= np.linalg.norm(normals, axis=1)[:, None]
    turn -= (turn * normals).sum(axis=1)[:, None] * normals
    change = np.subtract(*(in_the_plane(normals + s * turn, limits) for s in (1e-3, -1e-3)))
    turns = Polytope(normals, limits).slopes(3, with_turns=True).turns
    assert (turns * turn).sum() == pytest.approx(change / 2e-3, rel=2e-3)


def test_the_allowance_of_a_tangent_covers_every_step_in_its_box():
    rng = np.random.default_rng(0)
    errors, down, up = rng.uniform(0, 2, (3, 6))
    tilt, constant = tangent_allowance(errors, down, up)
    steps = np.array(list(itertools.product(*zip(-down, 0 * up, up))))
    assert np.all(np.linalg.norm(errors * steps, axis=1) <= steps @ tilt + constant + 1e-12)


def test_independent_rows_have_no_error_and_correlated_ones_show_theirs():
    limits = np.linspace(2, 3, 5)
    assert len(set(Integration([(1.0, -limits, np.eye(5))]).refined())) == 1
    m = model(np.ones(5), Normal(0, 0.25 + 0.75 * np.eye(5)), 5, covered)
    m.x.set_values(dict(enumerate(limits)))
    found = evaluate(m).loc["c"]
    assert found.lower < one_factor(np.full(5, 0.5), limits) < found.upper < found.lower + 1e-5


def test_a_point_inside_the_error_of_its_level_does_not_pass():
    spread = np.linalg.cholesky(0.5 + 0.5 * np.eye(6))
    integration = Integration([(1.0, np.full(6, -2.0), spread)])
    true, coarse = one_factor(np.full(6, 0.5**0.5), np.full(6, 2.0)), integration.at_grade(0)
    assert coarse.lower < true - 1e-5 < true + 1e-5 < coarse.upper
    assert integration.refined(true - 1e-5, for_report=False).lower >= true - 1e-5
    assert integration.refined(true + 1e-5, for_report=False).lower < true


@pytest.mark.parametrize("solver", ["ccp", "ccp_nlp", "ccp_efficient_points"])
def test_parallel_rows(solver):
    m = model([1, 1, 10], Normal(0, std=1), 2, lambda x, z: covered(x, [z[0], z[0], z[1]]))
    report = solve(m, solver)
    assert report.termination == ("locallyOptimal" if solver == "ccp_nlp" else "optimal")
    assert report.objective == pytest.approx(17.9746, rel=1e-5)


def test_the_reservoir_has_a_valid_bound():
    report = solve(reservoir.build(), "ccp")
    assert report.termination == "optimal"
    assert 325.87696 * (1 - 1e-4) <= report.objective <= 325.87697 <= report.bound
    found = report.probabilities.loc["in_range"]
    assert 0.9 - 1e-6 <= found.lower < found.probability < found.upper < 0.9002


@pytest.mark.parametrize("solver", ["ccp", "ccp_efficient_points"])
def test_unequal_correlated_rows_match_an_integral(solver):
    loadings, costs = np.array([0.9, 0.8, -0.5, 0.3, 0.7]), np.array([1, 4, 2, 1, 9.0])
    covariance = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    m = model(costs, Normal(0, covariance), 5, covered)
    expected = least(costs.__matmul__, lambda x: one_factor(loadings, x), 0.9, np.full(5, 2.5))
    assert_proven(solve(m, solver), expected)
    assert one_factor(loadings, point(m)) >= 0.9 - 1e-6


def test_eight_rows_on_four_normals_truly_hold():
    rng = np.random.default_rng(3)
    spread, costs = rng.normal(size=(8, 4)), rng.uniform(1, 3, 8)
    m = model(costs, Normal(0, std=1), 4, lambda x, z: covered(x, spread @ z))
    assert solve(m, "ccp", rel_gap=1e-3).termination == "optimal"
    directions = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random_base2(18))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    squares = np.maximum((spread / point(m)[:, None] @ directions.T).max(axis=0), 1e-2) ** -2.0
    assert 0.9 - 1e-5 <= 1 - np.mean(np.exp(-squares / 2) * (1 + squares / 2)) <= 0.9002


def shifts(costs, means, stds, risk):
    def rows(x, z):
        return covered([x[0] + x[2], x[0] + x[1] + x[2], x[1] + x[2]], z)

    return model(costs, Normal(means, std=stds), 3, rows, risk, domain=pyo.NonNegativeIntegers)


@pytest.mark.parametrize(
    ("costs", "means", "stds", "risk"),
    [([10, 11, 15], [20, 35, 25], [3, 4, 5], 0.1), ([7, 9, 13], [12, 30, 17], [4, 2, 3], 0.03)],
)
def test_integer_shifts_match_enumeration(costs, means, stds, risk):
    x = np.indices((45, 45, 45)).reshape(3, -1).T
    staff = x @ np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1]])
    expected = (x @ costs)[ndtr((staff - means) / stds).prod(axis=1) >= 1 - risk].min()
    assert expected == 526 or costs[0] != 10
    assert_proven(solve(shifts(costs, means, stds, risk), "ccp"), expected)


class Packing:
    """Four rows whose coefficients move with two normals."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.means, self.limits = rng.uniform(0.5, 1.5, (4, 2)), rng.uniform(9, 11, 4)
        self.swings, self.costs = rng.normal(0, 0.2, (4, 2, 2)), -rng.uniform(1, 1.5, 2)

    def model(self, **variables):
        def rows(x, z):
            bodies = self.means @ x + self.swings @ x @ z
            return [body <= limit for body, limit in zip(bodies, self.limits)]

        return model(self.costs, Normal(0, std=1), 2, rows, bounds=(0, 9), **variables)

    def probability(self, x):
        return in_the_plane(self.swings @ x, self.limits - self.means @ x)


@pytest.mark.parametrize("solver", ["ccp", "ccp_nlp"])
@pytest.mark.parametrize("seed", range(2))
def test_random_coefficients_reach_a_local_optimum(seed, solver):
    packing = Packing(seed)
    report = solve(m := packing.model(), solver)
    expected = least(packing.costs.__matmul__, packing.probability, 0.9, [3, 3], [(0, 9)] * 2)
    assert (report.objective, report.samples) == (pytest.approx(expected, rel=2e-5), None)
    assert packing.probability(point(m)) >= 0.9 - 1e-6
    assert solver == "ccp_nlp" or 1.15 * expected < report.bound <= expected


def test_random_coefficients_with_integers_get_a_good_point_and_a_bound():
    packing = Packing(2)
    points = (x for x in np.indices((10, 10)).reshape(2, -1).T if packing.probability(x) >= 0.9)
    best = min(map(packing.costs.dot, points))
    report = solve(m := packing.model(domain=pyo.Integers), "ccp")
    assert report.bound <= best <= report.objective + 1e-9 < 0.99 * best
    assert packing.probability(point(m)) >= 0.9


@pytest.mark.parametrize(("weight", "shift"), [(0.4, 1.5), (0.04, 8.0)])
def test_a_mixture_is_proven_or_gives_up_a_rare_component(weight, shift):
    def probability(x):
        return (1 - weight) * ndtr(x).prod() + weight * ndtr(x - shift).prod()

    law = GaussianMixture([1 - weight, weight], [[0, 0], [shift, shift]], [np.eye(2)] * 2)
    report = solve(model([1, 3], law, 2, covered), "ccp")
    expected = least(np.array([1, 3]).dot, probability, 0.9, [3, 3])
    assert report.objective == pytest.approx(expected, rel=1e-5)
    assert 4 * stats.norm.ppf(0.9) < report.bound <= expected + 1e-6
    assert report.termination == "optimal" or weight < 0.1


def test_a_curved_row_and_a_curved_cost():
    m = model(
        [0, 0], Normal(1, std=0.3), 2, lambda x, z: covered(map(pyo.sqrt, x), z), bounds=(0.1, 9)
    )
    m.goal.expr = pyo.exp(m.x[0]) + m.x[1] ** 2
    cost, probability = (
        lambda x: np.exp(x[0]) + x[1] ** 2,
        lambda x: ndtr((x**0.5 - 1) / 0.3).prod(),
    )
    assert_proven(
        solve(m, "ccp", assume_convex=True),
        least(cost, probability, 0.9, [2.5, 2.5], [(0.1, 9)] * 2),
    )


def test_verdicts_on_joint_rows():
    assert (
        solve(model([1, 1], Normal(0, std=1), 2, covered, bounds=(0, 1.6)), "ccp").termination
        == "infeasible"
    )
    assert solve(model([1, -1], Normal(0, std=1), 2, covered), "ccp").termination == "unbounded"


def test_a_level_that_no_equal_share_meets():
    m = model([1, 1, 1], Normal(0, std=1), 3, covered)
    m.x[0].setub(1.3)
    assert_proven(solve(m, "ccp"), 1.3 + 2 * stats.norm.ppf((0.9 / ndtr(1.3)) ** 0.5))


def test_rows_that_cannot_fail_or_have_no_variance():
    def rows(x, z):
        return [*covered(x[:2], z), x[2] * z[0] <= x[3], x[0] + z[1] <= 1e4, x[3] <= 0, z[2] <= 0]

    m = model([1, 1, 1, 1], Normal(0, std=[1, 1, 0]), 3, rows, bounds=(0, None))
    assert solve(m, "ccp").objective == pytest.approx(2 * stats.norm.ppf(0.9**0.5), rel=1e-5)


def test_a_grid_holds_on_fresh_draws_and_beats_one_risk_for_all_rows():
    grid = power_flow.generate(1)
    errors = power_flow.draw_errors(grid, 100_000, seed=1)
    report = solve(m := power_flow.build(grid, 0.05, joint=True), "ccp")
    assert evaluate(m, {"error": errors}).probability["limits"] == pytest.approx(0.95, abs=0.003)
    whole, shared = (solve(power_flow.build(grid, r), "ccp").objective for r in (0.05, 0.05 / 70))
    assert whole * (1 - 1e-6) <= report.bound <= report.objective < shared


def test_a_solve_that_is_stopped_has_a_safe_point_and_a_bound(monkeypatch):
    def out_of_time(*given):
        raise Stopped

    monkeypatch.setattr(Polytope, "probability", out_of_time)
    size = 300
    m = model(1 + np.arange(size) % 3, Normal(5, 0.49 + 0.51 * np.eye(size)), size, covered)
    report = solve(m, "ccp")
    assert report.termination == "maxTimeLimit"
    assert report.bound == pytest.approx(2 * size * (5 + stats.norm.ppf(0.9)))
    assert one_factor(np.full(size, 0.7), point(m) - 5) >= 0.9


def band(risk=0.1, stds=(0.1, 0.3), ends=(8, 12), **variables):
    def probability(x):
        std = np.linalg.norm(np.multiply(x, stds), axis=-1) + 1e-12
        return ndtr((ends[1] - np.sum(x, -1)) / std) - ndtr((ends[0] - np.sum(x, -1)) / std)

    def rows(x, z):
        return ends[0], np.dot(x, z), ends[1]

    return model(
        [-1, -2], Normal(1, std=stds), 2, rows, risk, bounds=(0, 20), **variables
    ), probability


def test_the_two_sided_row_is_proven():
    report = solve(band()[0], "ccp")
    assert_proven(report, -13.464658)
    assert report.objective == pytest.approx(-13.464658, rel=1e-7)


@pytest.mark.parametrize(("risk", "ends"), [(0.001, (3, 14)), (0.3, (9, 12)), (0.7, (9, 11))])
def test_two_sided_rows_match_a_local_solve_and_enumeration(risk, ends):
    m, probability = band(risk, ends=ends)
    expected = least(np.array([-1, -2]).dot, probability, 1 - risk, [8, 1.5], [(0, 20)] * 2)
    assert solve(m, "ccp").objective == pytest.approx(expected, rel=1e-5)
    if risk < 0.5:
        x = np.indices((21, 21)).reshape(2, -1).T
        m = band(risk, ends=ends, domain=pyo.Integers)[0]
        assert_proven(solve(m, "ccp"), (x @ [-1, -2])[probability(x) >= 1 - risk].min())


def test_verdicts_on_a_two_sided_row():
    assert solve(band(ends=(9, 11))[0], "ccp").termination == "infeasible"
    m = model([-1, 0], Normal(0, std=1), 1, lambda x, z: (-x[0], x[1] * z[0], x[0]))
    assert solve(m, "ccp").termination == "unbounded"


def test_many_two_sided_rows_of_which_some_have_no_variance():
    stds = np.linspace(0, 0.3, 60)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(60), bounds=(0, None))
    m.z = RandomParam(range(60), distribution=Normal(1, std=stds))
    m.goal = pyo.Objective(expr=-sum(m.x.values()))
    m.c = ChanceConstraint(range(60), rule=lambda m, k: (2, m.z[k] * m.x[k], 9), risk=0.1)

    def most(std):
        return optimize.brentq(
            lambda x: ndtr((9 / x - 1) / std) - ndtr((2 / x - 1) / std) - 0.9, 5.5, 9
        )

    assert_proven(solve(m, "ccp"), -9 - sum(map(most, stds[1:])))


@pytest.mark.parametrize("kind", ["two-sided", "joint"])
def test_beside_scenarios_nothing_is_sampled(kind):
    if kind == "joint":
        m = model([-1, -2], Normal(7, std=1), 2, lambda x, z: covered(z, x), bounds=(0, 20))
    m, probability = band() if kind == "two-sided" else (m, lambda x: ndtr(7 - x).prod())
    table = np.array([[0.1, 3.0], [1.4, 0.9], [0.9, 2.2], [0.2, 0.3]]) * (
        1 if kind == "joint" else 1.1
    )
    m.w = RandomParam([0, 1], distribution=Scenarios(table))
    m.other = ChanceConstraint(expr=m.w[0] * m.x[0] + m.w[1] * m.x[1] <= 13, risk=0.25)

    def without(scenario):
        rows = [
            {"type": "ineq", "fun": lambda x: probability(x) - 0.9},
            {"type": "ineq", "fun": lambda x: 13 - np.delete(table, scenario, axis=0) @ x},
        ]
        start = [4.5, 4.5] if kind == "joint" else [8, 2]
        found = optimize.minimize(np.array([-1, -2]).dot, start, constraints=rows, tol=1e-10)
        return found.fun if found.success else 0

    assert_proven(solve(m, "ccp"), min(map(without, range(4))))


def test_beside_a_mixture_and_a_sampled_law():
    m, probability = band()
    m.w = RandomParam(distribution=GaussianMixture([0.5, 0.5], [1, 2], [0.04, 0.04]))
    m.other = ChanceConstraint(expr=m.w * m.x[1] <= 5, risk=0.25)
    expected = least(np.array([-1, -2]).dot, probability, 0.9, [8, 2], [(0, 20), (0, 2.5)])
    assert_proven(solve(m, "ccp"), expected)
    m.v = RandomParam([0, 1], distribution=stats.uniform(0, 1))
    m.third = ChanceConstraint(expr=m.v[0] * m.x[0] + m.v[1] * m.x[1] <= 9, risk=0.1)
    report = solve(m, "ccp", samples=50)
    assert (report.samples, report.bound) == (50, None)
    assert probability(point(m)) >= 0.9 - 1e-6
    assert report.probabilities.in_sample.isna().tolist() == [True, True, False]
