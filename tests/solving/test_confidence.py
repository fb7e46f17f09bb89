"""The option confidence, on a law whose true probability is known."""

import numpy as np
import pyomo.environ as pyo
import pytest
from oracle import solve
from scipy.stats import norm

from benchmarks.confidence import OPTIMUM, RISK, build, drawn, true_risk
from pyomo_chance import ChanceConstraint, ChanceError, Normal, Scenarios


def test_a_sampled_solve_reports_the_probability_on_fresh_draws():
    m = build(drawn())
    row = solve(m, "ccp_adm", samples=200).probabilities.loc["safe"]
    assert row.in_sample >= 1 - RISK
    assert row.lower - 0.001 < 1 - true_risk(m) < row.upper + 0.001
    assert row.upper < 1 - RISK


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("distribution", [drawn(), Normal(1, std=0.3)])
def test_the_true_probability_holds_at_little_cost(distribution, seed):
    m = build(distribution)
    result = solve(m, "ccp_sca", confidence=0.99, seed=seed, samples=2000)
    assert result.termination == "feasible"
    assert 1 - RISK - 1e-6 <= result.probabilities.certified["safe"] <= 1 - true_risk(m) + 1e-9
    assert 0.98 * OPTIMUM < result.objective <= OPTIMUM


def test_an_exact_route_needs_no_tightening():
    result = solve(build(Normal(1, std=0.3)), "ccp", confidence=0.99)
    assert (result.termination, result.objective) == ("optimal", pytest.approx(OPTIMUM))


def test_held_out_scenarios_keep_the_promise_where_a_plain_solve_does_not():
    plain = certified = 0
    for seed in range(40):
        m = pyo.ConcreteModel()
        m.x = pyo.Var()
        m.goal = pyo.Objective(expr=m.x)
        demand = np.random.default_rng(seed).normal(size=600)
        m.c = ChanceConstraint(
            scenarios=range(600), rule=lambda m, s, d=demand: m.x >= d[s], risk=0.1
        )
        plain += norm.sf(solve(m, "ccp").objective) > 0.1
        value = solve(m, "ccp", confidence=0.95, seed=seed).objective
        certified += norm.sf(value) > 0.1
        assert norm.sf(value) > 0.01
    assert certified <= 4 < 12 <= plain


def test_too_few_or_weighted_scenarios_are_refused():
    data = np.random.default_rng(0).normal(1, 0.3, (100, 5))
    with pytest.raises(ChanceError, match=r"too few scenarios.*180 rows"):
        solve(build(Scenarios(data)), "ccp_cvar", confidence=0.99)
    weights = np.arange(1, 101) / 5050
    with pytest.raises(ChanceError, match="equally likely"):
        solve(build(Scenarios(data, weights)), "ccp_cvar", confidence=0.99)
    with pytest.raises(ChanceError, match="confidence must be"):
        solve(build(Scenarios(data)), "ccp_cvar", confidence=99)
