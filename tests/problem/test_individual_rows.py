"""Constraints that are lowered and checked together give what each gives alone."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from oracle import seeds, solve
from scipy import stats

from models import capacity_plan, power_flow
from pyomo_chance import ChanceConstraint, Moments, Normal, RandomParam, Scenarios, evaluate
from pyomo_chance.compiler.model import compile_for_solving
from pyomo_chance.problem.probability.formulas import exact_probability


def many(law, terms, seed, count=7):
    rng = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(-5, 5), initialize=lambda m, k: rng.choice([0, 1.5, -2]))
    m.d = RandomParam(range(4), distribution=law)

    def rule(m, k):
        factors = [*m.x.values(), 1, -1]
        random = sum(
            m.d[j] * factors[rng.integers(5)] for j in rng.choice(4, terms, False).tolist()
        )
        return random + int(rng.integers(-2, 3)) * m.x[0] <= float(rng.integers(3, 9))

    m.c = ChanceConstraint(range(count), rule=rule, risk=lambda m, k: (0.1, 0.25)[k % 2])
    m.goal = pyo.Objective(expr=sum(rng.normal() * x for x in m.x.values()))
    return m


RNG = np.random.default_rng(0)
COVARIANCE = np.cov(RNG.normal(size=(4, 4)))
TABLE = RNG.integers(-2, 4, (9, 4))
LAWS = [
    (Normal(0.5, std=[0.2, 0, 1, 0.5]), 3),
    (Normal(0.5, COVARIANCE), 4),
    (Moments(0.5, COVARIANCE), 2),
    (stats.expon(scale=[0.5, 1, 0.2, 0.4]), 1),
    (stats.poisson(0.7), 1),
    (Scenarios(TABLE), 2),
    (Scenarios(TABLE, np.arange(1, 10) / 45), 1),
]


@pytest.mark.parametrize(("law", "terms"), LAWS)
@pytest.mark.parametrize("seed", range(3))
def test_probabilities_match_those_of_each_constraint(law, terms, seed):
    m = many(law, terms, seed)
    compiled = compile_for_solving(m)
    x = np.array([v.value for v in compiled.variables]) / compiled.problem.units
    alone = [
        c.estimate(x) if compiled.problem.chances else exact_probability(c.rows, x)
        for c in compiled.chances_in_order()
    ]
    assert list(evaluate(m).probability) == pytest.approx([e.probability for e in alone])


def test_ranges_are_checked_together():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda m, k: k - 1.0)
    m.z = RandomParam(range(4), distribution=Normal(1, std=0.5))
    m.c = ChanceConstraint(range(4), rule=lambda m, k: (-1.2, m.z[k] * m.x[k], 1.5 - k), risk=0.1)
    cdf = stats.norm(1, 0.5).cdf
    expected = [cdf(1.2) - cdf(-1.5), 1, cdf(-0.5) - cdf(-1.2), 0]
    assert list(evaluate(m).probability) == pytest.approx(expected)


@given(seeds)
def test_many_cones_agree_with_cvxpy(seed):
    """Tangents take over beyond thirty cones; some models have integers, or no solution."""
    import cvxpy as cp

    rng = np.random.default_rng(seed)
    count, is_integer = 40, seed % 3 == 0
    means, stds = rng.normal(size=(count, 3)), rng.uniform(0, 0.5, (count, 3))
    sides, cost = rng.uniform(-0.1 if seed % 4 == 0 else 3, 20, count), rng.normal(size=3)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=lambda m, k: pyo.Integers if is_integer and k else pyo.Reals)
    m.a = RandomParam(range(count), range(3), distribution=Normal(means, std=stds))
    m.goal = pyo.Objective(expr=sum(c * m.x[k] for k, c in enumerate(cost.tolist())))
    m.c = ChanceConstraint(
        range(count), rule=lambda m, r: sum(m.a[r, k] * m.x[k] for k in m.x) <= sides[r], risk=0.05
    )
    x = cp.hstack([cp.Variable(1), cp.Variable(2, integer=is_integer)])
    spread = cp.norm(cp.multiply(stds, cp.vstack([x] * count)), axis=1)
    rows = [means @ x + stats.norm.ppf(0.95) * spread <= sides]
    expected = cp.Problem(cp.Minimize(cost @ x), rows).solve(cp.SCIP if is_integer else cp.CLARABEL)
    result = solve(m, "ccp")
    assert result.termination == ("optimal" if expected < np.inf else "infeasible")
    assert expected == np.inf or result.objective == pytest.approx(expected, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "optimum"), [("case118_ieee", 71_563.60), ("case1354_pegase", 1_048_893)]
)
def test_a_grid_in_megawatts(public_data, name, optimum):
    grid = power_flow.load(public_data / "grids" / f"{name}.npz")
    m = power_flow.build(grid)
    result = solve(m, "ccp")
    assert (result.termination, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
    output, share = ([v.value for v in part.values()] for part in (m.output, m.share))
    assert power_flow.line_risks(grid, np.array(output), np.array(share)).max() <= 0.02 * 1.001


def test_a_long_report_shows_the_tightest_and_counts_the_rest():
    m = capacity_plan.build(capacity_plan.generate(96))
    result = solve(m, "ccp")
    binding = result.probabilities.query("probability < 0.9500001").index
    shown = [
        line.split()[0]
        for line in str(result).splitlines()
        if line.startswith("met[") and ":" not in line
    ]
    assert len(shown) == 15 < len(binding)
    assert set(shown) <= set(binding)
    assert "and 81 more" in str(result)
