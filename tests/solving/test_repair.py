"""A sampled answer is held against the formula, or against fresh draws."""

import dataclasses

import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import solve
from scipy import stats

from pyomo_chance import ChanceConstraint, Normal, RandomParam, Sampler, frontier
from pyomo_chance.methods.sca import SCA
from pyomo_chance.plugins.solving import solve_model

CONTINUOUS = ["ccp", "ccp_cvar", "ccp_adm", "ccp_bisection", "ccp_sca"]


def band(risk, distribution=None):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.z = RandomParam(distribution=distribution or Normal(0, std=1))
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.c = ChanceConstraint(expr=(-1, m.x * m.z, 1), risk=risk)
    return m


@pytest.mark.parametrize("risk", [5e-4, 1e-7])
@pytest.mark.parametrize("solver", CONTINUOUS)
def test_a_refuted_answer_is_moved_to_the_level(solver, risk):
    result = solve(band(risk), solver, samples=600 if solver == "ccp" else 100)
    assert result.objective == pytest.approx(1 / stats.norm.isf(risk / 2), rel=1e-3)
    assert 2 * stats.norm.sf(1 / result.objective) <= 1.001 * risk


@pytest.mark.parametrize("law", [stats.t(3), stats.laplace(), stats.uniform(-2, 4)])
def test_heavy_tails_and_bounded_laws(law):
    result = solve(band(1e-4, law), "ccp_cvar", samples=100)
    assert result.objective == pytest.approx(1 / law.isf(5e-5), rel=1e-3)
    assert 2 * law.sf(1 / result.objective) <= 1.001e-4


def test_an_outcome_that_no_draw_shows():
    m = band(1e-4, stats.bernoulli(3e-4, loc=1))
    assert solve(m, "ccp_sca", samples=100).objective == pytest.approx(0.5, rel=1e-4)


@pytest.mark.parametrize("solver", ["ccp_scenario_decomposition", "ccp_benders"])
def test_binaries_end_at_the_most_that_the_formula_allows(solver):
    m = pyo.ConcreteModel()
    m.y = pyo.Var(range(5), domain=pyo.Binary)
    m.z = RandomParam(distribution=Normal(0, std=1))
    load = sum(2**k * m.y[k] for k in m.y)
    m.goal = pyo.Objective(expr=load, sense=pyo.maximize)
    m.c = ChanceConstraint(expr=load * m.z <= 50, risk=1e-4)
    assert solve(m, solver, samples=10).objective == pytest.approx(50 // stats.norm.isf(1e-4))


@pytest.mark.parametrize("seed", range(3))
def test_many_variables_end_near_the_true_optimum(seed):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), bounds=(0, None))
    m.a = RandomParam(range(4), distribution=Normal(1, std=0.3))
    m.goal = pyo.Objective(expr=sum(m.x.values()), sense=pyo.maximize)
    m.c = ChanceConstraint(expr=sum(m.a[k] * m.x[k] for k in m.x) <= 10, risk=0.05)
    value = solve(m, "ccp_sca", samples=300, seed=seed).objective
    assert (
        stats.norm.sf(10, value, 0.3 * np.linalg.norm([v.value for v in m.x.values()])) <= 0.050001
    )
    assert value > 0.97 * 10 / (1 + 0.15 * stats.norm.isf(0.05))


def interrupted(m):
    def solve_until_ctrl_c(run):
        SCA.solve(run)
        raise KeyboardInterrupt

    method = dataclasses.replace(SCA, solve=solve_until_ctrl_c)
    report = solve_model(method, m, {"samples": 100}).report
    assert report.termination == "userInterrupt"
    return report.objective


def test_ctrl_c_leaves_a_confirmed_point_or_none():
    m = band(1e-5)
    assert interrupted(m) == pytest.approx(1 / stats.norm.isf(5e-6), rel=1e-3)
    m.x.setlb(0.25)
    assert interrupted(m) is None
    m.c.deactivate()
    m.goal.sense = pyo.minimize
    m.above = ChanceConstraint(expr=m.x >= m.z, risk=1e-3)
    assert interrupted(m) == pytest.approx(stats.norm.isf(1e-3), rel=1e-3)


def test_time_is_kept_for_the_repair():
    limits = []

    def noted(run):
        limits.append(run.clock.remaining)
        return SCA.solve(run)

    solve_model(dataclasses.replace(SCA, solve=noted), band(1e-5), {"samples": 100}, 1000)
    assert len(limits) > 1
    assert max(limits) < 800


def test_a_level_out_of_reach_gives_no_point_and_the_cause(warnings_logged):
    m = band(1e-6)
    m.x.setlb(0.3)
    result = solve(m, "ccp_sca", samples=50)
    assert (result.termination, m.x.value) == ("noSolution", None)
    assert "Lower the probability" in warnings_logged[0]


def test_the_frontier_is_repaired():
    m = band(0.1)
    table = frontier(m, m.c, [0.999, 0.99999], "ccp_cvar", options={"samples": 100})
    assert list(table.objective) == pytest.approx(1 / stats.norm.isf([5e-4, 5e-6]), rel=1e-3)


def test_fresh_draws_warn_of_a_shortfall_once_and_serve_the_report(warnings_logged):
    counts = []

    def draw(rng, count):
        counts.append(count)
        return rng.normal(size=count)

    m = band(0.001, Sampler(draw))
    result = solve(m, "ccp_cvar", samples=50)
    assert 2 * stats.norm.sf(1 / m.x.value) > 0.002
    assert len(warnings_logged) == 1
    assert "confidence" in warnings_logged[0]
    drawn = sum(counts)
    assert result.probabilities.upper["c"] < 0.999
    assert sum(counts) == drawn
    frontier(m, m.c, [0.999], "ccp_cvar", options={"samples": 50})
    assert "confidence" in warnings_logged[1]


def test_no_warning_where_the_level_holds(warnings_logged):
    m = band(0.1, Sampler(lambda rng, count: rng.normal(size=count)))
    solve(m, "ccp_cvar", samples=500)
    solve(m, "ccp_sca", samples=500, confidence=0.9)
    assert not warnings_logged
