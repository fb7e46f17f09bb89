"""Gaussian mixtures and joint normal constraints, against sweeps, SciPy and Monte Carlo."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from oracle import lower_and_solve, seeds, solve
from scipy import stats
from scipy.integrate import quad
from scipy.optimize import brentq

from benchmarks.mixtures import node
from models import hedge_funds, mixture_test_problem
from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    GaussianMixture,
    Moments,
    Normal,
    RandomParam,
    evaluate,
    expectation,
)
from pyomo_chance.backends.registry import Backends, is_installed
from pyomo_chance.problem.probability.integration import Integration
from pyomo_chance.problem.probability.joint_normal import Polytope


@pytest.fixture(params=["ipopt", "slsqp"])
def config(request, tmp_path):
    if not is_installed(request.param):
        pytest.skip("cyipopt is not installed")
    (tmp_path / "solvers.yml").write_text(f"NLP: [{request.param}]")
    return tmp_path / "solvers.yml"


class Plane:
    """max cost.x over [-4, 4]^2 with P(xi.x <= 3) >= 1 - risk, small enough to sweep."""

    def __init__(self, cost, weights, means, covs, risk):
        self.cost, self.weights, self.means, self.covs = map(np.array, (cost, weights, means, covs))
        self.risk = risk

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        count = rng.integers(2, 4)
        roots = rng.normal(size=(count, 2, 2)) * rng.choice([0.2, 1], (count, 1, 1))
        mixture = rng.dirichlet(np.ones(count)), rng.normal(1, 2, (count, 2)), roots @ roots.mT
        return cls(rng.uniform(0.2, 2, 2), *mixture, rng.choice([0.05, 0.2, 0.3, 0.45]))

    def model(self, domain=pyo.Reals, scale=1):
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(-4, 4), domain=domain)
        law = GaussianMixture(self.weights, scale * self.means, scale**2 * self.covs)
        m.xi = RandomParam([0, 1], distribution=law)
        m.goal = pyo.Objective(expr=sum(self.cost[k] * m.x[k] for k in m.x), sense=pyo.maximize)
        m.c = ChanceConstraint(expr=sum(m.xi[k] * m.x[k] for k in m.x) <= 3 * scale, risk=self.risk)
        return m

    def levels(self, x):
        stds = np.sqrt(np.einsum("ni,kij,nj->nk", x, self.covs, x)) + 1e-12
        return stats.norm.cdf((3 - x @ self.means.T) / stds)

    def swept(self, points=601):
        grid = np.linspace(-4, 4, points)
        x = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
        return (x @ self.cost)[self.levels(x) @ self.weights >= 1 - self.risk].max()

    def at(self, m):
        return self.levels(np.array([[m.x[0].value, m.x[1].value]]))[0]


@pytest.mark.parametrize("seed", range(16))
def test_branch_and_bound_matches_a_sweep(seed):
    plane = Plane.random(seed)
    m, swept = plane.model(), plane.swept()
    result = solve(m, "ccp_mixture", timelimit=60)
    assert result.termination == "optimal"
    assert swept - 1e-3 <= result.objective <= swept + 0.08
    assert result.bound >= swept - 1e-6
    assert plane.at(m) @ plane.weights >= 1 - plane.risk - 1e-6
    assert solve(plane.model(), "ccp_mixture", max_iterations=2).bound >= swept - 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_integers_match_enumeration(seed):
    plane = Plane.random(seed)
    result = solve(plane.model(pyo.Integers), "ccp_mixture")
    assert (result.termination, result.objective) == ("optimal", pytest.approx(plane.swept(9)))


@settings(max_examples=4)
@given(seeds)
def test_rescaling_and_permuting_leave_the_answer_alone(seed):
    p = Plane.random(seed)
    flipped = Plane(
        p.cost[::-1], p.weights[::-1], p.means[::-1, ::-1], p.covs[::-1, ::-1, ::-1], p.risk
    )
    changed = solve(flipped.model(scale=1e-4), "ccp_mixture").objective
    assert changed == pytest.approx(solve(p.model(), "ccp_mixture").objective, rel=2e-4)


@pytest.mark.parametrize("solver", ["ccp_mixture", "ccp"])
def test_the_better_of_two_local_optima_gives_up_a_component(solver):
    tight = 0.01 * np.eye(2)
    plane = Plane([1, 1.1], [0.8, 0.1, 0.1], [[0.5, 0.5], [3, 0], [0, 3]], [tight] * 3, 0.12)
    m = plane.model()
    result = solve(m, solver)
    assert result.termination == "optimal"
    assert result.objective == pytest.approx(plane.swept(1201), abs=0.01)
    assert plane.at(m)[2] < 1e-6 < 0.5 < plane.at(m)[1]


def test_an_optimum_with_a_component_below_one_half():
    plane = Plane([1, 1], [0.5, 0.5], [[0.1, 0.2], [1.5, 1]], [0.02 * np.eye(2), np.eye(2)], 0.33)
    m = plane.model()
    assert solve(m, "ccp_mixture").objective == pytest.approx(plane.swept(1201), abs=0.01)
    assert 0.1 < plane.at(m)[1] < 0.45


def test_infeasible_and_unbounded_mixtures_are_proven():
    m = Plane.random(0).model()
    m.high = ChanceConstraint(expr=m.xi[0] >= 50 + m.x[0], risk=0.3)
    assert solve(m, "ccp_mixture").termination == "infeasible"
    m = Plane([1, 1], [0.5, 0.5], [[-3, -3], [-4, -2]], [np.eye(2)] * 2, 0.1).model()
    m.x.setub(None)
    assert solve(m, "ccp_mixture").termination == "unbounded"


@pytest.mark.parametrize("risk", [0.1, 0.4])
def test_the_local_solve_is_feasible_repeats_and_is_no_better_than_the_global(config, risk):
    m = mixture_test_problem.build(*mixture_test_problem.generate(10, seed=3), risk=risk)
    first, second = (solve(m, "ccp_nlp", config=config) for _ in range(2))
    assert (first.termination, first.bound, first.objective) == (
        "locallyOptimal",
        None,
        second.objective,
    )
    assert evaluate(m).probability["fits"] == pytest.approx(1 - risk, abs=2e-6)
    assert first.objective >= solve(m, "ccp_mixture").bound


def test_the_product_form_with_nonlinear_functions(config):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.xi = RandomParam(distribution=GaussianMixture([0.7, 0.3], [1, 3], [0.04, 1]))
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.c = ChanceConstraint(expr=m.xi * m.x**2 + pyo.exp(m.x) <= 20, risk=0.1)
    level = brentq(lambda q: 0.7 * stats.norm.sf(q, 1, 0.2) + 0.3 * stats.norm.sf(q, 3) - 0.1, 0, 9)
    expected = brentq(lambda x: level * x**2 + np.exp(x) - 20, 0, 5)
    for solver in ("ccp_nlp", "ccp"):
        assert solve(m, solver, config=config).objective == pytest.approx(expected, rel=1e-6)
    with pytest.raises(ChanceError, match=r"nonlinear in the variables.*ccp_nlp"):
        solve(m, "ccp_mixture")


def equicorrelated(size, correlation, limit):
    def given_common(t):
        own = (limit - np.sqrt(correlation) * t) / np.sqrt(1 - correlation)
        return stats.norm.pdf(t) * stats.norm.cdf(own) ** size

    return quad(given_common, -9, 9, epsabs=1e-12)[0]


@pytest.mark.parametrize(
    ("size", "accuracy"), [(2, 1e-9), (3, 1e-8), (4, 1e-7), (8, 5e-6), (20, 3e-5)]
)
def test_the_normal_distribution_function(size, accuracy):
    spread = np.linalg.cholesky(0.4 * np.eye(size) + 0.6)
    expected = equicorrelated(size, 0.6, 2.3)
    found = Integration([(1.0, np.full(size, -2.3), spread)]).refined()
    assert found.middle == pytest.approx(expected, abs=accuracy)
    assert found.lower <= expected <= found.upper <= found.lower + 10 * accuracy


@given(seeds)
def test_singular_and_parallel_rows_against_monte_carlo_and_differences(seed):
    rng = np.random.default_rng(seed)
    spread = rng.normal(size=(rng.integers(2, 5), rng.integers(1, 4)))
    spread = np.vstack([spread, -2 * spread[0], 3 * spread[1]])
    limits = rng.uniform(0.5, 2.5, len(spread)) * np.linalg.norm(spread, axis=1)
    polytope = Polytope(spread, limits)
    probability, gradient = polytope.probability(3)[0], np.zeros(len(limits))
    gradient[polytope.leaders] = polytope.slopes(3).gradient
    gradient /= np.linalg.norm(spread, axis=1)
    draws = rng.normal(size=(100_000, spread.shape[1])) @ spread.T
    assert probability == pytest.approx(np.all(draws <= limits, axis=1).mean(), abs=0.007)
    step = 1e-4 * rng.normal(size=len(limits))
    change = np.subtract(*(Polytope(spread, limits + s).probability(3)[0] for s in (step, -step)))
    assert gradient @ step == pytest.approx(change / 2, rel=0.03, abs=1e-6)


def joint(distribution, size, rows=lambda m: [m.x[k] >= m.xi[k] for k in m.x]):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size))
    m.xi = RandomParam(range(size), distribution=distribution)
    m.goal = pyo.Objective(expr=sum(m.x.values()))
    m.c = ChanceConstraint(rule=rows, probability=0.9)
    return m


@pytest.mark.parametrize(("size", "correlation"), [(2, 0.0), (2, 0.5), (6, 0.5)])
def test_joint_normal_optima(config, size, correlation):
    m = joint(Normal(0, correlation + (1 - correlation) * np.eye(size)), size)
    expected = size * brentq(lambda z: equicorrelated(size, correlation, z) - 0.9, 0, 5)
    result = solve(m, "ccp_nlp", config=config)
    assert (result.termination, result.samples) == ("locallyOptimal", None)
    assert result.objective == pytest.approx(expected, rel=3e-5)
    assert solve(m, "ccp", config=config).termination == "optimal"


def test_a_two_sided_row_is_a_singular_case(config):
    m = joint(Normal(5, std=2), 2, lambda m: (-m.x[0], m.xi[0], m.x[1]))
    assert solve(m, "ccp_nlp", config=config).objective == pytest.approx(4 * 1.644854, rel=1e-6)


def test_mixture_formulas_against_monte_carlo(config):
    law = GaussianMixture([0.3, 0.7], [[0, 1], [2, -1]], [[[1, 0.8], [0.8, 1]], np.diag([2, 0.5])])
    m = joint(law, 2)
    solve(m, "ccp_nlp", config=config)
    rng = np.random.default_rng(0)
    parts = [
        rng.multivariate_normal(law.means[k], law.covs[k], n)
        for k, n in enumerate((90_000, 210_000))
    ]
    draws = np.vstack(parts)
    assert evaluate(m).probability["c"] == pytest.approx(0.9, abs=1e-6)
    assert evaluate(m, data={"xi": draws}).probability["c"] == pytest.approx(0.9, abs=0.002)
    assert expectation(m.xi[0] * m.xi[1]) == pytest.approx(0.3 * 0.8 + 0.7 * -2)
    sampled = solve(joint(law, 2), "ccp_sca", samples=4000)
    assert sampled.objective == pytest.approx(pyo.value(m.goal), rel=0.03)


def test_moments_take_the_one_sided_chebyshev_bound():
    m = joint(
        Moments([1, 2], [[4, 1], [1, 3]]), 2, lambda m: m.xi[0] + m.xi[1] <= sum(m.x.values())
    )
    with pytest.raises(ChanceError, match=r"cannot be sampled.*ccp\.socp"):
        solve(m, "ccp_adm")
    assert lower_and_solve(m, "ccp.socp") == pytest.approx(3 + 3 * 3)
    assert evaluate(m).probability["c"] == pytest.approx(0.9)


@pytest.mark.parametrize("unit", [1, 1e-5])
def test_fit_recovers_a_mixture_in_any_units_and_keeps_labels(unit):
    rng = np.random.default_rng(0)
    draws = np.vstack([rng.normal([0, 10], [1, 2], (700, 2)), rng.normal([8, 0], 1, (300, 2))])
    fitted = GaussianMixture.fit(
        pd.DataFrame(unit * draws, columns=["b", "a"]), range(1, 4), criterion="bic", restarts=2
    )
    assert fitted.comparison.bic.idxmin() == 2 == len(fitted.weights)
    assert fitted.weights == pytest.approx([0.7, 0.3], abs=0.01)
    assert fitted.covs[0].loc["a", "a"] == pytest.approx(4 * unit**2, rel=0.15)
    m = pyo.ConcreteModel()
    m.r = RandomParam(["a", "b"], distribution=fitted)
    assert expectation(m.r["a"]) == pytest.approx(unit * draws[:, 1].mean())
    one = stats.multivariate_normal(draws.mean(axis=0) * unit, np.cov(draws.T, ddof=0) * unit**2)
    assert fitted.comparison.log_likelihood[1] == pytest.approx(
        one.logpdf(unit * draws).sum(), 1e-6
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GaussianMixture([0.5, 0.6], [0, 1], [1, 1]), "sum to one"),
        (lambda: GaussianMixture([0.5, 0.5], [0, 1, 2], [1, 1]), "3 means"),
        (lambda: GaussianMixture([1], [[0, 1]], [np.eye(3)]), "shapes differ"),
        (lambda: GaussianMixture([0.5, 0.5], [0, 0], [np.eye(2), np.eye(3)]), "shapes differ"),
        (lambda: GaussianMixture([1], [[0, 1]], [[[1, 2], [2, 1]]]), "component 0.*semidefinite"),
        (lambda: GaussianMixture.fit(np.ones((7, 3)), 2), "too few rows.*at least 8"),
        (lambda: GaussianMixture.fit([1, 2, np.nan]), "row 2"),
        (lambda: GaussianMixture.fit([1, 2, 3], criterion="best"), "'aic' or 'bic'"),
    ],
)
def test_bad_mixtures(make, message):
    with pytest.raises(ChanceError, match=message):
        make()


def test_hedge_funds(public_data):
    returns = pd.read_csv(public_data / "returns" / "edhec.csv", index_col=0)
    table = hedge_funds.frontiers(returns, limits=[0.055])
    assert table["mixture", "VaR"].iloc[0] == pytest.approx(0.055, rel=0.1)
    assert returns.mean().mean() < table["mixture", "mean"].iloc[0] < returns.mean().max()


def test_scip_survives_more_nonlinear_solves_than_it_has_room_for_threads():
    cost, weights, means, covs = mixture_test_problem.generate(4, seed=1)
    instance, backends = (cost, weights, 4 * means, covs), Backends()
    values = [node(instance, np.array([0.3, 0.8]), backends).value for _ in range(90)]
    assert values == pytest.approx([values[0]] * 90)
