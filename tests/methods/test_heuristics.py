"""ccp_cvar, ccp_adm and ccp_sca on linear rows, against independent solves and enumeration."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracle import Instance, seeds, solve

from models import mean_variance, network_design, portfolio, random_yield
from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, Scenarios, evaluate


@pytest.mark.parametrize("seed", range(40))
def test_cvar_matches_the_full_lp(seed):
    instance = Instance.random(seed)
    result = solve(instance.model(scenario_indexed=seed % 2 == 0), "ccp_cvar")
    expected = instance.cvar_optimum()
    if expected is None:
        assert result.termination == "noSolution" or instance.optimum() is None
    else:
        assert result.objective == pytest.approx(expected, rel=1e-4, abs=1e-6)
        assert result.termination == "feasible"


@pytest.mark.parametrize("seed", [0, 3, 4, 7])
def test_cvar_with_grouped_scenarios_matches_the_full_lp(seed):
    instance = Instance.random(seed, integer=False, scenarios=1700)
    rng = np.random.default_rng(seed)
    instance.a[:] += rng.normal(0, 0.3, instance.a.shape)
    instance.b[:] += 4
    instance = Instance(**{**vars(instance), "risk": 0.3})
    result = solve(instance.model(), "ccp_cvar")
    assert result.objective == pytest.approx(instance.cvar_optimum(), rel=1e-6)


@pytest.mark.parametrize("solver", ["ccp_adm", "ccp_sca"])
def test_local_methods_are_feasible_honest_and_mostly_optimal(solver):
    solvable = optimal = 0
    for seed in range(60):
        instance = Instance.random(seed, integer=False if solver == "ccp_sca" else None)
        m, expected = instance.model(scenario_indexed=seed % 3 == 0), instance.optimum()
        result = solve(m, solver)
        if expected is None:
            assert result.termination in ("infeasible", "noSolution")
            continue
        assert result.termination != "infeasible"
        solvable += 1
        if result.objective is not None:
            assert instance.is_feasible(m)
            assert instance.is_no_better(result.objective, expected)
            assert instance.is_no_better(expected, result.bound)
            is_best = result.objective == pytest.approx(expected, rel=2e-4, abs=1e-6)
            assert is_best or result.termination != "optimal"
            optimal += is_best
    assert optimal >= 0.8 * solvable


@given(seeds, st.sampled_from([1e-6, 1e6]), st.sampled_from([1e-6, 1e6]))
def test_rescaling_and_permuting_leave_cvar_alone(seed, rows, cost):
    instance = Instance.random(seed)
    plain = solve(instance.model(), "ccp_cvar").objective
    changed = solve(instance.permuted(seed).rescaled(rows, cost).model(), "ccp_cvar").objective
    assert (plain is None) == (changed is None)
    assert (changed or 0) / cost == pytest.approx(plain or 0, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("unit", [2.0**-12, 2.0**14])
def test_adm_needs_no_rho_in_any_units(unit):
    returns, covariance = mean_variance.generate(15, 120)
    plain = solve(mean_variance.build(returns, covariance, 0.05), "ccp_adm")
    scaled = solve(
        mean_variance.build(returns * unit, covariance * unit**2, 0.05 * unit), "ccp_adm"
    )
    assert scaled.objective / unit**2 == pytest.approx(plain.objective, rel=1e-3)
    assert plain.termination == "locallyOptimal"


def test_adm_with_the_papers_fixed_parameters():
    m = random_yield.build(*random_yield.generate(3, 5, 60))
    cautious = solve(m, "ccp_cvar").objective
    result = solve(m, "ccp_adm", rho=0.01, kappa=0.1, tolerance=0, max_iterations=40)
    steps = result.history.query("step == 'adm'")
    assert (result.termination, len(steps), set(steps.rho)) == ("maxIterations", 40, {0.01})
    assert result.objective < cautious
    assert evaluate(m).probability["served"] >= 0.9


def test_the_factor_model_has_its_stated_means_and_covariance():
    returns, covariance = mean_variance.generate(5, 200_000)
    assert returns.mean(axis=0) == pytest.approx(np.linspace(0, 0.1, 5), abs=5e-4)
    assert np.cov(returns.T) == pytest.approx(covariance, abs=3e-5)


@pytest.mark.parametrize("solver", ["ccp_cvar", "ccp_adm", "ccp_sca", "ccp"])
def test_unboundedness_is_proven_and_not_presumed(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.a = RandomParam(distribution=Scenarios([1, 1.1, 1.2, 1.3]))
    m.goal = pyo.Objective(expr=m.x, sense=pyo.maximize)
    m.c = ChanceConstraint(expr=[m.y >= 0, m.a * m.x + m.y <= 1e7], risk=0.25)
    assert 1e7 / 1.3 - 1 < solve(m, solver).objective < 1e7 / 1.2 + 1
    m.c.deactivate()
    m.d = ChanceConstraint(expr=[m.y >= 0, m.a * m.x - m.y <= 1], risk=0.25)
    before = m.x.value
    assert solve(m, solver).termination == "unbounded"
    assert m.x.value == before


@pytest.mark.parametrize("solver", ["ccp_cvar", "ccp_adm", "ccp_sca", "ccp"])
def test_a_model_whose_variables_are_all_fixed(solver):
    m = portfolio.build(portfolio.generate(2, 40), loss=-1)
    m.x.fix(0.5)
    assert solve(m, solver).termination == "infeasible"


def test_adm_refuses_a_concave_objective_that_cvar_takes():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(-1, 10))
    m.d = RandomParam(distribution=Scenarios([3, 4, 5, 6]))
    m.goal = pyo.Objective(expr=m.x**2, sense=pyo.maximize)
    m.c = ChanceConstraint(expr=m.x <= m.d, risk=0.5)
    with pytest.raises(ChanceError, match=r"not convex.*ccp_cvar"):
        solve(m, "ccp_adm")
    assert solve(m, "ccp_cvar").objective == pytest.approx(3.5**2, rel=1e-5)
    assert solve(m, "ccp").objective == pytest.approx(25, rel=1e-5)


@pytest.mark.parametrize("solver", ["ccp_adm", "ccp_sca"])
def test_dow_jones_where_cvar_is_infeasible(public_data, solver):
    returns = pd.read_csv(public_data / "returns" / "DowJones.csv", index_col=0)
    m = portfolio.build(returns)
    assert solve(m, "ccp_cvar").termination == "noSolution"
    assert solve(m, solver).termination == "locallyOptimal"
    weekly = returns @ pd.Series(m.x.extract_values())
    assert (weekly < -0.03 - 1e-6).mean() <= 0.05
    assert weekly.mean() > 1.15 * returns.mean().mean()


def test_published_portfolio(public_data):
    data = np.load(public_data / "portfolio" / "sp500-100-1.npz")
    m = mean_variance.build(data["returns"], data["covariance"])
    assert 1e4 * solve(m, "ccp_cvar").objective == pytest.approx(1.24101, abs=1e-5)
    assert 1e4 * solve(m, "ccp_adm").objective < 1.015 * 0.950165


def test_the_network_model_needs_the_cheapest_arcs_that_carry_nine_of_ten_demands():
    arcs = np.array([[0, 1, 10, 5], [1, 2, 10, 5], [0, 2, 9, 7], [2, 0, 50, 1]])
    demands = np.arange(1.0, 11.0)[:, None]
    network = network_design.Network(arcs, np.array([[0, 2]]), np.full(10, 0.1), demands)
    assert solve(network_design.build(network), "ccp").objective == 7
    assert solve(network_design.build(network, risk=0), "ccp").objective == 10
